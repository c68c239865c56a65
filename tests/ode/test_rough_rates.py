"""Rates with jumps, kinks and pulses, at many positions `a`, whose solutions are known in closed form."""

import contextlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import newtonx as nx

NODES = np.linspace(0, 1, 11)
ANYWHERE = np.linspace(0.103, 0.9, 60)
ON_THE_MESH = np.arange(20, 140, 2) / 160  # the first mesh has 160 equal steps


class Problem(NamedTuple):
    rate: object
    exact: object
    positions: np.ndarray


def ends(first, last, a):
    return [first[0], last[0] - 1]


def forced(force, integral, positions):
    """y0' = y1 + force, where y1 is the constant that meets the conditions."""

    def exact(t, a):
        return np.array([integral(t, a) + (1 - integral(1.0, a)) * t, np.full_like(t, 1 - integral(1.0, a))])

    return Problem(lambda t, y, a: [y[1] + force(t, a), 0.0], exact, positions)


def two_layers(t, a):
    return np.array([np.minimum(t, a) + np.maximum(t - a, 0) / 10, np.ones_like(t)]) / (a + (1 - a) / 10)


def pushed_oscillator(t, a):
    late, c = 2 * np.maximum(t - a, 0), (5 * np.cos(2 - 2 * a) - 4) / np.sin(2)
    return np.array([5 - 5 * np.cos(late) + c * np.sin(2 * t), 10 * np.sin(late) + 2 * c * np.cos(2 * t)])


def two_phases(t, a):
    flux = a + 3 * (1 - a)
    return np.array([np.minimum(flux * t, a) + np.maximum(flux * t - a, 0) / 3, np.full_like(t, flux)])


def pulse(positions):
    return forced(lambda t, a: 1e5 * (abs(t - a) < 2e-6), lambda t, a: 1e5 * np.clip(t - a + 2e-6, 0, 4e-6), positions)


WALL = Problem(lambda t, y, a: [y[1] / jnp.where(t <= a, 1, 10), 0.0], two_layers, ANYWHERE)
PROBLEMS = {
    "a pulse on a mesh point": pulse(ON_THE_MESH),
    "a pulse that one sample touches": pulse(ON_THE_MESH + np.resize([0.25, 0.5, 0.75], 60) / 160),
    "a jump in the state": Problem(lambda t, y, a: [y[1] / jnp.where(y[0] < a, 1, 3), 0.0], two_phases, ANYWHERE),
    "a kink": forced(lambda t, a: 5 * abs(t - a), lambda t, a: 2.5 * ((t - a) * abs(t - a) + a**2), ANYWHERE),
    "a jump in a force": Problem(lambda t, y, a: [y[1], 20.0 * (t > a) - 4 * y[0]], pushed_oscillator, ANYWHERE),
    "a jump at a node or an end": WALL._replace(positions=np.array([1e-4, 1 - 1e-4, *NODES[1:-1]]).repeat(6)),
    "the tail of a bell": forced(
        lambda t, a: 1e5 * jnp.exp(-(((t - a) / 1e-5) ** 2)),
        lambda t, a: np.sqrt(np.pi) / 2 * (1 + erf((t - a) / 1e-5)),
        ON_THE_MESH + 1.5e-5,
    ),
    "a square wave": forced(
        lambda t, a: jnp.where((37 * t + a) % 1 < 0.5, 1.0, -1.0),
        lambda t, a: (abs(a - 0.5) - abs((37 * t + a) % 1 - 0.5)) / 37,
        ANYWHERE,
    ),
}


def true_error(result, exact, a):
    """At even times, and on and between the mesh points, which crowd around each feature."""
    mesh = result.mesh
    t = np.concatenate([np.linspace(0, 1, 101), *(mesh[:-1] + share * np.diff(mesh) for share in (0, 0.37, 0.8))])
    return np.max(np.abs(result(t) - exact(t, a)) / (1 + np.abs(exact(t, a))))


def check(problem, every, nodes=NODES, tol=1e-8, **options):
    for a in problem.positions[::every]:
        result = nx.shoot(problem.rate, ends, nodes, [nodes, np.ones(11)], tol=tol, args=(a,), **options)
        assert true_error(result, problem.exact, a) <= tol, a


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [None, nx.DormandPrince])
def test_a_jump_in_a_coefficient_at_every_position(integrator):
    check(WALL, 1, integrator=integrator)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("integrator", [None, nx.DormandPrince])
def test_other_features(name, integrator):
    check(PROBLEMS[name], 30 if name == "a jump in the state" else 5, integrator=integrator)


@pytest.mark.slow
@pytest.mark.parametrize(("integrator", "tol"), [("radau", 1e-7), ("rk4", 1e-8), ("euler", 1e-4)])
def test_the_other_integrators_see_a_jump_anywhere_in_a_step(integrator, tol):
    """Radau samples nothing near a step's start, and Euler nothing near its end."""
    check(WALL._replace(positions=0.3 + np.linspace(0.01, 0.99, 12) / 160), 1, tol=tol, integrator=integrator)


@pytest.mark.slow
@pytest.mark.parametrize(("integrator", "tol"), [("radau", 1e-6), ("rk4", 1e-8)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_other_features_with_the_other_integrators(name, integrator, tol):
    # An implicit step across a jump in the state may have no solution, which must then be reported.
    may_fail = (name, integrator) == ("a jump in the state", "radau")
    with contextlib.suppress(nx.ConvergenceError) if may_fail else contextlib.nullcontext():
        check(PROBLEMS[name], 30, tol=tol, integrator=integrator)


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("lifted", [True, False])
def test_a_jump_backwards_in_time(lifted):
    for a in ANYWHERE[::10]:
        result = nx.shoot(
            WALL.rate, lambda b, first, a: ends(first, b, a), NODES[::-1], np.ones((2, 11)), args=(a,), lifted=lifted
        )
        assert true_error(result, WALL.exact, a) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("integrator", "most"), [(None, 100), (nx.DormandPrince, 32)])
def test_a_restart_follows_a_jump_that_has_moved(integrator, most):
    result = np.zeros((2, 11))
    for a in ANYWHERE[:12]:
        result = nx.shoot(WALL.rate, ends, NODES, result, args=(a,), integrator=integrator)
        assert true_error(result, WALL.exact, a) <= 1e-8
    assert result.steps <= most


def test_a_jump_that_too_few_steps_cannot_resolve_is_a_failure():
    result = nx.shoot(WALL.rate, ends, NODES, np.zeros((2, 11)), args=(0.103,), max_steps=1, throw=False)
    assert not result.success
    assert 1e-8 < true_error(result, WALL.exact, 0.103) <= result.error


@pytest.mark.slow
def test_the_layer_after_a_jump_in_a_stiff_problem():
    def exact(t, a):
        return -np.expm1(-1e4 * np.maximum(t - a, 0))[None]

    for a in ANYWHERE[::20]:
        arguments = (lambda t, y, a: -1e4 * (y - (t > a)), lambda first, last, a: first, NODES, np.zeros((1, 11)))
        assert true_error(nx.shoot(*arguments, tol=1e-6, args=(a,), integrator="radau"), exact, a) <= 1e-6


@pytest.mark.slow
def test_radau_needs_no_rate_at_the_first_node():
    result = nx.shoot(
        lambda t, y: [y[1], -y[0] - 2 * y[1] / t],
        lambda first, last: [first[0] - 1, first[1]],
        NODES,
        np.ones((2, 11)),
        tol=1e-6,
        integrator="radau",
    )
    assert np.abs(result.y[0] - np.sinc(NODES / np.pi)).max() <= 1e-6
