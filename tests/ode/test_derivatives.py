"""A derivative of `shoot` is right, or else NaN with a warning. The truths are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx

NODES = np.linspace(0, 1, 11)
MODES = pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd], ids=["reverse", "forward"])


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True):
        yield


def end_of(rate, start=0.0, **options):
    """Return y(1) as a function of p, for y' = rate(t, y, p) from y(0) = start."""

    def end(p):
        fun, bc = lambda t, y, p: [rate(t, y[0], p)], lambda first, last, p: first - start
        return nx.shoot(fun, bc, NODES, np.zeros((1, 11)), args=(p,), **options).y[0, -1]

    return end


MOVING_JUMPS = {
    "a product": (lambda t, y, p: p[1] * jnp.where(t * p[1] < p[0], 1, 3), [0.73, 2.0]),
    "an index": (lambda t, y, p: jnp.array([1.0, 3.0, 2.0])[(t * p[0]).astype(int)], [1.7]),
    "an argmax": (lambda t, y, p: jnp.argmax(jnp.array([p[0], t])) * 1.0, [0.43]),
    "a place that is zero": (lambda t, y, p: jnp.where(t < 0.43 + p[0], 1, 3) + p[1], [0.0, 1.0]),
    "a state": (lambda t, y, p: p[0] * jnp.where(y < 0.4, 1, 1.1), [1.1]),
    "a small jump": (lambda t, y, p: p[1] + 1e-2 * (t > p[0]), [0.43, 1.0]),
}


@pytest.mark.slow_except("a product-1e-08-reverse", "an index-0.0001-forward")
@MODES
@pytest.mark.parametrize("tol", [1e-8, 1e-4])
@pytest.mark.parametrize("name", MOVING_JUMPS)
def test_a_jump_that_moves(name, tol, mode):
    rate, p = MOVING_JUMPS[name]
    with pytest.warns(nx.NewtonxWarning, match="a jump whose place depends"):
        assert np.isnan(mode(end_of(rate, tol=tol))(jnp.array(p))).all()


def pulse(t, centre):
    return jnp.where(abs(t - centre) < 0.002, 250, 0)


RIGHT = {
    "a pulse": (lambda t, y, p: p[0] * pulse(t, 0.46), [0.0], [1]),
    "a faint pulse beside a load": (lambda t, y, p: p[0] * pulse(t, 0.812) + 1e6 * p[1] * t, [1e-13, 1e-6], [1, 5e5]),
    "a bell": (
        lambda t, y, p: p[0] * jnp.exp(-(((t - 0.46) / 1e-3) ** 2)) - y,
        [0.0],
        [1e-3 * np.pi**0.5 * np.exp(-0.54 + 2.5e-7)],
    ),
    "a singularity": (lambda t, y, p: p[0] * 0.5 / jnp.sqrt(t), [0.0], [1]),
    "a kink that moves": (lambda t, y, p: abs(t - p[0]), [0.37], [-0.26]),
    "a kink in the data": (lambda t, y, p: jnp.where(p[0] > 0, 5 * p[0], p[0]) + p[1], [0.0, 1.0], [1, 1]),
    "the edge of the domain": (lambda t, y, p: p[0] ** 2.5 + p[0], [0.0], [1]),
    "a jump that moves only far away": (lambda t, y, p: p[0] * jnp.floor(p[0]), [2.00002], [2]),
    "a steep step": (lambda t, y, p: jnp.tanh((t - p[0]) / 1e-5), [0.5], [-2]),
    "a quick oscillation in the data": (lambda t, y, p: jnp.cos(300 * p[0]), [0.0], [0]),
    "data that cancel": (lambda t, y, p: p[0] * jnp.cos(t) / p[0], [3.0], [0]),
}


