"""The kernels that only large or special blocks reach."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx import cost
from newtonx.linear import Auto, SparseLU
from newtonx.linear.direct.banded import solve_dominant
from newtonx.linear.direct.left_looking import LeftLookingFactors
from newtonx.linear.direct.sparse import SparseKernel
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import factorize
from tests.linear.examples import band, cube, grid, shuffled

M = 70
EYE = sp.eye_array(M * M)


@pytest.mark.slow_except("False-dominant", "True-dominant")
@pytest.mark.parametrize(
    "matrix",
    [
        grid(M),
        grid(M) + 4 * EYE,
        -grid(M) - 0.3 * (EYE - sp.eye_array(M * M, k=1)),
        grid(M) + 9 * sp.eye_array(M * M, k=2),
    ],
    ids=["laplacian", "dominant", "convection", "needs matching"],
)
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.usefixtures("costly_factors")
def test_the_accuracy_is_that_of_a_factorisation(matrix, transpose, rng):
    b = rng.normal(size=M * M)
    solution, exact = (solver.solve(matrix, b, transpose=transpose) for solver in (Auto(), SparseLU()))
    assert solution.iterations > 0
    assert_allclose(solution.x, exact.x, atol=1e-9 * np.abs(exact.x).max())


def test_an_iteration_may_leave_no_residual_at_all():
    matrix = sp.csr_array(grid(M))
    matrix.data[:] = 0.0  # stored zeros keep the pattern of a grid
    matrix.setdiag(2.0)
    solution = Auto().solve(matrix, np.ones(M * M))
    assert solution.iterations == 1
    assert_allclose(solution.x, 0.5)


def test_a_stall_falls_back_to_factors(rng):
    solution = Auto().solve(cube(16) - 1.37 * sp.eye_array(16**3), rng.normal(size=16**3))
    assert solution.relative_residual < 1e-11
    assert "iteration was too slow" in solution.notes[0]


def test_many_solves_iterate_for_no_longer_than_factoring_would_take(rng):
    matrix = BlockMatrix.from_user(sparse := grid(M) + 4 * EYE)
    factors, counts = factorize(Auto(), matrix), []
    for b in rng.normal(size=(20, 1, M * M)):
        counts.append(factors.solve(b).iterations)
    step = cost.iteration("diagonal", M * M, sparse.nnz, 5).solve  # the cheapest of all
    assert (counts[0] > 0, counts[-1]) == (True, 0)
    assert sum(counts) * step <= factors.cost.factor + np.count_nonzero(counts) * factors.cost.solve


@pytest.mark.usefixtures("costly_factors")
def test_small_unknowns_beside_large_ones_are_accurate(rng):
    matrix = sp.block_diag([grid(M) + EYE, grid(M) + EYE])
    x = np.repeat([1e9, 1e-9], M * M) * rng.uniform(1, 2, 2 * M * M)
    assert_allclose(Auto().solve(matrix, matrix @ x).x, x, rtol=1e-8)


@pytest.mark.usefixtures("costly_factors")
def test_a_large_floating_laplacian_is_singular():
    matrix = grid(M) - sp.diags_array(grid(M).sum(axis=1))
    with pytest.raises(nx.SingularError):
        Auto().solve(matrix, np.ones(M * M))


@pytest.mark.usefixtures("costly_factors")
def test_an_old_hierarchy_never_spoils_a_new_matrix(rng):
    first, b = BlockMatrix.from_user(grid(M)), rng.normal(size=(1, M * M))
    factorize(Auto(), first).solve(b)
    weights = sp.diags_array(10.0 ** np.sin(np.arange(M * M) / 50))
    second = BlockMatrix(first.layout, BlockMatrix.from_user(weights @ grid(M)).values)
    assert_allclose(second.assembled() @ factorize(Auto(), second).solve(b).x[0], b[0], atol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_the_left_looking_kernel_pivots_afresh(seed):
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array(shuffled(band(60, [-7, 0, 1, 13], rng), rng))
    matrix.sort_indices()
    kernel = SparseKernel(Pattern(matrix))
    kernel.factor(matrix.data)
    matrix.data = rng.normal(size=matrix.nnz) * 10.0 ** rng.integers(-3, 3, matrix.nnz)
    factors, (b, x) = kernel.factor(matrix.data), rng.normal(size=(2, 1, 60))
    assert isinstance(factors, LeftLookingFactors)
    for transpose in (False, True):
        factors.solve(b, x, transpose)
        own = matrix.T if transpose else matrix
        assert np.abs(own @ x[0] - b[0]).max() < 1e-11 * (abs(own) @ np.abs(x[0])).max()


@pytest.mark.parametrize("n", range(3, 9))
def test_the_two_ended_tridiagonal_solve(n, rng):
    matrix, b, x = sp.csr_array(band(n, [-1, 1], rng) + 2.1 * sp.eye_array(n)), rng.normal(size=n), np.empty(n)
    assert solve_dominant(matrix.data, b, x, np.empty(n))
    assert_allclose(matrix @ x, b, atol=1e-14)
    for row in range(n):
        weak = matrix.copy()
        weak[row, row] = 1e-9
        assert not solve_dominant(weak.data, b, x, np.empty(n))
