"""Cholesky. KLU and UMFPACK, where they are installed, take all the tests of `test_plain_matrices`."""

import os
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import newtonx as nx
from newtonx.linear import Cholesky, SparseLU
from newtonx.linear.direct.suitesparse import is_available
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import analyze, factorize
from tests.linear.examples import grid, laplacian

needs_cholmod = pytest.mark.skipif(
    not is_available("cholmod") and not os.environ.get("NEWTONX_REQUIRE_EXTRAS"), reason="needs the suitesparse extra"
)


@needs_cholmod
@pytest.mark.parametrize("m", [1, 4, 90])
@pytest.mark.parametrize("sign", [1, -1])
def test_cholesky_solves(m, sign, rng):
    matrix, x = sign * grid(m) if m > 1 else sp.csr_array([[2.0 * sign]]), rng.normal(size=(m * m, 2))
    np.testing.assert_allclose(Cholesky().solve(matrix, matrix @ x).x, x, atol=1e-10)


@needs_cholmod
def test_one_analysis_serves_independent_factors():
    first = BlockMatrix.from_user(grid(6))
    second = BlockMatrix(first.layout, {0: 2 * first.values[0]})
    analysis = analyze(Cholesky(), first.layout)
    factors = [factorize(Cholesky(), matrix) for matrix in (first, second)]
    assert analyze(Cholesky(), second.layout) is analysis
    solutions = [each.solve(np.ones((1, 36))) for each in factors]
    np.testing.assert_allclose(solutions[0].x, 2 * solutions[1].x)
    assert solutions[0].notes == solutions[1].notes == ()
    assert 96 <= factors[0].nonzeros < 36 * 37 / 2


@needs_cholmod
def test_other_matrices_are_refused(rng):
    with pytest.raises(nx.NotDefiniteError, match="not symmetric"):
        Cholesky().solve([[2, 1], [0, 2]], [1, 1])
    for matrix in (sp.csr_array([[1.0, 2], [2, 1]]), grid(70) - 3.1 * sp.eye_array(4900)):
        with pytest.raises(nx.NotDefiniteError, match="not definite"):
            Cholesky().solve(matrix, np.ones(matrix.shape[0]))
    for n in (2, 3, 5, 8, 50, 200):
        with pytest.raises(nx.SingularError):
            Cholesky().solve(laplacian(n, rng), np.ones(n))


@pytest.mark.parametrize("solver", [Cholesky(), SparseLU(backend="klu"), SparseLU(backend="umfpack")], ids=repr)
def test_an_absent_extra_gives_the_install_command(solver, monkeypatch):
    for library in ("cholmod", "klu", "umfpack"):
        monkeypatch.setitem(sys.modules, f"sksparse.{library}", None)
    with pytest.raises(nx.MissingExtraError, match=r"pip install \"newtonx\[suitesparse\]\""):
        solver.solve(np.eye(2), [1, 1])
