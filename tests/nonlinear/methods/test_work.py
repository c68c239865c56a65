"""The iterates, Jacobians and evaluations that the methods spend."""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.api.runs.problems import ReducedProblem
from newtonx.nonlinear.context import Step
from newtonx.nonlinear.methods import fallback
from problems import small_problems
from problems.field import distillation

small = functools.cache(small_problems.build)


@pytest.fixture
def solve(monkeypatch):
    """A `solve` that also returns the points of its iterates, Jacobians and evaluations."""
    differentiate, evaluate = ReducedProblem.derivatives, ReducedProblem.evaluate

    def counting(program, x0, **options):
        run = SimpleNamespace(iterates=[], jacobians=[], evaluations=[])

        def counted_jacobian(problem, point, *rest):
            run.jacobians.append(tuple(point.x))
            return differentiate(problem, point, *rest)

        def counted_residual(problem, x, near):
            run.evaluations.append(tuple(x))
            return evaluate(problem, x, near)

        monkeypatch.setattr(ReducedProblem, "derivatives", counted_jacobian)
        monkeypatch.setattr(ReducedProblem, "evaluate", counted_residual)
        solution = nx.solve(program, x0, callback=lambda row: run.iterates.append(tuple(row.x)), **options)
        run.x, run.steps = solution.x, solution.history[1:]
        return run

    return counting


def repeats(points):
    return len(points) - len(set(points))


@pytest.mark.slow_except("1-100")
@pytest.mark.parametrize(("number", "factor"), [(21, 1), (21, 10), (21, 100), (22, 10), (1, 10), (1, 100)])
def test_no_point_is_visited_or_differentiated_twice(solve, number, factor):
    program, x0 = small(number)
    run = solve(program, factor * x0)
    assert {row.method for row in run.steps} != {"line search"}
    assert repeats(run.iterates) == repeats(run.jacobians) == 0


@pytest.mark.parametrize("second", [nx.Watchdog(), nx.Dogleg(radius=100)], ids=lambda method: method.name)
def test_a_later_method_goes_on_where_its_own_path_parts(solve, second):
    program, x0 = small(21)
    alone = solve(program, 100 * x0, method=second, throw=False)
    run = solve(program, 100 * x0, method=nx.Fallback([nx.LineSearch(), second]), throw=False)
    change = next(row for row in run.steps if row.method == second.name)
    shared = next(k for k, x in enumerate(alone.iterates) if x != run.iterates[k])
    assert change.notes[1] == f"skipped {shared - 1} steps already taken"
    assert_allclose(run.iterates[change.step], alone.iterates[shared], rtol=1e-9)


def test_without_room_for_models_only_the_start_and_the_branch_are_differentiated_again(solve, monkeypatch):
    monkeypatch.setattr(fallback, "_KEPT_ENTRIES", 0)
    program, x0 = small(21)
    run = solve(program, 100 * x0, method=nx.Fallback([nx.LineSearch(), nx.Dogleg(radius=100), nx.Watchdog()]))
    assert repeats(run.iterates) == 0
    assert repeats(run.jacobians) <= 2


@dataclass(frozen=True)
class Ramp(nx.LineSearch):
    """Steps towards 1, whose lengths start very short and grow by a fixed factor."""

    growth: float = 1.0

    def _steps(self, context, start):
        point, length = start, 2.0**-30
        while point := context.move(point, length * (1 - point.x)):
            yield Step(point, self.name, 1.0, length)
            length = min(self.growth * length, 1.0)


@pytest.mark.parametrize(("growth", "is_kept"), [(2.0, True), (1.3, True), (1.0, False)])
def test_a_method_is_kept_while_its_lengths_recover(solve, growth, is_kept):
    run = solve(lambda x: x - 1, [2.0], method=nx.Fallback([Ramp(growth=growth), nx.Watchdog()]))
    assert (run.steps[-1].method == "line search") == is_kept
    assert is_kept or len(run.steps) <= 5


def test_predicted_lengths_spare_evaluations(solve):
    run = solve(lambda x: jnp.exp(x) - 1, [-20.0], method="line search")
    assert run.steps[0].step_length == 2.0**-25  # the longest that does not overshoot to a higher residual
    assert len(run.evaluations) <= len(run.steps) + 12


@pytest.mark.slow
@pytest.mark.parametrize("case", [(40, 6, 15), (55, 12, 45), (120, 11, 35)])
def test_a_distillation_column_needs_only_the_line_search(solve, case):
    """In the short columns the merit function alone accepts a first step from which no line search recovers."""
    trays, jacobians, evaluations = case
    residual, x0 = distillation.build(trays)
    run = solve(residual, x0, max_steps=jacobians, tol=1e-8, throw=False)
    assert run.steps[-1].max_residual <= 1e-8
    assert {row.method for row in run.steps} == {"line search"}
    assert run.evaluations.index(run.iterates[-2]) < evaluations  # those of the convergence test come later


def test_a_crawling_line_search_is_soon_set_aside(solve):
    def ammonia(x):
        h, o, a, b = x
        return jnp.array([h * o - 1e-14, b * o - 1.77e-5 * a, a + b - 1e-3, h + b - o])

    run = solve(ammonia, [1e-7, 1e-7, 1e-3, 0])
    assert run.x[0] == pytest.approx(8.033e-11, rel=1e-3)
    assert len(run.jacobians) <= 12
    assert len(run.evaluations) <= 40
