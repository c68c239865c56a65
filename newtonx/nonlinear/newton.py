"""Newton's method with backtracking."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from newtonx.arrays import largest, norm
from newtonx.errors import AccuracyError, NewtonxError, NonFiniteError, SingularError
from newtonx.linear.solver import LinearSolution
from newtonx.nonlinear.history import Iteration, Status
from newtonx.nonlinear.line_search import OUTSIDE_DOMAIN, backtrack


class Point(Protocol):
    @property
    def x(self) -> np.ndarray: ...

    @property
    def residual(self) -> np.ndarray: ...


P = TypeVar("P", bound=Point)


class Problem(Protocol[P]):
    """A system in flat vectors."""

    def evaluate(self, x: np.ndarray, near: P | None) -> P:
        """Raises one of `OUTSIDE_DOMAIN` where the residual is not defined. `near` may serve as a warm start."""

    def confirm(self, point: P) -> P:
        """The same point, evaluated so that nothing depends on the path that led to it."""

    def newton_step(self, point: P) -> LinearSolution: ...


@dataclass
class Outcome(Generic[P]):
    status: Status
    point: P | None  # None if not even the start could be evaluated
    history: list[Iteration] = field(default_factory=list)
    cause: NewtonxError | None = None


def newton(
    problem: Problem[P], x0: np.ndarray, tol: float, max_steps: int, report: Callable[[Iteration], object]
) -> Outcome[P]:
    try:
        point = problem.evaluate(x0, None)
    except OUTSIDE_DOMAIN as error:
        status = Status.NON_FINITE_START if isinstance(error, NonFiniteError) else Status.STAGE_FAILED
        return Outcome(status, None, cause=error)
    history = [Iteration(step=0, max_residual=largest(point.residual), residual_norm=norm(point.residual))]
    report(history[0])
    while not history[-1].max_residual <= tol:
        if len(history) > max_steps:
            return Outcome(Status.STEP_LIMIT, point, history)
        try:
            step = problem.newton_step(point)
        except SingularError as error:
            return Outcome(Status.SINGULAR, point, history, error)
        except NonFiniteError as error:
            return Outcome(Status.NON_FINITE_DERIVATIVE, point, history, error)
        except AccuracyError as error:
            return Outcome(Status.LINEAR_SOLVER_FAILED, point, history, error)
        found = _search(problem, point, step.x)
        if found is None:
            return Outcome(Status.STALLED, point, history)
        point, length = found
        if largest(point.residual) <= tol:
            point = problem.confirm(point)
        history.append(
            Iteration(
                step=len(history),
                max_residual=largest(point.residual),
                residual_norm=norm(point.residual),
                step_norm=norm(step.x),
                step_length=length,
                linear_iterations=step.iterations,
                notes=step.notes,
            )
        )
        report(history[-1])
    return Outcome(Status.CONVERGED, point, history)


def _search(problem: Problem[P], point: P, step: np.ndarray) -> tuple[P, float] | None:
    def attempt(length: float) -> tuple[P, float]:
        with np.errstate(over="ignore"):
            x = point.x + length * step
        trial = problem.evaluate(x, point)
        return trial, norm(trial.residual)

    return backtrack(attempt, norm(point.residual))
