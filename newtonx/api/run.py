"""What the iterative entry points share: set up a solve, report its steps, and run the driver."""

import dataclasses
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from newtonx._support import ranks
from newtonx._support.validation import whole_number
from newtonx.api.functions.jacobian_check import check_jacobian
from newtonx.api.options import checked_bounds, checked_x_scale
from newtonx.api.problems import ReducedProblem
from newtonx.api.solution import ERROR_BY_CAUSE, Solution
from newtonx.api.trace import Stages
from newtonx.errors import ConvergenceError, InputError, NewtonxWarning
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.jacobians.form import Use
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import Iteration
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.display import Display
from newtonx.nonlinear.driver import Outcome, Report, Solvable, drive
from newtonx.nonlinear.problem import Bounds, Point
from newtonx.nonlinear.termination import Tolerance
from newtonx.program.system import System

Callback = Callable[[Iteration], object]
Result = TypeVar("Result", bound=Solution)

_FAMILY = (
    "This root is one of a family: the Jacobian is singular, and other roots lie arbitrarily close, so it depends on "
    "the start and on the method. If the equations conserve a quantity, replace one of them by the equation that "
    "fixes its value. Or follow their dynamics, by nx.solve(f, x0, method=nx.PseudoTransient())."
)


def stages_for(solver: LinearSolver | None) -> Stages:
    """Return the stages to seek in a function. A solver other than the default was chosen for the Jacobian itself."""
    return Stages.WORTHWHILE if isinstance(solver, Auto) else Stages.NONE


def solve_context(
    problem: ReducedProblem,
    x0: np.ndarray,
    solver: LinearSolver | None,
    tolerance: Tolerance,
    bounds: Any,
    x_scale: Any,
) -> SolveContext:
    """Check the options of a solve and gather them. The stages of a lifted problem get no bounds, and size 1."""
    unknowns = problem.system.unknowns
    limits, sizes = checked_bounds(bounds, unknowns, x0), checked_x_scale(x_scale, unknowns)
    if problem.is_lifted:
        free = np.full(problem.system.layout.stage_size, np.inf)
        limits = limits and Bounds(np.append(limits.lower, -free), np.append(limits.upper, free))
        sizes = None if sizes is None else np.append(sizes, np.ones(len(free)))
    use = Use.FIT if problem.is_fit else Use.ROOT
    return SolveContext(problem, solver_or_default(solver, "linear_solver"), tolerance, limits, sizes, use=use)


def reviewer(problem: ReducedProblem, tolerance: Tolerance) -> Callable[[Outcome], None] | None:
    """Return the check of the user's `jac` that follows a solve, or None if there is no `jac`."""
    return None if problem.jac is None else partial(check_jacobian, problem.jac, tolerance, problem.is_fit)


def reporter(system: System, callback: Callback | None, progress: bool) -> Report:
    """Return the function that the driver calls at each step, to print progress and call the user's callback."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one Iteration, not {callback!r}.")
    display = Display(sys.stderr) if progress and ranks.is_reporting_rank() else None

    def report(row: Iteration, point: Point) -> bool:
        """Report one step, and return whether the callback asks to stop."""
        if display:
            display(row)
        if callback is None:
            return False
        return asks_to_stop(callback, dataclasses.replace(row, x=system.unknowns.shaped(point.state.x.copy())))

    return report


def asks_to_stop(callback: Callable[..., object], *arguments: Any) -> bool:
    """Call a user's callback, and return whether it returned True or raised StopIteration."""
    try:
        answer = callback(*arguments)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


@dataclasses.dataclass(frozen=True)
class PreparedSolve(Generic[Result]):
    """A solve whose options have been checked. `describe` builds its result from the driver's outcome."""

    goal: Solvable
    start: Callable[[], np.ndarray]
    describe: Callable[[Outcome], Result]
    max_steps: int
    report: Report
    review: Callable[[Outcome], None] | None = None  # may amend the verdict

    def __post_init__(self) -> None:
        whole_number(self.max_steps, "max_steps", 0)

    def outcome(self) -> Outcome:
        """Run the driver. Any error but a failure to converge is raised, and carries the best iterate."""
        outcome = Outcome()
        try:
            drive(self.goal, self.start, self.max_steps, self.report, outcome)
            if self.review:
                self.review(outcome)
        except (Exception, KeyboardInterrupt) as error:
            if outcome.point is not None or isinstance(error, KeyboardInterrupt):
                vars(error).setdefault("solution", self.describe(outcome))
            raise
        return outcome

    def result(self, outcome: Outcome, throw: bool) -> Result:
        """Return the result of an outcome, or raise its failure."""
        result = self.describe(outcome)
        if not outcome.verdict.is_isolated:
            warnings.warn(_FAMILY, NewtonxWarning, stacklevel=4)
        if throw and not result.success:
            kinds = (error for cause, error in ERROR_BY_CAUSE.items() if isinstance(outcome.cause, cause))
            raise next(kinds, ConvergenceError)(result.message, result) from outcome.cause
        return result
