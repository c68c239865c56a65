import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose

import newtonx as nx
from problems import parameter_estimation


@pytest.mark.slow_except("3")
@pytest.mark.parametrize("seed", range(4))
def test_linear_problems_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    matrix, b, units = rng.normal(size=(12, 4)), rng.normal(size=12), 10.0 ** rng.integers(-8, 8, 4)
    size = 10.0 ** rng.integers(-15, 15)
    solution = nx.least_squares(lambda x: size * (matrix @ (units * x) - b), np.zeros(4))
    assert_allclose(units * solution.x, np.linalg.lstsq(matrix, b)[0], atol=1e-7)


@pytest.mark.slow
def test_parameters_of_an_ode():
    program, k0 = parameter_estimation.build()
    solution = nx.least_squares(program, k0)
    expected = scipy.optimize.least_squares(program.evaluate, k0, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    assert_allclose(solution.x, expected, rtol=1e-6)
    assert_allclose(solution.x, parameter_estimation.TRUE_RATES, rtol=0.02)


def test_bounds(rng):
    matrix, b = rng.normal(size=(20, 6)), rng.normal(size=20)
    solution = nx.least_squares(lambda x: matrix @ x - b, np.ones(6), bounds=(0, np.inf))
    assert_allclose(solution.x, scipy.optimize.nnls(matrix, b)[0], atol=1e-7)


T = np.arange(1, 21) / 5


@pytest.mark.slow_except("Brown-Dennis", "deficient rank")
@pytest.mark.parametrize(
    ("f", "start", "sum_of_squares"),
    [  # The first two, with their minima, are from Moré, Garbow and Hillstrom.
        pytest.param(
            lambda x: 2 + 2 * np.arange(1, 11) - jnp.exp(x[:, None] * np.arange(1, 11)).sum(0),
            [0.3, 0.4],
            124.362,
            id="Jennrich-Sampson",
        ),
        pytest.param(
            lambda x: (x[0] + T * x[1] - np.exp(T)) ** 2 + (x[2] + x[3] * np.sin(T) - np.cos(T)) ** 2,
            [25, 5, -5, -1],
            85822.2,
            id="Brown-Dennis",
        ),
        pytest.param(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], 0.0], [-1.2, 1], 0, id="exact fit"),
        pytest.param(lambda x: jnp.exp(x * T) - np.exp(0.3 * T), 5, 0, id="exact to rounding"),
        pytest.param(lambda x: [x**2, x**3], 1, 0, id="singular root"),
        pytest.param(lambda x: x.sum() - np.arange(3), [5, 0], 2, id="deficient rank"),
        pytest.param(lambda x: x**2 + 1, 3, 1, id="singular minimum"),
    ],
)
def test_minima(f, start, sum_of_squares):
    assert_allclose(np.sum(nx.least_squares(f, start).residual ** 2), sum_of_squares, rtol=1e-5, atol=1e-20)


def test_failures():
    assert nx.least_squares(lambda x: [jnp.exp(x) - 2, x], 30, max_steps=3, throw=False).status == "step limit"
    with pytest.raises(nx.InputError, match="needs a square system"):
        nx.least_squares(jnp.sin, 1, method="dogleg")


U = np.linspace(1, 2, 100)


def peak(c):
    return c[0] * jnp.exp(-(((U - c[1]) / c[2]) ** 2) / 2)


@pytest.mark.slow_except("1e-20-1")
@pytest.mark.parametrize(("height", "start"), [(1e-20, 1), (1e-14, 0), (1e14, 3e14)])
def test_a_peak_of_any_height(height, start):
    data = height * np.exp(-(((U - 1.4) / 0.11) ** 2) / 2)
    fit = nx.least_squares(lambda c: peak(c) - data, [start, 1.6, 0.2])
    assert_allclose(np.abs(fit.x), [height, 1.4, 0.11], rtol=1e-8)
    assert fit.error < 1e-8


