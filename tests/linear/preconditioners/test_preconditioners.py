import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import LinearOperator, spilu

import newtonx as nx
from newtonx.linear import AMG, CG, GMRES, ILU, ILUT, BiCGSTAB, CustomPreconditioner, Jacobi
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.orderings.weighted_matching import max_product_matching
from tests.linear.examples import grid, shuffled


def scattered(seed, n=40, shuffle=True):
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array(sp.random_array((n, n), density=0.08, rng=rng) + 2 * sp.eye_array(n))
    matrix = sp.csr_array(shuffled(matrix, rng) if shuffle else matrix)
    matrix.sort_indices()
    return matrix


def arranged(matrix, factors):
    return matrix.toarray()[factors.row_order][:, factors.column_order]


def levels_by_definition(matrix):
    levels = np.where(matrix != 0, 0, np.inf)
    for k in range(len(matrix)):
        rest = slice(k + 1, None)
        levels[rest, rest] = np.minimum(levels[rest, rest], levels[rest, k, None] + levels[k, rest] + 1)
    return levels


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("level", [0, 1, 2, 5])
def test_ilu_equals_its_definition(seed, level):
    matrix = scattered(seed, shuffle=seed % 2)
    factors = ILU(level).factor(matrix)
    dense = arranged(matrix, factors)
    kept = levels_by_definition(dense) <= level
    assert factors.nonzeros == kept.sum()
    assert not (factors.L + factors.U).toarray()[~kept].any()
    assert_allclose((factors.L @ factors.U).toarray()[kept], dense[kept], atol=1e-13)


@pytest.mark.parametrize("preconditioner", [ILU(10**12), ILUT(0.0)], ids=repr)
def test_all_fill_gives_the_full_lu(preconditioner, rng):
    matrix, v = scattered(0), rng.normal(size=40)
    factors = preconditioner.factor(matrix)
    assert_allclose((factors.L @ factors.U).toarray(), arranged(matrix, factors), atol=1e-13)
    assert_allclose(factors @ (matrix @ v), v)
    assert_allclose(factors.T @ (matrix.T @ v), v)


def test_ilut_drops_by_the_column_norm():
    matrix = grid(7).toarray()  # its scaling is uniform
    expected, thresholds = matrix.copy(), 0.02 * np.linalg.norm(matrix, axis=0)
    for i, row in enumerate(expected):
        for k in range(len(row)):
            if k != i and abs(row[k]) < thresholds[k]:
                row[k] = 0
            elif k < i:
                row[k] /= expected[k, k]
                row[k + 1 :] -= row[k] * expected[k, k + 1 :]
    factors = ILUT(0.02).factor(matrix)
    assert grid(7).nnz < factors.nonzeros < ILUT(0.0).factor(matrix).nonzeros
    assert_allclose((factors.L + factors.U).toarray() - np.eye(49), expected, atol=1e-14)


def test_the_fill_limit_holds():
    assert grid(20).nnz < ILUT(0.0, fill_limit=2).factor(grid(20)).nonzeros <= 2 * grid(20).nnz


