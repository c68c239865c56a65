"""Check a direct solve against the matrix itself, refine it, and tell a huge answer from a meaningless one.

Every test compares a row with its own terms, or an unknown with itself, so no verdict depends on units.
"""

import math

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.vectors import EPSILON, UNDERFLOW, max_norm, norm
from newtonx._support.workspace import copied, empty
from newtonx.errors import AccuracyError
from newtonx.linear.blocks.plan import Factors
from newtonx.linear.direct.backward_error import BackwardError, backward_error
from newtonx.linear.direct.kernel import ROUGH, SolveReport, condition_of
from newtonx.linear.direct.singularity import error_from_null_vectors
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis
from newtonx.linear.solvers.base import LinearSolution

_MAX_REFINEMENTS = 24  # at 13 digits a step, enough to reach an unknown at the bottom of the range of floats
# Heuristic limits on the componentwise backward error.
_REFINE_ABOVE = 2.0**-43  # 512 eps, about 1e-13, which leaves room for the rounding errors of a stable LU
_REFINE_ITERATED_ABOVE = 1e-11  # looser, since a further iterative solve costs as much as the first did
_REJECT_ABOVE = 1e-10  # a solution that refinement cannot bring below this is an error
_STABLE_ERROR = 4 * EPSILON  # what a factorisation with no growth in its entries leaves
_CANCELLED = 2.0**-26  # an unknown whose correction cancels half of its digits or more was only a rounding error
_SINGULAR_ABOVE = 0.02  # a heuristic: A counts as singular if its rounding errors change x by this share
_NONSINGULAR_BELOW = 1e-8  # one probe is unlikely to be out by the six orders of magnitude up to that limit
_PROBE_SPREAD = 1e-3  # a heuristic: in some row, one random probe comes out this small beside the next
_PROBES = 3  # a heuristic: more random vectors make a chance cancellation less likely, at one solve each
_POWER_STEPS = 5  # two are misled where entries of A^-1 cancel to zero; only a singular matrix pays for the rest


class SolutionOverflowError(AccuracyError):
    """The solution is beyond the range of floats, which does not make the matrix singular."""


