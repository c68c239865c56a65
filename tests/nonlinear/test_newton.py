import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import DenseLU


@pytest.mark.slow_except("<lambda>-start3-root3")
@pytest.mark.parametrize(
    ("f", "start", "root"),
    [(jnp.log, 3, 1), (jnp.arctan, 2, 0), (lambda x: x**3 - 8, 1e6, 2), (lambda x: x**2 - 4, [[1, -1]], [[2, -2]])],
)
def test_roots_of_plain_functions(f, start, root):
    solution = nx.solve(f, start)
    assert solution.success
    assert solution.status == "converged"
    assert solution.x.shape == np.shape(root)
    assert_allclose(solution.x, root, atol=1e-10)
    assert np.abs(solution.residual).max() == solution.history[-1].max_residual <= 1e-10


def test_a_function_of_a_dict():
    solution = nx.solve(lambda v: [v["a"] - v["b"].sum(), v["b"] - 2], {"a": 0, "b": [0, 0]}, linear_solver=DenseLU())
    assert_allclose(solution.x["a"], 4)


def test_a_start_at_a_singular_root_takes_no_step():
    assert len(nx.solve(lambda x: jnp.array([x[0] ** 2, x[1]]), [0, 0]).history) == 1


def test_the_callback_sees_the_history():
    seen = []
    assert nx.solve(jnp.arctan, 2, callback=seen.append).history == seen
    assert [row.step for row in seen] == list(range(len(seen)))
    assert seen[1].step_length == 0.5


@pytest.mark.slow_except(
    "<lambda>--1-options2-non-finite start-NonFiniteError", "<lambda>-0-options3-non-finite derivative-NonFiniteError"
)
@pytest.mark.parametrize(
    ("f", "start", "options", "status", "cause"),
    [
        (lambda x: x**2 + 1, 0.3, {}, "stalled", nx.ConvergenceError),
        (lambda x: jnp.exp(x) - 2, 30, {"max_steps": 3}, "step limit", nx.ConvergenceError),
        (lambda x: jnp.sqrt(x) - 1, -1, {}, "non-finite start", nx.NonFiniteError),
        (lambda x: jnp.sqrt(x) - 1, 0, {}, "non-finite derivative", nx.NonFiniteError),
        (lambda x: x.sum() - np.array([1, 2]), [0, 0], {}, "singular Jacobian", nx.SingularError),
    ],
)
def test_failures_are_distinct_and_carry_the_solution(f, start, options, status, cause):
    with pytest.raises(cause, match=status) as caught:
        nx.solve(f, start, **options)
    assert isinstance(caught.value, nx.ConvergenceError)
    for solution in (pickle.loads(pickle.dumps(caught.value)).solution, nx.solve(f, start, throw=False, **options)):
        assert (solution.success, solution.status) == (False, status)


@pytest.mark.slow
def test_a_trial_where_a_stage_has_no_solution_is_shortened():
    p = nx.Program()
    p.output(lambda y: y - 0.1, p.implicit("y", lambda y, x: y**2 - x, p.input("x"), guess=1.0))
    solution = nx.solve(p, 4)
    assert_allclose(solution.x, 0.01)
    assert solution.history[1].step_length < 1


@pytest.mark.slow
def test_success_is_judged_on_the_root_that_the_guess_leads_to():
    """Warm starts follow the upper root of y^3 - y = x to y = 1, x = 0, where the guess itself is another root."""
    p = nx.Program()
    p.output(lambda y: y - 1, p.implicit("y", lambda y, x: y**3 - y - x, p.input("x"), guess=0.0))
    solution = nx.solve(p, 6, max_steps=8, throw=False)
    assert solution.success == (abs(p.evaluate(solution.x)[0]) <= 1e-10)


@pytest.mark.parametrize(
    "options", [{"tol": -1}, {"tol": np.nan}, {"max_steps": 1.5}, {"linear_solver": "lu"}, {"callback": 1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(nx.InputError, match=f"{next(iter(options))} must be"):
        nx.solve(jnp.sin, 1, **options)
