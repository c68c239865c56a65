"""Traced bounds, NaN in traced data, and rounding to float32, which is JAX's default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx


def fit_by(goal, residual, x0, **options):
    if goal == "minimize":
        return nx.minimize(lambda x: (residual(x) ** 2).sum(), x0, **options)
    return nx.least_squares(residual, x0, **options)


@pytest.mark.slow_except("least_squares")
@pytest.mark.parametrize("goal", ["least_squares", "minimize"])
def test_a_fit_passes_over_the_data_that_it_masks(goal):
    t, y = np.arange(1.0, 5), np.array([2.0, np.nan, 7.0, 8.0])

    def slope(y):
        return fit_by(goal, lambda c: jnp.where(jnp.isnan(y), 0, c * t - jnp.nan_to_num(y)), 0.0).x

    assert_allclose(slope(y), 55 / 26)
    value, gradient = jax.jit(jax.value_and_grad(slope))(y)  # JAX must have forgotten that y was float64 above
    assert_allclose(value, 55 / 26, 1e-6)
    assert_allclose(gradient, np.array([1, 0, 3, 4]) / 26, 1e-6)


def test_a_root_passes_over_masked_data_and_fails_on_others():
    def root(y, mask):
        return nx.solve(lambda x: x**3 - jnp.where(mask, y, 8.0), 1.0, method="LineSearch")

    batch = jax.vmap(root)(np.array([np.nan, np.nan, 27]), np.array([False, True, True]))
    assert_allclose(batch.x, [2, np.nan, 3])
    assert batch.status[1] is nx.Status.NON_FINITE_START


@pytest.mark.slow_except("minimize")
@pytest.mark.parametrize("goal", ["least_squares", "minimize"])
def test_a_result_that_was_rounded_beyond_its_bound_is_a_start(goal):
    def fit(x0):
        return fit_by(goal, lambda x: x - np.array([1.0, -1.0]), x0, bounds=(np.array([0, 0.7]), np.array([0.1, 1]))).x

    result = jax.jit(fit)(np.array([0.05, 0.9]))
    assert float(result[0]) > 0.1
    assert float(result[1]) < 0.7
    assert_allclose(jax.jit(fit)(result), [0.1, 0.7], 1e-7)
    assert fit(result).tolist() == [0.1, 0.7]
    assert np.isnan(jax.jit(fit)(np.array([0.1001, 0.9]))).all()


def test_a_start_on_a_bound_that_was_rounded():
    assert_allclose(jax.jit(lambda low: nx.solve(lambda x: x**2 - 4, 0.1, bounds=(low, None)).x)(0.1), 2)


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("method", [None, "LineSearch"])
def test_a_root_that_float32_cannot_hold_is_a_failure(method):
    def solve(power):
        return nx.solve(lambda x, power: 10.0**power * x - 2, 0.0, (power,), method=method)

    batch = jax.jit(jax.vmap(solve))(np.array([-40.0, -30.0, 30.0, 50.0]))
    assert batch.success.tolist() == [False, True, True, False]
    assert_allclose(batch.x, [np.nan, 2e30, 2e-30, np.nan], 1e-6)
    assert "float32" in batch.message
    with jax.enable_x64(True):
        assert_allclose(jax.jit(solve)(-40.0).x, 2e40)


@pytest.mark.slow
def test_zero_and_a_tail_that_underflows_are_no_failures():
    assert jax.jit(lambda x0: nx.solve(lambda x: x + 1e30 * x**2, x0).x)(1e-33) == 0
    assert_allclose(jax.jit(lambda a: nx.solve(lambda x, a: x - a * np.array([1, 1e-60]), [1, 0], (a,)).x)(1.0), [1, 0])
    assert not jax.jit(lambda a: nx.least_squares(lambda x, a: [1e-40 * x - a, 1e-40 * x], 1e39, (a,)).success)(4.0)


@pytest.mark.slow_except("least_squares")
@pytest.mark.parametrize("goal", ["least_squares", "minimize"])
def test_the_derivative_by_a_bound_is_that_of_the_bounded_minimum(goal):
    def fit(ends):  # the free minimum is (1, 2), and x[1] stays at twice x[0]
        bounds = [ends[0], -np.inf], jnp.array([ends[1], np.inf])
        return fit_by(goal, lambda x: jnp.array([x[0] - 1, x[1] - 2 * x[0]]), jnp.full(2, ends[0]), bounds=bounds).x

    ends = np.array([[2.0, 3.0], [0.0, 0.5], [0.0, 3.0], [2.0, 2.0], [0.5, 0.5], [3.0, 2.0]])
    x, jacobians = jax.jit(jax.vmap(lambda ends: (fit(ends), jax.jacrev(fit)(ends))))(ends)
    assert_allclose(x, np.outer([2, 0.5, 1, 2, 0.5, np.nan], [1, 2]), 1e-6)
    expected = np.array([[1, 0], [0, 1], [0, 0], [1, 0], [0, 1]])
    assert_allclose(jacobians[:5], np.stack([expected, 2 * expected], axis=1), atol=1e-6)


@pytest.mark.slow
def test_the_value_of_a_minimum_changes_by_the_multiplier_of_its_bound():
    def value(upper):
        start, bounds = {"u": 0.0, "v": np.zeros(2)}, ({"u": -1}, {"v": upper})
        return nx.minimize(lambda x: (x["u"] - 1) ** 2 + ((x["v"] - 3) ** 4).sum(), start, bounds=bounds).value

    assert_allclose([value(1.0), jax.grad(value)(1.0), jax.hessian(value)(1.0)], [32, -64, 96], 1e-6)


@pytest.mark.slow
def test_traced_bounds_of_a_complex_unknown():
    def nearest(corner):
        return nx.minimize(lambda z: jnp.abs(z - (3 + 3j)) ** 2, 0j, bounds=(-1, corner)).x

    assert_allclose([jax.jit(nearest)(1 + 2j), jax.jit(nearest)(2.0)], [1 + 2j, 2 + 2j])


def test_traced_bounds_choose_a_root_and_do_not_move_it():
    def root(bounds):
        return nx.solve(jnp.cos, bounds.mean(), bounds=bounds).x

    roots, slopes = jax.vmap(jax.value_and_grad(root))(np.array([[1.0, 2.0], [4.0, 6.0]]))
    assert_allclose(roots, [np.pi / 2, 3 * np.pi / 2], 1e-6)
    assert not slopes.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "bounds", "expected"),
    [
        ([0, 0, 0], lambda a: [(0, a), (None, 2 * a), (-a, None)], [1, 2, 5]),
        ([0, 0, 0], lambda a: a * jnp.array([[0, 1], [0, 2], [0, 3]], float), [1, 2, 3]),
        ([0.5, -1], lambda a: [(0, a), (-2, 3)], [1, 3]),
        ([0.5, -1], lambda a: ([0, -2], [a, 3]), [1, 3]),
        ([1.5, 2.5], lambda a: [(a, 2), (1.75, 3)], [np.nan, np.nan]),  # both readings contain the start
    ],
)
def test_traced_pairs_are_read_as_outside(start, bounds, expected):
    assert_allclose(
        jax.jit(lambda a: nx.minimize(lambda x: ((x - 5) ** 2).sum(), start, bounds=bounds(a)).x)(1.0), expected
    )


def test_bounds_of_a_wrong_form_are_refused_while_tracing():
    for bounds, message in [
        (lambda a: (a, a, a), "a pair"),
        (lambda a: (jnp.full(3, a), None), "shape"),
        (lambda a: a, "a pair"),
    ]:
        with pytest.raises(nx.InputError, match=message):
            jax.jit(lambda a, bounds=bounds: nx.solve(jnp.sin, np.zeros(2), bounds=bounds(a)).x)(1.0)
