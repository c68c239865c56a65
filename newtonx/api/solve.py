"""Find a root of a program or a plain function."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from newtonx.api.options import checked_method, checked_scale, checked_tolerance, is_reduced
from newtonx.api.problems import LiftedProblem, ReducedProblem
from newtonx.api.run import Callback, reporter, run_solve, solve_context, system_of
from newtonx.api.solution import Solution, solution_of
from newtonx.errors import InputError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import Fallback
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.root_finding import RootFinding
from newtonx.program.program import Program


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
    """Solve F(x) = 0 by a globalised Newton method.

    It succeeds where the residual passes `tol` and each unknown's Newton correction is small beside that unknown.
    Any error that ends the solve, and the `KeyboardInterrupt` after Ctrl-C, carries the best iterate as its `solution`.

    Reference: Dennis and Schnabel, Numerical Methods for Unconstrained Optimization and Nonlinear Equations, 1983.

    Args:
        program: A `Program`, or a JAX function of one array, in which stages are found as by `trace` where they pay.
        x0: The start: an array, or a dict by input.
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

    Returns:
        The `Solution`, whose `x` is shaped like the inputs.

    Raises:
        ConvergenceError: If the solve fails and `throw` is true. If a `SingularError`, `NonFiniteError` or
            `EvaluationError` caused the failure, it is an instance of that class too.
        InputError: If the system is not square, `x0` is outside the bounds, or another argument is invalid.
        TracingError: If JAX cannot trace or differentiate the function.

    Example:
        >>> import newtonx as nx
        >>> print(nx.solve(lambda x: x**3 - 8, 1).x.round(12))
        2.0
    """
    chosen = Fallback() if method is None else checked_method(method)
    system = system_of(program, x0, None if lifted else solver_or_default(linear_solver, "linear_solver"))
    system.require_square()
    if guess is not None and not lifted:
        raise InputError("guess must be used with lifted=True. Otherwise the stages are computed from x0.")
    if lifted and system.stages and is_reduced(linear_solver):
        raise InputError('A lifted solve has no reduced system, so leave out system="reduced".')
    if lifted and isinstance(linear_solver, Auto) and linear_solver not in (Auto(), Auto("sparse")):
        raise InputError("A lifted solve works on the sparse extended system, so leave out the options of Auto.")
    problem = (LiftedProblem if lifted else ReducedProblem)(
        system, system.data(parameters), checked_scale(scale, system)
    )
    start = system.unknowns.flatten(x0)
    goal = RootFinding(solve_context(problem, start, linear_solver, checked_tolerance(tol), bounds, x_scale), chosen)
    describe, first = partial(solution_of, problem, start, goal.context.tolerance), partial(problem.start, start, guess)
    return run_solve(goal, first, describe, max_steps, reporter(system, callback, progress), throw)
