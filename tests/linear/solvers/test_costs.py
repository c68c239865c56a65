"""What is predicted before a factorisation, and the choices that follow from it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx import cost
from newtonx.linear import AMG, CG, Auto, BlockSubstitution, SparseLU
from newtonx.linear.direct import sparse
from newtonx.linear.direct.sparse import SparseKernel
from newtonx.linear.direct.suitesparse import is_available
from newtonx.linear.matrices.csr import csr_product
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.matrices.nodes import find_nodes
from newtonx.linear.orderings.analysis import FillAnalysis
from newtonx.linear.orderings.symbolic import analyze_elimination
from newtonx.linear.solvers.base import analyze, factorize
from tests.linear.examples import cube, grid, laplacian, truss
from tests.linear.layouts import random_system


def canonical(matrix):
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def pattern_of(matrix):
    return Pattern(canonical(matrix))


@pytest.fixture
def no_factors(monkeypatch):
    monkeypatch.setattr(SparseKernel, "factor", lambda *_: pytest.fail("a block was factored"))


def test_the_predicted_fill_is_that_of_a_dense_elimination():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(1, 40))
        graph = rng.random((n, n)) < 1.2 / n
        graph, given = graph | graph.T | np.eye(n, dtype=bool), rng.permutation(n)
        postorder, fill = analyze_elimination(sp.csr_array(graph), given)
        for order in (given, postorder):
            filled = graph[np.ix_(order, order)]
            for j in range(n):
                filled[j:, j:] |= np.outer(filled[j:, j], filled[j, j:])
            assert fill == cost.Fill(n, filled.sum(), np.square(np.tril(filled, -1).sum(axis=0)).sum())


def test_a_solid_mesh_is_told_from_a_plane_one_and_is_dissected():
    plane, solid = FillAnalysis(pattern_of(grid(89))), FillAnalysis(pattern_of(cube(20)))
    assert solid.fill.operations > 10 * plane.fill.operations
    assert plane.fill == plane.estimate
    assert solid.fill.operations < 0.8 * solid.estimate.operations


def test_minimum_degree_is_spared_a_random_graph(monkeypatch, rng):
    monkeypatch.setattr("newtonx.linear.orderings.analysis.minimum_degree", None)
    matrix = sp.random_array((6000, 6000), density=3 / 6000, rng=rng) + sp.eye_array(6000)
    assert FillAnalysis(pattern_of(matrix)).estimate.entries > 20 * matrix.nnz


def test_shuffled_rows_add_little_fill(rng):
    plain, shuffled = canonical(grid(40)), canonical(grid(40)[rng.permutation(1600)])
    fills = [SparseKernel(Pattern(matrix)).factor(matrix.data).nonzeros for matrix in (plain, shuffled)]
    assert fills[1] < 1.1 * fills[0]


def test_nested_dissection_fills_less_than_colamd():
    matrix = BlockMatrix.from_user(cube(10))
    assert factorize(SparseLU("metis"), matrix).nonzeros < 0.6 * factorize(SparseLU(), matrix).nonzeros


@pytest.mark.parametrize("solver", [SparseLU(), SparseLU("metis"), BlockSubstitution()], ids=repr)
def test_factors_that_cannot_fit_are_refused_before_they_are_started(solver, monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.002")
    monkeypatch.setattr("newtonx.linear.direct.superlu.splu", None)
    with pytest.raises(nx.TooLargeError, match="sparse factors of 4,096 unknowns"):
        solver.solve(cube(16), np.ones(4096))
    assert Auto().solve(cube(16), np.ones(4096)).relative_residual < 1e-12


def test_a_triangular_matrix_is_not_refused_for_the_fill_of_its_graph(monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.0005")
    assert SparseLU("natural").solve(sp.triu(cube(16)), np.ones(4096)).relative_residual < 1e-14


def test_a_hopeless_chain_is_only_analysed_when_it_is_factored(monkeypatch):
    monkeypatch.setattr(cost, "LONG_FACTORIZATION", 0.0)
    p = nx.Program()
    x = p.input("x", 600)
    p.output(lambda z, x: z - x, p.repeat("z", lambda y: 0.5 * y + 0.2 * y[::-1] + 0.3, x, steps=4), x)
    assert "its LU would take" in p.summary()
    assert_allclose(p.linearize(0).newton_step().dx, 1, rtol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_every_plan_has_a_cost_and_a_bare_substitution(seed, rng):
    matrix, dense = random_system(seed)
    b = rng.normal(size=(2, len(dense)))
    for solver in (Auto(), BlockSubstitution(), SparseLU()):
        factors = factorize(solver, matrix)
        assert 0 < analyze(solver, matrix.layout).cost.total < np.inf
        assert 0 < factors.cost.solve < factors.cost.total
        assert_allclose(factors.substitute(b, True) @ dense, b, atol=1e-7)
        assert_allclose(factors.solve(b, rtol=0.1).x @ dense.T, b, atol=1e-9)


@pytest.mark.usefixtures("no_factors")
@pytest.mark.parametrize("transpose", [False, True])
def test_an_iteration_stops_at_rtol_in_any_units_of_the_rows(transpose, rng):
    plain, b = cube(14) + sp.triu(cube(14)) / 4, rng.normal(size=14**3)
    iterations = []
    for rows in (np.ones(len(b)), 2.0 ** rng.integers(-30, 30, len(b))):
        scaled = sp.diags_array(rows) @ plain
        factors = factorize(Auto(), BlockMatrix.from_user(scaled.T if transpose else scaled))
        solution = factors.solve((rows * b)[None], transpose, rtol=1e-4)
        assert 1e-9 < np.linalg.norm(plain @ solution.x[0] - b) / np.linalg.norm(b) < 3e-4
        iterations.append(solution.iterations)
        if transpose:  # the preconditioner is chosen by the rows of the matrix itself
            break
    assert max(iterations) < factors.solve((rows * b)[None], transpose).iterations


@pytest.mark.slow
@pytest.mark.usefixtures("costly_factors")
def test_factored_blocks_stay_exact_and_checked_beside_an_inexact_one():
    def program(small):
        p = nx.Program()
        u, v = p.input("u", (60, 60)), p.input("v", 30)
        p.output(lambda u: 8 * u - sum(u.take(np.roll(np.arange(60), k), axis=a) for k in (1, -1) for a in (0, 1)), u)
        p.output(lambda u, v: small @ v - u[0, :30], u, v)
        return factorize(Auto(), p.linearize({"u": 0, "v": 0})._matrix)

    rng = np.random.default_rng(0)
    small, b = rng.normal(size=(30, 30)), rng.normal(size=(1, 3630))
    solution = program(small).solve(b, rtol=1e-2)
    assert 1e-8 < solution.relative_residual < 2e-2
    assert_allclose(small @ solution.x[0, 3600:] - solution.x[0, :30], b[0, 3600:], atol=1e-12)
    with pytest.raises(nx.SingularError):
        program(laplacian(30, rng).toarray()).solve(b, rtol=1e-2)


@pytest.mark.usefixtures("no_factors")
def test_a_solid_with_three_unknowns_to_a_node_is_iterated_on(rng):
    matrix = BlockMatrix.from_user(stiffness := truss(12))
    x = rng.normal(size=stiffness.shape[0])
    factors = factorize(Auto(), matrix)
    assert_allclose(factors.solve((stiffness @ x)[None]).x[0], x, atol=1e-8)
    assert factors.cost.factor < factors.cost.solve


def test_a_symmetric_matrix_that_proves_indefinite_is_still_solved(rng):
    stiffness = truss(10) - 0.5 * sp.eye_array(3000)
    assert Auto().solve(stiffness, rng.normal(size=3000)).relative_residual < 1e-10


def test_the_expected_cost_follows_what_earlier_matrices_needed(rng):
    matrix, b = BlockMatrix.from_user(cube(16) - 1.37 * sp.eye_array(4096)), rng.normal(size=(1, 4096))
    hoped = analyze(Auto(), matrix.layout).cost
    assert factorize(Auto(), matrix).solve(b).iterations > 0
    assert analyze(Auto(), matrix.layout).cost.factor > 5 * hoped.factor
    assert factorize(Auto(), matrix).solve(b).iterations == 0


def test_nodes_are_found_wherever_their_unknowns_lie(rng):
    stiffness, order = truss(6), rng.permutation(648)
    (nodes,) = find_nodes(pattern_of(shuffled := stiffness[order][:, order]))
    assert (np.ptp(order[nodes] // 3, axis=1) == 0).all()
    assert nodes.shape == (216, 3)
    assert CG(AMG("aggregation")).solve(shuffled, np.ones(648)).iterations < 30


def test_multigrid_prints_nothing_where_signs_are_mixed(capfd):
    convection = sp.diags_array([-3.0, 3.0], offsets=[-1, 1], shape=(3600, 3600))
    assert np.isfinite(AMG().factor(grid(60) + convection).nonzeros)
    assert capfd.readouterr() == ("", "")


def test_old_pivots_are_kept_until_one_becomes_small(rng):
    matrix = canonical(grid(12))
    kernel, (b, x) = SparseKernel(Pattern(matrix)), rng.normal(size=(2, 1, 144))
    first = kernel.factor(matrix.data)
    for diagonal, is_kept in ((5.0, True), (1e-9, False)):
        matrix.setdiag(np.r_[np.full(72, diagonal), np.full(72, 4.0)])
        factors = kernel.factor(matrix.data)
        factors.solve(b, x, False)
        assert (factors.sequence is first.sequence) == is_kept
        assert np.abs(matrix @ x[0] - b[0]).max() < 1e-9 * np.abs(x).max()


def test_fields_in_different_units_add_no_fill():
    coupling = sp.diags_array(1e5 * (grid(40) @ np.ones(1600)))
    matrix = canonical(sp.block_array([[grid(40), -1e-4 * sp.eye_array(1600)], [coupling, grid(40)]]))
    pattern = Pattern(matrix)
    assert SparseKernel(pattern).factor(matrix.data).nonzeros <= 1.3 * FillAnalysis(pattern).fill.entries


@pytest.mark.parametrize("solver", [Auto(), BlockSubstitution()], ids=repr)
@pytest.mark.parametrize("seed", range(8))
def test_small_pivots_do_not_hide_a_singular_matrix(solver, seed, monkeypatch):
    monkeypatch.setattr(sparse, "_PIVOT_THRESHOLD", sparse._STATIC_THRESHOLD)
    monkeypatch.setattr(sparse, "_WEAK", 0.0)
    rng = np.random.default_rng(seed)
    matrix = canonical(grid(30))
    matrix.data = rng.normal(size=matrix.nnz)
    matrix.setdiag(0.0)
    matrix.setdiag(-matrix.sum(axis=1))  # so that the ones are a null vector
    for row in (0, 29, 870, 899):  # the corners, which are eliminated first
        own, small = slice(*matrix.indptr[row : row + 2]), 10 ** -rng.uniform(3, 5.5)
        matrix.data[own][np.argsort(matrix.indices[own] != row)] = small, 1, -1 - small
    b = rng.normal(size=900)
    with pytest.raises(nx.SingularError):
        solver.solve(matrix, b)
    assert solver.solve(matrix + 1e-6 * sp.eye_array(900), b).relative_residual < 1e-6


@pytest.mark.skipif(not is_available("cholmod"), reason="needs scikit-sparse")
@pytest.mark.parametrize(("shift", "is_definite"), [(0.0, True), (-1.0, False)])
def test_cholmod_takes_a_definite_solid_if_its_blas_is_tuned(shift, is_definite, monkeypatch, rng):
    monkeypatch.setattr(sparse, "has_fast_cholmod", lambda: True)
    matrix = BlockMatrix.from_user(cube(13) + shift * sp.eye_array(13**3))
    factors = factorize(BlockSubstitution(), matrix)
    assert factors.solve(rng.normal(size=(1, 13**3))).relative_residual < 1e-11
    assert (factors.cost.memory < 8 * FillAnalysis(pattern_of(cube(13))).estimate.entries) == is_definite


def test_a_large_product_on_two_threads(rng):
    matrix, x = canonical(grid(300)), rng.normal(size=90_000)
    matrix.data = rng.normal(size=matrix.nnz)
    assert_allclose(csr_product(Pattern(matrix), matrix.data)(x), matrix @ x, atol=1e-13)
