"""The end of a solve, in the user's own shapes and words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from newtonx.errors import ConvergenceError, NonFiniteError, SingularError
from newtonx.naming import counted, listed
from newtonx.nonlinear import Iteration, Status
from newtonx.nonlinear.loop import Outcome
from newtonx.program.problems import ReducedProblem

REMEDIES = {
    Status.STEP_LIMIT: "Raise `max_steps`, or start closer to a solution.",
    Status.STALLED: "There may be no root near here, so try another start. If the equations or the unknowns differ "
    "widely in size, set `scale` or `x_scale`.",
    Status.STALLED_AT_BOUND: "The residual would fall beyond the bounds. Widen them, or try another start.",
    Status.ROUNDING_FLOOR: "x is as exact as float64 allows, and what is left is rounding error. Set `scale` to the "
    "typical size of each equation's terms, or raise `tol`.",
    Status.STOPPED: "The callback asked for that.",
    Status.INTERRUPTED: "",
}


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of a solve.

    Attributes:
        x: The solution or, after a failure, the iterate with the smallest residual. It is shaped like the inputs.
        success: Whether the test of convergence passed at `x`.
        status: Why the solve ended.
        message: The same in words, with a remedy after a failure.
        residual: F(x), not scaled. It is NaN if the start could not be evaluated.
        values: Every input, parameter and stage at `x`, by name.
        history: The start, then one row for each step.
    """

    x: Any
    success: bool
    status: Status
    message: str
    residual: np.ndarray = field(repr=False)
    values: dict[str, np.ndarray] = field(repr=False)
    history: list[Iteration] = field(repr=False)


class SingularConvergenceError(ConvergenceError, SingularError):
    """A failed solve can be caught by its cause too."""


class NonFiniteConvergenceError(ConvergenceError, NonFiniteError):
    pass


def solution_of(outcome: Outcome, problem: ReducedProblem, x0: np.ndarray, tol: float) -> Solution:
    system, state = problem.system, outcome.point.state if outcome.point else None
    return Solution(
        x=system.unknowns.shaped((state.x if state else x0).copy()),
        success=outcome.status is Status.CONVERGED,
        status=outcome.status,
        message=_message(outcome, problem, tol),
        residual=state.residual.copy() if state else np.full(system.equation_count, np.nan),
        values=system.named_values(state) if state else {},
        history=outcome.history,
    )


def failure_of(solution: Solution, outcome: Outcome) -> ConvergenceError:
    kinds: dict[type, type[ConvergenceError]] = {
        SingularError: SingularConvergenceError,
        NonFiniteError: NonFiniteConvergenceError,
    }
    return kinds.get(type(outcome.cause), ConvergenceError)(solution.message, solution)


def _message(outcome: Outcome, problem: ReducedProblem, tol: float) -> str:
    point = outcome.point
    if point is None:
        return f"The solve could not start ({outcome.status}). {outcome.cause or ''}".rstrip()
    steps = counted(max(len(outcome.history) - 1, 0), "step")
    if outcome.status is Status.CONVERGED:
        if point.largest > tol:
            return f"Converged in {steps} to a minimum, where the norm of the residual is {point.norm:.6g}."
        return f"Converged in {steps}; the largest residual is {point.largest:.3g}."
    methods = list(dict.fromkeys(row.method for row in outcome.history[1:]))
    tried = f" of {listed(methods, total=0)}" if len(methods) > 1 else ""
    worst = problem.equation_names.element(int(np.argmax(np.abs(point.residual))))
    return (
        f"The solve failed after {steps}{tried} ({outcome.status}): the largest residual is {point.largest:.3g}, in "
        f"{worst}, and tol is {tol:.3g}. {outcome.cause or REMEDIES[outcome.status]}"
    ).rstrip()
