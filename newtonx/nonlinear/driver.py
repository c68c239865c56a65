"""Run a solve: record its steps, keep its best iterate, and end it at a limit or a failure."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from newtonx.errors import AccuracyError, EvaluationError, NewtonxError, NonFiniteError, SingularError
from newtonx.nonlinear.core import NO_STEP, OUTSIDE_DOMAIN, Step, StepGenerator
from newtonx.nonlinear.history import Iteration, Status
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import Verdict

# A callback that receives each row of the history with its point, and returns whether to stop.
Report = Callable[[Iteration, Point], bool]

_AT_THE_START: dict[type, Status] = {NonFiniteError: Status.NON_FINITE_START, EvaluationError: Status.EVALUATION_FAILED}
_LATER: dict[type, Status] = {
    SingularError: Status.SINGULAR,
    NonFiniteError: Status.NON_FINITE_DERIVATIVE,
    AccuracyError: Status.LINEAR_SOLVER_FAILED,
    EvaluationError: Status.EVALUATION_FAILED,
}


class Solvable(Protocol):
    """A root, a least-squares fit or a minimum, as `drive` sees it."""

    def start(self, x0: np.ndarray) -> Step:
        """Evaluate the start. Raises one of `OUTSIDE_DOMAIN` if it is not defined."""

    def steps(self, start: Step) -> StepGenerator:
        """Return the Newton iteration from the start."""

    def failure(self) -> Verdict:
        """Return the verdict of an iteration that has ended without one."""


@dataclass
class Outcome:
    """The verdict, best point and history of a solve.

    It is filled in as the solve goes, so that it is complete after any error, and after Ctrl-C.
    """

    verdict: Verdict = field(default_factory=lambda: Verdict(Status.INTERRUPTED))
    best: Point | None = None  # None if not even the start could be evaluated
    history: list[Iteration] = field(default_factory=list)
    cause: NewtonxError | None = None

    @property
    def status(self) -> Status:
        return self.verdict.status

    @property
    def point(self) -> Point | None:
        return self.verdict.point or self.best

    def record(self, step: Step) -> Iteration:
        """Add a row to the history."""
        point, best = step.point, self.best
        if best is None or point.value is not None or point.norm < best.norm:  # a minimisation only descends
            self.best = point
        row = Iteration(
            step=len(self.history),
            max_residual=point.max_norm,
            residual_norm=point.norm,
            step_norm=step.norm,
            step_length=step.length,
            linear_iterations=step.iterations,
            method=step.method,
            notes=step.notes,
            value=point.value,
        )
        self.history.append(row)
        return row

    def fail(self, error: NewtonxError, statuses: dict[type, Status]) -> None:
        """Record an error, with the status for its class. Any other class comes from an implicit stage."""
        status = next((status for kind, status in statuses.items() if isinstance(error, kind)), Status.STAGE_FAILED)
        self.verdict, self.cause = Verdict(status), error


def drive(goal: Solvable, x0: Callable[[], np.ndarray], max_steps: int, report: Report, outcome: Outcome) -> None:
    """Iterate from x0 until the goal's verdict, a failure, `max_steps` or a request to stop, and fill in `outcome`."""
    try:
        start = goal.start(x0())  # finding the start of a lifted problem may itself fail
    except OUTSIDE_DOMAIN as error:
        outcome.fail(error, _AT_THE_START)
        return
    outcome.best, steps = start.point, goal.steps(start)
    while True:
        try:
            with np.errstate(all="ignore"):  # wild trial points overflow, and are then rejected
                step = next(steps)
        except StopIteration as end:
            with np.errstate(all="ignore"):
                outcome.verdict = end.value or goal.failure()
            return
        except NO_STEP as error:
            outcome.fail(error, _LATER)
            return
        row = outcome.record(step)
        wants_to_stop = report(row, step.point)
        if not step.is_last and (wants_to_stop or row.step >= max_steps):
            outcome.verdict = Verdict(Status.STOPPED if wants_to_stop else Status.STEP_LIMIT)
            return
