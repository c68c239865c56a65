"""`shoot` under `jit`, `vmap` and `grad`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx

NODES, ZEROS = np.linspace(0, 1, 11), np.zeros((2, 11))


@pytest.fixture
def _x64():
    with jax.enable_x64(True):
        yield


def fin(k, end, **options):
    def conditions(first, last, k, end):
        return [first[0], last[0] - end]

    return nx.shoot(lambda t, y, k, _: [y[1], k**2 * y[0]], conditions, NODES, ZEROS, args=(k, end), **options)


def exact(k, end, t):
    return end * jnp.array([jnp.sinh(k * t), k * jnp.cosh(k * t)]) / jnp.sinh(k)


@pytest.mark.slow_except("solver1-jacfwd")
@pytest.mark.usefixtures("_x64")
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("solver", [None, nx.linear.SparseLU()])
def test_derivatives_by_args_and_by_the_time(mode, solver):
    def found(k, end, t):
        result = fin(k, end, linear_solver=solver)
        return jnp.concatenate([result(t), result.y[:, 9], result.yp[:1, 9]])

    def truth(k, end, t):
        return jnp.concatenate([exact(k, end, t), exact(k, end, 0.9), exact(k, end, 0.9)[1:]])

    actual, expected = (jax.jit(mode(f, (0, 1, 2)))(30.0, 2.0, 0.93) for f in (found, truth))
    assert_allclose(actual, expected, rtol=1e-7)


def test_a_jitted_batch_of_gradients_in_single_precision():
    rates = jnp.array([0.5, 3.0, 40.0])
    found = jax.jit(jax.vmap(jax.grad(lambda k: fin(k, 1.0).y[1, -1])))(rates)
    assert found.dtype == jnp.float32
    assert_allclose(found, 1 / np.tanh(rates) - rates / np.sinh(rates) ** 2, rtol=1e-5)


@pytest.mark.usefixtures("_x64")
def test_the_gradient_of_an_eigenvalue_by_a_value_that_is_closed_over():
    def eigenvalue(density):
        guess = np.array([np.sin(np.pi * NODES), np.cos(np.pi * NODES)])
        fun, bc = lambda t, y, p: [y[1], -p[0] * density * y[0]], lambda a, b, p: [a[0], b[0], a[1] - 1]
        return nx.shoot(fun, bc, NODES, guess, [9 / density]).p[0]

    assert_allclose(jax.value_and_grad(eigenvalue)(2.0), [np.pi**2 / 2, -(np.pi**2) / 4], rtol=1e-9)


@pytest.mark.usefixtures("_x64")
def test_a_derivative_with_a_layer_that_the_solution_lacks():
    slope = jax.grad(lambda end: fin(300.0, end)(0.99)[0])(0.0)
    assert_allclose(slope, np.exp(-3), rtol=1e-7)


@pytest.mark.usefixtures("_x64")
def test_a_batch_of_results_leaves_the_transformation_and_shows_a_failure():
    def bratu(load):
        fun, bc = lambda t, y, load: [y[1], -load * jnp.exp(y[0])], lambda a, b, _: [a[0], b[0]]
        return nx.shoot(fun, bc, NODES, ZEROS, args=(load,))

    results = jax.jit(jax.vmap(bratu))(jnp.array([1.0, 4.0]))
    assert (results.success.tolist(), repr(results)) == ([True, False], "<ShootingSolution: 1 of 2 converged>")
    assert_allclose(results.sol(0.5)[:, 0], [0.1405392144, np.nan], rtol=1e-9)
    assert np.isnan(jax.grad(lambda load: bratu(load).y[0, 5])(4.0))


@pytest.mark.usefixtures("_x64")
def test_a_jump_has_a_derivative_only_while_it_stays_in_place():
    def flux(conductivity, place):
        def fun(z, y):
            return [y[1] / jnp.where(z <= place, 1, conductivity), 0.0]

        return nx.shoot(fun, lambda a, b: [a[0], b[0] - 1], NODES, ZEROS).y[1, 0]

    assert_allclose(jax.jit(jax.grad(flux))(10.0, 0.103), 0.00897 / 0.1927**2, rtol=1e-7)
    with pytest.warns(nx.NewtonxWarning, match="a jump whose place depends"):
        assert np.isnan(jax.grad(flux, 1)(10.0, 0.103))


@pytest.mark.usefixtures("_x64")
def test_complex_states():
    def end(k):
        return nx.shoot(lambda t, y: 1j * k * y, lambda a, b: a - 1, NODES, np.ones((1, 11), complex)).y[0, -1].imag

    assert_allclose(jax.grad(end)(2.0), np.cos(2), rtol=1e-8)


def test_what_is_refused_says_what_to_write():
    with pytest.raises(nx.InputError, match="first derivatives only"):
        jax.hessian(lambda k: fin(k, 1.0).y[1, 0])(2.0)
    with pytest.raises(nx.InputError, match="leave out `integrator`"):
        jax.jit(lambda k: fin(k, 1.0, integrator="rk4").y)(2.0)
    with pytest.raises(nx.InputError, match="Put what varies in `args`"):
        jax.grad(lambda b: nx.shoot(lambda t, y: y, lambda a, b: a, [0, b], np.ones((1, 2))).y[0, 1])(2.0)
    with pytest.raises(nx.InputError, match="Make it with NumPy"):
        jax.jit(lambda k: fin(k, 1.0, mass=k * jnp.eye(2)).y)(2.0)


def test_nodes_and_a_guess_that_are_made_inside_jit():
    def growth(k, length):
        result = nx.shoot(lambda t, y: k * y, lambda a, b: a - 1, jnp.linspace(0, length, 9), jnp.ones((1, 9)))
        return result.y[0, -1] + result(0.1)[0]

    lengths = jnp.array([0.3, 2.0])
    found = jax.jit(jax.vmap(jax.grad(growth), (None, 0)))(1.0, lengths)
    assert_allclose(found, lengths * np.exp(lengths) + 0.1 * np.exp(0.1), rtol=1e-6)
