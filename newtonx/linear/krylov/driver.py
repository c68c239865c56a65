"""Run a Krylov method on a system, and return a solution that passed or raise an error that says what to blame."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from newtonx._support.memory import translates_memory_errors
from newtonx._support.naming import counted
from newtonx._support.vectors import EPSILON, norm
from newtonx.errors import BreakdownError, IterationError, NewtonxError, NotDefiniteError
from newtonx.linear.direct.singularity import null_vector_error
from newtonx.linear.krylov.restarts import Cycle, Ending, KrylovResult, Operator, run_restarted
from newtonx.linear.krylov.systems import KrylovSystem
from newtonx.linear.solvers.base import LinearSolution
from newtonx.linear.solvers.diagnosis import is_small, raise_if_singular

_MAX_ROUNDING_SHARE = 0.02  # a heuristic: if A x has rounding errors of this share of b, a small residual is luck
_NULL_RATIO = 1e-13  # a heuristic, of some hundred eps: x is a null vector if |A x| is this small beside |A| |x|
_ROUNDING_FACTOR = 10.0  # a heuristic: a residual within this factor of the rounding errors of A x is noise


@dataclass(frozen=True)
class KrylovMethod:
    """A recurrence with its limits, and the words for its failures."""

    name: str
    run: Callable[[Cycle, Operator, Operator], None]
    rtol: float
    max_iterations: int
    advice: str  # for a failure on a matrix that is not singular
    diagnoses: bool = True  # false for a block, whose caller knows the whole matrix and its names


@translates_memory_errors("A linear solve")
@np.errstate(all="ignore")
def krylov_solve(method: KrylovMethod, system: KrylovSystem, rhs: np.ndarray) -> LinearSolution:
    """Solve for each row of `rhs`, which spans the extended system. A reduced solve leaves the stages at zero."""
    weights = system.stage_weights()
    read, written = system.corner if system.is_reduced else (slice(None), slice(None))
    x, iterations, worst, notes = np.zeros(rhs.shape), 0, 0.0, []
    for vector, solution in zip(rhs[:, read], x, strict=True):
        result, relative = _solve_weighted(method, system, vector, weights, None)
        solution[written] = result.x
        noise = 0.0 if system.is_reduced else EPSILON * system.abs_norm(result.x) / (norm(vector) or 1.0)
        if (
            result.ending is not Ending.CONVERGED
            and relative <= _ROUNDING_FACTOR * noise
            and _can_reduce(system, vector)
        ):
            iterations += result.iterations
            given, wanted = system.corner
            result, relative = _solve_weighted(method, system.reduced(), vector[given], None, result.x[wanted])
            solution[wanted] = result.x
            notes.append("finished on the reduced system, because rounding errors in the stages exceed `rtol`")
        iterations, worst = iterations + result.iterations, max(worst, relative)
        if result.ending is not Ending.CONVERGED or noise > _MAX_ROUNDING_SHARE:
            raise _failure(method, system, result, LinearSolution(x, iterations, worst), noise)
        if result.breakdowns:
            notes.append(f"restarted after {counted(result.breakdowns, 'breakdown')}")
    return LinearSolution(x, iterations, worst, tuple(dict.fromkeys(notes)))


def _solve_weighted(
    method: KrylovMethod, system: KrylovSystem, rhs: np.ndarray, weights: np.ndarray | None, start: np.ndarray | None
) -> tuple[KrylovResult, float]:
    """Iterate on the system with weighted rows. Return the result, and its unweighted relative residual."""
    multiply, precondition, weighted = system.multiply, system.precondition, rhs
    if weights is not None:
        multiply, precondition = (lambda v: weights * system.multiply(v)), (lambda v: system.precondition(v / weights))
        weighted = weights * rhs
    result = run_restarted(
        lambda cycle: method.run(cycle, multiply, precondition),
        multiply,
        weighted,
        start,
        method.rtol,
        method.max_iterations,
    )
    size = result.size if weights is None else norm(rhs - system.multiply(result.x))
    return result, size / (norm(rhs) or 1.0)


def _can_reduce(system: KrylovSystem, rhs: np.ndarray) -> bool:
    """Return whether the solve can finish on J dx = b, which needs stages whose right-hand side is zero.

    The stages' steps are not returned, so they may be taken as exact.
    """
    return bool(system.matrix.layout.stages) and np.count_nonzero(rhs) == np.count_nonzero(rhs[system.corner[0]])


def _failure(
    method: KrylovMethod, system: KrylovSystem, result: KrylovResult, best: LinearSolution, noise: float
) -> NewtonxError:
    """Return the error for a failed iteration. Raises `SingularError` if a factorisation shows that cause."""
    if method.diagnoses:
        raise_if_singular(system.matrix)
        is_whole = len(result.x) == system.matrix.layout.shape[0]
        for candidate in (result.x, result.latest) if is_whole and not is_small(system.matrix) else ():
            if candidate is not None and norm(system.multiply(candidate)) < _NULL_RATIO * system.abs_norm(candidate):
                return null_vector_error(system.matrix.layout, candidate, system.transpose)
    if result.ending is Ending.INDEFINITE:
        return NotDefiniteError(
            f"{method.name} {result.ending.value}, so the matrix or its preconditioner is not definite. Use GMRES(), "
            "BiCGSTAB() or a direct solver."
        )
    if best.relative_residual <= _ROUNDING_FACTOR * noise:
        advice = "That is the level of rounding errors in this system, so raise `rtol`."
    elif method.diagnoses and is_small(system.matrix):
        advice = f"The matrix is not singular. {method.advice}"
    else:
        advice = f"{method.advice} A singular matrix has the same effect, and a direct solver would tell."
    ending = Ending.STALLED if result.ending is Ending.CONVERGED else result.ending
    again = " again after each restart with a new shadow vector," if ending is Ending.BREAKDOWN else ""
    return (BreakdownError if ending is Ending.BREAKDOWN else IterationError)(
        f"{method.name} {ending.value}{again} after {counted(result.iterations, 'iteration')}, with a relative "
        f"residual of {best.relative_residual:.1e}. {advice}",
        best,
    )
