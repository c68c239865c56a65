"""What `shoot` returns is checked, and no error but its own leaves it."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx
from newtonx.ode.multiple_shooting import solver
from newtonx.ode.multiple_shooting.solver import solve

NODES = np.linspace(0, 1, 11)
shoot = functools.partial(nx.shoot, integrator=nx.DormandPrince)


def oscillator(t, y, k):
    return [y[1], -(k**2) * y[0]]


def ends(first, last, k):
    return [first[0], last[0] - 1]


def raising_if(is_bad, value):
    """Return `value`, but raise from inside the compiled code where `is_bad`."""

    def check(flags):
        if np.any(flags):
            raise ArithmeticError("out of the table's range")
        return np.zeros(np.shape(flags), np.int32)

    return value + jax.pure_callback(check, jax.ShapeDtypeStruct((), np.int32), is_bad, vmap_method="expand_dims")


@pytest.mark.slow
def test_classical_shooting_through_huge_growth_is_right_or_fails():
    arguments = (lambda t, y: [y[1], 1600 * y[0]], lambda a, b: [a[0] - 1, b[0]], [0, 1], np.zeros((2, 2)))
    result, t = nx.shoot(*arguments, lifted=False, throw=False, max_steps=512), np.linspace(0, 1, 50)
    assert not result.success or np.abs(result(t)[0] - np.sinh(40 * (1 - t)) / np.sinh(40)).max() <= 1e-8


def claim_without_solving(monkeypatch, status):
    def idle(*arguments, **options):
        outcome = solve(*arguments, **options | {"max_steps": 0})
        return dataclasses.replace(outcome, status=status, success=status is nx.Status.CONVERGED)

    monkeypatch.setattr(solver, "solve", idle)


@pytest.mark.slow_except("True-False-rounding floor", "True-True-converged", "False-False-rounding floor")
@pytest.mark.parametrize("status", [nx.Status.CONVERGED, nx.Status.ROUNDING_FLOOR])
@pytest.mark.parametrize(("lifted", "is_restart"), [(True, False), (True, True), (False, False)])
def test_newtons_verdict_is_not_taken_on_trust(monkeypatch, status, lifted, is_restart):
    guess = np.zeros((2, 11))
    guess = shoot(oscillator, ends, NODES, guess, args=(2.0,)) if is_restart else guess
    claim_without_solving(monkeypatch, status)
    assert not shoot(oscillator, ends, NODES, guess, args=(1.0,), lifted=lifted, max_steps=16, throw=False).success


@pytest.mark.slow
def test_a_condition_is_judged_by_its_own_terms_where_the_states_are_below_tol(monkeypatch):
    claim_without_solving(monkeypatch, nx.Status.CONVERGED)
    with pytest.raises(nx.ConvergenceError, match=r"does not meet the condition .*bc"):
        shoot(lambda t, y: -y, lambda a, b: 1e-30 * ((1e12 * a) ** 2 + 1), [0, 1], [[3e-12, 1e-12]], max_steps=128)


@pytest.mark.slow
def test_the_solution_is_continuous_and_takes_the_values_at_the_nodes():
    result = nx.shoot(oscillator, ends, NODES, np.zeros((2, 11)), tol=0.1, args=(1.0,), integrator="euler")
    assert_array_equal(result(NODES), result.y)
    assert_allclose(result(NODES[1:] - 1e-13), result.y[:, 1:], atol=1e-12, rtol=0)
    assert_allclose(result.y[0, [0, -1]], [0, 1], atol=1e-14, rtol=0)


def test_an_exact_guess_is_a_solution_though_it_is_not_isolated():
    result = nx.shoot(
        lambda t, y, p: [y[1], -p[0] * y[0]], lambda a, b, p: [a[0], b[0], a[1]], NODES, np.zeros((2, 11)), 1
    )
    assert not result.y.any()


@pytest.mark.slow_except("bc-None")
@pytest.mark.parametrize("integrator", [None, nx.DormandPrince])
@pytest.mark.parametrize("where", ["fun", "bc"])
def test_an_error_at_a_trial_point_shortens_the_step(where, integrator):
    def rate(t, y):
        return raising_if(y[0] <= 0, 0 * y) if where == "fun" else 0 * y

    def condition(first, last):
        return jnp.log(raising_if(last[0] <= 0, last) if where == "bc" else abs(last))

    assert_allclose(nx.shoot(rate, condition, [0, 1], np.full((1, 2), 3.0), integrator=integrator).y, 1, atol=1e-8)


@pytest.mark.slow
def test_a_family_of_solutions_is_a_failure_without_the_warning_of_solve():
    guess = [1 + NODES, np.full(11, 2)]
    result = shoot(lambda t, y: [y[1], 0], lambda a, b: [a[1], b[1]], NODES, guess, max_steps=4, throw=False)
    assert not result.success
    assert "singular" in result.message


def test_an_error_at_the_guess_is_a_failure_that_quotes_it():
    with pytest.raises(nx.ConvergenceError, match="out of the table's range") as caught:
        shoot(lambda t, y: raising_if(t > 0.5, y), lambda a, b: a - 1, [0, 1], np.ones((1, 2)), max_steps=128)
    assert_array_equal(caught.value.solution.y, 1)
    with pytest.raises(nx.NewtonxError, match="out of the table's range"):
        caught.value.solution(0.9)


def test_the_best_result_survives_a_failure_on_a_finer_mesh(monkeypatch):
    def failing(program, *arguments, parameters, **options):
        if len(parameters["t"]) > 16:
            raise MemoryError("no room")
        return solve(program, *arguments, parameters=parameters, **options)

    monkeypatch.setattr(solver, "solve", failing)
    result = shoot(oscillator, ends, NODES, np.zeros((2, 11)), args=(20.0,), throw=False)
    assert (result.success, "no room" in result.message) == (False, True)
    assert_allclose(result.y[0], np.sin(20 * NODES) / np.sin(20), atol=1e-5)


@pytest.mark.slow
def test_several_threads_at_once():
    def run(k):
        return nx.shoot(lambda t, y, k: [y[1], -k * k * y[0]], ends, NODES, np.zeros((2, 11)), args=(k,))(NODES / 3)[0]

    numbers = np.linspace(0.5, 8, 24)
    with ThreadPoolExecutor(4) as pool:
        for k, y in zip(numbers, pool.map(run, numbers), strict=True):
            assert_allclose(y, np.sin(k * NODES / 3) / np.sin(k), atol=1e-8, rtol=1e-8)


@pytest.mark.slow
def test_an_explicit_integrator_names_the_end_at_which_the_rates_are_not_finite():
    with pytest.raises(nx.ConvergenceError, match="fun is not finite at t = 0"):
        shoot(lambda t, y: y / t, lambda a, b: b - 1, NODES, np.ones((1, 11)), max_steps=16)
