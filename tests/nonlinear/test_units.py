"""Each unknown and each equation is rescaled by its own power of ten, from 1e-12 to 1e12."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from experiments.units import flat, in_any_units, random_units
from problems.small_problems import PROBLEMS


@functools.cache
def small(number):
    function, start = PROBLEMS[number - 1]
    return in_any_units(function, len(start), len(start)), np.array(start, float)


def is_root(program, x):
    """In the problem's own units, where a tiny residual is proof enough."""
    return np.abs(program.evaluate(x)).max() <= 1e-7


@pytest.mark.slow_except("1")
@pytest.mark.parametrize("seed", range(8))
def test_the_small_problems_are_solved(seed):
    rng, solved = np.random.default_rng(seed), 0
    for number in range(1, 24):
        program, start = small(number)
        units = random_units(rng, len(start), len(start))
        solution = nx.solve(program, start * units["x_unit"], parameters=units, throw=False)
        assert not solution.success or is_root(program, solution.x / units["x_unit"]), number
        solved += solution.success
    assert solved == 23


@pytest.mark.parametrize("method", ["line search", "watchdog", "dogleg", "Levenberg-Marquardt", "continuation"])
@pytest.mark.parametrize("number", [3, 5, 14, 22])
def test_units_change_no_iterate(method, number, rng):
    program, start = small(number)
    units = {name: 2.0 ** rng.integers(-40, 40, len(start)) for name in ("x_unit", "f_unit")}
    plain, scaled = [], []
    options = {"method": method, "max_steps": 4, "throw": False}
    nx.solve(program, start, callback=lambda row: plain.append(row.x), **options)
    nx.solve(program, start * units["x_unit"], parameters=units, callback=lambda row: scaled.append(row.x), **options)
    assert_allclose(np.array(scaled) / units["x_unit"], plain, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_method_reports_a_false_root(seed):
    rng = np.random.default_rng(seed)
    methods = ["line search", "watchdog", "dogleg", "Levenberg-Marquardt", "continuation", "pseudo-transient"]
    for number in range(1, 24):
        program, start = small(number)
        units, x0 = random_units(rng, len(start), len(start)), start + rng.standard_normal(len(start))
        options = {"method": str(rng.choice(methods)), "tol": [None, 1e-10][number % 2], "max_steps": 150}
        solution = nx.solve(program, x0 * units["x_unit"], parameters=units, throw=False, **options)
        assert not solution.success or is_root(program, solution.x / units["x_unit"]), number


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 3, 5, 1, 4, 7, 9, 13, 15, 17, 18, 19, 20, 22, 23])
def test_implicit_functions(number, rng):
    program, start = small(number)
    with jax.enable_x64(True):
        root = nx.implicit_function(program, start)
        for _ in range(10):
            units = random_units(rng, len(start), len(start))
            assert is_root(program, np.asarray(root(units, start * units["x_unit"])) / units["x_unit"])


def dense_derivatives(objective):
    compiled = jax.jit(lambda x: (objective(x), jax.grad(objective)(x), jax.hessian(objective)(x)))

    def derivatives(x):
        with jax.enable_x64(True):
            return [np.asarray(part) for part in compiled(x)]

    return derivatives


def is_minimum(derivatives, x):
    value, gradient, hessian = derivatives(x)
    curvatures = np.linalg.eigvalsh(hessian)
    return value < 1e-14 or (np.abs(gradient).max() < 1e-6 * curvatures[-1] and curvatures[0] > -1e-8 * curvatures[-1])


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 5, 21, 1, 3, 4, 7, 8, 11, 12, 13, 17, 19, 20, 22])
def test_minimisations(number, rng):
    def objective(x):
        return jnp.sum(flat(function)(x) ** 2)

    function, start = PROBLEMS[number - 1]
    program, derivatives = in_any_units(objective, len(start), ()), dense_derivatives(objective)
    for _ in range(4):
        units = random_units(rng, len(start), ())
        minimum = nx.minimize(program, start * units["x_unit"], parameters=units)
        assert is_minimum(derivatives, minimum.x / units["x_unit"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_fits_whose_equations_have_their_own_units(seed):
    """With `scale` to undo them the minimum is the same. Without, it may be another, but a root is still a root."""
    rng = np.random.default_rng(seed)
    for number in (2, 3, 5, 7, 9, 13, 17, 19, 20, 22):
        program, start = small(number)
        units = random_units(rng, len(start), len(start))
        fit = nx.least_squares(program, start * units["x_unit"], parameters=units, scale=units["f_unit"])
        assert is_root(program, fit.x / units["x_unit"]), number
        fit = nx.least_squares(program, start * units["x_unit"], parameters=units, max_steps=100, throw=False)
        assert not fit.success or is_root(program, fit.x / units["x_unit"]), number
