"""The iterates, Jacobians and evaluations that the methods spend."""

from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.api.problems import ReducedProblem
from newtonx.nonlinear.core import Step
from problems.field import distillation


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


def test_a_collapsed_line_search_gives_way_on_a_saturating_material(solve):
    """Iron's reluctivity grows 5,000-fold as it saturates. In one dimension the field strength is known exactly."""
    n, current = 100, 4.0
    is_iron = np.abs(np.linspace(0, 1, n + 1) - 0.5) > 0.1

    def strength(potential):
        flux = jnp.diff(jnp.pad(potential, 1)) * (n + 1)
        return flux * jnp.where(is_iron, 2e-4 + flux**8 / (flux**8 + 3e3), 1.0)

    run = solve(lambda a: jnp.diff(strength(a)) * (n + 1) + current, np.zeros(n))
    with jax.enable_x64(True):
        assert_allclose(strength(run.x), current * (n / 2 - np.arange(n + 1)) / (n + 1), atol=1e-9)
    assert sum(row.method == "line search" and row.step_length < 0.01 for row in run.steps) <= 5
    assert len(run.steps) <= 25


def test_an_active_set_that_moves_by_a_cell_in_each_step():
    z = np.linspace(0, 5, 2000)

    def entry_and_exit(v):
        slope, bend = (v[2:] - v[:-2]) / (2 * z[1]), jnp.diff(v, 2) / z[1] ** 2
        flow = 0.05 * v[1:-1] - (z[1:-1] - 1) - 0.02 * z[1:-1] * slope - 0.03125 * z[1:-1] ** 2 * bend
        return [v[:1], jnp.minimum(flow, v[1:-1]), v[-1:] - 147.12357]

    solution = nx.solve(entry_and_exit, np.zeros(2000))
    assert z[np.flatnonzero(solution.x > 1e-9)[0]] == pytest.approx(0.314, abs=0.005)
    assert len(solution.history) < 300


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_free_boundary_of_a_perpetual_put(unit):
    """The option is exercised below the price 2 r / (2 r + sigma^2), and above it its value falls as a power."""
    price, rate, variance = np.linspace(0, 3, 1000), 0.05, 0.09
    power, payoff = 2 * rate / variance, np.maximum(1 - price, 0)
    edge = power / (1 + power)
    exact = np.where(price < edge, payoff, (1 - edge) * (np.maximum(price, edge) / edge) ** -power)

    def complementarity(v):
        slope, bend = (v[2:] - v[:-2]) / (2 * price[1]), jnp.diff(v, 2) / price[1] ** 2
        held = rate * (v[1:-1] - price[1:-1] * slope) - variance / 2 * price[1:-1] ** 2 * bend
        return unit * jnp.concatenate([v[:1] - 1, jnp.minimum(held, (v - payoff)[1:-1]), v[-1:] - exact[-1]])

    assert_allclose(nx.solve(complementarity, payoff).x, exact, atol=1e-5)
