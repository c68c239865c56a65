"""Extra solves probe for singularity only where the pivots leave it open, and then once."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import BlockSubstitution, SparseLU
from newtonx.linear.direct.refinement import IterativeRefinement
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import factorize
from tests.linear.examples import grid


@pytest.fixture
def substitutions(monkeypatch):
    calls, substitute = [], IterativeRefinement.substitute
    monkeypatch.setattr(IterativeRefinement, "substitute", lambda *given: calls.append(1) or substitute(*given))
    return calls


def point_loads(size):
    """Two right-hand sides whose zeros make almost every row cancel, as the rows of a singular matrix do."""
    return np.eye(size)[[3, size // 2], None]


@pytest.mark.parametrize("transpose", [False, True])
def test_safe_pivots_need_no_probe(substitutions, transpose):
    factors = factorize(BlockSubstitution(), BlockMatrix.from_user(matrix := grid(30)))
    for b in point_loads(900):
        assert_allclose(matrix @ factors.solve(b, transpose).x[0], b[0], atol=1e-13)
    assert len(substitutions) == 2


def test_factors_are_probed_once(substitutions):
    factors = factorize(SparseLU(), BlockMatrix.from_user(grid(30)))
    first, second = point_loads(900)
    factors.solve(first)
    assert len(substitutions) > 1
    substitutions.clear()
    factors.solve(second)
    assert len(substitutions) == 1


def test_a_probe_that_missed_the_singular_rows_is_repeated(rng):
    singular = rng.normal(size=(9, 8)) @ rng.normal(size=(8, 9))
    factors = factorize(SparseLU(), BlockMatrix.from_user(sp.block_diag([grid(3), singular])))
    factors.solve(np.eye(1, 18))
    with pytest.raises(nx.SingularError):
        factors.solve(np.ones((1, 18)))


def random_walk(drift, rng):
    """The singular generator of a walk that drifts into a corner, so that its steady state decays across the grid."""
    rates, height = sp.coo_array(grid(30)), np.add.outer(np.arange(30.0), np.arange(30.0)).ravel()
    rates.data = rng.uniform(1, 2, rates.nnz) * np.exp(drift * (height[rates.row] - height[rates.col]) / 2)
    return sp.diags_array(rates.sum(axis=1)) - rates


@pytest.mark.parametrize("drift", [0.0, 0.5, 2.0, 4.0])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_null_vector_that_decays_is_found(drift, transpose, rng):
    for b in (rng.uniform(1, 2, 900), point_loads(900)[1, 0]):
        with pytest.raises(nx.SingularError):
            BlockSubstitution().solve(random_walk(drift, rng), b, transpose=transpose)


@pytest.mark.parametrize("drift", [0.0, 0.5, 2.0])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_matrix_that_turns_singular_on_old_pivots_is_found(drift, transpose, rng):
    singular, b = random_walk(drift, rng), rng.uniform(1, 2, (1, 900))
    first = BlockMatrix.from_user(singular + sp.eye_array(900))
    factorize(BlockSubstitution(), first).solve(b)
    second = BlockMatrix(first.layout, BlockMatrix.from_user(singular).values)
    with pytest.raises(nx.SingularError):
        factorize(BlockSubstitution(), second).solve(b, transpose)
