"""Fit a program or a plain function in the least-squares sense."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from newtonx._support.validation import non_negative_number, one_of, positive_number
from newtonx.api.fit import Fit, fit_of
from newtonx.api.functions.numpy_function import described_model
from newtonx.api.options import checked_method, checked_scale, checked_tolerance
from newtonx.api.problems import ReducedProblem
from newtonx.api.run import Callback, PreparedSolve, reporter, reviewer, solve_context, stages_for
from newtonx.api.solution import Solution
from newtonx.api.transformations.task import Task
from newtonx.errors import InputError
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import LevenbergMarquardt
from newtonx.optimize.least_squares.fitting import Fitting
from newtonx.optimize.least_squares.loss import LOSSES, Loss
from newtonx.program.program import Program
from newtonx.program.variables import Values


def least_squares(
    program: Program | Callable[..., Any],
    x0: Any,
    args: Any = (),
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
    loss: str = "linear",
    f_scale: float = 1.0,
    derivative: str = "ad",
    jac: Any = None,
    pattern: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Find a local minimum of |F(x) / scale|^2 by the Levenberg-Marquardt method, in extended form.

    It succeeds where a Gauss-Newton step would change F by less than `gtol` of its norm, and each unknown by less than
    `gtol` of its size, or where the function's own noise hides any further gain. A saddle or a plateau is never a
    success.
    It works under `jit`, `vmap` and `grad`, where a failure gives NaN and raises nothing.

    Reference: Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978.

    Args:
        program: A `Program`, or a JAX function, with any number of equations. With `derivative` or `jac`, any
            function of NumPy arrays.
        x0: The start: an array, a dict by input, or any pytree for a plain function.
        args: Further arguments of a plain function, which is called as `f(x, *args)`.
        tol: It stops early at a root whose largest absolute residual, after division by `scale`, is within this.
        gtol: The bound on the relative changes that a further Gauss-Newton step would make.
        parameters: Replacements for the declared values of parameters.
        method: A `LevenbergMarquardt`, to set the initial damping.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`.
        max_steps: The most steps to take.
        bounds: (lower, upper), each a number, an array, a dict by input, or None. F is never evaluated outside them.
        scale: The divisor of each equation, or of all. Unlike in `solve`, it changes the answer.
        x_scale: The typical size of each unknown, which shapes the damping.
        loss: "linear", or a robust loss rho: "soft_l1", "huber", "cauchy" or "arctan". As in SciPy, the fit then
            minimises the sum of rho((F / scale / f_scale)^2).
        f_scale: The size of F / scale beyond which a robust loss takes a residual for an outlier.
        derivative: For a NumPy function: "forward", "central" or "complex-step" differences.
        jac: For a NumPy function: `jac(x, *args)`, which returns an array, a sparse matrix or a `LinearOperator`, and
            is checked against differences at the end. True, "2-point", "3-point" and "cs" mean what they do in SciPy.
        pattern: The sparsity pattern of the Jacobian. Without it, differences take the Jacobian to be dense.
        callback: Called with each row of the history, and its `x`. Returning True, or raising StopIteration, stops.
        progress: Whether to print each row to standard error.
        throw: Whether a failure raises `ConvergenceError`, which carries the solution, or returns the solution.

    Returns:
        The `Solution`, whose `residual` is F(x), with no `scale` or loss. It also has `covariance` and
        `standard_errors`, which are computed when they are read.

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
    solver = solver_or_default(linear_solver, "linear_solver")
    model = described_model(
        program,
        x0,
        args,
        parameters,
        stages_for(solver),
        derivative=derivative,
        jac=jac,
        pattern=pattern,
        bounds=bounds,
    )
    system, tolerance = model.system, checked_tolerance(tol)
    x_scale = copy.deepcopy(x_scale)  # a compiled solve reads it again at each call
    sizes, gtol = checked_scale(scale, system), non_negative_number(gtol, "gtol")
    f_scale = positive_number(f_scale, "f_scale")
    robust = None if one_of(loss, "loss", ("linear", *LOSSES)) == "linear" else Loss(loss, f_scale)

    def prepare(start: np.ndarray, data: Values, bounds: Any) -> PreparedSolve[Fit]:
        problem = ReducedProblem(system, data, sizes, is_fit=True, loss=robust)
        context = solve_context(problem, start, solver, tolerance, bounds, x_scale)
        goal, describe = Fitting(context, chosen, gtol), partial(fit_of, problem, context, start)
        report = reporter(system, callback, progress)
        return PreparedSolve(goal, lambda: start, describe, max_steps, report, reviewer(problem, tolerance))

    def objective(residual: Any) -> Any:
        scaled = residual if sizes is None else residual / sizes
        return (scaled**2).sum() / 2 if robust is None else robust.cost(scaled, jnp)

    options = "least_squares", tol, gtol, chosen, solver, max_steps, sizes, x_scale, robust, callback, progress
    return Task(prepare, options, objective=objective, bounds=bounds).run(model, throw)
