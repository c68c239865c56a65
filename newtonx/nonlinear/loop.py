"""Run a method, record its steps, and decide why it ended."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from newtonx.errors import AccuracyError, NewtonxError, NonFiniteError, SingularError
from newtonx.linear.solver import analyze
from newtonx.nonlinear.backtracking import OUTSIDE_DOMAIN
from newtonx.nonlinear.history import Iteration, Status
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.search import RoundingFloorError, Search, Step, is_negligible

# Shown each row with its point. It returns whether to stop.
Report = Callable[[Iteration, Point], bool]

_FAILURES = {
    SingularError: Status.SINGULAR,
    NonFiniteError: Status.NON_FINITE_DERIVATIVE,
    AccuracyError: Status.LINEAR_SOLVER_FAILED,
}


@dataclass
class Outcome:
    """It is filled in as the solve goes, so that it is whole after Ctrl-C too."""

    status: Status = Status.INTERRUPTED
    point: Point | None = None  # the best so far; None if not even the start could be evaluated
    history: list[Iteration] = field(default_factory=list)
    cause: NewtonxError | None = None


class RootFinding:
    """What is sought: here, a residual within the tolerance."""

    def __init__(self, search: Search, method: Method) -> None:
        self.search, self.method = search, method

    def steps(self, start: Point) -> Iterator[Step]:
        # A structurally singular system has no isolated root, so a damped method must not be left to find just any.
        analyze(self.search.solver, self.search.model(start).matrix.layout)
        return self.method._run(self.search, start)

    def verdict_on(self, point: Point, previous: Point | None) -> Status | None:
        return Status.CONVERGED if point.largest <= self.search.tol else None

    def verdict_at_the_end(self, best: Point) -> Status:
        try:
            model = self.search.model(best)
            if self.search.blocked(model).any():
                return Status.STALLED_AT_BOUND
            return Status.ROUNDING_FLOOR if is_negligible(model.solve(best.residual).x, best.x) else Status.STALLED
        except OUTSIDE_DOMAIN:
            return Status.STALLED


def failure_status(error: NewtonxError) -> Status:
    return next(status for kind, status in _FAILURES.items() if isinstance(error, kind))


def run(goal: RootFinding, x0: np.ndarray, max_steps: int, report: Report, outcome: Outcome) -> None:
    try:
        start = goal.search.problem.evaluate(x0, None)
    except OUTSIDE_DOMAIN as error:
        outcome.status = Status.NON_FINITE_START if isinstance(error, NonFiniteError) else Status.STAGE_FAILED
        outcome.cause = error
        return
    outcome.point, step, previous, steps = start, Step(start, "", 0.0, 0.0), None, None
    while True:
        point = step.point
        row = Iteration(
            step=len(outcome.history),
            max_residual=point.largest,
            residual_norm=point.norm,
            step_norm=step.norm,
            step_length=step.length,
            linear_iterations=step.iterations,
            method=step.method,
            notes=step.notes,
        )
        outcome.history.append(row)
        if point.norm < outcome.point.norm:
            outcome.point = point
        wants_to_stop = report(row, point)
        try:
            with np.errstate(all="ignore"):  # wild trial points overflow, and are then rejected
                if status := goal.verdict_on(point, previous):
                    outcome.point = point
                elif wants_to_stop or row.step >= max_steps:
                    status = Status.STOPPED if wants_to_stop else Status.STEP_LIMIT
                elif (following := next(steps := steps or goal.steps(start), None)) is None:
                    status = goal.verdict_at_the_end(outcome.point)
                else:
                    step, previous = following, point
        except RoundingFloorError:
            status = Status.ROUNDING_FLOOR
        except (SingularError, NonFiniteError, AccuracyError) as error:
            status, outcome.cause = failure_status(error), error
        if status:
            outcome.status = status
            return
