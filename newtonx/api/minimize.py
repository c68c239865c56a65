"""Minimise a scalar output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from newtonx._support.naming import counted
from newtonx.api.hessian import Scalar
from newtonx.api.model import model_of
from newtonx.api.options import checked_bounds, checked_tolerance
from newtonx.api.problems import ReducedProblem
from newtonx.api.run import Callback, PreparedSolve, reporter
from newtonx.api.solution import REMEDIES, Solution, advice, unmet_tolerance
from newtonx.api.trace import Stages
from newtonx.api.transformations.task import Task
from newtonx.api.transformations.traced_bounds import as_lower_and_upper
from newtonx.errors import InputError, TracingError
from newtonx.linear import LinearSolver
from newtonx.linear.jacobians.form import Use
from newtonx.linear.jacobians.jacobian import Jacobian, Run
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import Status
from newtonx.nonlinear.driver import Outcome
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import Tolerance
from newtonx.optimize.minimize.hessian import Hessian
from newtonx.optimize.minimize.minimizer import GRADIENT_TOLERANCE, Minimizer
from newtonx.program.objectives.gradient import GradientFunction, gradient_of
from newtonx.program.objectives.objective import objective_of
from newtonx.program.system import Evaluation
from newtonx.program.variables import Values
from newtonx.tracing.failures import NUMPY_REMEDY

_NUMPY_OBJECTIVE = (
    "`minimize` needs second derivatives from JAX. For code that cannot be rewritten, find a root of its gradient by "
    'nx.solve(gradient, x0, derivative="central"), fit a sum of squares by nx.least_squares(residuals, x0, '
    'derivative="central"), or use scipy.optimize.minimize.'
)
_REMEDIES = REMEDIES | {
    Status.STALLED: "No step lowers the objective, which may have a kink here.",
    Status.ROUNDING_FLOOR: "x is as exact as float64 allows. Leave `tol` out, or raise it.",
    Status.UNBOUNDED: "The objective falls without end. Check its sign, or add a term that bounds it.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Minimum(Solution):
    """The result of `minimize`: a `Solution` whose `residual` is the flat gradient.

    After a failure, `x` is the lowest point found.

    Attributes:
        value: The objective at `x`.

    Example:
        >>> import newtonx as nx
        >>> round(nx.minimize(lambda x: (x - 1) ** 2 + 3, 0).value, 6)
        3.0
    """

    value: float


def minimize(
    program: Scalar,
    x0: Any,
    args: Any = (),
    *,
    tol: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    linear_solver: LinearSolver | None = None,
    max_steps: int = 1000,
    bounds: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    throw: bool = True,
    method: None = None,
    jac: None = None,
) -> Minimum:
    """Find a local minimum by Newton's method with a line search.

    An indefinite Hessian is shifted. It succeeds where the gradient has a root by the test of `solve`, and no lower
    point is found nearby. From a saddle or a maximum it moves on, and a plateau is a failure.
    It works under `jit`, `vmap` and `grad`, where a failure gives NaN and raises nothing.

    Reference: Embaye, The Determination of Structured Hessian Matrices via Automatic Differentiation, 2014, (4.18).

    Args:
        program: A `Program` with a scalar output, or a JAX function, which is traced first.
        x0: The start: an array, a dict by input, or any pytree for a plain function.
        args: Further arguments of a plain function, which is called as `f(x, *args)`.
        tol: The bound on the largest absolute element of the gradient. If it is left out, the gradient falls to 1e-8
            or to rounding level.
        parameters: Replacements for the declared values of parameters.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`.
        max_steps: The most steps to take.
        bounds: (lower, upper) as for `solve`, a `scipy.optimize.Bounds`, or a list with a (min, max) for each unknown.
            The objective is never evaluated outside them, and the tests of success apply to the free unknowns.
        callback: Called with each row of the history, and its `x`. Returning True, or raising StopIteration, stops.
        progress: Whether to print each row to standard error.
        throw: Whether a failure raises `ConvergenceError`, which carries the result, or returns the result.
        method: Must be left out. It is here to tell SciPy's users so.
        jac: Must be left out too, since JAX gives the derivatives.

    Returns:
        The `Minimum`, with the objective as its `value`.

    Raises:
        ConvergenceError: If the minimisation fails and `throw` is true.
        InputError: If the output is not a scalar, a stage is a black box, or an argument is invalid.
        TracingError: If JAX cannot trace the function, or has no reverse mode for it.

    Example:
        >>> import newtonx as nx
        >>> print(abs(nx.minimize(lambda x: (x**2 - 4) ** 2, 0).x).round(6))
        2.0
    """
    if method is not None or jac is not None:
        raise InputError(
            "minimize always takes Newton steps, with derivatives from JAX. Leave `method` and `jac` out, and write "
            "nx.minimize(f, x0), with `bounds` if need be, for an f in jax.numpy that returns only its value."
        )
    try:
        model = model_of(program, x0, args, parameters, Stages.ALL)
    except TracingError as error:
        raise TracingError(str(error).replace(NUMPY_REMEDY, _NUMPY_OBJECTIVE)) from error.__cause__
    system, tolerance = model.system, checked_tolerance(tol, GRADIENT_TOLERANCE)
    objective = objective_of(system, "minimize")
    system.require_traceable("minimize")
    gradient, solver = gradient_of(objective), solver_or_default(linear_solver, "linear_solver")
    bounds = as_lower_and_upper(bounds, system.unknowns, model.start)

    def prepare(start: np.ndarray, data: Values, bounds: Any) -> PreparedSolve[Minimum]:
        problem = ReducedProblem(system, data, None)
        function = _BoundObjective(gradient, problem, Run(gradient.selector, solver, Use.MINIMUM))
        limits = checked_bounds(bounds, system.unknowns, start)
        goal = Minimizer(function, solver, tolerance, limits)
        describe = partial(_minimum_of, function, start, tolerance, limits is not None)
        return PreparedSolve(goal, lambda: start, describe, max_steps, reporter(system, callback, progress))

    options = "minimize", tol, solver, max_steps, callback, progress
    return Task(prepare, options, objective=lambda outputs: outputs[0], bounds=bounds, is_minimum=True).run(
        model, throw
    )


@dataclass
class _BoundObjective:
    """A program at fixed parameters, as the `ObjectiveFunction` that the minimiser calls."""

    gradient: GradientFunction
    problem: ReducedProblem
    run: Run

    def evaluate(self, x: np.ndarray, near: Point | None) -> tuple[float, Evaluation]:
        """Return the objective at `x`, and the evaluation from which to differentiate it."""
        evaluation = self.problem.evaluate(x, near).state
        return float(evaluation.residual[0]), evaluation

    def differentiate(self, state: Evaluation) -> tuple[np.ndarray, Callable[[], Hessian]]:
        gradient, derivatives = self.gradient.at(state, self.run.solver)
        return gradient, lambda: Hessian(
            Jacobian(replace(derivatives), self.run)
        )  # a copy, which alone keeps the matrix


def _minimum_of(
    function: _BoundObjective, start: np.ndarray, tolerance: Tolerance, is_bounded: bool, outcome: Outcome
) -> Minimum:
    """Build the result from the driver's outcome, which has no point if the start failed."""
    system, point = function.problem.system, outcome.point
    gradient = point.residual if point else np.full(len(start), np.nan)
    if point and is_bounded and np.isfinite(gradient).all():  # the iteration keeps only its free part
        gradient = function.differentiate(point.state)[0]
    return Minimum(
        x=system.unknowns.shaped((point.x if point else start).copy()),
        success=outcome.status is Status.CONVERGED,
        status=outcome.status,
        message=_message(outcome, function, tolerance),
        residual=gradient.copy(),
        values=system.named_values(point.state) if point else {},
        history=outcome.history,
        value=float(point.state.residual[0]) if point else np.nan,
        error=outcome.verdict.error,
    )


def _message(outcome: Outcome, function: _BoundObjective, tolerance: Tolerance) -> str:
    """Say how a minimisation ended, with a remedy after a failure."""
    point = outcome.point
    if point is None:
        return f"The minimisation could not start ({outcome.status}). {outcome.cause or ''}".rstrip()
    steps, value = counted(max(len(outcome.history) - 1, 0), "step"), point.state.residual[0]
    if outcome.status is Status.CONVERGED:
        return f"Converged in {steps} to a minimum of {value:.10g}; the largest slope is {point.max_norm:.3g}."
    unknowns = function.problem.system.unknowns.axis
    steepest = unknowns.element(int(np.argmax(np.abs(point.residual))))
    return (
        f"The minimisation failed after {steps} ({outcome.status}), at {value:.10g}: the largest slope is "
        f"{point.max_norm:.3g}, for {steepest}{unmet_tolerance(outcome, tolerance)}. "
        f"{advice(outcome, _REMEDIES, unknowns, function.problem.latest_error)}"
    ).rstrip()
