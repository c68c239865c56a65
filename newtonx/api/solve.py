"""Find a root of a program or a plain function."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from newtonx.api.functions.numpy_function import described_model
from newtonx.api.options import checked_method, checked_scale, checked_tolerance, is_reduced
from newtonx.api.problems import LiftedProblem, ReducedProblem
from newtonx.api.run import Callback, PreparedSolve, reporter, reviewer, solve_context, stages_for
from newtonx.api.solution import Solution, solution_of
from newtonx.api.transformations.task import Task
from newtonx.errors import InputError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import Fallback
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.root_finding import RootFinding
from newtonx.program.implicit_root import LoopOptions
from newtonx.program.program import Program
from newtonx.program.system import System
from newtonx.program.variables import Values


def solve(
    program: Program | Callable[..., Any],
    x0: Any,
    args: Any = (),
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
    derivative: str = "ad",
    jac: Any = None,
    pattern: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve F(x) = 0 by a globalised Newton method.

    It succeeds where the residual passes `tol` and each unknown's Newton correction is small beside that unknown.
    Any error that ends the solve, and the `KeyboardInterrupt` after Ctrl-C, carries the best iterate as its `solution`.
    It works under `jit`, `vmap` and `grad`, where a failure gives NaN and raises nothing.

    Reference: Dennis and Schnabel, Numerical Methods for Unconstrained Optimization and Nonlinear Equations, 1983.

    Args:
        program: A `Program`, or a JAX function, in which stages are found as by `trace` where they pay. With
            `derivative` or `jac`, any function of NumPy arrays.
        x0: The start: an array, a dict by input, or any pytree for a plain function.
        args: Further arguments of a plain function, which is called as `f(x, *args)`.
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
        derivative: For a NumPy function: "forward", "central" or "complex-step" differences.
        jac: For a NumPy function: `jac(x, *args)`, which returns an array, a sparse matrix or a `LinearOperator`, and
            is checked against differences at the end. True, "2-point", "3-point" and "cs" mean what they do in SciPy.
        pattern: The sparsity pattern of the Jacobian. Without it, differences take the Jacobian to be dense.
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
    solver = solver_or_default(linear_solver, "linear_solver")
    model = described_model(
        program,
        x0,
        args,
        parameters,
        stages_for(None if lifted else solver),
        derivative=derivative,
        jac=jac,
        pattern=pattern,
        bounds=bounds,
    )
    task = root_task(
        model.system, solver, tol, scale, max_steps, method, bounds, x_scale, lifted, guess, callback, progress
    )
    return task.run(model, throw)


def root_task(
    system: System,
    solver: LinearSolver,
    tol: float | None,
    scale: Any,
    max_steps: int,
    method: Method | str | None = None,
    bounds: Any = None,
    x_scale: Any = None,
    lifted: bool = False,
    guess: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task[Solution]:
    """Check the options of `solve`, and return its task."""
    chosen = Fallback() if method is None else checked_method(method)
    system.require_square()
    if guess is not None and not lifted:
        raise InputError("guess must be used with lifted=True. Otherwise the stages are computed from x0.")
    if lifted and system.stages and is_reduced(solver):
        raise InputError('A lifted solve has no reduced system, so leave out system="reduced".')
    if lifted and isinstance(solver, Auto) and solver not in (Auto(), Auto("sparse")):
        raise InputError("A lifted solve works on the sparse extended system, so leave out the options of Auto.")
    x_scale, guess = copy.deepcopy((x_scale, guess))  # a compiled solve reads them again at each call
    tolerance, sizes = checked_tolerance(tol), checked_scale(scale, system)

    def prepare(start: np.ndarray, data: Values, bounds: Any) -> PreparedSolve[Solution]:
        problem = (LiftedProblem if lifted else ReducedProblem)(system, data, sizes)
        goal = RootFinding(solve_context(problem, start, solver, tolerance, bounds, x_scale), chosen)
        describe, first = partial(solution_of, problem, start, tolerance), partial(problem.start, start, guess)
        report = reporter(system, callback, progress)
        return PreparedSolve(goal, first, describe, max_steps, report, reviewer(problem, tolerance))

    special = method, x_scale, guess, callback, lifted or None, progress or None
    loop = LoopOptions(tolerance, sizes, max_steps) if all(option is None for option in (bounds, *special)) else None
    for_derivatives = Auto() if is_reduced(solver) else solver  # they need the extended system
    return Task(prepare, ("solve", tol, solver, max_steps, sizes, *special), for_derivatives, loop, bounds=bounds)
