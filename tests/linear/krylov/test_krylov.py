import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import AMG, CG, CGS, GMRES, ILU, ILUT, BiCGSTAB, BlockSubstitution, Jacobi
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import factorize
from tests.linear.examples import band, grid, laplacian
from tests.linear.layouts import random_system

GENERAL = [CGS, BiCGSTAB, GMRES]
general = pytest.mark.parametrize("method", GENERAL)
every_method = pytest.mark.parametrize("method", [*GENERAL, CG])


def true_residual(matrix, x, b):
    return np.linalg.norm(matrix @ x - b) / np.linalg.norm(b)


@every_method
@pytest.mark.parametrize("preconditioner", [None, Jacobi(), ILU(), ILU(2), AMG()], ids=repr)
def test_the_reported_residual_is_the_true_one(method, preconditioner, rng):
    matrix, b = grid(15), rng.normal(size=(225, 2))
    solution = method(preconditioner, rtol=1e-9).solve(matrix, b)
    worst = max(true_residual(matrix, solution.x[:, i], b[:, i]) for i in range(2))
    assert solution.relative_residual == pytest.approx(worst, rel=1e-3)
    assert worst <= 1e-9


@pytest.mark.slow_except("0", "1", "2", "3", "4", "6", "8", "9", "10", "11", "12", "14", "16", "17")
@pytest.mark.parametrize("seed", range(20))
def test_block_systems_match_dense_algebra(seed, rng):
    matrix, dense = random_system(seed)
    rhs, method = rng.normal(size=(1, len(dense))), GENERAL[seed % 3]
    for solver in (method(ILU(seed % 2), 1e-11), BlockSubstitution(method(rtol=1e-11))):
        for transpose in (False, True):
            x = factorize(solver, matrix).solve(rhs, transpose).x[0]
            assert true_residual(dense.T if transpose else dense, x, rhs[0]) <= 1.01e-11


@every_method
@pytest.mark.parametrize("preconditioner", [None, ILU()], ids=repr)
def test_trivial_systems(method, preconditioner):
    identity = method(preconditioner).solve(sp.eye_array(5), np.arange(5))
    assert_allclose(identity.x, np.arange(5), rtol=1e-15)
    assert identity.iterations == 1
    nothing = method(preconditioner).solve(grid(3), np.zeros(9))
    assert (nothing.x.any(), nothing.iterations, nothing.relative_residual) == (False, 0, 0)


@general
def test_ilu_is_exact_on_a_tridiagonal_matrix(method, rng):
    matrix = band(100, [-1, 1], rng) + sp.diags_array(rng.uniform(0.3, 1, 100))
    assert method(ILU(0), rtol=1e-10).solve(matrix, np.ones(100)).iterations == 1


@every_method
@pytest.mark.parametrize("scale", [1e-20, 1e20, 1e-200, 1e200])
def test_the_solution_scales_with_b_and_with_a(method, scale):
    x = np.arange(1.0, 17.0)
    assert_allclose(method(rtol=1e-12).solve(grid(4), scale * (grid(4) @ x)).x, scale * x, rtol=1e-10)
    assert_allclose(method(rtol=1e-12).solve(scale * grid(4), grid(4) @ x).x, x / scale, rtol=1e-10)


@general
@pytest.mark.parametrize("preconditioner", [None, ILU(), ILUT(), Jacobi(), AMG()], ids=repr)
@pytest.mark.parametrize("matrix", [[[0, 1], [-1, 0]], [[0, 1], [1, 0]], [[1e-17, 1], [1, 3]]])
def test_zero_diagonals_and_skew_matrices(method, preconditioner, matrix):
    assert_allclose(method(preconditioner, 1e-12).solve(matrix, [1, 4]).x, np.linalg.solve(matrix, [1, 4]))


@general
def test_an_old_matching_is_not_trusted(method):
    first = BlockMatrix.from_user([[2.0, 1.0], [1.0, 3.0]])
    factorize(method(), first)
    second = BlockMatrix(first.layout, {0: np.array([[1e-17, 1.0, 1.0, 3.0]])})
    assert_allclose(factorize(method(), second).solve(np.array([[1.0, 4.0]])).x, [[1, 1]], rtol=1e-14)


