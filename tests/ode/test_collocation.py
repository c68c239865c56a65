"""The default method, on layers and on what it cannot solve."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from experiments.boundary_layers import EPSILONS, FURTHER_LAYERS, LAYERS, TOL
from newtonx.ode import shooting
from newtonx.ode.arguments import declared_problem
from newtonx.ode.collocation.equations import CollocationEquations, prepared_problem
from newtonx.ode.collocation.kernels import kernel_scope
from newtonx.ode.collocation.newton import jacobian_layout

NODES, SAMPLES = np.linspace(0, 1, 11), np.linspace(0, 1, 98)
ALL_LAYERS = LAYERS | FURTHER_LAYERS


@pytest.fixture(autouse=True)
def _no_shooting(monkeypatch):
    monkeypatch.setattr(shooting, "_suits_explicit_steps", lambda *_: False)


def solve_layer(layer, e, tol=TOL, **options):
    return nx.shoot(*layer.functions(jnp, e), *layer.start(e)[:2], tol=tol, **options)


def place_in(message):
    return float(re.search(r"t = (-?\d+\.?\d*(?:e[-+]\d+)?)", message).group(1))


@pytest.mark.slow_except("4")
@pytest.mark.parametrize("number", [n for n, layer in ALL_LAYERS.items() if layer.exact])
def test_layers_are_within_tol(number):
    layer = ALL_LAYERS[number]
    for e in EPSILONS[number == 17 :]:  # at the first, problem 17 has a family of solutions
        result = solve_layer(layer, e)
        assert layer.error(result, result.mesh, e) <= TOL, e


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_a_layer_at_other_tolerances(tol):
    for layer in (LAYERS[4], LAYERS[6], LAYERS[20]):
        result = solve_layer(layer, 1e-3, tol)
        assert layer.error(result, result.mesh, 1e-3) <= tol


def test_a_shock_lies_where_its_asymptotics_put_it():
    """The outer solutions are x - 7/6 and x + 1/2, and they sum to zero at the shock."""
    result = solve_layer(FURTHER_LAYERS[30], 1e-5)
    x = np.array([0.1, 0.333, 0.334, 0.9])
    assert_allclose(result(x)[0], x + np.where(x < 1 / 3, -7 / 6, 0.5), atol=1e-6)


def test_a_layer_in_small_units_has_its_digits_too():
    def rate(t, y):
        return [y[1], -1e9 * y[1]]

    result = nx.shoot(rate, lambda a, b: [a[0] - 1e-20, b[0]], 1e-4 * NODES, np.zeros((2, 11)))
    t = np.geomspace(1e-11, 1e-4, 50)
    assert_allclose(result(t)[0], 1e-20 * np.exp(-1e9 * t), atol=1e-28, rtol=1e-7)


def test_neither_a_new_mesh_nor_other_numbers_compile_anything(compilations):
    solve_layer(LAYERS[6], 1e-2)
    compilations.clear()
    assert len(solve_layer(LAYERS[6], 1e-6).mesh) > 100
    assert not compilations


@pytest.mark.slow_except("replayed")
@pytest.mark.parametrize("helper", [lambda f: f, jax.jit, lambda f: jax.jit(f, inline=True), "replayed"])
def test_data_that_has_changed_is_seen_on_every_call(helper):
    data = {"k": 0.0}

    def scaled(y):
        return data["k"] * y

    inner = (lambda y: jax.closure_convert(scaled, y)[0](y)) if helper == "replayed" else helper(scaled)
    for data["k"] in (1.0, 1.0, 1.0, 2.0, 1.0, 3.0):
        result = nx.shoot(lambda t, y: inner(y), lambda a, b: a - 1, NODES, np.ones((1, 11)))
        assert_allclose(result.y[0, -1], np.exp(data["k"]), rtol=1e-8)


def test_periodic_conditions_with_modes_that_grow_both_ways():
    """Wright's example, on which elimination with partial pivoting in the order of t loses every digit."""
    matrix, t = np.array([[-1 / 6, 1], [1, -1 / 6]]), np.linspace(0, 120, 2401)
    result = nx.shoot(lambda t, y: matrix @ (y - 1), lambda a, b: a + b - 2, t, np.zeros((2, 2401)))
    assert result.newton_steps <= result.niter
    assert_allclose(result.y, 1, atol=1e-12)


@pytest.mark.slow_except("solver1")
@pytest.mark.parametrize("solver", [None, nx.linear.SparseLU()])
def test_the_factors_solve_with_the_jacobian_and_its_transpose(solver, rng):
    functions = {
        "fun": lambda t, y, p: [p[0] * y[1] * y[0], jnp.sin(t * y[0]) + p[1]],
        "bc": lambda a, b, p: [a[0] * b[1], a[1] + p[1], b[0] * p[0]],
        "interior": lambda before, after, p: [before * after[::-1] + p[0], before[0, 0] - after[1, 1]],
    }
    mass, points = rng.normal(size=(2, 2)), NODES[[1, 6]]
    stated, guess = declared_problem(
        functions, NODES, np.ones((2, 11)), [1, 1], (), singular_term=None, mass=mass, breakpoints=points
    )
    with kernel_scope():
        equations = CollocationEquations(prepared_problem(stated, guess, False), NODES)
        z, step, weights = rng.uniform(0.5, 1.5, (3, equations.size))
        factors = jacobian_layout(equations, solver).factor(equations.linearized(z)[1])
        product = (equations.residual(z + 1e-5 * step) - equations.residual(z - 1e-5 * step)) / 2e-5
    assert_allclose(factors.solve(product), step, rtol=1e-6)
    assert_allclose(factors.solve_transposed(weights) @ product, weights @ step, rtol=1e-6)


