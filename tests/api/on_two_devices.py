"""Solves inside `shard_map`. `test_shard_map.py` runs these in a process whose JAX has two CPU devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import newtonx as nx

A = np.array([1.0, 4.0, 9.0, 16.0], np.float32)


def sharded(f, in_specs=P("i"), **options):  # noqa: B008
    mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))
    return jax.shard_map(f, mesh=mesh, in_specs=in_specs, out_specs=P("i"), **options)


def by_program(a):
    p = nx.Program()
    p.output(jnp.subtract, p.explicit("y", jnp.square, p.input("x", 2)), p.parameter("a", np.ones(2)))
    return nx.implicit_function(p, np.ones(2))({"a": a})


def by_loop(a):
    """Use a loop whose carry starts from the data, and a function with a custom rule."""

    def f(x):
        return jax.lax.scan(lambda y, _: (y - jax.nn.relu(x) ** 2 / 2, None), 1.0 * a + 0 * x, length=2)[0]

    return nx.solve(f, np.ones(2)).x


def by_shooting(a):
    def end(a):  # y' = 1 / (2 y) gives y^2 = y(0)^2 + t
        rate, start = lambda t, y: (a - 0.25) / (2 * y), lambda first, _: first - 0.5
        return nx.shoot(rate, start, [0, 1], np.ones((1, 2))).y[0, -1]

    return jax.vmap(end)(a)


SQUARE_ROOTS = {
    "solve": lambda a: nx.solve(lambda x: x**2 - a, np.ones(2)).x,
    "start": lambda a: nx.solve(lambda x, a: x**2 - a, a, (a,), method="LineSearch").values["x"],
    "batch": jax.vmap(lambda a: nx.solve(lambda x: x**2 - a, 1.0).x),
    "fit": lambda a: nx.least_squares(lambda x: [x**2 - a, x**4 - a**2], np.ones(2)).x,
    "minimize": lambda a: nx.minimize(lambda x: (x**3 / 3 - a * x).sum(), np.ones(2), bounds=(0, None)).x,
    "bounds": lambda a: nx.minimize(lambda x: ((x - 9) ** 2).sum(), np.zeros(2), bounds=(None, jnp.sqrt(a))).x,
    "implicit_function": by_program,
    "loop": by_loop,
    "shoot": by_shooting,
}


@pytest.mark.slow_except("solve", "minimize", "loop")
@pytest.mark.parametrize("case", SQUARE_ROOTS)
def test_roots_and_their_gradients(case):
    roots, pull_back = jax.vjp(jax.jit(sharded(SQUARE_ROOTS[case])), A)
    assert_allclose(roots, np.sqrt(A), 1e-6)
    assert_allclose(pull_back(jnp.ones(4))[0], 0.5 / np.sqrt(A), 1e-5)


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("check_vma", [True, False])
def test_the_gradient_by_a_shared_value_sums_over_the_devices(check_vma):
    roots = sharded(lambda a, b: nx.solve(lambda x: b * x - a, np.ones(2)).x, (P("i"), P()), check_vma=check_vma)
    assert_allclose(jax.jit(jax.grad(lambda b: roots(A, b).sum()))(2.0), -A.sum() / 4, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["solve", "shoot"])
def test_without_jit_and_with_second_derivatives(case):
    roots = sharded(SQUARE_ROOTS[case])
    assert_allclose(roots(A), np.sqrt(A), 1e-6)
    assert_allclose(jax.jit(sharded(jax.grad(lambda a: SQUARE_ROOTS[case](a).sum())))(A), 0.5 / np.sqrt(A), 1e-5)
    if case == "solve":
        assert_allclose(jax.jit(jax.hessian(lambda a: roots(a).sum()))(A), np.diag(-0.25 * A**-1.5), 1e-5)


def test_a_solve_that_reads_nothing_traced():
    assert_allclose(jax.jit(sharded(lambda a: a * nx.solve(lambda x: x**3 - 8, 1.0).x))(A), 2 * A)


@pytest.mark.slow
def test_a_sparse_problem_in_a_loop_under_a_global_mesh():
    def mean(a):
        return nx.solve(lambda u: 2 * u + u**3 - jnp.diff(u, 2, prepend=u[0], append=u[-1]) - a, np.zeros(300)).x.mean()

    with jax.set_mesh(jax.make_mesh((2,), ("i",))):
        means = jax.shard_map(lambda a: jax.lax.map(jax.value_and_grad(mean), a), out_specs=P("i"))
        values, slopes = jax.jit(means)(jax.device_put(np.float32([3, 12]), P("i")))
    assert_allclose([values, slopes], [[1, 2], [1 / 5, 1 / 14]], 1e-6)


def test_a_function_cannot_couple_the_devices():
    with pytest.raises(nx.TracingError, match="own problem"):
        jax.jit(sharded(lambda a: nx.solve(lambda x: jax.lax.psum(x, "i") - a, np.ones(2)).x))(A)
