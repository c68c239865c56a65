"""Elementwise primitives, and what constants and masks prune."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from newtonx.tracing import find_dependence
from tests.tracing.sparsity.dense_ad import cases, check, detect, trace

MASK = np.array([True, False, True, True, False, False])


@pytest.mark.slow_except(
    "power",
    "kinks",
    "steps",
    "outer",
    "zero_factor",
    "computed_zero_factor",
    "zero_numerator",
    "zero_in_a_varying_factor",
    "constant_mask",
    "computed_mask",
    "partly_known_mask",
    "varying_mask",
    "three_cases",
    "constant",
)
@pytest.mark.parametrize(
    **cases(
        smooth=lambda x: jnp.exp(x) * jnp.tanh(x) / (2 + jnp.sin(x)) + jax.scipy.special.erf(x),
        power=lambda x: (1 + x**2) ** x[::-1],
        kinks=lambda x: jnp.maximum(x, x[::-1]) + jnp.abs(x[0]) + jnp.clip(x[1], -1, 1),
        steps=lambda x: jnp.floor(x) + jnp.sign(x) + x.astype(int),
        outer=lambda x: x[:3, None] * x[None, 3:],
        zero_factor=lambda x: MASK * x[::-1] + x,
        computed_zero_factor=lambda x: (1.0 - (jnp.arange(6) % 2 == 0)) * x,
        zero_numerator=lambda x: MASK / (1 + x**2),
        zero_in_a_varying_factor=lambda x: jnp.sin(MASK * x) * x[::-1],
        constant_mask=lambda x: jnp.where(MASK, x, x[::-1]),
        computed_mask=lambda x: jnp.where(jnp.linspace(0, 1, 6) > 0.5, x, x[0]),
        partly_known_mask=lambda x: jnp.where(MASK & (x > 0), x[0], x),
        varying_mask=lambda x: jnp.where(x > 0, x, x[::-1]),
        three_cases=lambda x: lax.select_n(np.array([0, 1, 2, 2, 1, 0], np.int32), x, x[::-1], jnp.roll(x, 1)),
        complex_numbers=lambda x: jnp.abs(jnp.exp(1j * x[:3]) + x[3:]),
        constant=lambda x: jnp.ones(3),
        random_factor=lambda x: x * jax.random.normal(jax.random.key(0), (6,)),
    )
)
def test_is_tight(function):
    check(function, 6)


def test_a_branch_that_is_inactive_near_zero_counts():
    pattern = detect(lambda x: [x[0] + 5 * jnp.maximum(x[1] - 10, 0) - 1, x[1] - 12], 2)
    assert pattern.toarray().tolist() == [[True, True], [False, True]]


def test_a_parameter_never_prunes():
    (pattern,) = find_dependence(trace(lambda x, p: [x[0] + p * x[1], x[1]], 2, ()), [0]).patterns
    assert pattern.toarray().tolist() == [[True, True], [False, True]]


def test_a_comparison_that_rounding_decides_keeps_both_sides():
    pattern = check(lambda x: jnp.where(jnp.arange(6) * 0.1 > 0.3, x, x[::-1]), 6, tight=False)
    assert pattern.sum(axis=1).tolist() == [1, 1, 1, 2, 1, 1]


def test_zero_times_nan_is_not_taken_for_zero():
    check(lambda x: jnp.where(jnp.isnan(MASK * jnp.log(x)), x[0], x), 6)