@pytest.mark.parametrize("preconditioner", [ILU(500), ILUT(0.0)], ids=repr)
def test_fill_beyond_the_memory_limit_is_refused(preconditioner, monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.001")
    with pytest.raises(nx.TooLargeError, match=r"factors of ILU.* of 1,600 rows"):
        preconditioner.factor(grid(40))


@pytest.mark.parametrize("seed", range(20))
def test_the_matching_has_the_largest_product(seed):
    matrix = scattered(seed)
    matrix.data = 10.0 ** np.random.default_rng(seed).uniform(-5, 5, matrix.nnz)
    matching = max_product_matching(Pattern(matrix), matrix.data)
    dense = matrix.toarray()
    with np.errstate(divide="ignore"):
        best = np.log(dense[linear_sum_assignment(np.log(dense), maximize=True)]).sum()
    assert_allclose(np.log(dense[matching.rows].diagonal()).sum(), best)
    scaled = (matching.row_scale[:, None] * dense * matching.column_scale)[matching.rows]
    assert_allclose(scaled.diagonal(), 1)
    assert scaled.max() < 1 + 1e-12


def test_the_symbolic_phase_is_reused_until_the_diagonal_fades(rng):
    matrix = grid(6)
    factor = ILU(2)._analyze(Pattern(matrix))
    first, second = factor(matrix.data), factor(1e6 * matrix.data * rng.uniform(0.8, 1, matrix.nnz))
    assert first._pattern is second._pattern
    assert_allclose(first.L.toarray(), ILU(2).factor(matrix).L.toarray())
    hollow = factor(np.where(matrix.data > 0, 0.0, matrix.data))
    assert not np.any(hollow.row_order == np.arange(36))


def test_a_dense_line_is_ordered_last():
    n = 2000
    arrow = sp.lil_array(sp.eye_array(n))
    arrow[0, 1:] = arrow[1:, 0] = 1e-3
    assert ILU(1).factor(arrow).nonzeros == 3 * n - 2


@pytest.mark.parametrize("name", ["orsirr_1", "sherman3", "jpwh_991", "west0479"])
def test_ilut_with_gmres_solves_public_matrices(name, matrices, rng):
    matrix = sp.csr_array(scipy.io.mmread(matrices / f"{name}.mtx"))
    b = matrix @ rng.normal(size=matrix.shape[0])
    solution = GMRES(ILUT(), rtol=1e-9).solve(matrix, b)
    assert np.linalg.norm(matrix @ solution.x - b) <= 1e-9 * np.linalg.norm(b)


@pytest.mark.parametrize("name", ["west0067", "west0479"])
def test_a_zero_diagonal_is_no_obstacle(name, matrices):
    matrix = sp.csr_array(scipy.io.mmread(matrices / f"{name}.mtx"))
    b = matrix @ np.ones(matrix.shape[0])
    assert GMRES(ILU(1), restart=100).solve(matrix, b).relative_residual <= 1e-8
    with pytest.raises(nx.IterationError, match=r"matrix is not singular. The preconditioner is too weak"):
        GMRES(ILU(0), max_iterations=2).solve(matrix, b)


@pytest.mark.parametrize("coarsening", ["ruge-stuben", "aggregation"])
@pytest.mark.parametrize("scale", [1.0, -1e-20])
def test_amg_takes_few_iterations(coarsening, scale):
    assert CG(AMG(coarsening)).solve(scale * grid(80), np.ones(6400)).iterations < 20


def test_amg_serves_transposes_and_shuffled_rows(rng):
    matrix = sp.csr_array(grid(30) + 0.5 * (sp.eye_array(900) - sp.eye_array(900, k=1)))[rng.permutation(900)]
    assert BiCGSTAB(AMG()).solve(matrix, np.ones(900), transpose=True).iterations < 10


def test_jacobi_inverts_a_permuted_diagonal(rng):
    matrix, v = shuffled(sp.diags_array(rng.uniform(1, 9, 9)).tocsr(), rng), rng.normal(size=9)
    assert_allclose(Jacobi().factor(matrix) @ (matrix @ v), v)
    assert_allclose(Jacobi().factor(matrix).T @ (matrix.T @ v), v)


def test_a_users_own_preconditioner():
    matrix = scattered(0)
    inverse = np.linalg.inv(matrix.toarray())
    operator = LinearOperator((40, 40), inverse.dot, inverse.T.dot)
    for own in (inverse, sp.csr_array(inverse), operator, CustomPreconditioner(lambda A: spilu(A.tocsc(), 0))):
        assert GMRES(own).solve(matrix, np.ones(40), transpose=True).iterations == 1
    assert GMRES(inverse.dot).solve(matrix, np.ones(40)).iterations == 1
    with pytest.raises(nx.InputError, match="needs the preconditioner's transpose"):
        GMRES(inverse.dot).solve(matrix, np.ones(40), transpose=True)
    with pytest.raises(nx.InputError, match=r"shape \(3, 3\), but the system is 40 x 40"):
        GMRES(np.eye(3)).solve(matrix, np.ones(40))
    with pytest.raises(nx.InputError, match="must return 40 real numbers"):
        GMRES(lambda v: v[1:]).solve(matrix, np.ones(40))