@pytest.mark.slow_except("J is zero", "a minimum where J is zero", "a valley")
@pytest.mark.parametrize(
    ("f", "start", "sum_of_squares"),
    [
        pytest.param(lambda c: c[0] * (1 - jnp.exp(-c[1] * T)) - 2 * (1 - np.exp(-0.7 * T)), [0, 0], 0, id="J is zero"),
        pytest.param(lambda x: [x, x**2 - 1], 0, 0.75, id="a maximum where J has full rank"),
        pytest.param(
            lambda c: jnp.exp(-c[0] * T) + jnp.exp(-c[1] * T) - np.exp(-T) - np.exp(-3 * T), [2, 2], 0, id="symmetric"
        ),
        pytest.param(lambda x: [x**2 + 1, 0.0], 0, 1, id="a minimum where J is zero"),
        pytest.param(lambda x: [x[0] - 1, x[0] - 3], [0, 5], 2, id="an unused unknown"),
        pytest.param(lambda x: x[0] * x[1] * T - T - np.array([1, -1] * 10), [3, 2], 20 - 4 / (T @ T), id="a valley"),
    ],
)
def test_a_saddle_is_left_and_a_degenerate_minimum_is_kept(f, start, sum_of_squares):
    assert_allclose(np.sum(nx.least_squares(f, start).residual ** 2), sum_of_squares, rtol=1e-8, atol=1e-20)


@pytest.mark.slow_except("<lambda>-start3")
@pytest.mark.parametrize(
    ("f", "start"),
    [
        (lambda c: [jnp.exp(-c), 1 + jnp.exp(-c)], 1),
        (lambda c: [jnp.exp(-(c**2)), 0.0], 1),
        (lambda c: c[0] * (1 - jnp.exp(-c[1] * T)) - 2 - np.exp(-T), [1, 1]),
        (lambda c: c[0] * jnp.exp(-c[1] * (T - T[0])) - (T[0] == T), [1, 1]),
    ],
)
def test_a_minimum_at_infinity_is_a_failure(f, start):
    assert nx.least_squares(f, start, throw=False).status in ("plateau", "step limit")


@pytest.mark.slow_except("30")
@pytest.mark.parametrize("centre", [5, 30])
def test_a_peak_far_from_the_data_is_no_minimum(centre):
    data = 1 + np.exp(-(((U - 1.4) / 0.11) ** 2) / 2)
    fit = nx.least_squares(lambda c: peak(c) + c[3] - data, [1, centre, 0.1, 0], throw=False)
    assert not fit.success or np.sum(fit.residual**2) < 0.99 * np.sum((data - data.mean()) ** 2)


def test_a_peak_that_widens_into_a_constant_is_no_minimum():
    data = 1e14 * np.exp(-(((U - 1.4) / 0.11) ** 2) / 2)
    fit = nx.least_squares(lambda c: peak(c) - data, [1, 1.6, 0.2], throw=False)
    assert not fit.success or fit.x[1] == pytest.approx(1.4)


def test_a_large_misfit_does_not_hide_a_small_one():
    fit = nx.least_squares(lambda x: [x[0] - 1e6, x[0] + 1e6 - 2, 1e-9 * (jnp.exp(x[1]) - 5)], [1, 0])
    assert_allclose(fit.x, [1, np.log(5)], rtol=1e-7)


def test_a_component_that_its_bound_switches_off():
    fit = nx.least_squares(lambda c: c[0] + c[1] * jnp.exp(-c[2] * T) - 2 + np.exp(-T), [1, 1, 1], bounds=(0, 9))
    assert_allclose(np.sum(fit.residual**2), 20 * np.var(np.exp(-T)), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()])
def test_the_noise_of_an_adaptive_integrator_is_the_floor(adjoint):
    times, rates = np.linspace(0, 10, 25), np.array([1.5, 1.0, 3.0, 1.0])

    def populations(t, y, k):
        return jnp.array([k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]])

    def misfit(k):
        options = {"stepsize_controller": diffrax.PIDController(1e-6, 1e-6), "saveat": diffrax.SaveAt(ts=times)}
        term = diffrax.ODETerm(populations)
        return (
            diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, jnp.ones(2), k, adjoint=adjoint, **options).ys - data
        )

    def rate(t, y):
        return [1.5 * y[0] - y[0] * y[1], y[0] * y[1] - 3 * y[1]]

    data = scipy.integrate.solve_ivp(rate, (0, 10), [1, 1], "DOP853", times, rtol=1e-13, atol=1e-13).y.T
    assert_allclose(nx.least_squares(misfit, [1.4, 1.1, 2.8, 0.9]).x, rates, rtol=1e-4)
