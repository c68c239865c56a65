"""Time and memory of each rank for one Newton step by PETSc, on one rank and on two.

The memory of matrix and preconditioner is what the C library holds more after the factorisation than before it.
"""

import argparse
import ctypes
import gc
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from experiments.contenders import WORKLOADS
from experiments.workers import peak_bytes


class HeapFigures(ctypes.Structure):
    """The result of glibc's mallinfo2."""

    _fields_ = [("figures", ctypes.c_size_t * 10)]


def allocated_bytes():
    report = ctypes.CDLL(None).mallinfo2
    report.restype = HeapFigures
    figures = report().figures
    return figures[4] + figures[7]  # mapped blocks, and the heap in use


def measure(workload, options):
    from mpi4py import MPI
    from petsc4py.PETSc import garbage_cleanup

    from newtonx.linear import PETSc
    from newtonx.linear.solvers.base import factorize

    program, x0 = WORKLOADS[workload].build()
    solver, seconds = PETSc(options), []
    for _ in range(4):
        MPI.COMM_WORLD.Barrier()
        started = time.perf_counter()
        step = program.linearize(x0).newton_step(solver)
        seconds.append(time.perf_counter() - started)
    lin = program.linearize(x0)
    gc.collect()
    garbage_cleanup()
    before, factorization = allocated_bytes(), factorize(solver, lin._matrix)
    held, peak = allocated_bytes() - before, peak_bytes()
    exact = lin.newton_step().dx
    error = np.linalg.norm(step.dx - exact) / np.linalg.norm(exact)
    own = [np.median(seconds[1:]), step.iterations, factorization.nonzeros, held, peak, error]
    if everyones := MPI.COMM_WORLD.gather(own):
        print(json.dumps(np.max(everyones, axis=0).tolist()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["implicit", "dynamical", "bratu"])
    parser.add_argument("--options", default="-ksp_type bcgs -pc_type asm", help="for PETSc")
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_rank:
        return measure(arguments.workloads[0], arguments.options)
    columns = "Ranks | Step, ms | Iterations | Nonzeros | Matrix and preconditioner, MB | Share | Peak MB | Error"
    print(f"| Workload | {columns} |\n" + "|---" * 9 + "|")
    for workload in arguments.workloads:
        for count in (1, 2):
            command = ["mpiexec", "-n", str(count), sys.executable, __file__, "--as-rank", "--workloads", workload]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            output = subprocess.check_output([*command, f"--options={arguments.options}"], env=environment)
            seconds, iterations, nonzeros, held, peak, error = json.loads(output)
            if count == 1:
                alone = held
            title, speed = WORKLOADS[workload].title, f"{1e3 * seconds:,.0f} | {iterations:.0f}"
            sizes = f"{nonzeros:,.0f} | {held / 1e6:.1f} | {held / alone:.0%} | {peak / 1e6:,.0f}"
            print(f"| {title} | {count} | {speed} | {sizes} | {error:.0e} |")


if __name__ == "__main__":
    main()
