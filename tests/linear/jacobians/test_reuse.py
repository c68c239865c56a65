"""The shortcuts of fits and minimisations give what the long ways give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import newtonx as nx
from newtonx.derivatives.separate_rows import SeparateRows
from newtonx.linear import Auto

TIMES = np.linspace(0.1, 9, 60)
WEIGHTS = np.random.default_rng(0).standard_normal((60, 12))


def peaks(x, times=TIMES):
    centre, height, width = x.reshape(3, -1)
    return jnp.exp(-(((times[:, None] - centre) / width) ** 2)) @ height


@pytest.mark.slow_except("<lambda>-False0", "<lambda>-False1", "<lambda>-False2", "<lambda>-False3")
@pytest.mark.parametrize(
    ("function", "is_separate"),
    [
        (peaks, True),
        (lambda x: jax.nn.softplus(x[:6, None] * TIMES - x[6:, None]).sum(0) / TIMES, True),
        (lambda x: jnp.where(TIMES > 4, jnp.tanh(WEIGHTS @ x), peaks(x)), True),
        (lambda x: jax.vmap(lambda t: jnp.sum(jnp.sin(x * t) * x[::-1]))(TIMES), True),
        (lambda x: peaks(x) - peaks(x).mean(), False),
        (lambda x: jnp.cumsum(peaks(x)), False),
        (lambda x: peaks(x)[::-1] * peaks(x), False),
        (lambda x: (peaks(x)[:, None] * peaks(x)).sum(1), False),
    ],
)
def test_one_reverse_pass_gives_the_jacobian_only_of_separate_rows(function, is_separate):
    x = np.random.default_rng(1).uniform(1, 3, 12)
    with jax.enable_x64(True):
        rows = SeparateRows(jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x))
        assert rows.pays == is_separate
        if is_separate:
            np.testing.assert_allclose(jax.jit(rows.jacobian)([x]), jax.jit(jax.jacfwd(function))(x), atol=1e-13)


def test_an_exact_fit_of_many_peaks_takes_chord_steps():
    times, truth = np.linspace(0, 21, 4000), np.concatenate([np.arange(1.0, 21), np.ones(20), np.full(20, 0.3)])
    with jax.enable_x64(True):
        data = np.asarray(peaks(truth, times))
    start = truth + 0.03 * np.random.default_rng(0).standard_normal(60)
    fit = nx.least_squares(lambda x: peaks(x, times) - data, start, linear_solver=Auto("dense"))
    np.testing.assert_allclose(fit.x, truth, rtol=1e-10)
    assert any("chord" in note for row in fit.history for note in row.notes)


@pytest.mark.parametrize("condition", [1e3, 1e8])
def test_a_large_fit_is_accurate_whether_or_not_its_normal_equations_are(condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 40)))[0] for rows in (800, 40))
    matrix, truth = left / np.geomspace(1, condition, 40) @ right, rng.uniform(1, 2, 40)
    fit = nx.least_squares(lambda x: matrix @ x - matrix @ truth, np.ones(40), linear_solver=Auto("dense"))
    np.testing.assert_allclose(fit.x, truth, rtol=1e-14 * condition)


@pytest.mark.slow
def test_cg_stops_early_while_newton_steps_are_far_too_long():
    noisy = np.repeat([0.0, 5, 1, 3], 50) + np.random.default_rng(0).standard_normal(200)

    def objective(u):
        return jnp.sum((u - noisy) ** 2) / 20 + jnp.sum(jnp.sqrt(jnp.diff(u) ** 2 + 0.01))

    by_products, by_factors = (nx.minimize(objective, noisy, linear_solver=Auto(way)) for way in ("products", "dense"))
    np.testing.assert_allclose(by_products.x, by_factors.x, atol=1e-8)
    assert min(row.linear_iterations for row in by_products.history[1:]) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.99, 1.01])
def test_a_banded_hessian_tells_a_straight_column_from_one_that_buckles(load):
    size = 400
    critical = 4 * np.sin(np.pi / (2 * size + 2)) ** 2

    def energy(angles):
        return jnp.sum(jnp.diff(jnp.pad(angles, 1)) ** 2) / 2 + load * critical * jnp.sum(jnp.cos(angles) - 1)

    minimum = nx.minimize(energy, np.zeros(size), linear_solver=Auto("sparse"))
    assert (np.abs(minimum.x).max() > 0.1) == (load > 1)
