import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import newtonx as nx
from experiments.boundary_value_problems import CASES, NODES
from problems import periodic_orbit
from tests.pace import slow_after


def oscillator(t, y, k=1.0):
    return [y[1], -(k**2) * y[0]]


def ends(first, last, *_):
    return [first[0], last[0] - 1]


@pytest.mark.slow_except("y'' = 1600 y")
@pytest.mark.parametrize("name", CASES)
def test_known_answers(name):
    case = CASES[name]
    result = nx.shoot(functools.partial(case.rate, jnp), case.conditions, NODES, case.guess, case.p)
    assert (result.success, result.y.shape, result.error <= 1e-8) == (True, (2, 21), True)
    assert case.error(result, result.p) <= 1e-8
    assert_allclose(result(NODES), result.y, atol=1e-9, rtol=1e-9)


@pytest.mark.slow
def test_a_problem_with_no_solution_fails():
    with pytest.raises(nx.ConvergenceError, match="may have no solution") as caught:
        nx.shoot(
            lambda t, y: [y[1], 0.0], lambda a, b: [a[0], b[0] ** 2 + 1], NODES, np.full((2, 21), 0.3), max_steps=8
        )
    assert not caught.value.solution.success


def test_single_shooting_is_saved_by_lifting():
    case = CASES["y'' = 1600 y"]
    result = nx.shoot(functools.partial(case.rate, jnp), case.conditions, [0, 1], np.zeros((2, 2)), tol=1e-6)
    assert case.error(result, None) <= 1e-6


@pytest.mark.slow_except("True-radau-1e-06")
@pytest.mark.parametrize(("integrator", "tol"), [("euler", 3e-2), (nx.RK4, 1e-8), ("radau", 1e-6)])
@pytest.mark.parametrize("lifted", [False, True])
def test_an_initial_state_backwards_in_time(integrator, tol, lifted):
    matrix, target = np.array([[-1.0, 2], [-1, 0]]), np.array([1.0, 2])
    options = {"tol": tol, "integrator": integrator, "lifted": lifted}
    result = nx.shoot(lambda t, y: matrix @ y, lambda a, b: b - target, [1, 0], np.zeros((2, 2)), **options)
    assert_allclose(result.y[:, 0], scipy.linalg.expm(matrix) @ target, atol=tol, rtol=tol)


@pytest.mark.slow
def test_a_stiff_problem():
    def rate(t, y):
        return -1e5 * (y - jnp.cos(t)) - jnp.sin(t)

    result = nx.shoot(rate, lambda a, b: a - 1, [0, 1, 2], np.zeros((1, 3)), integrator=nx.Radau)
    assert result.steps <= 256
    assert_allclose(result([0.123, 2])[0], np.cos([0.123, 2]), atol=2e-8)


def test_a_periodic_orbit():
    circle = 2 * np.array([np.cos(2 * np.pi * NODES), -np.sin(2 * np.pi * NODES)])
    result = nx.shoot(periodic_orbit.rate, periodic_orbit.conditions, NODES, circle, [2 * np.pi], args=(1.0,))
    assert_allclose([result.p[0], result.y[0, 0]], [6.6632868593, 2.0086198609], rtol=1e-8)


@pytest.mark.parametrize("integrator", slow_after(1, [None, nx.DormandPrince]))
def test_restarts_and_changed_data(integrator, compilations):
    shoot = functools.partial(nx.shoot, integrator=integrator)
    first = shoot(oscillator, ends, NODES, np.zeros((2, 21)), args=(1.0,))
    compilations.clear()
    again = shoot(oscillator, ends, NODES, first, args=(1.0,))
    assert again.newton_steps <= first.newton_steps
    assert not compilations
    moved = shoot(oscillator, ends, NODES**2, first, args=(2.0,))
    assert_allclose(moved.y[0], np.sin(2 * NODES**2) / np.sin(2), atol=1e-8)

    captured = np.ones(1)
    for k in (1.0, 2.0):
        captured[0] = k
        result = shoot(lambda t, y: oscillator(t, y, captured[0]), ends, NODES, first)
        assert_allclose(result.y[0], np.sin(k * NODES) / np.sin(k), atol=1e-8)
    with pytest.raises(nx.InputError, match=r"t = 1\.5 is outside"):
        first(1.5)


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_a_failure():
    result = nx.shoot(oscillator, ends, [0, 1], np.zeros((2, 2)), integrator="euler", max_steps=128, throw=False)
    assert (result.success, "Raise `max_steps`" in result.message) == (False, True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": [0, 1, 1]}, "strictly increasing"),
        ({"y": np.zeros((3, 2))}, r"shape \(states, 3\)"),
        ({"fun": lambda t, y: y[0]}, "must return 2 rates"),
        ({"bc": lambda a, b: a[0]}, "must return 2 residuals"),
        ({"tol": 0}, "tol must be"),
        ({"integrator": "magic"}, "integrator must be"),
        ({"fun": lambda t, y: np.sin(y)}, "the function fun"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(nx.NewtonxError, match=message):
        nx.shoot(**{"fun": oscillator, "bc": ends, "t": [0, 0.5, 1], "y": np.zeros((2, 3))} | changes)


def test_an_unknown_parameter_is_not_mistaken_for_an_earlier_known_one():
    arguments = (lambda t, y, k: k * y, lambda a, b, k: a - 1, [0, 1], [[1, 1]])
    assert nx.shoot(*arguments, args=([0.5],)).success
    with pytest.raises(nx.InputError, match="must return 2 residuals"):
        nx.shoot(*arguments, p=[0.5])
