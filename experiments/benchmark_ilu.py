"""Time a repeated ILU(0) factorisation beside the `ilupp` package's, and measure its memory for each nonzero."""

import sys
import time
import tracemalloc
from pathlib import Path

import ilupp
import numpy as np
import scipy.sparse as sp

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from newtonx.linear import ILU
from newtonx.linear.matrices.layout import Pattern
from problems import bratu, implicit_function


def measure(title, model, **options):
    program, x0 = model.build(**options)
    matrix = program.linearize(x0).extended_jacobian
    ILU(0).factor(sp.eye_array(2))  # loads the kernels
    tracemalloc.start()
    factor = ILU(0)._analyze(Pattern(matrix))
    factor(matrix.data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    rng, ours, theirs = np.random.default_rng(0), [], []
    for _ in range(11):
        moved = sp.csr_matrix(matrix)
        moved.data = matrix.data * rng.uniform(0.99, 1.01, matrix.nnz)
        for seconds, call, argument in ((ours, factor, moved.data), (theirs, ilupp.ILU0Preconditioner, moved)):
            started = time.perf_counter()
            call(argument)
            seconds.append(time.perf_counter() - started)
    ours, theirs = 1e3 * np.median(ours), 1e3 * np.median(theirs)
    print(f"| {title} | {matrix.nnz:,} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} | {peak / matrix.nnz:.0f} |")


if __name__ == "__main__":
    print("| Matrix | Nonzeros | newtonx, ms | ilupp, ms | Ratio | Peak bytes per nonzero |\n|---|---|---|---|---|---|")
    for n in (4000, 40_000, 400_000):
        measure(f"implicit, n = {n:,}", implicit_function, n=n)
    for m in (300, 1000):
        measure(f"Bratu, m = {m}", bratu, m=m)
