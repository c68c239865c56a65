"""Calls back to the host keep every bit, and serve each lane of `vmap` once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx
from newtonx.compiled.callbacks import call_on_host


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_numbers_keep_their_precision(dtype, rng):
    x = rng.normal(size=(4, 3)).astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        found = jax.vmap(lambda x: call_on_host(np.multiply, 3, [x, x[0]], dtype=dtype))(x)
    assert_array_equal(np.asarray(found), x * x[:, :1], strict=True)


def test_a_lane_that_is_not_wanted_is_skipped():
    seen = []

    def record(x):
        seen.append(x[0])
        return x

    with jax.enable_x64(True):
        found = jax.vmap(lambda x: call_on_host(record, 1, [x], is_wanted=x[0] != 1))(jnp.arange(3.0)[:, None])
    assert_array_equal(np.ravel(found), [0, np.nan, 2])
    assert seen == [0, 2]


def test_lanes_that_differ_only_in_stacked_arrays_share_a_call(rng):
    a, b, shapes = rng.normal(size=(2, 3)), rng.normal(size=(5, 3)), []

    def product(a, b):
        shapes.append((a.shape, b.shape))
        return a * b

    with jax.enable_x64(True):
        found = jax.vmap(lambda b: jax.vmap(lambda a: call_on_host(product, 3, [a], stacked=[b]))(a))(b)
    assert_array_equal(found, a * b[:, None])
    assert shapes == [((3,), (5, 3))] * 2


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("has_jump", [False, True])
def test_shoot_keeps_no_tracer_that_its_functions_close_over(has_jump):
    def end(k):
        jump = {"breakpoints": [0.5], "interior": lambda left, right: right - k * left} if has_jump else {}
        nodes, guess = np.linspace(0, 1, 5), np.ones((1, 5))
        return nx.shoot(lambda t, y: k * y, lambda first, last: first - 1, nodes, guess, **jump).y[0, -1]

    with jax.checking_leaks():
        found = jax.jit(jax.value_and_grad(end))(2.0)
    assert_allclose(found, np.exp(2) * np.array([2, 3] if has_jump else [1, 1]), 1e-3)
