"""`solve`, `least_squares` and `minimize` under `jit`, `vmap` and `grad`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from problems import small_problems


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def assert_derivatives(f, a, expected, rtol=1e-8):
    """Check the value, and the first two derivatives in both modes."""
    first, second = (jax.grad(f), jax.jacfwd(f)), (jax.jacfwd(jax.grad(f)), jax.grad(jax.grad(f)))
    got = jax.jit(lambda a: [g(a) for g in (f, *first, *second)])(a)
    assert_allclose(got, np.array(expected)[[0, 1, 1, 2, 2]], rtol)


def test_the_usual_call_in_single_precision():
    def total(a):
        return nx.solve(lambda x, a: x**2 - a * np.array([1, 4]), [1, 1], args=(a,)).x.sum()

    assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(jnp.array([1.0, 4.0])), [1.5, 0.75], rtol=1e-6)


def test_a_minimum_in_single_precision_gives_no_warning():
    assert_allclose(jax.jacfwd(lambda a: nx.minimize(lambda x: (x - 2 * a) ** 2, 0.0).x)(1.0), 2)


@pytest.mark.slow
def test_a_value_that_is_closed_over_and_a_pytree(x64):
    def root(a):
        x = nx.solve(lambda x: {"one": x["u"] ** 2 - a, "two": x["z"] - 1j * a * x["u"]}, {"u": 1.0, "z": 0j}).x
        return x["z"].imag

    assert_derivatives(root, 4.0, [8, 3, 3 / 8])


@pytest.mark.slow
@pytest.mark.parametrize("is_fit", [True, False])
def test_a_fit_has_the_derivatives_of_its_minimum_and_not_those_of_gauss_newton(x64, is_fit):
    # The minimum of (x^2 - a)^2 + x^2 is at x^2 = a - 1/2, where the residual is not zero.
    def fit(a):
        if is_fit:
            return nx.least_squares(lambda x: [x**2 - a, x], 1.0, gtol=1e-12).x
        return nx.minimize(lambda x: (x**2 - a) ** 2 + x**2, 1.0).x

    assert_derivatives(fit, 4.5, [2, 1 / 4, -1 / 32])


def test_the_value_of_a_minimum_and_the_residual_of_a_fit_have_derivatives(x64):
    value = jax.value_and_grad(lambda a: nx.minimize(lambda x: (x**2 - a) ** 2 + x**2, 1.0).value)(4.5)
    assert_allclose(value, [4.25, 1])
    assert_allclose(jax.jacfwd(lambda a: nx.least_squares(lambda x: [x - a, x], 0.0).residual)(1.0), [-0.5, 0.5])


@pytest.mark.slow
def test_an_unknown_on_its_bound_stays_there(x64):
    def fit(a):
        return nx.least_squares(lambda x: [x[0] - a, x[1] - x[0] - 2 * a], [0, 0], bounds=(None, [1, np.inf])).x

    assert_allclose(jax.vmap(jax.jacrev(fit))(np.array([0.5, 3.0])), [[1, 3], [0, 2]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["solve", "minimize", "least_squares"])
def test_a_sparse_problem_against_differences(x64, goal):
    n, load = 400, np.sin(np.linspace(0, 3, 400))

    def f(u, a):
        return -(n**2) * jnp.diff(jnp.pad(u, 1), 2) + a * u**3 - 20 * load

    functions = {
        "solve": f,
        "minimize": lambda u, a: (n**2 * jnp.diff(jnp.pad(u, 1)) ** 2).sum() / 2 + (a * u**4 / 4 - 20 * load * u).sum(),
        "least_squares": lambda u, a: [n * jnp.diff(u) / 30, u + a * u**3 - load],
    }
    options = {"gtol": 1e-13} if goal == "least_squares" else {}

    def mean(a):
        return getattr(nx, goal)(functions[goal], np.zeros(n), (a,), **options).x.mean()

    low, middle, high = map(mean, (1.998, 2.0, 2.002))
    assert_derivatives(mean, 2.0, [middle, (high - low) / 4e-3, (high - 2 * middle + low) / 4e-6], rtol=1e-3)


def test_a_failure_is_visible_and_never_a_number(x64):
    def solve(a):
        return nx.solve(lambda x: x**2 - a, 1.0, max_steps=30)

    batch = jax.jit(jax.vmap(solve))(np.array([4, -1, np.nan]))
    assert batch.success.tolist() == [True, False, False]
    assert (batch.status[0], batch.status[2]) == (nx.Status.CONVERGED, nx.Status.NON_FINITE_START)
    assert "Converged: 1" in repr(batch)
    assert_allclose(batch.x, [2, np.nan, np.nan])
    assert batch.error[0] < 1e-12 < 1 < batch.error[1]
    assert np.isnan([batch.residual[1, 0], batch.values["x"][1]]).all()
    assert np.isnan(jax.grad(lambda a: nx.minimize(lambda x: a * x, 0.0).x)(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("number", [21, 22, 1, 7])
def test_hard_starts_are_solved_as_outside(x64, number):
    program, x0 = small_problems.build(number)
    starts = np.array([factor * x0 for factor in (1, 10, 100)])
    inside = jax.jit(jax.vmap(lambda x0: nx.solve(program, x0, throw=False)))(starts)
    for start, x, success in zip(starts, inside.x, inside.success, strict=True):
        assert success >= nx.solve(program, start, throw=False).success
        assert not success or np.abs(program.evaluate(x)).max() < 1e-8


def test_a_program_with_traced_parameters_and_a_loop_of_solves(x64):
    p = nx.Program()
    x, a = p.input("x"), p.parameter("a", 1.0)
    p.output(jnp.subtract, p.implicit("y", lambda y, x: y**3 - x, x, guess=1.0), a)

    def step(x, a):
        solution = nx.solve(p, x, parameters={"a": a})
        return solution.x, solution.x + solution.values["y"]

    slopes = jax.grad(lambda a: jax.lax.scan(step, 1.0, a)[1].sum())(np.array([1.5, 2.0]))
    assert_allclose(slopes, [3 * 1.5**2 + 1, 13])


@pytest.mark.slow
def test_integers_stay_integers_and_calls_outside_jit_compile_once(compilations):
    table = np.array([1.0, 8.0, 27.0])

    def root(a, k):
        return nx.solve(lambda x, k: x**3 - a * jnp.asarray(table)[k], 1.0, (k,)).x

    batch = jax.vmap(jax.grad(root), (None, 0))
    assert_allclose(batch(1.0, jnp.arange(3)), [1 / 3, 2 / 3, 1], rtol=1e-6)
    compilations.clear()
    assert_allclose(batch(8.0, jnp.arange(3)), [1 / 12, 1 / 6, 1 / 4], rtol=1e-6)
    assert not compilations


def test_what_is_refused_says_what_to_write():
    def solve(a, **options):
        return nx.solve(lambda x: x - a, 0.0, **options)

    for call, message in [
        (lambda a: solve(a, x_scale=a), "must be known"),
        (lambda a: solve(a, max_steps=-1), "max_steps"),
        (lambda a: solve(a).history, "Solve outside them"),
        (lambda a: solve(a).status, "Use `success`"),
        (lambda a: nx.gradient(lambda x: a * x, 1.0), "jax.grad"),
    ]:
        with pytest.raises(nx.InputError, match=message):
            jax.jit(call)(1.0)


@pytest.mark.slow
def test_a_first_use_inside_a_jit_is_traced_once():
    code = """if True:
        import jax, newtonx as nx
        traces = []
        root = jax.jit(lambda a: traces.append(1) or nx.solve(lambda x: x - a, 0.0).x)
        assert (root(1.0), root(2.0), len(traces)) == (1, 2, 1)
    """
    assert subprocess.run([sys.executable, "-c", code], check=False, timeout=300).returncode == 0


@pytest.mark.slow
def test_many_large_solves_in_one_computation_do_not_deadlock():
    def total(a):
        return sum(
            nx.solve(lambda x, b: x**3 + x - b, np.zeros(100_000), (k * jnp.full(100_000, a),)).x[0] for k in (1, 5, 15)
        )

    jitted = jax.jit(total)
    assert_allclose([jitted(2.0) for _ in range(40)], 6, rtol=1e-6)
