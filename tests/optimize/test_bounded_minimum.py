"""Minimisation within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, lsq_linear

import newtonx as nx


def distance(x, centre=2.0):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.slow_except("bounds1", "bounds2", "bounds4")
@pytest.mark.parametrize("bounds", [(0, 1), Bounds(0, 1), [(0, 1)] * 3, [(None, 1)] * 3, [(0, 1)] * 2])
def test_every_form_of_bounds(bounds):
    best = nx.minimize(distance, np.full(len(bounds) if isinstance(bounds, list) else 3, 0.5), bounds=bounds)
    assert np.all(best.x == 1)
    assert np.allclose(best.residual, -2)


def test_ambiguous_bounds_are_refused():
    with pytest.raises(nx.InputError, match="both readings"):
        nx.minimize(distance, [0.5, 2.5], bounds=[(0, 1), (2, 3)])


@pytest.mark.slow_except("5")
@pytest.mark.parametrize("seed", range(6))
def test_bounded_quadratics_in_any_units(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.standard_normal((14, 12)) + 2, 5 * rng.standard_normal(14)
    unit, expected = 10.0 ** rng.integers(-8, 8, 12), lsq_linear(matrix, target, (-1, 1), "bvls", 1e-14)
    best = nx.minimize(lambda x: unit[0] * distance(matrix @ (x / unit), target), 0 * unit, bounds=(-unit, unit))
    assert np.allclose(best.x / unit, expected.x, atol=1e-8)
    assert np.array_equal(np.abs(best.x) == unit, expected.active_mask != 0)


@pytest.mark.slow
def test_saddles_and_corners():
    assert np.array_equal(abs(nx.minimize(lambda x: x[0] - x[1] ** 2, [0, 0], bounds=Bounds([0, -1], 1)).x), [0, 1])
    assert nx.minimize(lambda x: -(x**2), 0.0, bounds=(0, 3)).x == 3
    assert np.allclose(nx.minimize(lambda x: (x[1] - 1) ** 2 - x[0] ** 2, [1, 0], bounds=(0, 2)).x, [2, 1])
    assert nx.minimize(lambda x: jnp.exp(-x), 0.0, bounds=(None, 30)).x == 30


@pytest.mark.slow
def test_an_obstacle_problem_takes_few_steps():
    size = 2000
    t = np.linspace(0, 1, size + 2)[1:-1]

    def energy(u):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * (size + 1) / 2 + 32 * jnp.sum(u) / (size + 1)

    best = nx.minimize(energy, np.zeros(size), bounds=(-1, None))
    assert np.allclose(best.x, 16 * np.maximum(0.25 - np.minimum(t, 1 - t), 0) ** 2 - 1, atol=1e-5)
    assert len(best.history) <= 12


@pytest.mark.slow
def test_derivatives_hold_active_unknowns_fixed():
    def best(a):
        return nx.minimize(lambda x: (x[0] - a) ** 2 + (x[1] - a * x[0] / 4) ** 2, np.zeros(2), bounds=(0, 1)).x

    with jax.enable_x64(True):
        assert np.allclose(jax.jacfwd(best)(2.0), [0, 0.25])
