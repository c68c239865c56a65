"""The estimate of the error where the rates are unbounded, and the solution is not."""

import jax.numpy as jnp
import numpy as np
import pytest

import newtonx as nx

NODES = np.linspace(0, 1, 11)


def solve_and_check(power, place, size, tol, **options):
    """Solve for y = size |t - place|^power, with the sign of t - place, and check any success against that."""

    def fun(t, y, power, place, size):
        return [size * power * jnp.abs(t - place) ** (power - 1)]

    options |= {"tol": tol, "args": (power, place, size), "throw": False}
    result = nx.shoot(fun, lambda first, *_: first, NODES, np.zeros((1, 11)), **options)
    if result.success:
        exact = size * (np.sign(result.mesh - place) * np.abs(result.mesh - place) ** power + place**power)
        assert np.max(np.abs(result(result.mesh)[0] - exact) / (1 + np.abs(exact))) <= result.error <= tol
    return result.success


@pytest.mark.parametrize(("power", "place", "tol"), [(0.1, 0, 1e-3), (0.3, 1, 1e-3), (0.5, 0.31, 1e-6)])
def test_a_singularity_that_floating_point_can_resolve(power, place, tol):
    assert solve_and_check(power, place, 1.0, tol)


@pytest.mark.slow_except("0.1-0.31")
@pytest.mark.parametrize("place", [0, 1, 0.5, 0.31, 0.4567])
@pytest.mark.parametrize("power", [0.01, 0.1, 0.3])
def test_the_estimate_is_not_optimistic(power, place):
    solve_and_check(power, place, 1.0, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["dormandprince", "radau"])
def test_the_integrators_are_not_optimistic(integrator):
    options = {"integrator": integrator, "max_steps": 64}
    assert solve_and_check(0.5, 0.3137, 1e-3, 1e-3, **options)
    for place in (0, 0.31, 0.4567):
        solve_and_check(0.01, place, 1e-3, 1e-3, **options)


@pytest.mark.parametrize("power", [0.1, 0.3])
def test_a_singularity_in_the_coefficient_of_a_state(power):
    result = nx.shoot(lambda t, y: power * t ** (power - 1) * y, lambda a, b: a - 1, NODES, np.ones((1, 11)), tol=1e-3)
    assert abs(result.y[0, -1] - np.e) / (1 + np.e) <= result.error
