"""What `shoot` complains of is wrong, and its remedies name only its own options."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx

NODES, ONES = np.linspace(0, 1, 11), np.ones((2, 11))
FORCES = {  # each vanishes at the level, and is given with its derivative
    "a cube": (lambda y: y**3, lambda y: 3 * y**2, 0.0),
    "a signed square": (lambda y: y * abs(y), lambda y: 2 * abs(y), 0.0),
    "terms that cancel": (lambda y: np.exp(y) - 1 + y, lambda y: np.exp(y) + 1, 0.0),
    "a logarithm": (lambda y: y - np.log(1 + y), lambda y: 1 - 1 / (1 + y), 0.0),
    "a shifted cube": (lambda y: (y - 2) ** 3, lambda y: 3 * (y - 2) ** 2, 2.0),
    "a maximum": (lambda y: np.sin(y) - 1, np.cos, np.pi / 2),
}


def with_jacobian(force, slope, level, guess):
    def fun_jac(t, y):
        return [[0 * t, 1 + 0 * t], [slope(y[0]), 0 * t]]

    fun, bc = lambda t, y: [y[1], force(y[0])], lambda a, b: [a[0] - level, b[0] - level]
    return nx.shoot(fun, bc, NODES, guess, fun_jac=fun_jac)


@pytest.mark.parametrize("name", FORCES)
def test_a_right_jacobian_passes_where_it_or_the_solution_vanishes(name):
    force, slope, level = FORCES[name]
    for guess in (ONES, 1e-20 * ONES + [[level], [0]]):
        assert_allclose(with_jacobian(force, slope, level, guess).y[0], level, atol=1e-8)


@pytest.mark.parametrize("name", FORCES)
def test_a_wrong_jacobian_is_caught_there(name):
    force, slope, level = FORCES[name]
    with pytest.raises(nx.InputError, match="fun_jac disagrees"):
        with_jacobian(force, lambda y: slope(y) + 3, level, ONES)


def test_the_jacobian_of_conditions_at_a_solution_that_vanishes():
    arguments = lambda t, y: -y, lambda a, b: np.exp(a) - 1 + b**3, NODES, np.full((1, 11), 1e-20)
    assert nx.shoot(*arguments, bc_jac=lambda a, b: (np.exp(a), 3 * b**2)).success
    with pytest.raises(nx.InputError, match="bc_jac disagrees"):
        nx.shoot(*arguments, bc_jac=lambda a, b: (2 * np.exp(a), 3 * b**2))


FAILURES = {
    "NumPy": (lambda t, y: [y[1], np.sin(y[0])], {}),
    "no solution": (lambda t, y: [y[1], -9 * jnp.exp(y[0])], {"max_steps": 16}),
    "not finite": (lambda t, y: [y[1], jnp.log(t - 0.5)], {"max_steps": 16}),
    "few nodes": (lambda t, y: [y[1], jnp.sin(99 * t)], {"max_nodes": 21}),
}


@pytest.mark.slow_except("NumPy-None", "NumPy-rk4")
@pytest.mark.parametrize("integrator", [None, "rk4", "radau"])
@pytest.mark.parametrize("name", FAILURES)
def test_a_remedy_names_only_options_of_shoot(name, integrator):
    fun, options = FAILURES[name]
    with pytest.raises(nx.NewtonxError) as caught:
        nx.shoot(fun, lambda a, b: [a[0], b[0]], NODES, ONES, integrator=integrator, **options)
    message = str(caught.value).partition("\n")[0]
    named = {quoted or assigned for quoted, assigned in re.findall(r"`(\w+)`|(\w+)=", message)}
    assert named <= set(inspect.signature(nx.shoot).parameters)
    assert ("`max_nodes`" in message) == ("max_nodes" in options)


def test_an_integrator_refuses_a_traced_value_that_is_closed_over():
    with pytest.raises(nx.InputError, match="leave out `integrator`"):
        jax.jit(lambda k: nx.shoot(lambda t, y: k * y, lambda a, b: a, NODES, ONES, integrator="rk4").y)(2.0)
