"""The status and the history rows that a nonlinear solve reports."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from newtonx._support.reprs import described, shortened


class Status(StrEnum):
    """Why a solve ended. Each member is also a plain string.

    Attributes:
        CONVERGED: The termination test passed. This is the only success.
        STEP_LIMIT: `max_steps` steps were taken.
        STALLED: No step made progress.
        STALLED_AT_BOUND: No step made progress, and a bound blocks the descent.
        ROUNDING_FLOOR: The residual is only rounding error, but is above the `tol` that was given.
        SINGULAR: The Jacobian is singular.
        LINEAR_SOLVER_FAILED: The linear solver did not reach its accuracy.
        NON_FINITE_START: The function is NaN or infinite at the start.
        NON_FINITE_DERIVATIVE: A derivative is NaN or infinite.
        STAGE_FAILED: An implicit stage could not be solved at the start.
        EVALUATION_FAILED: The user's function raised an error.
        UNBOUNDED: The objective or the unknowns of a minimisation diverge.
        PLATEAU: The objective or the sum of squares has stopped changing with some unknown.
        STOPPED: The callback asked to stop.
        INTERRUPTED: Ctrl-C or another exception ended the solve.

    >>> import newtonx as nx
    >>> nx.Status.CONVERGED == "converged"
    True
    """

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

    >>> import newtonx as nx
    >>> start = nx.solve(lambda x: x**2 - 2, 1.5).history[0]
    >>> print(start.step, start.max_residual)
    0 0.25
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

    def __repr__(self) -> str:
        return described(
            f"Iteration {self.step}",
            "" if self.value is None else f"value={self.value:.8g}",
            f"max residual {self.max_residual:.1e}",
            self.method,
            self.step and f"step length {self.step_length:.3g}",
            self.linear_iterations and f"linear iterations {self.linear_iterations:,}",
            shortened("; ".join(self.notes)),
        )
