"""What the iterative entry points share: set up a solve, report its steps, and run the driver."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from newtonx._support import ranks
from newtonx._support.validation import whole_number
from newtonx.api.options import checked_bounds, checked_x_scale
from newtonx.api.problems import ReducedProblem
from newtonx.api.solution import ERROR_BY_CAUSE, Solution
from newtonx.api.trace import as_program, with_worthwhile_stages
from newtonx.errors import ConvergenceError, InputError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.linear.ways.base import Use
from newtonx.nonlinear import Iteration
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.convergence import Tolerance
from newtonx.nonlinear.display import Display
from newtonx.nonlinear.driver import Goal, Outcome, Report, drive
from newtonx.nonlinear.problem import Bounds, Point
from newtonx.program.program import Program
from newtonx.program.system import System

Callback = Callable[[Iteration], object]
Result = TypeVar("Result", bound=Solution)


def system_of(program: Program | Callable[[Any], Any], x0: Any, solver: LinearSolver | None) -> System:
    """Return the system of a program or a function.

    Stages are sought in a function only for the default solver. Any other was chosen for the Jacobian itself.
    """
    return (with_worthwhile_stages if isinstance(solver, Auto) else as_program)(program, x0)._system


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
        try:
            answer = callback(dataclasses.replace(row, x=system.unknowns.shaped(point.state.x.copy())))
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return report


def run_solve(
    goal: Goal,
    start: Callable[[], np.ndarray],
    describe: Callable[[Outcome], Result],
    max_steps: int,
    report: Report,
    throw: bool,
) -> Result:
    """Run the driver and return its result, or raise its failure. Any other error carries the best iterate too."""
    max_steps, outcome = whole_number(max_steps, "max_steps", 0), Outcome()
    try:
        drive(goal, start, max_steps, report, outcome)
    except (Exception, KeyboardInterrupt) as error:
        if outcome.point is not None or isinstance(error, KeyboardInterrupt):
            vars(error).setdefault("solution", describe(outcome))
        raise
    result = describe(outcome)
    if throw and not result.success:
        kinds = (error for cause, error in ERROR_BY_CAUSE.items() if isinstance(outcome.cause, cause))
        raise next(kinds, ConvergenceError)(result.message, result) from outcome.cause
    return result
