"""Derivatives are those of the function as it was declared, and caches tell apart whatever a fresh trace does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_derivatives import SymbolicZero, linear_call
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.tracing import fingerprint
from tests.tracing.sparsity.dense_ad import trace

X = np.array([0.5, 1.0, 1.5])


# Each of these makes k x^3 / 3, and reads k() again whenever a rule is traced.
def by_jvp(k):
    f = jax.custom_jvp(lambda x: k() * x**3 / 3)
    f.defjvp(lambda primals, tangents: (f(*primals), k() * primals[0] ** 2 * tangents[0]))
    return f


def by_nested_jvps(k):
    slope, f = jax.custom_jvp(lambda x: k() * x**2), jax.custom_jvp(lambda x: k() * x**3 / 3)
    slope.defjvps(lambda tangent, _, x: 2 * k() * x * tangent)
    f.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return f


def by_symbolic_jvps(k):
    def times_power(n):
        def rule(primals, tangents):
            (a, x), (da, dx) = primals, tangents
            slope = n * times_power(n - 1)(a, x) * dx
            return f(a, x), slope if isinstance(da, SymbolicZero) else slope + f(da, x)

        f = jax.custom_jvp(lambda a, x: k() * a * x**n)
        f.defjvp(rule, symbolic_zeros=True)
        return f

    return lambda x: times_power(3)(1 / 3, x)


def by_vjp(k):
    f = jax.custom_vjp(lambda x: k() * x**3 / 3)
    f.defvjp(lambda x: (f(x), x), lambda x, w: (k() * x**2 * w,))
    return f


def by_symbolic_vjp(k):
    f = jax.custom_vjp(lambda x: (k() * x**3 / 3, x))
    f.defvjp(lambda x: (f(x.value), k() * x.value**2), lambda slope, w: (slope * w[0],), symbolic_zeros=True)
    return lambda x: f(x)[0]


def by_gradient(k):
    return jax.custom_gradient(lambda x: (k() * x**3 / 3, lambda w: k() * x**2 * w))


def by_linear_call(k):
    return lambda x: linear_call(lambda _, v: k() * v, lambda _, w: k() * w, (), x**3 / 3)


def by_root(k):
    return lambda x: lax.custom_root(lambda y: y - by_jvp(k)(x), x, lambda g, y: y - g(y), lambda _, b: b)


RULES = [by_jvp, by_nested_jvps, by_symbolic_jvps, by_vjp, by_symbolic_vjp, by_gradient, by_root]
CALLERS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(f)(x[None])[0],
    "scan": lambda f: lambda x: lax.scan(lambda y, _: (f(y), None), x, length=1)[0],
    "cond": lambda f: lambda x: lax.cond(x[0] > 0, f, jnp.sin, x),
    "checkpoint": jax.checkpoint,
}


def declared_and_then_changed(rule, caller=lambda f: f):
    k, p = np.array([2.0, 3.0, 5.0]), nx.Program()
    p.output(jnp.sum, p.explicit("y", caller(rule(lambda: k)), p.input("x", 3)))
    declared = k.copy()
    k *= 10
    return p, declared


@pytest.mark.slow_except("by_gradient")
@pytest.mark.parametrize("rule", RULES)
def test_first_and_second_derivatives_use_the_declared_data(rule):
    p, k = declared_and_then_changed(rule)
    assert_allclose(p.evaluate(X), k @ X**3 / 3)
    assert_allclose(p.linearize(X).jacobian()[0], k * X**2)
    assert_allclose(nx.gradient(p, X), k * X**2)
    assert_allclose(nx.hessian(p, X), np.diag(2 * k * X))


@pytest.mark.slow_except("jit-by_nested_jvps")
@pytest.mark.parametrize("rule", [by_nested_jvps, by_vjp])
@pytest.mark.parametrize("caller", CALLERS)
def test_a_rule_inside_a_call(rule, caller):
    p, k = declared_and_then_changed(rule, CALLERS[caller])
    assert_allclose(nx.hessian(p, X), np.diag(2 * k * X))


def test_the_transpose_of_a_linear_call():
    k = np.array([2.0, 3.0, 5.0])
    jacobian = nx.sparse_jacobian(by_linear_call(lambda: k), X, method="rows")
    k *= 10
    assert_allclose(jacobian(X).diagonal(), k / 10 * X**2)


def test_a_backward_rule_may_branch_on_a_residual_that_is_known():
    f = jax.custom_vjp(jnp.sin)
    f.defvjp(lambda x: (f(x), (x, True)), lambda kept, w: (jnp.cos(kept[0]) * w if kept[1] else w,))
    assert_allclose(nx.sparse_jacobian(f, X)(X).diagonal(), np.cos(X))


def test_a_rule_inside_a_while_loop():
    def once(f):
        return lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, f(c[1])), (0, x))[1]

    p, k = declared_and_then_changed(by_symbolic_jvps, once)
    assert_allclose(p.linearize(X).jacobian()[0], k * X**2)


def test_stages_declared_in_a_loop_keep_their_own_rules():
    p = nx.Program()
    y = p.input("x")
    for k in (2, 3, 5):
        times = jax.custom_jvp(lambda x: k * x)  # noqa: B023
        times.defjvp(lambda primals, tangents: (k * primals[0], k * tangents[0]))  # noqa: B023
        y = p.explicit(f"y{k}", times, y)
    p.output(lambda y: y, y)
    lin = p.linearize(1)
    assert (lin.residual, lin.jacobian()) == (30, 30)


def test_the_derivative_of_a_root_uses_the_declared_data():
    k, p = np.array([2.0, 3.0, 5.0]), nx.Program()
    p.output(lambda x, b: by_jvp(lambda: k)(x) - b, p.input("x", 3), p.parameter("b", 1.0))
    root = (3 / k) ** (1 / 3)
    k *= 10
    solve = nx.implicit_function(p, np.ones(3))
    with jax.enable_x64(True):
        assert_allclose(jax.jacfwd(lambda b: solve({"b": b}))(1.0), root / 3)


def test_a_rule_with_symbolic_zeros_serves_each_argument_alone():
    k = np.array([2.0, 3.0, 5.0])

    def rule(primals, tangents):
        (a, x), (da, dx) = primals, tangents
        terms = [(da, k * x / (2 * jnp.sqrt(a))), (dx, k * jnp.sqrt(a) + k)]
        return f(a, x), sum(factor * t for t, factor in terms if not isinstance(t, SymbolicZero))

    f, p = jax.custom_jvp(lambda a, x: k * (jnp.sqrt(a) + 1) * x), nx.Program()
    f.defjvp(rule, symbolic_zeros=True)
    p.output(f, p.parameter("a", 0.0), p.input("x", 3))
    k *= 10
    assert_allclose(p.linearize(X).jacobian(), np.diag([2, 3, 5]))


def test_a_rule_that_is_never_needed_may_fail():
    broken = jax.custom_jvp(jnp.exp)
    broken.defjvp(lambda *_: 1 / 0)
    assert nx.sparse_jacobian(lambda x: broken(0.0) * x, [1])([1]).toarray() == 1
    with pytest.raises(nx.TracingError, match="ZeroDivisionError"):
        nx.sparse_jacobian(broken, [1])


@pytest.mark.parametrize("rule", [*RULES, by_linear_call])
def test_equal_functions_have_equal_fingerprints(rule):
    first, second, other = (fingerprint(trace(rule(lambda k=k: k * X), 3)) for k in (2.0, 2.0, 3.0))
    assert first == second != other


def test_fingerprints_tell_apart_a_rule_that_only_second_derivatives_reach():
    def with_curvature(k):
        slope, f = jax.custom_jvp(jnp.cos), jax.custom_jvp(jnp.sin)
        slope.defjvps(lambda tangent, _, x: k * tangent)
        f.defjvps(lambda tangent, _, x: slope(x) * tangent)
        return fingerprint(trace(f, 3))

    assert with_curvature(1.0) == with_curvature(1.0) != with_curvature(2.0)


def test_fingerprints_follow_hidden_state():
    table = np.zeros(3)
    for function in (lambda y: y * table, jax.jit(lambda y: y * table)):
        before = fingerprint(trace(function, 3))
        assert before == fingerprint(trace(function, 3))
        table[1] = -table[1]
        assert before != fingerprint(trace(function, 3))


@pytest.mark.slow_except("0.0")
@pytest.mark.parametrize("growth", [0.0, 0.1])
def test_unrolled_steps_are_rolled_only_if_their_rules_agree(growth, rng):
    def f(y):
        for i in range(12):
            y = jax.custom_gradient(lambda y, i=i: (y, lambda w: (1 + growth * i) * w))(y)
            y = y + 0.01 * (jnp.roll(y, 1) + jnp.roll(y, -1) - y**3)
        return y

    x = rng.uniform(-1, 1, 100)
    with jax.enable_x64(True):
        expected = jax.jit(jax.jacrev(f))(x)
    program = nx.trace(f, x)
    assert_allclose(program.linearize(x).jacobian(), expected, rtol=1e-9)
    assert ("unrolled" in program.summary()) == (growth == 0)


RATE = 1.0


@jax.jit
def jitted_rate(t, y):
    return RATE * y


def final_value(rate):
    return nx.shoot(rate, lambda a, b: a - 1, [0, 1], np.ones((1, 2))).y[0, -1]


def test_shoot_follows_a_global_that_a_jitted_rate_reads(monkeypatch):
    assert_allclose(final_value(jitted_rate), np.e)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert_allclose(final_value(jitted_rate), np.e**2)


def test_shoot_follows_a_file_and_compiles_nothing_while_it_is_unchanged(tmp_path, caplog):
    path = str(tmp_path / "k.txt")

    def rate(t, y):
        return np.loadtxt(path) * jax.nn.relu(y)

    for k in (1.0, 2.0):
        np.savetxt(path, [k])
        assert_allclose(final_value(rate), np.exp(k))
    with jax.log_compiles():
        assert_allclose(final_value(rate), np.e**2)
    assert not any("Finished XLA compilation" in message for message in caplog.messages)
