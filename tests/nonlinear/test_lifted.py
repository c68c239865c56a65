import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from problems import implicit_function, troesch


@pytest.mark.slow
def test_dynamics_that_blow_up():
    program, _ = troesch.build(m=10.0)
    assert nx.solve(program, [0, 1], throw=False).status == "non-finite start"
    assert_allclose(nx.solve(program, [0, 1], lifted=True).x[1], 0.00035833778463, rtol=1e-6)


def test_a_stage_with_no_solution_at_the_start():
    p = nx.Program()
    p.output(lambda y: y - 2, p.implicit("y", lambda y, x: y**2 - x, p.input("x"), guess=1.0))
    assert nx.solve(p, -1, throw=False).status == "implicit stage failed"
    assert_allclose(nx.solve(p, -1, lifted=True).x, 4)


def test_every_stage_must_pass():
    p = nx.Program()
    x = p.input("x")
    p.implicit("y", lambda y, x: y**2 + x, x, guess=0.3)
    p.output(lambda x: x - 1, x)
    with pytest.raises(nx.ConvergenceError, match="residual of 'y'"):
        nx.solve(p, 1, lifted=True, method="line search")


@pytest.mark.slow
def test_an_earlier_solution_is_a_guess():
    program, x0 = implicit_function.build(n=50)
    first = nx.solve(program, x0)
    assert len(nx.solve(program, first.x, lifted=True, guess=first.values).history) == 1
    lifted = nx.solve(program, first.x + 0.01, lifted=True, guess={"y2": first.values["y2"]})
    assert np.abs(program.evaluate(lifted.x)).max() < 1e-8
