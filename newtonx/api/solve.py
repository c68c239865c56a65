"""Find a root, or a least-squares fit, of a program or a plain function."""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from newtonx._support import ranks
from newtonx._support.validation import non_negative_number, whole_number
from newtonx.api.options import checked_bounds, checked_method, checked_scale, checked_tolerance, checked_x_scale
from newtonx.api.problems import LiftedProblem, ReducedProblem
from newtonx.api.solution import Solution, concluded, solution_of
from newtonx.api.trace import as_program, with_worthwhile_stages
from newtonx.errors import InputError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import Fallback, Iteration, LevenbergMarquardt
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.convergence import Tolerance
from newtonx.nonlinear.display import Display
from newtonx.nonlinear.driver import Outcome, Report, drive
from newtonx.nonlinear.least_squares.fitting import Fitting
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Bounds, Point
from newtonx.nonlinear.root_finding import RootFinding
from newtonx.nonlinear.trials import OUTSIDE_DOMAIN
from newtonx.program.program import Program
from newtonx.program.system import System

Callback = Callable[[Iteration], object]


def solve(
    program: Program | Callable[[Any], Any],
    x0: Any,
    *,
    tol: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    method: Method | str | None = None,
    linear_solver: LinearSolver | None = None,
    max_steps: int = 1000,
    bounds: Any = None,
    scale: Any = None,
    x_scale: Any = None,
    lifted: bool = False,
    guess: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve F(x) = 0.

    It succeeds where the residual passes `tol` and each unknown's Newton correction is small beside that unknown.
    Any error that ends the solve, and the `KeyboardInterrupt` after Ctrl-C, carries the best iterate as its `solution`.

    Args:
        program: A `Program`, or a JAX function of one array, in which stages are found as by `trace` where they pay.
        x0: The start.
        tol: The bound on the largest absolute residual, after division by `scale`. Kept between 1e-10 and 1e-2, it also
            bounds the relative corrections. If it is left out, the residual falls to 1e-10 or to rounding level.
        parameters: Replacements for the declared values of parameters.
        method: A method or its name. The default, `Fallback()`, tries them all in turn.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`.
        max_steps: The most steps to take, over all methods.
        bounds: (lower, upper), each a number, an array, a dict by input, or None. F is never evaluated outside them.
        scale: The typical size of each equation, or of all. By default merit functions take it from the Jacobian.
        x_scale: The typical size of each unknown, which shapes trust regions and damping. By default they take it
            from the iterates and the Jacobian.
        lifted: Iterate on the stages too. `tol` then also bounds the residual of every stage.
        guess: For a lifted solve, the start of any stages, by name.
        callback: Called with each row of the history, and its `x`. Returning True, or raising StopIteration, stops.
        progress: Whether to print each row to standard error.
        throw: Whether a failure raises `ConvergenceError`, which carries the solution, or returns the solution.

    Reference: Dennis and Schnabel, Numerical Methods for Unconstrained Optimization and Nonlinear Equations, 1983.

    >>> import newtonx as nx
    >>> print(nx.solve(lambda x: x**3 - 8, 1).x.round(12))
    2.0
    """
    chosen = Fallback() if method is None else checked_method(method)
    system = system_of(program, x0, None if lifted else solver_or_default(linear_solver, "linear_solver"))
    system.require_square()
    if guess is not None and not lifted:
        raise InputError("guess must be used with lifted=True. Otherwise the stages are computed from x0.")
    if lifted and system.stages and getattr(linear_solver, "system", None) == "reduced":
        raise InputError('A lifted solve has no reduced system, so leave out system="reduced".')
    problem = (LiftedProblem if lifted else ReducedProblem)(
        system, system.data(parameters), checked_scale(scale, system)
    )
    start = system.unknowns.flatten(x0)
    goal = RootFinding(_search(problem, start, linear_solver, checked_tolerance(tol), bounds, x_scale), chosen)
    return _finish(goal, problem, start, guess, max_steps, reporter(system, callback, progress), throw)


def least_squares(
    program: Program | Callable[[Any], Any],
    x0: Any,
    *,
    tol: float = 0.0,
    gtol: float = 1e-8,
    parameters: Mapping[str, Any] | None = None,
    method: LevenbergMarquardt | None = None,
    linear_solver: LinearSolver | None = None,
    max_steps: int = 1000,
    bounds: Any = None,
    scale: Any = None,
    x_scale: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Find a local minimum of |F(x) / scale|^2 by the Levenberg-Marquardt method, in extended form.

    It succeeds where a Gauss-Newton step would change F by less than `gtol` of its norm, and each unknown by less than
    `gtol` of its size, or where the function's own noise hides any further gain. It stops earlier at a root within
    `tol`. A saddle or a plateau is never a success. The other arguments are those of `solve`.

    Reference: Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978.

    >>> import newtonx as nx
    >>> print(nx.least_squares(lambda x: [x - 1, x - 3], 0).x.round(6))
    2.0
    """
    chosen = LevenbergMarquardt() if method is None else checked_method(method)
    if not isinstance(chosen, LevenbergMarquardt):
        raise InputError(
            f"method must be LevenbergMarquardt(...), since {type(chosen).__name__} needs a square system."
        )
    system = system_of(program, x0, solver_or_default(linear_solver, "linear_solver"))
    problem = ReducedProblem(system, system.data(parameters), checked_scale(scale, system), is_fit=True)
    start = system.unknowns.flatten(x0)
    context = _search(problem, start, linear_solver, checked_tolerance(tol), bounds, x_scale)
    goal = Fitting(context, chosen, non_negative_number(gtol, "gtol"))
    return _finish(goal, problem, start, None, max_steps, reporter(system, callback, progress), throw)


def system_of(program: Any, x0: Any, solver: LinearSolver | None) -> System:
    """Only the default solver gets stages that the user did not declare. Another was chosen for the Jacobian itself."""
    return (with_worthwhile_stages if solver == Auto() else as_program)(program, x0)._system


def _search(
    problem: ReducedProblem, x0: np.ndarray, solver: Any, tolerance: Tolerance, bounds: Any, x_scale: Any
) -> SolveContext:
    unknowns = problem.system.unknowns
    limits, sizes = checked_bounds(bounds, unknowns, x0), checked_x_scale(x_scale, unknowns)
    if problem.is_lifted:
        free = np.full(problem.system.layout.stage_size, np.inf)
        limits = limits and Bounds(np.append(limits.lower, -free), np.append(limits.upper, free))
        sizes = None if sizes is None else np.append(sizes, np.ones(len(free)))
    solver = solver_or_default(solver, "linear_solver")
    return SolveContext(problem, solver, tolerance, limits, sizes)


def reporter(system: System, callback: Any, progress: bool) -> Report:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one Iteration, not {callback!r}.")
    display = Display(sys.stderr) if progress and ranks.is_reporting_rank() else None

    def report(row: Iteration, point: Point) -> bool:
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


def _finish(
    goal: RootFinding | Fitting,
    problem: ReducedProblem,
    x0: np.ndarray,
    guess: Any,
    max_steps: Any,
    report: Report,
    throw: bool,
) -> Solution:
    max_steps = whole_number(max_steps, "max_steps", 0)

    def pursue(outcome: Outcome) -> None:
        try:
            start = problem.start(x0, guess) if isinstance(problem, LiftedProblem) else x0
        except OUTSIDE_DOMAIN as error:
            outcome.fail_to_start(error)
        else:
            drive(goal, start, max_steps, report, outcome)

    return concluded(pursue, lambda outcome: solution_of(outcome, problem, x0, goal.context.tolerance), throw)
