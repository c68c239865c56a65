import numpy as np
import pytest

import newtonx as nx
from experiments.thesis.cases import TABLE_4_2
from newtonx.linear import GMRES, ILU, SparseLU
from problems import brusselator, implicit_function, periodic_orbit, troesch


@pytest.mark.slow_except("1138_bus")
@pytest.mark.parametrize("name", TABLE_4_2)
def test_the_implicit_function_converges_on_the_thesis_patterns(name, matrices):
    program, x0 = implicit_function.build(matrix=matrices / f"{name}.mtx")
    assert np.abs(program.evaluate(nx.solve(program, x0).x)).max() <= 1e-10


def test_the_brusselator_converges_with_both_kinds_of_solver():
    program, x0 = brusselator.build(n=32)
    direct, iterative = (nx.solve(program, x0, tol=1e-8, linear_solver=s).x for s in (SparseLU(), GMRES(ILU(2))))
    np.testing.assert_allclose(direct["v"], iterative["v"], rtol=1e-7)


@pytest.mark.slow
def test_single_shooting_models():
    assert nx.solve(*troesch.build()).x[1] == pytest.approx(0.045750461406, rel=1e-8)
    assert nx.solve(*periodic_orbit.build()).x["period"] == pytest.approx(6.6632868593, rel=1e-8)
