"""The result of a solve and its message, in the user's own shapes and names."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from newtonx._support.naming import Axis, counted, listed
from newtonx._support.reprs import brief, described, shortened
from newtonx.api.problems import ReducedProblem
from newtonx.errors import ConvergenceError, EvaluationError, NonFiniteError, SingularError
from newtonx.nonlinear import Iteration, Status
from newtonx.nonlinear.driver import Outcome
from newtonx.nonlinear.termination import Tolerance

REMEDIES = {
    Status.STEP_LIMIT: "Raise `max_steps`, or start closer to a solution.",
    Status.STALLED: "There may be no root near here, so try another start.",
    Status.STALLED_AT_BOUND: "The residual would fall beyond the bounds. Widen them, or try another start.",
    Status.ROUNDING_FLOOR: "x is as exact as float64 allows, and what is left is rounding error. Leave `tol` out "
    "or raise it. Or set `scale` to the typical size of each equation's terms.",
    Status.PLATEAU: "So this point cannot be told from a minimum at infinity. Start elsewhere. Or set `bounds`.",
    Status.STOPPED: "The callback asked for that.",
    Status.INTERRUPTED: "",
}
_FIT_REMEDIES = REMEDIES | {
    Status.STALLED: "No step lowers the sum of squares, although its slope is not zero. The function may have a kink "
    "here, or a derivative rule that is wrong."
}


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve` or `least_squares`.

    That of a fit also has `covariance`, which is s^2 (J^T J)^-1 over the flat unknowns as from SciPy's `curve_fit`, and
    `standard_errors`, which are shaped like x. What the fit does not determine is infinite, and a warning says why.

    Attributes:
        x: The solution or, after a failure, the iterate with the smallest residual. It is shaped like the inputs.
        success: Whether the termination test passed at `x`.
        status: Why the solve ended.
        message: The same in words, with a remedy after a failure.
        residual: F(x), not scaled. It is NaN if the start could not be evaluated.
        values: Every input, parameter and stage at `x`, by name.
        history: The start, then one row for each step.
        error: An estimate of the largest relative error of an unknown, leaving out those that count as zero
            beside their error or their equations' terms. It is infinite if there is none, as after most failures.

    Example:
        >>> import newtonx as nx
        >>> solution = nx.solve(lambda x: x**3 - 8, 1, max_steps=1, throw=False)
        >>> solution.success, solution.status.name
        (False, 'STEP_LIMIT')
    """

    x: Any
    success: bool
    status: Status
    message: str
    residual: np.ndarray = field(repr=False)
    values: dict[str, np.ndarray] = field(repr=False)
    history: list[Iteration] = field(repr=False)
    error: float = field(default=math.inf, kw_only=True)

    def __repr__(self) -> str:
        return described(
            next(kind.__name__ for kind in type(self).__mro__ if kind.__module__ == "newtonx"),
            f"{self.status} after {counted(max(len(self.history) - 1, 0), 'step')}",
            f"value={self.value:.8g}" if hasattr(self, "value") else "",
            f"x={brief(self.x)}",
            f"max residual {np.abs(self.residual).max(initial=0):.1e}",
            "" if self.success else f"message={shortened(self.message, 400)!r}",
        )


class SingularConvergenceError(ConvergenceError, SingularError):
    """A solve that failed on a singular matrix. It can be caught as either of its bases."""


class NonFiniteConvergenceError(ConvergenceError, NonFiniteError):
    """A solve that failed on a value or a derivative that is not finite."""


class EvaluationConvergenceError(ConvergenceError, EvaluationError):
    """A solve that failed because the user's function raised an error."""


ERROR_BY_CAUSE: dict[type, type[ConvergenceError]] = {
    SingularError: SingularConvergenceError,
    NonFiniteError: NonFiniteConvergenceError,
    EvaluationError: EvaluationConvergenceError,
}


def solution_of(problem: ReducedProblem, x0: np.ndarray, tolerance: Tolerance, outcome: Outcome) -> Solution:
    """Build the `Solution` from the driver's outcome, which has no point if the start failed."""
    system, state = problem.system, outcome.point.state if outcome.point else None
    return Solution(
        x=system.unknowns.shaped((state.x if state else x0).copy()),
        success=outcome.status is Status.CONVERGED,
        status=outcome.status,
        message=_message(outcome, problem, tolerance),
        residual=state.residual.copy() if state else np.full(system.equation_count, np.nan),
        values=system.named_values(state) if state else {},
        history=outcome.history,
        error=outcome.verdict.error,
    )


def unmet_tolerance(outcome: Outcome, tolerance: Tolerance) -> str:
    """Say which part of the test a point fails, as the end of a sentence on its residual."""
    if outcome.point is None or outcome.point.max_norm <= tolerance.residual:
        return ", but a small residual proves nothing while x has not settled" if outcome.cause is None else ""
    return f", and tol is {tolerance.residual:.3g}" if tolerance.is_strict else ""


def advice(outcome: Outcome, remedies: dict[Status, str], unknowns: Axis, latest_error: Exception | None) -> str:
    """Say why a solve failed, and what to try."""
    verdict = outcome.verdict
    detail = verdict.detail.format(unknown=unknowns.element(verdict.unknown or 0))
    parts = [detail, str(outcome.cause or remedies[outcome.status])]
    if latest_error is not None and outcome.cause is None:
        parts.append(f"Some trial points were rejected. At the last of them: {latest_error}")
    return " ".join(filter(None, parts))


def _message(outcome: Outcome, problem: ReducedProblem, tolerance: Tolerance) -> str:
    """Say how a solve or a fit ended, with the worst equation and a remedy after a failure."""
    point = outcome.point
    if point is None:
        return f"The solve could not start ({outcome.status}). {outcome.cause or ''}".rstrip()
    steps, tol = counted(max(len(outcome.history) - 1, 0), "step"), tolerance.residual
    if outcome.status is Status.CONVERGED:
        if problem.is_fit and point.max_norm > tol:
            return f"Converged in {steps} to a minimum, where the norm of the residual is {point.norm:.6g}."
        rounding = ", which is rounding error" if point.max_norm > tol else ""
        return f"Converged in {steps}; the largest residual is {point.max_norm:.3g}{rounding}."
    methods = list(dict.fromkeys(row.method for row in outcome.history[1:]))
    tried = f" of {listed(methods, total=0)}" if len(methods) > 1 else ""
    worst = problem.equation_names.element(int(np.argmax(np.abs(point.residual))))
    remedies = _FIT_REMEDIES if problem.is_fit else REMEDIES
    return (
        f"The solve failed after {steps}{tried} ({outcome.status}): the largest residual is {point.max_norm:.3g}, in "
        f"{worst}{'' if problem.is_fit else unmet_tolerance(outcome, tolerance)}. "
        f"{advice(outcome, remedies, problem.system.unknowns.axis, problem.latest_error)}"
    ).rstrip()