@pytest.mark.parametrize("preconditioner", [None, ILU()], ids=repr)
def test_cgs_succeeds_only_on_the_true_residual(preconditioner):
    matrix, b = sp.diags_array([-1.9, 2, -0.1], offsets=[-1, 0, 1], shape=(200, 200)), np.ones(200)
    try:
        solution, succeeded = CGS(preconditioner, rtol=1e-12).solve(matrix, b), True
    except nx.IterationError as error:
        solution, succeeded = error.solution, False
    assert (true_residual(matrix, solution.x, b) <= 1e-12) == succeeded
    assert solution.relative_residual <= 1


@every_method
def test_a_failure_carries_the_best_iterate(method):
    with pytest.raises(nx.IterationError, match="iteration limit after 30 iterations") as caught:
        method(None, 1e-12, max_iterations=30).solve(grid(20), np.ones(400))
    best = caught.value.solution
    assert best.relative_residual == pytest.approx(true_residual(grid(20), best.x, np.ones(400)))
    assert best.relative_residual < 0.1


def test_a_tolerance_below_rounding_is_explained():
    with pytest.raises(nx.IterationError, match="level of rounding errors"):
        BiCGSTAB(rtol=1e-30).solve(grid(9), np.sin(np.arange(81)))


@pytest.mark.parametrize("method", [CGS, BiCGSTAB])
def test_a_breakdown_restarts_and_then_is_named(method):
    calls = []
    solution = method(lambda v: calls.append(1) or v * (len(calls) > 1)).solve(grid(3), np.ones(9))
    assert solution.notes == ("restarted after 1 breakdown",)
    with pytest.raises(nx.BreakdownError, match="new shadow vector") as caught:
        method(np.zeros((9, 9))).solve(grid(3), np.ones(9))
    assert caught.value.solution.x.shape == (9,)


@pytest.mark.slow_except(
    "None-CG",
    "ILU(level=0)-CGS",
    "ILU(level=0)-BiCGSTAB",
    "ILUT(drop_tolerance=0.0001)-CG",
    "AMG(coarsening='ruge-stuben')-BiCGSTAB",
    "AMG(coarsening='ruge-stuben')-CG",
)
@every_method
@pytest.mark.parametrize("preconditioner", [None, ILU(), ILUT(), AMG()], ids=repr)
def test_singular_matrices_are_reported(method, preconditioner, rng):
    solver = method(preconditioner, max_iterations=60)
    for n in (2, 3, 30):
        with pytest.raises(nx.SingularError, match="numerically singular"):
            solver.solve(laplacian(n, rng), np.ones(n))
    with pytest.raises(nx.SingularError, match="structurally singular"):
        solver.solve([[1, 0], [1, 0]], [1, 2])
    with pytest.raises(nx.SingularError, match="numerically singular"):
        solver.solve(sp.csr_array(([1.0, 0.0], ([0, 1], [0, 1]))), [1, 2])


def test_a_large_singular_matrix_is_reported_without_a_direct_solve(rng):
    weights = abs(band(8000, [1], rng)) + sp.eye_array(8000, k=1)
    matrix = sp.diags_array((weights + weights.T).sum(axis=1)) - weights - weights.T
    with pytest.raises(nx.SingularError, match="null vector"):
        GMRES(max_iterations=50).solve(matrix, np.ones(8000))


def test_cg_needs_a_symmetric_definite_matrix(rng):
    assert CG().solve(-grid(5), np.ones(25)).relative_residual <= 1e-8
    with pytest.raises(nx.NotDefiniteError, match=r"A\[0\] for x\[1\] is 1, and its mirror image is 0"):
        CG().solve([[2, 1], [0, 2]], [1, 1])
    with pytest.raises(nx.NotDefiniteError, match="not definite"):
        CG().solve(grid(5) - 3.1 * sp.eye_array(25), rng.normal(size=25))


@pytest.mark.parametrize(
    "make",
    [
        lambda: CGS(rtol=0),
        lambda: CGS(rtol=np.nan),
        lambda: CGS(max_iterations=0),
        lambda: CGS(system="full"),
        lambda: CGS(ILU),
        lambda: CGS("ilu"),
        lambda: GMRES(restart=0),
        lambda: ILU(-1),
        lambda: ILUT(-1.0),
        lambda: ILUT(fill_limit=0.5),
        lambda: AMG("magic"),
        lambda: BlockSubstitution(ILU()),
    ],
)
def test_bad_options(make):
    with pytest.raises(nx.InputError):
        make()
