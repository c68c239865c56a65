"""Values prune a pattern only where XLA's rounding cannot change the outcome."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.tracing import double_precision
from newtonx.tracing.sparsity.interpreter import Interpreter
from tests.tracing.sparsity.dense_ad import cases, check, detect

TENTHS = np.array([1, 2, 3, 4, 6, 7]) / 10


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("is_computed", [False, True])
def test_a_mask_of_subnormal_numbers(is_computed, rng):
    grid = np.linspace(0, 27, 200)
    helper = jax.jit(lambda w, x: jnp.where(w > 0, x**2, jnp.roll(x, 1) ** 2))

    def f(x):
        return x + helper((jnp if is_computed else np).exp(-(grid**2)), x)

    p, x, v = nx.Program(), rng.uniform(1, 2, 200), rng.uniform(1, 2, 200)
    p.output(f, p.input("x", 200))
    p.linearize(np.zeros(200))
    assert_allclose(p.linearize(x).jvp(v), (p.evaluate(x + v) - p.evaluate(x - v)) / 2)  # exact, as F is quadratic


@pytest.mark.parametrize(
    **cases(
        fused_multiply_add=lambda x: 1e20 * (jnp.asarray(TENTHS) * TENTHS - TENTHS**2) * x[::-1],
        amplified=lambda x: jnp.where(1e20 * (jnp.asarray(TENTHS) * TENTHS - TENTHS**2) > 1e-3, 0, x[::-1]) + x,
        elementary_function=lambda x: (jnp.tanh(TENTHS) - np.tanh(TENTHS)) * x[::-1],
        reciprocal=lambda x: (jnp.asarray(3 * TENTHS) / 3 - 3 * TENTHS / 3) * x[::-1],
        absorbed=lambda x: (jnp.ones(6) + 2.0**80 - 2.0**80) * x[::-1],
        order_of_a_sum=lambda x: jnp.sum(np.array([2.0**80, 1, -(2.0**80)])) * x[::-1],
        order_of_a_product=lambda x: jnp.dot(np.array([0.1, 0.3]), np.array([0.3, -0.1])) * x[::-1],
        underflow=lambda x: jnp.exp(-800.0 * jnp.ones(6)) * jnp.exp(700.0 * jnp.ones(6)) * x[::-1],
        skipped_conversion=lambda x: jnp.where(jnp.float32(jnp.asarray(TENTHS)) == np.float32(TENTHS), x, x[::-1]),
    )
)
@pytest.mark.filterwarnings("ignore:.*float32")
def test_an_entry_that_rounding_decides_is_kept(function):
    assert np.fliplr(detect(function, 6).toarray()).diagonal().all()


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e14])
def test_a_clear_comparison_prunes_in_any_units(unit):
    sizes = unit * np.geomspace(1e-9, 1e9, 6)
    check(lambda x: jnp.where(jnp.sqrt(sizes * jnp.linspace(1, 2, 6)) > np.sqrt(1.5 * sizes), x, x[::-1]), 6)


def neighbours(x):
    points = jnp.stack([jnp.cos(jnp.linspace(0, 3, 6)), jnp.sin(jnp.linspace(0, 3, 6))], axis=1)
    return jnp.where(points @ points.T > 0.7, 1.0, 0.0) @ x


@pytest.mark.parametrize(
    **cases(
        scaled_stencil=lambda x: (jnp.eye(6) / 0.3 - jnp.eye(6, k=1) * 0.7) @ (jnp.eye(6) * 0.1) @ x,
        neighbours=neighbours,
        running_sum=lambda x: jnp.where(jnp.cumsum(jnp.asarray(TENTHS)) > 0.8, x, x[::-1]),
        cholesky=lambda x: jnp.linalg.cholesky(jnp.eye(6) / 0.3 + jnp.eye(6, k=1) + jnp.eye(6, k=-1)) @ x,
    )
)
def test_computed_constants_still_prune(function):
    check(function, 6)


UNARY = [jnp.sin, jnp.cos, jnp.tanh, jnp.exp, jnp.log, jnp.sqrt, jnp.abs, jnp.floor, jnp.sign, jnp.cumsum, jnp.round]
UNARY += [jnp.square, jnp.tan, lambda a: a**-3, lambda a: a / 3, lambda a: a.max() - a, lambda a: a - a.mean()]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.fmod, lambda a, b: jnp.where(a > b, a, -b)]
BINARY += [lambda a, b: a * b - b * a, lambda a, b: a @ b + a, lambda a, b: jnp.abs(a) ** b]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_compiled_values_lie_within_their_bounds(seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(3, 40)) * 10.0 ** rng.choice([-300, -150, -12, 0, 0, 0, 0, 12], (3, 40))
    data[:, :10] = rng.integers(-2, 3, (3, 10))

    def expressions(*values):
        values, choose = list(values), np.random.default_rng(seed).integers
        for _ in range(60):
            a, b = (values[choose(len(values))] for _ in range(2))
            values.append(UNARY[choose(len(UNARY))](a) if choose(2) else BINARY[choose(len(BINARY))](a, b))
        return values

    with double_precision(), np.errstate(all="ignore"):
        results = Interpreter().run(jax.make_jaxpr(lambda: expressions(*map(jnp.asarray, data)))(), [])
        runs = jax.jit(expressions)(*data), jax.jit(lambda: expressions(*map(jnp.asarray, data)))()
    assert np.mean([np.isfinite(result.range.low).mean() for result in results]) > 0.2  # the test is not empty
    for values in runs:
        for result, value in zip(results, map(np.asarray, values), strict=True):
            assert not np.any((value < result.range.low) | (value > result.range.high))
            assert result.may_be_nan or not np.any(np.isnan(value) & np.isfinite(result.range.low))
