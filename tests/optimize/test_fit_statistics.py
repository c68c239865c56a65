"""Robust losses, and the covariance of a fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import newtonx as nx
from experiments import nist as regressions

T = np.linspace(0, 2, 30)
Y = 2 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).standard_normal(30) + (np.arange(30) % 11 == 5)
SIGMA = np.linspace(1, 2, 30)


def decay(c, y=Y):
    return c[0] * jnp.exp(-c[1] * T) - y


@pytest.mark.slow_except("soft_l1-dense", "huber-dense", "cauchy-dense", "arctan-sparse", "arctan-products")
@pytest.mark.parametrize("way", ["dense", "sparse", "products"])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_fits_and_covariances_are_those_of_curve_fit(loss, way):
    options = {"loss": loss, "f_scale": 0.1}
    x, covariance = curve_fit(
        lambda t, a, b: a * np.exp(-b * t), T, Y, [2, 1], SIGMA, method="trf", ftol=1e-15, xtol=1e-15, **options
    )
    fit = nx.least_squares(decay, [2, 1], scale=SIGMA, linear_solver=nx.linear.Auto(way), **options)
    assert np.allclose(fit.x, x, rtol=1e-6)
    assert np.allclose(fit.residual, fit.x[0] * np.exp(-fit.x[1] * T) - Y)
    assert np.allclose(pickle.loads(pickle.dumps(fit)).covariance, covariance, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_the_derivative_of_a_robust_fit():
    def rate(shift):
        return nx.least_squares(decay, [2, 1], Y + shift, loss="huber", f_scale=0.1).x[1]

    with jax.enable_x64(True):
        assert np.isclose(jax.grad(rate)(0.0), (rate(1e-4) - rate(-1e-4)) / 2e-4, rtol=1e-3)


def test_standard_errors_follow_the_units_and_the_shape_and_outlive_the_data():
    y = Y.copy()
    fit = nx.least_squares(
        lambda c: 1e-12 * c["a"] * np.exp(-1e12 * c["b"] * T) - y, {"a": 2e12, "b": 1e-12}, derivative="central"
    )
    y[:] = np.nan
    errors = pickle.loads(pickle.dumps(fit)).standard_errors
    assert np.allclose([errors["a"] / 1e12, errors["b"] * 1e12], nx.least_squares(decay, [2, 1]).standard_errors)


@pytest.mark.slow_except("forward")
@pytest.mark.parametrize("derivative", ["ad", "forward"])
def test_a_rank_deficient_fit_names_its_unknowns(derivative):
    fit = nx.least_squares(lambda c: decay([c[0] * c[2], c[1]]), [1, 1, 2], derivative=derivative)
    with pytest.warns(nx.NewtonxWarning, match=r"rank-deficient.*x\[0\].*x\[2\]"):
        errors = fit.standard_errors
    assert np.allclose(errors, [np.inf, nx.least_squares(decay, [2, 1]).standard_errors[1], np.inf], rtol=1e-4)


def test_other_doubtful_covariances_say_so():
    with pytest.warns(nx.NewtonxWarning, match="failed"):
        assert np.isinf(nx.least_squares(decay, [2, 1], max_steps=0, throw=False).covariance).all()
    with pytest.warns(nx.NewtonxWarning, match="1 equation for 1 unknown"):
        assert np.isinf(nx.least_squares(lambda x: x - 1, 0.0).standard_errors)
    with pytest.warns(nx.NewtonxWarning, match=r"bound is active for x\[1\]"):
        assert np.isfinite(nx.least_squares(decay, [2, 1], bounds=(1, None)).covariance).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(regressions.MODELS))
def test_certified_standard_errors(nist, name):
    regression = regressions.read(nist, name)
    fit = regressions.fit(regression, regression.starts[1])[0]
    # The residuals of Lanczos1 are about 1e-13, so rounding leaves only three digits of their norm.
    assert np.allclose(fit.standard_errors, regression.standard_errors, 1e-2 if name == "Lanczos1" else 1e-4, 0)
