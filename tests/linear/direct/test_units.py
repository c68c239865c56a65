"""A solution must not depend on the units of the equations or of the unknowns."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import Auto, BlockSubstitution, DenseLU, SparseLU
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.matrices.augmented import DampedSystem, with_scaled_outputs
from newtonx.linear.matrices.extended_hessian import ExtendedHessian, hessian_layout
from newtonx.linear.matrices.layout import Block, PackedValues, Packing, Pattern
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import analyze, factorize
from tests.linear.examples import band, grid, laplacian, shuffled
from tests.linear.layouts import Builder, random_system
from tests.pace import slow_after

SOLVERS = [Auto(), BlockSubstitution(), DenseLU(), SparseLU()]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=repr)


def units(rng, size):
    return 10.0 ** rng.integers(-12, 13, size)


def scaled(matrix, rows, columns):
    return sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))


def in_other_units(matrix, rng):
    """The block matrix with its rows and columns scaled, and the factors. An explicit stage keeps its identity."""
    layout = matrix.layout
    rows, columns = units(rng, layout.shape[0]), units(rng, layout.shape[1])
    for stage in layout.stages:
        if stage.explicit:
            rows[stage.rows] = 1 / columns[stage.columns]
    values = {}
    for block in layout.blocks:
        if block.source is not None:
            steps = np.arange(block.count)[:, None]
            down = rows[block.row + steps * block.row_stride + block.pattern.rows]
            across = columns[block.column + steps * block.column_stride + block.pattern.columns]
            values[block.source] = down * matrix.values[block.source] * across
    return BlockMatrix(layout, values), rows, columns


def assert_same(x, expected):
    """`x` is back in the first units, where the matrix is well conditioned and a norm is fair."""
    assert_allclose(x, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def arrow(n, rng):
    matrix = np.diag(rng.uniform(1, 2, n))
    matrix[0], matrix[:, 0] = rng.normal(size=(2, n))
    return sp.csr_array(matrix)


PLAIN = {
    "dense": lambda rng: sp.csr_array(rng.normal(size=(30, 30))),
    "tridiagonal": lambda rng: band(120, [-1, 1], rng) + band(120, [0], rng).sign(),
    "banded": lambda rng: band(120, [-3, -1, 1, 2], rng) + 1.5 * sp.eye_array(120),
    "triangular": lambda rng: band(100, [-5, -1], rng) + sp.eye_array(100),
    "blocks": lambda rng: shuffled(sp.block_diag(list(rng.normal(size=(40, 3, 3)))).tocsr(), rng),
    "arrow": lambda rng: arrow(100, rng),
    "grid": lambda rng: shuffled(grid(14), rng),
    "scattered": lambda rng: shuffled(sp.random_array((200, 200), density=0.015, rng=rng) + sp.eye_array(200), rng),
    "saddle point": lambda rng: sp.block_array([[grid(6), (B := band(36, [0, 1, 7], rng)[::3]).T], [B, None]]),
}


@pytest.mark.slow_except(
    "0-dense",
    "0-tridiagonal",
    "0-banded",
    "0-triangular",
    "0-blocks",
    "0-arrow",
    "0-saddle point",
    "1-dense",
    "1-tridiagonal",
    "1-banded",
    "1-triangular",
    "1-blocks",
    "1-arrow",
    "1-saddle point",
    "2-dense",
    "2-tridiagonal",
    "2-banded",
    "2-triangular",
    "2-blocks",
    "2-arrow",
    "2-saddle point",
)
@pytest.mark.parametrize("kind", PLAIN)
@pytest.mark.parametrize("seed", range(20))
def test_plain_matrices(kind, seed):
    rng = np.random.default_rng(seed)
    matrix = PLAIN[kind](rng)
    size = matrix.shape[0]
    rows, columns = units(rng, (2, size))
    b = rng.normal(size=(size, 2))
    b[rng.random(size) < 0.9, 1] = 0.0  # which makes some unknowns zero, and others tiny
    for solver in SOLVERS:
        x = solver.solve(scaled(matrix, rows, columns), rows[:, None] * b).x
        assert_same(columns[:, None] * x, np.linalg.solve(matrix.toarray(), b))
        y = solver.solve(scaled(matrix, rows, columns), columns[:, None] * b, transpose=True).x
        assert_same(rows[:, None] * y, np.linalg.solve(matrix.toarray().T, b))


@pytest.mark.slow_except("0", "1", "2", "3", "4", "6", "9", "10", "11", "12", "14", "17", "21", "22", "23", "24")
@pytest.mark.parametrize("seed", range(120))
def test_extended_systems(seed):
    rng = np.random.default_rng(seed)
    matrix, dense = random_system(seed)
    other, rows, columns = in_other_units(matrix, rng)
    b = rng.normal(size=len(dense))
    b[: matrix.layout.stage_size] = 0.0
    for solver in SOLVERS:
        solution = factorize(solver, other).solve((rows * b)[None])
        assert_same(columns * solution.x[0], np.linalg.solve(dense, b))
        transposed = factorize(solver, other).solve((columns * b[::-1])[None], True)
        assert_same(rows * transposed.x[0], np.linalg.solve(dense.T, b[::-1]))


@pytest.mark.parametrize("seed", range(10))
def test_a_diagonal_with_a_border(seed):
    rng = np.random.default_rng(seed)
    builder = Builder(rng, [2, 100])
    for row, height in ((0, 100), (100, 2)):
        builder.add(row, height, 0, 2)
        builder.rows.append(dataclasses.replace(builder.columns[height > 2], name=f"F{row}"))
    builder.add(100, 2, 2, 100)
    builder.values["diagonal"] = rng.uniform(1, 2, (1, 100))
    builder.blocks.append(Block(Pattern.identity(100), "diagonal", 0, 2))
    builder.pieces.append((0, 2, np.diag(builder.values["diagonal"][0])))
    matrix, dense = builder.finish()
    assert type(analyze(BlockSubstitution(), matrix.layout).plan).__name__ == "Arrow"
    (other, rows, columns), b = in_other_units(matrix, rng), rng.normal(size=102)
    assert_same(columns * factorize(BlockSubstitution(), other).solve((rows * b)[None]).x[0], np.linalg.solve(dense, b))


@pytest.mark.slow
def test_the_default_solver_on_a_tiny_packed_matrix():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        dense, b = rng.normal(size=(4, 4)), rng.normal(size=4)
        rows, columns = units(rng, (2, 4))
        matrix = BlockMatrix.from_user(scaled(dense, rows, columns))
        packed = BlockMatrix(matrix.layout, PackedValues(Packing({0: (1, 16)}), matrix.values[0][0]))
        assert_same(columns * factorize(Auto(), packed).solve((rows * b)[None]).x[0], np.linalg.solve(dense, b))


@pytest.mark.slow_except("3", "6", "9", "10", "11")
@pytest.mark.parametrize("seed", range(60))
def test_damped_systems(seed):
    """The units of the equations change the least-squares problem, so all of them get the same."""
    rng = np.random.default_rng(seed)
    matrix, dense = random_system(seed)
    n, s = len(matrix.layout.inputs), matrix.layout.stage_size
    jacobian = dense[s:, :n] - dense[s:, n:] @ np.linalg.solve(dense[:s, n:], dense[:s, :n])
    other, rows, columns = in_other_units(matrix, rng)
    unit = units(rng, 1)[0]
    system = DampedSystem(with_scaled_outputs(other, unit / rows[s:]))
    b, damping = rng.normal(size=n), rng.uniform(0.1, 1, n)
    expected = np.linalg.solve(jacobian.T @ jacobian + np.diag(damping), jacobian.T @ b)
    for solver in SOLVERS:
        x = factorize(solver, system.matrix(damping * (unit * columns[:n]) ** 2)).solve(system.rhs(unit * b)).x
        assert_same(columns[:n] * x[0, :n], expected)


@pytest.mark.slow_except("0", "1", "2", "3", "6", "9", "10", "11")
@pytest.mark.parametrize("seed", range(60))
def test_extended_hessians(seed):
    rng = np.random.default_rng(seed)
    matrix, dense = random_system(seed)
    n, s = len(matrix.layout.inputs), matrix.layout.stage_size
    tangents = np.vstack([np.eye(n), -np.linalg.solve(dense[:s, n:], dense[:s, :n])])
    weights, b = rng.uniform(1, 2, n + s), rng.normal(size=n)
    other, _, columns = in_other_units(matrix, rng)
    spans = [matrix.layout.inputs, *(stage.columns for stage in matrix.layout.stages)]
    curvature = [Block(Pattern.identity(len(span)), span, span.start, span.start) for span in spans]
    values = {**other.values, **{span: (weights * columns**2)[None, span] for span in spans}}
    hessian = ExtendedHessian(hessian_layout(matrix.layout, curvature), values)
    for solver in SOLVERS:
        x = SparseForm(hessian.matrix, solver).solve((columns[:n] * b)[None], False, None).x[0]
        assert_same(columns[:n] * x, np.linalg.solve(tangents.T @ (weights[:, None] * tangents), b))


@pytest.mark.slow_except("False-2-4.0", "False-4900-4.0", "True-2-4.0", "True-4900-0.0", "True-4900-4.0")
@pytest.mark.parametrize("shift", [0.0, 4.0])
@pytest.mark.parametrize("pieces", [2, 70 * 70])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.usefixtures("costly_factors")
def test_blocks_that_auto_iterates_on(shift, pieces, transpose, rng):
    matrix, x = grid(70) + shift * sp.eye_array(4900), rng.uniform(1, 2, 4900)
    rows, columns = np.repeat(units(rng, (2, pieces)), 4900 // pieces, axis=1)
    read, written = (columns, rows) if transpose else (rows, columns)
    solution = Auto().solve(scaled(matrix, rows, columns), read * (matrix @ x), transpose=transpose)
    assert_allclose(written * solution.x, x, rtol=1e-8)


@pytest.mark.usefixtures("costly_factors")
def test_multigrid_serves_fields_in_different_units(capfd):
    matrix = sp.block_diag([1e-12 * grid(50), 1e12 * grid(50)])
    solution = Auto().solve(matrix, matrix @ np.ones(5000))
    assert_allclose(solution.x, 1, rtol=1e-8)
    assert solution.iterations > 0
    assert not any("factored" in note for note in solution.notes)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seed", slow_after(20, range(200)))
def test_unknowns_that_are_zero_or_far_apart_in_size(seed):
    """Small integers make entries of the inverse cancel exactly."""
    rng = np.random.default_rng(seed)
    matrix = np.zeros((30, 30))
    while np.linalg.cond(matrix) > 1e6:
        matrix = rng.integers(-3, 4, (30, 30)) * (rng.random((30, 30)) < 0.08) + np.diag(rng.choice([-2, 1, 3], 30))
    rows, columns = units(rng, (2, 30))
    other = scaled(matrix.astype(float), rows, columns)
    for x in (rng.integers(-1, 2, 30), 10.0 ** rng.integers(-60, 60, 30)):
        b = rows * (matrix @ x)
        for solver in SOLVERS:
            found = solver.solve(other, b).x
            assert (np.abs(other @ found - b) <= 1e-10 * (abs(other) @ np.abs(found) + np.abs(b))).all()


def test_an_iterated_solution_that_decays_is_accurate_everywhere():
    matrix, b = grid(70) + 4 * sp.eye_array(4900), np.eye(1, 4900)[0]
    solution, exact = Auto().solve(matrix, b), sp.linalg.spsolve(matrix.tocsc(), b)
    assert exact.min() < 1e-70
    assert solution.iterations > 0
    assert_allclose(solution.x, exact, rtol=1e-8)


@every_solver
@pytest.mark.parametrize("seed", slow_after(6, range(40)))
@pytest.mark.parametrize("is_driven_by_b", [True, False])
def test_a_singular_part_is_found_and_named(solver, seed, is_driven_by_b):
    rng = np.random.default_rng(seed)
    matrix = sp.block_diag([laplacian(3, rng), grid(3)]).tolil()
    b = rng.uniform(1, 2, 12)
    if not is_driven_by_b:
        matrix[0, 5], b[:3] = 1.0, 0.0
    rows, columns = units(rng, (2, 12))
    with pytest.raises(nx.SingularError, match=r"equations A\[0\], A\[1\].* leaves x\[0\], x\[1\] and x\[2\] undet"):
        solver.solve(scaled(matrix, rows, columns), rows * b)


def chain(n, gain):
    """The Jacobian of F = (x[0] - 1, 2 (x[i] - x[i-1]^2)) where every x is gain / 2."""
    return sp.diags_array([np.r_[1.0, np.full(n - 1, 2.0)], np.full(n - 1, -2 * gain)], offsets=[0, -1], format="csr")


@every_solver
@pytest.mark.parametrize(("n", "gain"), [(100, 6.0), (100, 1e3), (30, 1e10), (380, 6.0)])
def test_a_triangular_system_with_a_huge_solution_is_not_singular(solver, n, gain):
    b, expected = np.r_[-2.0, np.full(n - 1, 12.0)], [-2.0]
    for _ in range(n - 1):
        expected.append(6 + gain * expected[-1])
    assert_allclose(solver.solve(chain(n, gain), b).x, expected, rtol=1e-10)


@pytest.mark.slow_except(
    "100-10000.0-Auto()",
    "100-10000.0-BlockSubstitution()",
    "100-10000.0-DenseLU()",
    "100-10000.0-SparseLU(ordering='colamd')",
    "100-1e+80-Auto()",
    "100-1e+80-BlockSubstitution()",
    "100-1e+80-DenseLU()",
    "100-1e+80-SparseLU(ordering='colamd')",
    "1000-6.0-Auto()",
    "1000-6.0-BlockSubstitution()",
    "1000-6.0-SparseLU(ordering='colamd')",
)
@every_solver
@pytest.mark.parametrize(("n", "gain"), [(100, 1e4), (100, 1e80), (1000, 6.0)])
def test_a_chain_that_amplifies_beyond_float64_is_not_singular(solver, n, gain):
    last = np.eye(1, n, n - 2)[0]
    assert_allclose(solver.solve(chain(n, gain), last).x, np.r_[np.zeros(n - 2), 0.5, gain / 2], rtol=1e-13, atol=1e-16)
    with pytest.raises(nx.AccuracyError, match="overflowed"):
        solver.solve(chain(n, gain), np.ones(n))


@every_solver
@pytest.mark.parametrize("seed", slow_after(3, range(20)))
def test_a_random_triangular_matrix_is_not_singular(solver, seed):
    """Its condition number in any norm grows like 2^n."""
    rng = np.random.default_rng(seed)
    matrix, b = np.tril(rng.normal(size=(150, 150))), rng.normal(size=150)
    assert_allclose(solver.solve(matrix, b).x, scipy.linalg.solve_triangular(matrix, b, lower=True), rtol=1e-6)
