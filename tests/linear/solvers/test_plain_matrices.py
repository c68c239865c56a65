import dataclasses

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

import newtonx as nx
from newtonx.linear import Auto, BlockSubstitution, DenseLU, SparseLU
from newtonx.linear.direct.kernel_choice import choose_kernel
from newtonx.linear.direct.suitesparse import LU_BACKENDS, is_available
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.orderings.maximum_matching import matched_rows
from newtonx.linear.solvers.base import factorize
from tests.linear.examples import band, grid, laplacian, shuffled

ORDERINGS = ["colamd", "minimum-degree", "natural", "column-count", "metis"]
BACKENDS = [SparseLU(backend=backend) for backend in LU_BACKENDS if is_available(backend)]
every_solver = pytest.mark.parametrize(
    "solver", [Auto(), BlockSubstitution(), DenseLU(), *map(SparseLU, ORDERINGS), *BACKENDS], ids=repr
)


KINDS = {
    "diagonal solve": lambda rng: band(50, [0], rng),
    "tridiagonal LU": lambda rng: band(50, [-1, 1], rng),
    "banded LU (3 below, 2 above)": lambda rng: band(90, [-3, -1, 0, 1, 2], rng),
    "after reordering": lambda rng: shuffled(sp.block_diag(list(rng.normal(size=(60, 3, 3)))).tocsr(), rng),
    "dense LU": lambda rng: sp.csr_array(rng.normal(size=(30, 30))),
    "symmetric ordering": lambda rng: grid(45),
    "sparse LU": lambda rng: shuffled(grid(45), rng),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("transpose", [False, True])
def test_each_kernel_is_chosen_and_pivots_where_it_must(kind, transpose, rng):
    matrix = sp.csr_array(KINDS[kind](rng))
    matrix.sort_indices()
    kernel = choose_kernel(Pattern(matrix))
    assert kind in kernel.description
    for _ in range(3):  # the later factorisations reuse the ordering
        rhs, x = rng.normal(size=(2, 2, matrix.shape[0]))
        kernel.factor(matrix.data).solve(rhs, x, transpose)
        residual = (matrix.T if transpose else matrix) @ x.T - rhs.T
        assert np.abs(residual).max() < 1e-10 * np.abs(x).max()
        matrix.data = matrix.data * rng.uniform(0.01, 1, matrix.nnz) ** 2


@every_solver
@pytest.mark.parametrize("name", ["west0479", "orsirr_1", "arc130", "impcol_a", "bp_0"])
def test_public_matrices(solver, name, matrices, rng):
    matrix = sp.csr_array(scipy.io.mmread(matrices / f"{name}.mtx"))
    b = matrix @ rng.normal(size=matrix.shape[0])
    solution = solver.solve(matrix, b)
    assert np.linalg.norm(matrix @ solution.x - b) < 1e-13 * np.linalg.norm(b)
    assert solution.relative_residual < 1e-13


@every_solver
def test_blocks_of_right_hand_sides_and_transposes(solver, rng):
    matrix, b = band(40, [-2, 0, 1], rng) + 3 * sp.eye_array(40), rng.normal(size=(40, 3))
    np.testing.assert_allclose(solver.solve(matrix, b).x, np.linalg.solve(matrix.toarray(), b))
    np.testing.assert_allclose(solver.solve(matrix, b, transpose=True).x, np.linalg.solve(matrix.toarray().T, b))
    assert solver.solve(matrix, np.zeros((40, 0))).x.shape == (40, 0)


@every_solver
def test_old_pivots_are_not_trusted(solver):
    first = BlockMatrix.from_user([[2.0, 1.0], [1.0, 3.0]])
    factorize(solver, first)
    second = BlockMatrix(first.layout, {0: np.array([[1e-17, 1.0, 1.0, 3.0]])})
    solution = factorize(solver, second).solve(np.array([[1.0, 4.0]]))
    np.testing.assert_allclose(solution.x, [[1, 1]], rtol=1e-15)
    assert solution.notes == ()


@pytest.mark.slow_except("SparseLU(ordering='metis')")
@every_solver
def test_a_floating_laplacian_is_singular(solver):
    for seed, n in enumerate([2, 3, 4, 5, 8, 20, 100, 400] * 4):
        rng = np.random.default_rng(seed)
        with pytest.raises(nx.SingularError, match=r"numerically singular: the equations A\[0\]"):
            solver.solve(laplacian(n, rng) * 10.0 ** rng.integers(-20, 20), np.ones(n))


@every_solver
def test_only_the_singular_part_is_named(solver, rng):
    matrix = sp.block_diag([grid(3), 1e-12 * laplacian(3, rng), grid(2)])
    with pytest.raises(
        nx.SingularError, match=r"equations A\[9\], A\[10\] and A\[11\] .* x\[9\], x\[10\] and x\[11\] "
    ):
        solver.solve(matrix, matrix.diagonal())


@every_solver
def test_structural_singularity_is_named(solver):
    with pytest.raises(nx.SingularError, match=r"structurally singular: too few equations depend on x\[1\] and x\[2\]"):
        solver.solve([[1, 0, 0], [2, 0, 0], [1, 1, 1]], np.ones(3))


@every_solver
def test_hard_but_solvable_systems_are_not_called_singular(solver, rng):
    hilbert = scipy.linalg.hilbert(9)
    np.testing.assert_allclose(solver.solve(hilbert, np.ones(9)).x, scipy.linalg.invhilbert(9).sum(axis=1), rtol=1e-3)
    rows, columns = 10.0 ** rng.integers(-40, 40, (2, 25))
    x = rng.uniform(1, 2, 25)
    solution = solver.solve(rows[:, None] * grid(5).toarray() * columns, rows * (grid(5) @ x))
    np.testing.assert_allclose(solution.x * columns, x, rtol=1e-9)


def test_a_very_fine_grid_is_solved():
    n = 10**6
    t = np.arange(1, n + 1) / (n + 1)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    np.testing.assert_allclose(Auto().solve(second, np.full(n, 2 / (n + 1) ** 2)).x, t * (1 - t), atol=1e-6)


@every_solver
@pytest.mark.parametrize("scale", [0.0, 1e-20, 1e20, 1e-200, 1e200])
def test_the_solution_scales_with_b(solver, scale):
    solution = solver.solve(grid(4), scale * (grid(4) @ np.arange(1.0, 17.0)))
    np.testing.assert_allclose(solution.x, scale * np.arange(1.0, 17.0), rtol=1e-13)
    assert solution.relative_residual < 1e-14


@every_solver
def test_pivot_growth_never_gives_a_wrong_answer(solver, rng):
    matrix = np.eye(60) - np.tril(np.ones((60, 60)), -1)
    matrix[:, -1] = 1
    x = rng.normal(size=60)
    np.testing.assert_allclose(solver.solve(matrix, matrix @ x).x, x, atol=1e-10)


@every_solver
def test_wide_unsorted_and_duplicate_indices(solver):
    indices, starts = np.array([1, 0, 0, 1, 0], dtype=np.int64), np.array([0, 3, 5], dtype=np.int64)
    matrix = sp.csr_array((np.array([1, 1, 1, 3, 1]), indices, starts))
    np.testing.assert_allclose(solver.solve(matrix, [3, 4]).x, [1, 1])
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([1, 0, 0, 1, 0], [1, 1, 1, 3, 1])


@pytest.mark.parametrize(
    ("matrix", "b", "error", "message"),
    [
        (np.ones((2, 3)), [1, 1], nx.InputError, "A must be square"),
        (np.eye(2), [1, 1, 1], nx.InputError, r"b must have shape \(2,\)"),
        (sp.eye_array(2) * 1j, [1, 1], nx.InputError, "A is complex"),
        (np.eye(2), [1, 1j], nx.InputError, "b is complex"),
        ([[1, np.nan], [0, 1]], [1, 1], nx.NonFiniteError, r"A\[0, 1\] is nan"),
        (np.eye(2), [1, np.inf], nx.NonFiniteError, r"b\[1\] is inf"),
        ("matrix.mtx", [1], nx.InputError, "A must be an array of real numbers"),
        (sp.csr_array(([1.0, 1.0], [0, 7], [0, 1, 2]), shape=(2, 2)), [1, 1], nx.InputError, "not a valid sparse"),
    ],
)
def test_bad_systems_are_refused(matrix, b, error, message):
    with pytest.raises(error, match=message):
        Auto().solve(matrix, b)


def test_solvers_are_immutable_values():
    assert SparseLU() == SparseLU("colamd") != SparseLU("natural")
    with pytest.raises(dataclasses.FrozenInstanceError):
        SparseLU().ordering = "natural"
    with pytest.raises(nx.InputError, match="ordering must be one of 'colamd'"):
        SparseLU(ordering="amd")


def test_a_fill_reducing_ordering_reduces_fill_and_is_reused():
    matrix = BlockMatrix.from_user(grid(40))
    fill = {ordering: [factorize(SparseLU(ordering), matrix).nonzeros for _ in range(2)] for ordering in ORDERINGS}
    assert max(fill["colamd"] + fill["minimum-degree"]) < 0.7 * fill["natural"][0]
    assert fill["colamd"][1] <= 1.05 * fill["colamd"][0]


def test_matchings_are_largest():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(1, 30))
        matrix = sp.csr_array(rng.random((n, n)) < 2.5 / n)
        row_of = matched_rows(Pattern(matrix))
        matched = np.flatnonzero(row_of >= 0)
        assert len(set(row_of[matched])) == len(matched) == structural_rank(matrix)
        assert matrix.toarray()[row_of[matched], matched].all()
