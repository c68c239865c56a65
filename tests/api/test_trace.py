"""A traced program has the F and the J of its function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.sparse.linalg import cg
from numpy.testing import assert_allclose

import newtonx as nx
from experiments import plain_functions
from newtonx.linear import CG
from problems import dynamical_system, implicit_function, rank_one
from tests.api.plain_pieces import PIECES, N, euler, second
from tests.tracing.sparsity.compositions import SHAPE, random_function


def check(function, x):
    program = nx.trace(function, np.zeros_like(x))
    with jax.enable_x64(True):
        jacobian, value = jax.jit(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True))(x)
    lin = program.linearize(x)
    assert_allclose(lin.residual, np.ravel(value), rtol=1e-11, atol=1e-12)
    assert_allclose(lin.jacobian(), np.reshape(jacobian, (-1, x.size)), rtol=1e-9, atol=1e-10)
    return program, lin


@pytest.mark.slow_except("many carries")
@pytest.mark.parametrize("name", PIECES)
def test_each_source_of_density_becomes_a_sparse_stage(name, rng):
    function, expected = PIECES[name]
    program, lin = check(function, rng.uniform(-1, 1, N))
    assert [stage.origin[0] for stage in program._stages] == expected
    assert lin.extended_jacobian.nnz < 11 * lin.extended_jacobian.shape[0]


@pytest.mark.slow_except("logsumexp")
@pytest.mark.parametrize("function", [jax.nn.softmax, lambda x: x * jax.nn.logsumexp(x)], ids=["softmax", "logsumexp"])
def test_reductions_of_jax_are_opened_although_they_may_have_a_custom_rule(function, rng):
    assert check(function, rng.normal(size=N))[1].extended_jacobian.nnz < 7 * N


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_pieces_in_combination(seed):
    rng = np.random.default_rng(seed)
    first, second, third = (PIECES[name][0] for name in rng.choice(list(PIECES), 3))
    check(lambda x: third(jnp.tanh(second(y := jnp.tanh(first(x))))) + y[::-1], rng.uniform(-1, 1, N))


@pytest.mark.slow_except("101")
@pytest.mark.parametrize("seed", range(100, 112))
def test_any_composition_cut_as_often_as_possible(seed, monkeypatch):
    for name, value in [
        ("cost.INNER_STAGE", 0),
        ("cost._LEAST_SHORTENING", 0),
        ("tracing.splitting.cuts._WIDE_ROW", 2),
        ("cost._UNKNOWN", 0),
    ]:
        monkeypatch.setattr(f"newtonx.{name}", value)
    check(random_function(seed), np.random.default_rng(seed).normal(size=SHAPE))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "size"), [(rank_one, 300), (dynamical_system, 50), (implicit_function, 100)])
def test_the_workloads_give_the_declared_step(model, size):
    declared, x0 = model.build(size)
    traced = nx.trace(getattr(plain_functions, model.__name__.split(".")[1])(size), x0)
    ours, theirs = traced.linearize(x0), declared.linearize(x0)
    assert_allclose(ours.newton_step().dx, theirs.newton_step().dx, rtol=1e-9)
    assert ours.extended_jacobian.nnz <= theirs.extended_jacobian.nnz


def test_the_summary_and_the_errors_give_source_lines():
    def f(x):
        total = jnp.log(x).sum()
        return x * total

    program, line = nx.trace(f, np.ones(50)), f.__code__.co_firstlineno + 1
    assert f"test_trace.py:{line}  total = jnp.log(x).sum()" in program.summary()
    with pytest.raises(nx.NonFiniteError, match=f"test_trace.py:{line}"):
        program.evaluate(-np.ones(50))


def test_several_inputs_even_with_the_name_of_a_stage():
    x0 = {"reduction1": np.ones(30), "s": 2.0}
    program = nx.trace(lambda x: [x["reduction1"] * x["reduction1"].sum() - 30 * x["s"], x["s"] - 4], x0)
    assert_allclose(nx.solve(program, x0).values["reduction2"], 60)


@pytest.mark.slow
def test_unrolled_steps_with_unlike_custom_derivatives_stay_apart(rng):
    def f(y):
        for slope in (1.0, 1.0, 1.0, 2.0, 3.0, 1.0, 1.0):
            with_slope = jax.custom_jvp(lambda y: y)
            with_slope.defjvp(lambda primals, tangents, slope=slope: (primals[0], slope * tangents[0]))
            y = euler(with_slope(y))
        return y

    check(f, rng.uniform(-1, 1, N))


def test_a_loop_that_fills_an_array_is_left_whole():
    program = nx.trace(lambda x: jax.lax.fori_loop(0, 100, lambda i, a: a.at[i].set(x[i] ** 2), x), np.ones(100))
    assert program.linearize(np.ones(100)).extended_jacobian.nnz == 100


@pytest.mark.slow
def test_solve_traces_by_itself_where_that_pays():
    n = 200_000  # the dense Jacobian would take 320 GB
    solution = nx.solve(lambda x: x**3 + x.mean() - 2, np.full(n, 2.0))
    assert_allclose(solution.x, 1)
    apart = nx.solve(lambda x: jax.lax.fori_loop(0, 9, lambda _, y: y + jnp.sin(y) / 9, x) - 1, np.ones(100))
    assert apart.values.keys() == {"x"}


def test_solve_leaves_a_function_whole_for_a_named_solver_or_a_masked_infinity():
    assert nx.solve(lambda x: 3 * x - second(x) + x.mean() - 1, np.ones(200), linear_solver=CG()).values.keys() == {"x"}
    solution = nx.solve(lambda x: x - jnp.tanh(jnp.sum(np.inf + x)) * jnp.ones(200), np.zeros(200))
    assert_allclose(solution.x, 1)


@pytest.mark.slow
def test_an_unrolled_loop_is_cut_although_only_some_steps_hold_a_reduction(rng):
    def f(y):
        for step in range(16):
            y = euler(y) + (y.mean() / 100 if step % 7 == 0 else 0)
        return y

    jacobian = check(f, rng.uniform(-1, 1, 100))[1].extended_jacobian
    assert jacobian.nnz < 11 * jacobian.shape[0]


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("is_carried", [False, True])
def test_a_loop_that_draws_random_numbers(is_carried, rng):
    def noisy(y, key):
        return euler(y) + y.mean() / 9 + y * jax.random.normal(key, y.shape) / 100

    def carrying(carry, _):
        key, own = jax.random.split(carry[1])
        return (noisy(carry[0], own), key), None

    def f(x):
        if is_carried:
            return jax.lax.scan(carrying, (x, jax.random.key(0)), length=9)[0][0]
        return jax.lax.scan(lambda y, key: (noisy(y, key), None), x, jax.random.split(jax.random.key(0), 9))[0]

    jacobian = check(f, rng.uniform(-1, 1, N))[1].extended_jacobian
    assert jacobian.nnz < 11 * jacobian.shape[0]


def periodic_poisson(x):
    """Singular but consistent, so `cg` gives the solution of least norm."""
    return x + cg(lambda v: 2 * v - jnp.roll(v, 1) - jnp.roll(v, -1), x - x.mean(), tol=1e-13)[0]


def one_triangle(x):
    return jax.scipy.linalg.solve(np.eye(len(x), k=1) + jnp.diag(x + 3), x, assume_a="pos")


@pytest.mark.slow_except("one_triangle")
@pytest.mark.parametrize("function", [periodic_poisson, one_triangle])
def test_a_solve_that_its_equations_do_not_describe_is_left_whole(function, rng):
    assert not check(function, rng.uniform(-1, 1, N))[0]._stages


@pytest.mark.slow_except("3000")
@pytest.mark.parametrize("n", [N, 3000])
def test_a_solver_that_stops_early_gives_a_warning(n):
    with pytest.warns(nx.NewtonxWarning, match="singular or unconverged"):
        nx.trace(lambda x: cg(lambda v: -second(v), x, maxiter=5)[0], np.ones(n))


def test_a_function_of_a_dict_may_return_one():
    solution = nx.solve(lambda x: {"a": x["a"] - x["b"], "b": x["b"] - 2}, {"a": np.ones(3), "b": 0})
    assert_allclose(solution.x["a"], 2)
    with pytest.raises(nx.InputError, match="must take one argument, a dict"):
        nx.solve(lambda a, b: [a, b], {"a": 1, "b": 1})


def test_what_is_no_function_is_refused():
    with pytest.raises(nx.InputError, match="trace needs a JAX function"):
        nx.trace(nx.Program(), [1.0])
    with pytest.raises(nx.TracingError, match=r"jnp\.sin for"):
        nx.trace(np.sin, [1.0])