class IterativeRefinement:
    """One set of factors with its matrix, against which their solutions are checked and refined.

    `is_tentative` says that the caller answers an `AccuracyError` with more careful factors. In the methods, `report`
    is None unless some block may be solved by iteration.
    """

    def __init__(self, matrix: BlockMatrix, factors: Factors, *, is_tentative: bool) -> None:
        self._matrix, self.factors, self.is_tentative = matrix, factors, is_tentative
        self._is_regular = False  # whether a probe has shown that

    def substitute(self, rhs: np.ndarray, transpose: bool, report: SolveReport | None) -> np.ndarray:
        """Return the solution from the factors alone, leaving `rhs` unchanged."""
        x = empty(rhs.shape)
        self.factors.solve(rhs if getattr(self.factors, "keeps_rhs", False) else copied(rhs), x, transpose, report)
        return x

    def checked(self, x: np.ndarray, rhs: np.ndarray, transpose: bool, report: SolveReport | None) -> LinearSolution:
        """Refine the result `x` of `substitute` in place, until its backward error is small.

        Raises `SingularError` or `AccuracyError` rather than return a doubtful solution.
        """
        limit = _REFINE_ABOVE if report is None else _REFINE_ITERATED_ABOVE
        if report is not None and report.rtol is not None:
            if report.inexact_rows and (solution := self._inexact_solution(x, rhs, transpose, report)):
                return solution
            # A solution that fails that check may need more than `rtol` from every block.
            report.rtol, report.inexact_rows = None, []
        first = backward_error(self._matrix, x, rhs, transpose)
        # Inaccurate factors also keep the solution for a singular matrix too small to show much cancellation.
        is_doubtful = self.is_tentative and first.value > _REFINE_ABOVE and not (report and report.has_iterated)
        if first.value < limit and not math.isnan(first.relative_residual):
            if is_doubtful or (first.has_cancellation and not self._is_evidently_regular(x, rhs, transpose)):
                self._reject_if_singular(x, transpose, first.value, is_rough=True)
            return _solution(x, first.relative_residual, report)
        error, residuals, steps = self._refine(x, rhs, transpose, report, limit)
        if error.value == np.inf:
            raise SolutionOverflowError("the solution overflowed")
        is_accurate = error.value <= max(_REJECT_ABOVE, limit)
        is_doubtful = is_doubtful or (error.has_cancellation and not self._is_evidently_regular(x, rhs, transpose))
        if is_doubtful or not is_accurate:
            self._reject_if_singular(x, transpose, first.value, is_rough=False)
        if not is_accurate:
            raise AccuracyError(f"the backward error stayed at {error.value:.1e} after iterative refinement")
        notes = (f"took {counted(steps, 'step')} of iterative refinement",) if steps else ()
        return _solution(x, _relative_residual(residuals, rhs), report, notes)

    def _inexact_solution(
        self, x: np.ndarray, rhs: np.ndarray, transpose: bool, report: SolveReport
    ) -> LinearSolution | None:
        """Return the solution if it passes in all rows but those where an iteration stopped at `rtol`, or else None."""
        residuals, scale = rows = np.empty(rhs.shape), np.empty(rhs.shape)
        error = backward_error(self._matrix, x, rhs, transpose, out=rows)
        is_exact = np.ones(rhs.shape[1], dtype=bool)
        for selection in report.inexact_rows:
            is_exact[selection.index] = False
        factor_error = float(np.max(np.abs(residuals) / scale, where=is_exact, initial=0.0))
        if error.value == np.inf or factor_error > _REFINE_ITERATED_ABOVE:
            return None
        if (error.has_cancellation and is_exact.any()) or factor_error > _REFINE_ABOVE:
            self._reject_if_singular(x, transpose, factor_error, is_rough=True)
        relative = error.relative_residual
        return _solution(x, _relative_residual(residuals, rhs) if math.isnan(relative) else relative, report)

    def _refine(
        self, x: np.ndarray, rhs: np.ndarray, transpose: bool, report: SolveReport | None, limit: float
    ) -> tuple[BackwardError, np.ndarray, int]:
        """Improve `x` in place. Return its backward error, its residuals and the number of steps."""
        residuals, scale = rows = np.empty(rhs.shape), np.empty(rhs.shape)
        error, steps = backward_error(self._matrix, x, rhs, transpose, out=rows), 0
        while limit < error.value < np.inf and steps < _MAX_REFINEMENTS:
            before = np.abs(residuals)
            failing = before > limit * scale
            # Later steps leave out the accurate rows, whose rounding errors would swamp far smaller unknowns again.
            correction = self.substitute(residuals * failing if steps else residuals, transpose, report)
            x += correction
            # A row whose unknowns are all truly zero passes only when they are exactly zero.
            x[np.abs(x) < _CANCELLED * np.abs(correction)] = 0.0
            error, steps = backward_error(self._matrix, x, rhs, transpose, out=rows), steps + 1
            # A heuristic for stagnation: fewer than half of the failing rows halved their residual.
            if steps > 2 and np.mean(np.abs(residuals[failing]) < before[failing] / 2) < 0.5:
                break
        return error, residuals, steps

    def _is_evidently_regular(self, x: np.ndarray, rhs: np.ndarray, transpose: bool) -> bool:
        """Tell whether the factors' own estimate of the condition number, which takes no solve, is far from 1 / eps."""
        return condition_of(self.factors, rhs, x, transpose) * EPSILON < _NONSINGULAR_BELOW

    def _reject_if_singular(self, x: np.ndarray, transpose: bool, factor_error: float, *, is_rough: bool) -> None:
        """Raise `SingularError` if rounding errors in the matrix can change x by a large share.

        The change is estimated by solving for random errors of that size, to low accuracy if `is_rough`.
        An unknown that is zero by cancellation also moves far, beside itself. Only in a singular matrix do the changes
        in turn cause changes as large: this is the power method for the spectral radius of eps |A^-1| |A|, which is
        eps times the condition number in the best units (Bauer, 1963).

        `factor_error` is the backward error before refinement. Factors that have passed are not probed again, unless
        some row had no terms, since the probe says nothing about such a row.
        """
        if self._is_regular:
            return
        matrix = self._matrix
        rounding = cached_analysis(
            matrix.layout, "rounding errors", lambda layout: _rounding_errors(2, layout.shape[0], seed=0)
        )

        def abs_matvec(vectors: np.ndarray) -> np.ndarray:
            return matrix.abs_matvec(vectors[0] if len(vectors) == 1 else np.abs(vectors).max(axis=0), transpose)

        terms = abs_matvec(x)
        report = SolveReport(rtol=ROUGH if is_rough else None)  # these do not count towards the iterations
        # Any positive vector bounds the spectral radius (Collatz and Wielandt). The second allows for zero unknowns.
        bound = terms
        for errors in rounding:
            perturbed = abs_matvec(self.substitute(errors[None] * bound, transpose, report))
            if (perturbed <= _NONSINGULAR_BELOW * bound).all() and max_norm(bound) < np.inf:
                self._is_regular = bool(bound.min() > UNDERFLOW)
                return
            bound = terms + perturbed / (_NONSINGULAR_BELOW * _PROBE_SPREAD)
        # Factors with a backward error of k eps are those of a matrix whose condition number stops at 1 / (k eps).
        growth = max(factor_error / _STABLE_ERROR, 1.0) if self.is_tentative else 1.0
        limit = max(_SINGULAR_ABOVE / growth, _NONSINGULAR_BELOW)
        is_unstable, covers_all_rows = np.ones(len(terms), dtype=bool), bool(terms.min() > UNDERFLOW)
        for seed in range(1, _POWER_STEPS + 1):
            changes = self.substitute(_rounding_errors(_PROBES, len(terms), seed) * terms, transpose, report)
            perturbed = abs_matvec(changes)
            is_unstable &= (perturbed >= limit * (terms + UNDERFLOW)) & (perturbed < np.inf)
            if not is_unstable.any():
                self._is_regular = covers_all_rows
                return
            terms = perturbed / max(max_norm(perturbed), 1.0)  # which keeps the next step from overflowing
        if limit < _SINGULAR_ABOVE:
            raise AccuracyError("the factors are too inaccurate to tell whether the matrix is singular")
        # Both solves are dominated by null vectors.
        own = changes[0]
        own_terms = matrix.abs_matvec(is_unstable / (terms + UNDERFLOW), not transpose)
        other = self.substitute(rounding[:1] * own_terms, not transpose, report)[0]
        raise error_from_null_vectors(matrix, *((own, other) if transpose else (other, own)))


def _solution(
    x: np.ndarray, relative_residual: float, report: SolveReport | None, notes: tuple[str, ...] = ()
) -> LinearSolution:
    if report is None:
        return LinearSolution(x, 0, relative_residual, notes)
    return LinearSolution(x, report.iterations, relative_residual, (*dict.fromkeys(report.notes), *notes))


def _rounding_errors(count: int, size: int, seed: int) -> np.ndarray:
    return EPSILON * np.random.default_rng(seed).standard_normal((count, size))


def _relative_residual(residuals: np.ndarray, rhs: np.ndarray) -> float:
    """Return the largest |b - A x| / |b| in the 2-norm, by norms that cannot overflow."""
    ratios = [norm(residual) / (norm(vector) or 1.0) for residual, vector in zip(residuals, rhs, strict=True)]
    return float(np.max(ratios, initial=0.0))
