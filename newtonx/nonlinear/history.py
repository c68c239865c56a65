"""What a nonlinear solve reports."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    """Why a solve ended. Each member is also a plain string."""

    CONVERGED = "converged"
    STEP_LIMIT = "step limit"
    STALLED = "stalled"
    STALLED_AT_BOUND = "stalled at a bound"
    ROUNDING_FLOOR = "rounding floor"
    SINGULAR = "singular Jacobian"
    LINEAR_SOLVER_FAILED = "linear solver failed"
    NON_FINITE_START = "non-finite start"
    NON_FINITE_DERIVATIVE = "non-finite derivative"
    STAGE_FAILED = "implicit stage failed"
    EVALUATION_FAILED = "evaluation failed"
    UNBOUNDED = "unbounded"
    PLATEAU = "plateau"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """One row of a solve's history. Row 0 is the start.

    Attributes:
        step: The number of steps taken so far.
        max_residual: The largest absolute residual, after division by `scale`, which `tol` bounds.
        residual_norm: The 2-norm of the residual.
        step_norm: The 2-norm of the full step, before any shortening.
        step_length: The share of the full step that was taken.
        linear_iterations: Iterations of the linear solver; 0 for a direct one.
        method: The method that took the step.
        notes: Anything unusual, such as a change of method or a fall-back in the linear solver.
        value: The objective of a minimisation, whose residual is its gradient.
        x: The iterate, for a callback. The history does not keep it.
    """

    step: int
    max_residual: float
    residual_norm: float
    step_norm: float = 0.0
    step_length: float = 0.0
    linear_iterations: int = 0
    method: str = ""
    notes: tuple[str, ...] = ()
    value: float | None = None
    x: Any = field(default=None, compare=False, repr=False)
