"""A success is true whatever the units of the states, the parameters, the conditions and t."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import newtonx as nx

NODES, SAMPLES = np.linspace(0, 1, 11), np.linspace(0, 1, 98)
THETA = brentq(lambda theta: theta - np.sqrt(2) * np.cosh(theta / 4), 0, 4, xtol=1e-15)


class Problem(NamedTuple):
    """Each has one unknown parameter."""

    rate: object
    conditions: object
    exact: object
    exact_p: float
    guess: np.ndarray
    guess_p: float


PROBLEMS = {
    "Bratu": Problem(
        lambda t, y, p: [y[1], -p[0] * jnp.exp(y[0] - 1)],
        lambda a, b, p: [a[0] - 1, b[0] - 1, p[0] ** 2 - 1],
        lambda t: [
            1 - 2 * np.log(np.cosh((t - 0.5) * THETA / 2) / np.cosh(THETA / 4)),
            -THETA * np.tanh((t - 0.5) * THETA / 2),
        ],
        1.0,
        np.zeros((2, 11)),
        2.0,
    ),
    "an eigenvalue": Problem(
        lambda t, y, p: [y[1], -(p[0] ** 2) * y[0]],
        lambda a, b, p: [a[0], b[1], a[1] - p[0]],
        lambda t: [np.sin(7.5 * np.pi * t), 7.5 * np.pi * np.cos(7.5 * np.pi * t)],
        7.5 * np.pi,
        np.array([np.sin(7.5 * np.pi * NODES), 23 * np.cos(7.5 * np.pi * NODES)]),
        23.0,
    ),
    "a jump": Problem(
        lambda t, y, p: [y[1] / jnp.where(t <= 0.103, 1, 10), 0.0],
        lambda a, b, p: [a[0], b[0] - 1, p[0] - b[1]],
        lambda t: [(np.minimum(t, 0.103) + np.maximum(t - 0.103, 0) / 10) / 0.1927, np.full_like(t, 1 / 0.1927)],
        1 / 0.1927,
        np.zeros((2, 11)),
        0.0,
    ),
    "a layer": Problem(
        lambda t, y, p: [y[1], 400 * y[0]],
        lambda a, b, p: [a[0] - 1, b[0], p[0] - a[1]],
        lambda t: np.array([np.sinh(20 * (1 - t)), -20 * np.cosh(20 * (1 - t))]) / np.sinh(20),
        -20 / np.tanh(20),
        np.zeros((2, 11)),
        0.0,
    ),
}


def rescaled(problem, rng, **options):
    """Shoot in random units. Return the result, and the units of y, p and t."""

    def rate(t, y, p, y_unit, p_unit, t_unit, _):
        return jnp.array(problem.rate(t / t_unit, y / y_unit, p / p_unit)) * y_unit / t_unit

    def conditions(first, last, p, y_unit, p_unit, _, unit):
        return jnp.array(problem.conditions(first / y_unit, last / y_unit, p / p_unit)) * unit

    y_unit, p_unit, t_unit, _ = units = [10.0 ** rng.integers(-12, 13, shape) for shape in (2, (), (), 3)]
    start = (NODES * t_unit, problem.guess * y_unit[:, None], [problem.guess_p * p_unit])
    return nx.shoot(rate, conditions, *start, args=units, throw=False, **options), y_unit[:, None], p_unit, t_unit


@pytest.mark.slow
@pytest.mark.parametrize("lifted", [True, False])
@pytest.mark.parametrize("name", PROBLEMS)
def test_rescaled_problems(name, lifted, rng):
    problem, solved = PROBLEMS[name], 0
    for _ in range(20):
        result, y_unit, p_unit, t_unit = rescaled(problem, rng, lifted=lifted, max_steps=1024)
        if result.success:
            solved += 1
            for t, y in [(NODES, result.y), (SAMPLES, result(SAMPLES * t_unit))]:
                exact = np.array(problem.exact(t))
                # Rounding errors show where a large state is zero.
                noise = 1e-13 * np.abs(exact).max(axis=1, keepdims=True) * y_unit
                assert np.all(np.abs(y - exact * y_unit) <= 1e-8 * (1 + np.abs(exact * y_unit)) + noise)
            assert_allclose(result.p, problem.exact_p * p_unit, rtol=1e-8, atol=1e-8)
    assert solved >= 18


@pytest.mark.slow
def test_conditions_that_cannot_be_met_fail_in_any_units(rng):
    problem = PROBLEMS["Bratu"]._replace(conditions=lambda a, b, p: [a[0] - 1, b[0] ** 2 + 1, p[0] - 1])
    assert not any(rescaled(problem, rng, max_steps=16)[0].success for _ in range(3))


@pytest.mark.slow
def test_a_huge_state_does_not_hide_an_unmet_condition():
    result = nx.shoot(
        lambda t, y: [y[1], 5e-13 * y[2] * jnp.sinh(5 * y[0]), 0.0],
        lambda a, b: [a[0], b[0] - 1, a[2] / 1e13 - 1],
        NODES,
        np.outer([0, 0, 1e13], np.ones(11)),
    )
    assert_allclose([result.y[1, 0], result.y[0, -1]], [0.045750461406, 1], atol=1e-8, rtol=0)


def test_a_tiny_state_is_resolved_if_a_large_one_depends_on_it():
    result = nx.shoot(
        lambda t, y: [1e-12 * 60 * jnp.cos(60 * t), 1e12 * 60 * y[0]], lambda a, b: a, NODES, np.zeros((2, 11))
    )
    assert_allclose(result(SAMPLES)[1], 1 - np.cos(60 * SAMPLES), atol=1e-8, rtol=1e-8)


def test_a_tolerance_below_rounding_errors_fails_early():
    arguments = (lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1], NODES, np.zeros((2, 11)))
    result = nx.shoot(*arguments, tol=1e-18, throw=False)
    assert (result.success, "Rounding errors alone" in result.message, result.steps <= 256) == (False, True, True)
    assert_allclose(result.y[0], np.sin(NODES) / np.sin(1), atol=1e-13)


@pytest.mark.slow
def test_a_pulse_in_a_tiny_state_is_kept_while_another_state_is_refined():
    def rate(t, y):
        return [1e-7 * (abs(t - 41.25 / 160) < 2e-6), 1e12 * y[0], 200 * jnp.cos(200 * t)]

    result = nx.shoot(rate, lambda a, b: a, NODES, np.zeros((3, 11)))
    assert_allclose(result.y[1:, -1], [0.4 * (1 - 41.25 / 160), np.sin(200)], atol=1e-8, rtol=0)


def test_a_state_that_holds_only_rounding_errors_is_no_obstacle():
    def rate(t, y):
        return [y[1], -y[0], jnp.sin(y[0]) ** 2 + jnp.cos(y[0]) ** 2 - 1]

    result = nx.shoot(rate, lambda a, b: [a[0], b[0] - 1, a[2]], NODES, np.zeros((3, 11)), max_steps=16)
    assert_allclose(result.y[::2], [np.sin(NODES) / np.sin(1), 0 * NODES], atol=1e-8)