@pytest.mark.slow_except("a pulse-reverse", "a pulse-forward", "a kink in the data-reverse")
@MODES
@pytest.mark.parametrize("name", RIGHT)
def test_a_derivative_that_exists_is_found(name, mode):
    rate, p, expected = RIGHT[name]
    assert_allclose(mode(end_of(rate))(jnp.array(p)), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_small_viscosity_that_has_little_effect():
    def slope(e):
        def fun(t, y):  # y = cos(3 t) + e t
            return [y[1], -9 * jnp.cos(3 * t) + (y[0] - jnp.cos(3 * t) - e * t) / e]

        return nx.shoot(fun, lambda a, b: [a[0] - 1, b[0] - np.cos(3) - e], NODES, np.zeros((2, 11)), tol=1e-6).y[0, 5]

    assert_allclose(jax.grad(slope)(1e-7), 0.5, rtol=1e-5)


@pytest.mark.slow
def test_a_shock_whose_sensitivity_rounding_errors_keep_from_tol():
    def slope(e):  # outside the shock y = t - 7 / 6, whatever e is
        fun, bc = lambda t, y: [y[1], y[0] * (1 - y[1]) / e], lambda a, b: [a[0] + 7 / 6, b[0] - 1.5]
        return nx.shoot(fun, bc, NODES, [8 / 3 * NODES - 7 / 6, np.full(11, 8 / 3)], tol=1e-6).y[0, 1]

    assert_allclose(jax.grad(slope)(1e-6), 0, atol=1e-5)


stopped = jax.lax.stop_gradient
STOPPED = {
    "data": (lambda t, y, p: p[0] * stopped(p[0]), [3.0], [3]),
    "data that are zero": (lambda t, y, p: p[0] + 2 * stopped(p[0]), [0.0], [1]),
    "a state": (lambda t, y, p: p[0] + 0.1 * stopped(y), [2.0], [1]),
    "the place of a jump": (lambda t, y, p: p[1] * jnp.where(t < stopped(p[0]), 1, 3), [0.43, 1.0], [0, 2.14]),
    "inside a branch": (lambda t, y, p: jax.lax.cond(t < 2, jax.jit(lambda a: a * stopped(a)), abs, p[0]), [3.0], [3]),
}


@pytest.mark.slow_except("data-reverse")
@MODES
@pytest.mark.parametrize("name", STOPPED)
def test_stop_gradient_gives_the_derivative_of_jax(name, mode):
    rate, p, expected = STOPPED[name]
    assert_allclose(mode(end_of(rate))(jnp.array(p)), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_stop_gradient_in_the_conditions():
    def end(a):
        return nx.shoot(lambda t, y: -y, lambda first, _: first - a * stopped(a), NODES, np.ones((1, 11))).y[0, -1]

    assert_allclose(jax.grad(end)(3.0), 3 / np.e, rtol=1e-6)


@pytest.mark.slow_except("softmax")
@pytest.mark.parametrize("smooth", [jax.nn.softmax, jax.nn.logsumexp], ids=["softmax", "logsumexp"])
def test_a_stop_gradient_that_cancels_does_not_hide_a_moving_jump(smooth):
    end = end_of(lambda t, y, p: smooth(p * t).max() + jnp.where(t < p[0], 1, 3))
    with pytest.warns(nx.NewtonxWarning, match="a jump whose place depends"):
        assert np.isnan(jax.grad(end)(jnp.array([0.43, 20.0]))).all()


def test_a_wrong_rule_is_noticed():
    @jax.custom_jvp
    def square(a):
        return a**2

    square.defjvp(lambda at, change: (square(*at), 2.1 * at[0] * change[0]))
    with pytest.warns(nx.NewtonxWarning, match="does not confirm"):
        assert np.isnan(jax.grad(end_of(lambda t, y, a: square(a) - y))(1.5))


@pytest.mark.slow_except("None-True")
@pytest.mark.parametrize("in_args", [True, False])
@pytest.mark.parametrize("integrator", [None, "rk4"])
def test_a_nan_that_the_function_masks(integrator, in_args):
    def end(data):
        def fun(t, y, own=data):
            return [jnp.where(jnp.isnan(own), 0, t * jnp.nan_to_num(own) ** 2).sum()]

        options = {"args": (data,) * in_args, "integrator": integrator}
        return nx.shoot(fun, lambda first, *_: first, NODES, np.zeros((1, 11)), **options).y[0, -1]

    data = np.array([1.0, np.nan, 3.0])
    assert_allclose(end(data), 5)
    if integrator is None:
        value, gradient = jax.jit(jax.value_and_grad(end))(data)
        assert_allclose([value, *gradient], [5, 1, 0, 3])


def test_a_nan_that_is_not_masked_is_a_failure():
    end = end_of(lambda t, y, a: a * t)
    assert np.isnan(jax.jit(end)(np.nan))
    with pytest.raises(nx.ConvergenceError, match="is nan"):
        end(np.nan)


def test_what_overflows_single_precision_is_no_success():
    def growth(k, start):
        return nx.shoot(lambda t, y: k * y, lambda a, b: a - start, NODES, np.ones((1, 11)))

    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(growth, (0, None)))(jnp.array([1.0, 9.0]), 1e36)
        assert results.success.tolist() == [True, False]
        assert_allclose(results.y[:, 0, -1], [np.e * 1e36, np.nan], rtol=1e-6)
        with pytest.warns(nx.NewtonxWarning, match="overflows float32"):
            assert np.isnan(jax.grad(end_of(lambda t, y, a: 1e40 * a))(1e-30))


PROBLEMS = {
    "plain": (lambda t, y, k: [y[1], k * y[0]], lambda a, b, k: [a[0] - 1, a[1]], {}),
    "complex": (
        lambda t, y, k: [y[1], (k + 0j) * y[0]],
        lambda a, b, k: [a[0] - 1, a[1]],
        {"y": np.ones((2, 11), complex)},
    ),
    "mass": (lambda t, y, k: [y[1], y[1] - k * y[0]], lambda a, b, k: a[0] - 1, {"mass": [1, 0]}),
    "S": (lambda t, y, k: [y[1], k * y[0]], lambda a, b, k: [a[0] - 1, a[1]], {"S": [[0, 0], [0, -2]]}),
    "p": (lambda t, y, p, k: [p[0] * y[0], 0], lambda a, b, p, k: [a[0] - 1, a[1], p[0] - k], {"p": [0.5]}),
    "interior": (
        lambda t, y, k: [y[1], k * y[0]],
        lambda a, b, k: [a[0] - 1, a[1]],
        {"breakpoints": [0.3], "interior": lambda before, after, k: after - before},
    ),
}
SLOPES = {"mass": np.e, "p": np.e, "S": np.exp(-1) / 2}


@pytest.mark.slow_except("plain-False")
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_strict_promotion(name, x64):
    fun, bc, options = PROBLEMS[name]
    options = {"y": np.ones((2, 11))} | options

    def end(k):
        own = (lambda t, y, k: fun(t, y, jax.lax.complex(k, k * 0))) if name == "complex" else fun
        result = nx.shoot(own, bc, NODES, args=(k,), **options)
        return (result.y[0, -1] + result(jnp.ones_like(k))[0]).real / 2

    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = [jax.jit(jax.vmap(mode(end)))(jnp.ones(1)) for mode in (jax.jacrev, jax.jacfwd)]
    assert_allclose(found, SLOPES.get(name, np.sinh(1) / 2), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.0, 1 + 0j])
@pytest.mark.parametrize(
    "options",
    [{"integrator": "rk4"}, {"integrator": "radau"}, {"lifted": False}, {"fun_jac": lambda t, y: -1, "bc_tol": 1e-9}],
)
def test_strict_promotion_in_a_direct_call(options, start):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = nx.shoot(lambda t, y: -y, lambda a, b: a - 1, NODES, np.full((1, 11), start), tol=1e-6, **options)
        assert_allclose(result(0.55), np.exp(-0.55), rtol=1e-6)
