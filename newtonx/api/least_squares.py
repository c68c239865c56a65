"""Fit a program or a plain function in the least-squares sense."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from newtonx._support.validation import non_negative_number
from newtonx.api.options import checked_method, checked_scale, checked_tolerance
from newtonx.api.problems import ReducedProblem
from newtonx.api.run import Callback, reporter, run_solve, solve_context, system_of
from newtonx.api.solution import Solution, solution_of
from newtonx.errors import InputError
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import LevenbergMarquardt
from newtonx.nonlinear.least_squares.fitting import Fitting
from newtonx.program.program import Program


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
    `gtol` of its size, or where the function's own noise hides any further gain. A saddle or a plateau is never a
    success.

    Reference: Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978.

    Args:
        program: A `Program`, or a JAX function of one array, with any number of equations.
        x0: The start: an array, or a dict by input.
        tol: It stops early at a root whose largest absolute residual, after division by `scale`, is within this.
        gtol: The bound on the relative changes that a further Gauss-Newton step would make.
        parameters: Replacements for the declared values of parameters.
        method: A `LevenbergMarquardt`, to set the initial damping.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`.
        max_steps: The most steps to take.
        bounds: (lower, upper), each a number, an array, a dict by input, or None. F is never evaluated outside them.
        scale: The divisor of each equation, or of all. Unlike in `solve`, it changes the answer.
        x_scale: The typical size of each unknown, which shapes the damping.
        callback: Called with each row of the history, and its `x`. Returning True, or raising StopIteration, stops.
        progress: Whether to print each row to standard error.
        throw: Whether a failure raises `ConvergenceError`, which carries the solution, or returns the solution.

    Returns:
        The `Solution`, whose `residual` is F(x), not divided by `scale`.

    Raises:
        ConvergenceError: If the fit fails and `throw` is true.
        InputError: If `method` is of another kind, `x0` is outside the bounds, or another argument is invalid.
        TracingError: If JAX cannot trace or differentiate the function.

    Example:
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
    context = solve_context(problem, start, linear_solver, checked_tolerance(tol), bounds, x_scale)
    goal = Fitting(context, chosen, non_negative_number(gtol, "gtol"))
    describe = partial(solution_of, problem, start, context.tolerance)
    return run_solve(goal, lambda: start, describe, max_steps, reporter(system, callback, progress), throw)