@pytest.mark.slow
def test_a_thousand_states_keep_their_sparsity():
    count = 1000
    x = np.arange(1, count + 1) / (count + 1)
    shape, decay = np.sin(np.pi * x), (2 * (count + 1) * np.sin(np.pi / (2 * count + 2))) ** 2

    def rate(t, u):
        return (count + 1) ** 2 * jnp.diff(u, 2, prepend=0, append=0) + jnp.cos(2 * np.pi * t) * shape

    result = nx.shoot(rate, lambda a, b: a - b, NODES, np.zeros((count, 11)), tol=1e-6)
    exact = (np.exp(2j * np.pi * SAMPLES) / (decay + 2j * np.pi)).real
    assert_allclose(result(SAMPLES), shape[:, None] * exact, atol=1e-7)


@pytest.mark.slow_except("no value", "an end")
@pytest.mark.parametrize(
    ("rate", "start", "where"),
    [
        (lambda t, y: 1 / (t - 0.37) ** 2, 0.0, 0.37),
        (lambda t, y: jnp.sqrt(0.62 - t), 0.0, 0.62),
        (lambda t, y: jnp.sin(1e9 * jnp.maximum(t - 0.8, 0)) * 1e9, 0.0, 0.9),
        (lambda t, y: 1 / t, 0.0, 0.0),
    ],
    ids=["a pole", "no value", "too quick", "an end"],
)
def test_a_hopeless_problem_says_where(rate, start, where):
    result = nx.shoot(rate, lambda a, b: a - start, NODES, np.zeros((1, 11)), throw=False, max_nodes=2000)
    assert (result.success, result.status > 0) == (False, True)
    assert abs(place_in(result.message.replace("tol = ", "")) - where) <= (0.1 if where == 0.9 else 0.02)


def test_problems_with_no_solution_or_a_family_fail():
    def rate(t, y, k, force):
        return [y[1], force * jnp.cos(np.pi * t) - k * y[0]]

    options = {"t": NODES, "y": np.zeros((2, 11)), "throw": False}
    assert not nx.shoot(rate, lambda a, b, *_: [a[0], b[0] - 1], args=(np.pi**2, 0), **options).success
    assert not nx.shoot(rate, lambda a, b, *_: [a[1], b[1]], args=(0, 1), **options).success
    bratu = nx.shoot(lambda t, y: [y[1], -4 * jnp.exp(y[0])], lambda a, b: [a[0], b[0]], **options)
    assert "may have no solution" in bratu.message
    tiny = nx.shoot(lambda t, y: -y, lambda a, b: 1e-30 * ((1e12 * a) ** 2 + 1), [0, 1], [[3e-12, 1e-12]], throw=False)
    assert not tiny.success


def test_a_solution_that_is_zero_is_found_from_a_guess_that_is_not():
    result = nx.shoot(lambda t, y: [y[1], y[0] + y[0] ** 3], lambda a, b: [a[0], b[0]], NODES, np.ones((2, 11)))
    assert np.abs(result.y).max() <= 1e-13


@pytest.mark.slow_except("a logarithm")
@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda t, y: [y[1], -y[0] - 2 * y[1] / t], lambda t: np.sinc(t / np.pi)),
        (lambda t, y: [jnp.log(t) + y[1], 0.0], lambda t: t * np.log(t + 1e-300) - t + 1 + np.sin(1)),
        (lambda t, y: [0.5 / jnp.sqrt(t) + y[1], 0.0], lambda t: np.sqrt(t) - 1 + np.sin(1)),
    ],
    ids=["0 / 0", "a logarithm", "a root"],
)
def test_rates_that_are_not_finite_at_an_end(rate, exact):
    result = nx.shoot(rate, lambda a, b: [a[1], b[0] - np.sin(1)], NODES, np.ones((2, 11)))
    t = np.append(SAMPLES, np.geomspace(1e-20, 1, 40))
    assert_allclose(result(t)[0], exact(t), atol=1e-8, rtol=1e-8)
    assert np.isfinite(result.yp).all()


@pytest.mark.slow_except("0.001")
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_resonant_turning_point_is_right_or_fails(tol):
    """Problem 35 of Cash and Mazzia. Any slope fits to rounding, with layers to match, but only 1/2 is right."""
    t, solved = 2 * NODES - 1, 0
    for e in np.geomspace(0.1, 1e-6, 9):
        fun, bc = lambda t, y, e: [y[1], (t * y[1] - y[0]) / e], lambda a, b, e: [a[0] - 1, b[0] - 2]
        result = nx.shoot(fun, bc, t, np.zeros((2, 11)), tol=tol, args=(e,), throw=False)
        assert not result.success or abs(result(0.0)[1] - 0.5) <= tol, e
        solved += result.success
    assert solved >= 1
