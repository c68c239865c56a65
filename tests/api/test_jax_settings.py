"""JAX's strict settings apply to the user's function, and our own code does not trip over them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx

STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_check_tracer_leaks": True,
}


@contextlib.contextmanager
def configured(settings):
    """Change settings globally, so that they reach the threads of callbacks too."""
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def by_stages(a):
    p = nx.Program()
    x = p.input("x", 6)
    p.output(jnp.subtract, p.implicit("y", lambda y, x: jnp.exp(y) - x, x, guess=np.zeros(6)), p.parameter("a", 1.0))
    return nx.solve(p, np.full(6, 30.0), parameters={"a": a}).x.mean()


def chain(u, a):
    return jnp.log(u) - jnp.diff(u, 2, prepend=u[0], append=u[-1]) - a


# From 30, a full Newton step leaves the domain of the logarithm. `a` is float32 wherever it is traced.
EXPONENTIALS = {
    "solve": lambda a: nx.solve(lambda x: jnp.log(x) - a, np.full(6, 30.0)).x.mean(),
    "sparse": lambda a: nx.solve(chain, np.full(300, 30.0), (a,)).x.mean(),
    "stages": by_stages,
    "implicit_function": lambda a: nx.implicit_function(lambda x, a: jnp.log(x) - a, 30.0)(a),
    "least_squares": lambda a: nx.least_squares(lambda x: [jnp.log(x) - a] * 2, 30.0, loss="huber").x,
    "minimize": lambda a: nx.minimize(lambda x: x * (jnp.log(x) - 1 - a), 30.0, bounds=(None, 40.0)).x,
}


@pytest.mark.slow_except("solve")
@pytest.mark.parametrize("case", EXPONENTIALS)
def test_solves_and_their_gradients(case):
    exponential, a = EXPONENTIALS[case], np.float32([0.5, 1.0])
    with configured(STRICT):
        assert_allclose(exponential(1.0), np.e, 1e-6)
        assert_allclose(jax.grad(exponential)(1.0), np.e, 1e-6)
        assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(exponential)))(a), [np.exp(a)] * 2, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [STRICT, {"jax_disable_jit": True}, {"jax_enable_checks": True}])
def test_the_other_entry_points(settings):
    x, v = np.arange(1.0, 5), np.ones(4)

    def quartic(x):
        return (x**4).sum() + x.sum() ** 2

    hessian = np.diag(12 * x**2) + 2
    with configured(settings):
        assert_allclose(nx.gradient(quartic, x), 4 * x**3 + 20)
        assert_allclose(nx.hessian(quartic, x) @ v, hessian @ v)
        assert_allclose(nx.hessian_operator(quartic, x) @ v, hessian @ v)
        assert nx.sparsity(jnp.diff, x).nnz == 6
        assert_allclose(nx.sparse_jacobian(jnp.square, x)(x).toarray(), np.diag(2 * x))
        assert_allclose(nx.trace(lambda x: jnp.cumsum(x**2), x).linearize(x).newton_step().dx, -x / 2)
        assert_allclose(nx.solve(lambda x: x**2 - 4, 1.0, derivative="central").x, 2)
        assert_allclose(jax.grad(EXPONENTIALS["solve"])(1.0), np.e, 1e-6)


def test_the_users_function_stays_strict():
    with jax.numpy_rank_promotion("raise"), pytest.raises(nx.TracingError, match="rank_promotion"):
        nx.solve(lambda x: x - jnp.ones(2), np.zeros((2, 2)))
    with jax.numpy_rank_promotion("raise"), pytest.raises(nx.TracingError, match="rank_promotion"):
        nx.sparsity(lambda x: x - jnp.ones(2), np.zeros((2, 2)))
    with jax.numpy_dtype_promotion("strict"), pytest.raises(nx.TracingError, match="dtype_promotion"):
        jax.grad(lambda a: nx.minimize(lambda x: ((x - a * jnp.arange(2)) ** 2).sum(), np.zeros(2)).value)(1.0)
