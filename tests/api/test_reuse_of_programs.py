"""Plain functions that differ only in their numbers share their compiled code, and never one another's results."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx import cost
from newtonx.api import model
from newtonx.api.model import model_of
from newtonx.api.trace import Stages
from newtonx.tracing import DetectionBudget, jaxprs
from tests.api.plain_pieces import WEIGHTS, euler

N = 100
GRID = np.linspace(0, 1, N)
BAND = np.eye(N, k=1) + np.eye(N, k=-1)


def looped(a):
    return lambda x: jax.lax.fori_loop(0, 20, lambda k, y: y + 0.01 * (a * jnp.roll(y, 1) - y**3), x) + x - a * GRID - 1


FAMILIES = {
    "literals": lambda a: lambda x: x**3 + 2.0 * x - a,
    "a band matrix": lambda a: lambda x: (a * BAND / 9) @ x + x**3 + x - np.sin(a + GRID),
    "a mask made of constants": lambda a: lambda x: ((1.0 - jnp.asarray(1 - BAND)) * a / 9) @ x + x - 1,
    "a scan": looped,
    "a mean": lambda a: lambda x: x**3 + x + a * x.mean() - jnp.linspace(0, a, N),
    "interpolation": lambda a: lambda x: x + 0.1 * a * jnp.interp(0.9 * GRID, GRID, x) - 1,
    "branches": lambda a: lambda x: jax.lax.cond(x[0] > -9, lambda: x * a, lambda: x - a) - 1,
    "a while loop": lambda a: (
        lambda x: jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * a), (0, x))[1] - 1
    ),
    "a jitted function": lambda a: jax.jit(lambda x: jnp.where(GRID < 0.5, a * x, x) - a - 1),
    "complex factors": lambda a: lambda x: (jnp.exp(1j * a * GRID / 9) * x).real - 1,
}


@pytest.mark.slow_except("branches", "a while loop")
@pytest.mark.parametrize("name", FAMILIES)
def test_other_numbers_compile_nothing_and_keep_the_pattern(name, compilations):
    family, x0 = FAMILIES[name], np.zeros(N)
    for _ in range(3):  # the checks of patterns, which are due at some steps only, have kernels too
        nx.solve(family(2.0), x0)
    compilations.clear()
    solutions = {a: nx.solve(family(a), x0) for a in (1.0, 3.5)}
    assert not compilations
    for a, solution in solutions.items():
        with jax.enable_x64(True):
            assert_allclose(family(a)(jnp.asarray(solution.x)), 0, atol=1e-9)
        assert not any("constants" in key for key in solution.values)
    if name != "a mean":
        (block,) = model.model_of(family(2.0), x0, (), None, Stages.NONE).system.layout.blocks
        assert 1 <= block.nnz / nx.sparsity(family(2.0), x0).nnz < 1.02


@pytest.mark.slow
def test_the_second_fit_and_minimisation_compile_nothing(compilations, rng):
    def both(y):
        fit = nx.least_squares(lambda x: x[0] + x[1] * GRID - y, [0, 0])
        assert_allclose(fit.x[::-1], np.polyfit(GRID, y, 1), atol=1e-8)
        assert_allclose(nx.minimize(lambda x, y: ((x - y) ** 2).sum(), 0.0, y).x, y.mean())

    both(1.0 * rng.poisson(1, N))
    compilations.clear()
    both(1.0 * rng.poisson(1, N))
    assert not compilations


def test_nothing_goes_stale():
    data, rule, order = np.array([1.0, 2.0]), [1.0], np.array([0, 1])

    @jax.custom_jvp
    def identity(x):
        return x

    identity.defjvp(lambda primals, tangents: (primals[0], rule[0] * tangents[0]))

    def f(x):
        return identity(x)[order] - data

    assert_allclose(nx.solve(f, [0, 0]).x, [1, 2])
    data[0] = 5
    assert_allclose(nx.solve(f, [0, 0]).x, [5, 2])
    order[:] = 1, 0
    assert_allclose(nx.solve(f, [0, 0]).x, [2, 5])
    for rule[0] in (1.0, 3.0):
        assert_allclose(nx.gradient(lambda x: f(x).sum(), [0, 0]), rule[0])


@pytest.mark.slow
def test_a_zero_that_becomes_a_number_changes_the_pattern():
    for corner in (0.0, 0.5):
        matrix = np.eye(N) + corner * np.eye(N, k=N - 1)
        x = nx.solve(lambda x, A: A @ x - 1, np.zeros(N), (matrix,), linear_solver=nx.linear.SparseLU())
        assert_allclose(x.x[0], 1 - corner)
        assert len(x.history) == 2


def test_an_unrolled_loop_is_still_rolled_up():
    def f(x):
        for k in range(30):
            x = x + 0.01 * (jnp.roll(x, 1) + jnp.roll(x, 17) - x**3 + np.sin(k + 1.0))
        return x.sum()

    assert len(model.model_of(f, np.zeros(N), (), None, Stages.ALL).system.stages) <= 3


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(model.CACHE, "capacity", 3)
    for n in range(1, 7):
        model.model_of(jnp.sin, np.zeros(n), (), None, Stages.NONE)
    assert len(model.CACHE) == 3


def test_large_programs_make_room_for_one_another(monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.1")
    for n in (40_000, 40_001):
        model.model_of(jnp.sin, np.zeros(n), (), None, Stages.NONE)
    assert len(model.CACHE) == 1


def test_a_solve_that_reads_one_triangle_is_checked_for_each_matrix(rng):
    def f(x, matrix):
        return jnp.sum(jax.scipy.linalg.solve(matrix + jnp.diag(x), jnp.ones(6), assume_a="pos") ** 2)

    x, general = np.ones(6), 6 * np.eye(6) + rng.uniform(-1, 1, (6, 6))
    for matrix in (general + general.T, general, general + general.T):
        with jax.enable_x64(True):
            expected = jax.grad(f)(x, matrix)
        assert_allclose(nx.gradient(f, x, args=(matrix,)), expected, rtol=1e-9)


def test_a_solver_that_converged_for_other_numbers_is_checked_again():
    def f(x, coupling):
        def product(v):
            return v + coupling * (2 * v - jnp.roll(v, 1) - jnp.roll(v, -1))

        return jnp.sum(jax.scipy.sparse.linalg.cg(product, x, tol=1e-12, maxiter=5)[0] ** 3)

    x = np.cos(np.arange(3000.0) ** 2)
    assert_allclose(nx.gradient(f, x, args=(1e-9,)), 3 * x**2, atol=1e-7)
    with pytest.warns(nx.NewtonxWarning, match="singular or unconverged"):
        nx.gradient(f, x, args=(100.0,))


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, lambda f: lambda x: jax.lax.map(f, x)])
def test_the_arrays_of_earlier_traces_are_freed(wrap):
    made = []

    @wrap
    def shifted(x):
        data = jnp.asarray(np.full(500_000, 1.0 + len(made)))
        made.append(weakref.ref(data))
        return x - data.mean()

    for _ in range(20):
        model.trace_plain(shifted, np.zeros(2), ())
    gc.collect()
    assert len(made) == 20
    assert sum(reference() is not None for reference in made) <= 4


def test_each_call_gives_its_warnings():
    for _ in range(2):
        with pytest.warns(nx.NewtonxWarning, match="index"):
            nx.solve(lambda x: x[np.array([0, 5])] + x - 1, np.zeros(2))


def test_captured_data_does_not_count_as_unknowns_in_the_budget_of_the_search_for_stages(monkeypatch):
    rng, spent = np.random.default_rng(0), []
    elements, weights = rng.integers(0, 3000, (100_000, 4)), rng.uniform(1, 2, (100_000, 4, 4))

    def f(x):
        local = jnp.einsum("eij,ej->ei", weights, x[elements])
        return x + jnp.zeros(3000).at[elements].add(jnp.sin(local))

    def work(declare):
        spent.clear()
        declare(f, np.ones(3000))
        return sum(spent)

    spend = DetectionBudget.spend
    monkeypatch.setattr(DetectionBudget, "spend", lambda self, work: (spend(self, work), spent.append(work)))
    assert work(lambda f, x0: model_of(f, x0, (), None, Stages.WORTHWHILE)) <= 5 * work(nx.trace)


def implicit_steps(x):
    def step(old, t):
        def newton(g, y):
            return jax.lax.while_loop(lambda y: jnp.abs(g(y)).max() > 1e-12, lambda y: y - solve(g, y), y)

        def solve(g, y):
            return krylov(jax.linearize(g, y)[1], g(y))

        return jax.lax.custom_root(lambda y: y - euler(y) + y - old + t * WEIGHTS[:, 0], old, newton, krylov), None

    def krylov(product, b):
        return jax.scipy.sparse.linalg.bicgstab(product, b, tol=1e-12)[0]

    return jax.lax.scan(step, x, np.linspace(0, 1, 5))[0]


def test_a_root_inside_a_loop_is_found_when_numbers_are_parameters(monkeypatch):
    monkeypatch.setattr(jaxprs, "_MAX_SEARCHED", 300)  # the search must not grow with the code around the root
    monkeypatch.setattr(cost, "may_hold_stages", lambda size: True)
    monkeypatch.setattr(cost, "INNER_STAGE", 0.0)
    system = model_of(implicit_steps, np.full(len(WEIGHTS), 0.5), (), None, Stages.ALL).system
    assert type(system.stages[-1]).__name__ == "SolvedRepeat"
