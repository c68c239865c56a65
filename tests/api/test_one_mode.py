"""Derivatives of the root of a function that has only one mode of AD."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.tracing import double_precision
from tests.pace import slow_after


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(x)


reverse_only.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda slope, cotangent: (slope * cotangent,))


def forward_only(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * jnp.exp(x / 2)), (0, jnp.ones_like(x)))[1]


@pytest.mark.parametrize("size", slow_after(1, [3, 150]))
@pytest.mark.parametrize("exp", [reverse_only, forward_only])
def test_the_gradient_of_a_root(exp, size):
    matrix = np.eye(size) + 0.3 * np.eye(size, k=1)

    def last(a):
        return nx.solve(lambda x: exp(a * (x + 0.3 * jnp.pad(x[1:], (0, 1)))) - 2, np.full(size, 0.3)).x[-2]

    with double_precision():
        assert_allclose(jax.grad(last)(1.5), -np.log(2) / 1.5**2 * np.linalg.inv(matrix)[-2].sum(), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode])
def test_the_gradient_of_a_root_by_an_argument_of_an_ode(adjoint):
    def excess(y0, rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        options = {"stepsize_controller": diffrax.PIDController(1e-10, 1e-10), "adjoint": adjoint()}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 0.2, None, y0, rate, **options).ys[0] - 1

    with double_precision():
        slope = jax.grad(lambda rate: nx.solve(excess, np.ones(2), args=(rate,)).x[0])(1.5)
    assert_allclose(slope, 0.2 * np.exp(0.3), rtol=1e-7)
