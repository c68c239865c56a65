"""Newton's method for the equations of an implicit stage.

The outer step is exact only if the stage is solved exactly, and nobody has told us its scale. So there is no tolerance
to set: the loop runs until rounding errors are all that is left.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from newtonx.arrays import largest, norm
from newtonx.errors import StageError
from newtonx.linear.matrix import BlockMatrix
from newtonx.linear.solver import LinearSolver, factorize
from newtonx.naming import capitalized
from newtonx.nonlinear.backtracking import MOST_HALVINGS, backtrack

ROUNDING = 32 * float(np.finfo(float).eps)
_MOST_STEPS = 200
_KEEP_FACTORS = 1e-4  # factors are used again after a step that shrinks the residual by this much
_NEGLIGIBLE_STEP = 1e-9


class Progress(NamedTuple):
    """The state after a step, in largest absolute values."""

    step: Any
    residual: Any
    backward_error: Any  # of |r| / (|J| |y|)


def has_converged(before: Progress, after: Progress, size: Any) -> Any:
    """`size` is the largest unknown. Only operators are used, so compiled loops share this test."""
    is_small = after.step <= 1e-8 * size
    was_linear = (after.backward_error <= 1e-12) & (after.residual <= 1e-10 * before.residual)
    # An ill-conditioned stage has a residual at rounding level well before its steps are small.
    is_exact = (after.backward_error <= ROUNDING) & (is_small | (after.step > before.step / 2))
    is_noisy = (after.backward_error <= 1e-9) & is_small & (after.backward_error > before.backward_error / 2)
    return was_linear | is_exact | is_noisy


@np.errstate(all="ignore")
def solve_stage(
    residual: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], BlockMatrix],
    guess: np.ndarray,
    solver: LinearSolver,
    label: str,
) -> np.ndarray:
    """Return a root. All vectors are flat, and `residual` raises `NonFiniteError` outside its domain."""
    y, r = guess, residual(guess)
    before, is_fresh = Progress(math.inf, largest(r), math.inf), True
    for _ in range(_MOST_STEPS):
        if not r.any():
            return y
        if is_fresh:
            matrix = jacobian(y)
            factorization = factorize(solver, matrix)
        step = factorization.solve(-r[None]).x[0]
        found = _search(residual, y, r, step, matrix.term_sizes(y, False), MOST_HALVINGS if is_fresh else 0)
        y, r = found or (y, r)
        after = Progress(largest(step), largest(r), largest(r / (matrix.term_sizes(y, False) + 1e-290)))
        if has_converged(before, after, largest(y)):
            return y
        if found is None and is_fresh:
            break
        is_fresh = after.residual > _KEEP_FACTORS * before.residual
        before = after if found else before
    # Constants that cancel inside the residual, as in exp(y) - 1, make noise that |J| |y| does not show.
    if largest(step) <= _NEGLIGIBLE_STEP * max(1.0, largest(y)):
        return y
    worst = int(np.argmax(np.abs(r)))
    raise StageError(
        f"{capitalized(label)} could not be solved at this point: Newton's method "
        f"{'stalled' if found is None else f'took {_MOST_STEPS} steps and ended'} with a residual of {r[worst]:.3g} in "
        f"{matrix.layout.rows.element(worst)}. Check that a solution exists here, or give a guess closer to it."
    )


def _search(
    residual: Callable[[np.ndarray], np.ndarray],
    y: np.ndarray,
    r: np.ndarray,
    step: np.ndarray,
    term_sizes: np.ndarray,
    most_halvings: int,
) -> tuple[np.ndarray, np.ndarray] | None:
    def merit(values: np.ndarray) -> float:
        # Otherwise the rounding errors of a large equation would hide the progress of a small one.
        return norm(np.maximum(np.abs(values) - ROUNDING * term_sizes, 0.0))

    def attempt(length: float) -> tuple[tuple[np.ndarray, np.ndarray], float]:
        trial = y + length * step
        values = residual(trial)
        return (trial, values), merit(values)

    found = backtrack(attempt, merit(r), most_halvings)
    return found[0] if found else None
