"""No error of SciPy's, Numba's or LAPACK's leaves a linear solve or its diagnosis."""

import contextlib

import numpy as np
import pytest
import scipy.sparse as sp

import newtonx as nx
from newtonx.linear import AMG, CG, CGS, GMRES, ILUT, Auto, BiCGSTAB, BlockSubstitution, DenseLU, SparseLU
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import factorize
from tests.linear.examples import grid
from tests.linear.layouts import random_system

DIRECT = [Auto(), BlockSubstitution(), DenseLU(), SparseLU(), BlockSubstitution(SparseLU())]
ITERATIVE = [
    BiCGSTAB(max_iterations=30),
    GMRES(ILUT(), max_iterations=30),
    GMRES(system="reduced", max_iterations=30),
    CGS(AMG(), max_iterations=30),
    CG(max_iterations=30),
    BlockSubstitution(GMRES(max_iterations=30)),
]


def spoilt(numbers, rng):
    """Some of the numbers made zero, equal, or as large or as small as a float can be."""
    others = [0.0, 1.0, 1e308, 5e-324, 10.0 ** rng.integers(-300, 300, numbers.shape)][rng.integers(5)]
    return np.where(rng.random(numbers.shape) < rng.choice([0.02, 0.3, 1.0]), others * np.sign(numbers), numbers)


@pytest.mark.slow_except("1", "3", "5", "6", "9", "10", "11", "13", "14")
@pytest.mark.parametrize("seed", range(150))
def test_extreme_numbers_give_a_solution_or_our_own_error(seed):
    rng = np.random.default_rng(seed)
    matrix = random_system(seed)[0]
    values = {key: spoilt(numbers, rng) if rng.random() < 0.6 else numbers for key, numbers in matrix.values.items()}
    matrix, b = BlockMatrix(matrix.layout, values), rng.normal(size=(1, matrix.layout.shape[0]))
    for solver in DIRECT + ITERATIVE:
        with contextlib.suppress(nx.NewtonxError):
            assert np.isfinite(factorize(solver, matrix).solve(b, bool(seed % 2)).x).all()


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def test_superlu_out_of_memory_names_the_sizes_and_its_limit(monkeypatch):
    monkeypatch.setattr("newtonx.linear.direct.superlu.splu", failing(MemoryError()))
    with pytest.raises(nx.TooLargeError, match=r"1,600 unknowns and 7,840 entries ran out of memory\. .*32-bit"):
        SparseLU().solve(grid(40), np.ones(1600))


@pytest.mark.parametrize("routine", ["dgetrf", "dgetrs"])
def test_any_other_lack_of_memory_is_our_error(monkeypatch, routine):
    monkeypatch.setattr(f"newtonx.linear.direct.dense.{routine}", failing(MemoryError()))
    with pytest.raises(nx.TooLargeError, match=r"ran out of memory\. "):
        DenseLU().solve(grid(3), np.ones(9))


def test_a_diagnosis_that_fails_keeps_the_verdict(monkeypatch):
    monkeypatch.setattr("newtonx.linear.direct.singularity.splu", failing(RuntimeError("Factor is exactly singular")))
    with pytest.raises(nx.SingularError, match=r"A\[0\] and A\[1\] are linearly dependent"):
        SparseLU().solve(sp.csr_array(np.ones((2, 2))), [1, 2])
