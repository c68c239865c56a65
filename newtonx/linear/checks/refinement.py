"""Check a direct solve against the matrix itself, refine it, and tell a huge answer from a meaningless one.

Every test compares a row with its own terms, or an unknown with itself, so none depends on units.
"""

from dataclasses import dataclass, replace

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.vectors import max_norm, norm
from newtonx._support.workspace import copied, empty
from newtonx.errors import AccuracyError, SingularError
from newtonx.linear.checks.backward_error import UNDERFLOW, survey
from newtonx.linear.checks.singularity import SingularBlockError, from_null_vectors
from newtonx.linear.kernels.base import LateZeroPivotError
from newtonx.linear.plans.base import Factors, Plan
from newtonx.linear.report import BlockReport, collecting
from newtonx.linear.solvers.base import LinearSolution
from newtonx.linear.storage.matrix import BlockMatrix, cached_analysis

_EPSILON = float(np.finfo(float).eps)
_MOST_REFINEMENTS = 24  # at 13 digits a step, enough to reach an unknown at the bottom of the range of floats
# Limits on |b - A x| / (|A| |x| + |b|) in each row, which no scaling of rows or columns changes (Oettli and Prager).
REFINE_ABOVE = 2.0**-43  # about 1e-13
_REFINE_ITERATED_ABOVE = 1e-11  # where a further solve costs as much as the first did
_REJECT_ABOVE = 1e-10
_CANCELLED = 2.0**-26  # an unknown whose correction cancels half of its digits or more was only a rounding error
_MEANINGLESS_ERROR = 0.02  # the relative change in x, under rounding errors in A, from which A counts as singular
_CLEARLY_MEANINGFUL = 1e-8  # one probe is unlikely to be out by six orders of magnitude
_PROBES = 3
_POWER_STEPS = 5  # two are misled where entries of A^-1 cancel to zero; only a singular matrix pays for the rest


class SolutionOverflowError(AccuracyError):
    """The solution is beyond the range of floats, which does not make the matrix singular."""


@dataclass(frozen=True)
class Residual:
    vectors: np.ndarray  # b - A x
    scale: np.ndarray  # |A| |x| + |b|
    backward_error: float

    @classmethod
    def of(cls, matrix: BlockMatrix, x: np.ndarray, rhs: np.ndarray, transpose: bool) -> "Residual":
        vectors, scale = rhs.copy(), np.abs(rhs) + UNDERFLOW
        matrix.product.subtract(x, vectors, transpose, scale)
        error = max_norm(vectors / scale)
        return cls(vectors, scale, error if error < np.inf else np.inf)


class RefinedFactors:
    """Factors of a plan that raise `SingularError` or `AccuracyError` rather than return a doubtful solution.

    The blocks are factored as they are given. After any failure they are equilibrated and factored once more, since
    pivots that were chosen in unsuitable units may be to blame.
    """

    def __init__(self, matrix: BlockMatrix, plan: Plan, iterates: bool = False, equilibrates: bool = True) -> None:
        self._limit = _REFINE_ITERATED_ABOVE if iterates else REFINE_ABOVE
        self._matrix, self._plan, self._equilibrates = matrix, plan, equilibrates
        # The factors, and whether they are equilibrated. It is one attribute so that threads see both change at once.
        self._current: tuple[Factors, bool]
        try:
            self._current = plan.factor(matrix.values), False
        except (SingularBlockError, LateZeroPivotError):
            if not equilibrates:
                raise
            self._current = plan.factor(matrix.values, equilibrate=True), True

    @property
    def nonzeros(self) -> int:
        return self._current[0].nonzeros

    def solve(self, rhs: np.ndarray, transpose: bool, suffices: float = 0.0) -> LinearSolution:
        """A caller that judges the solution itself may name a backward error that `suffices` without refinement."""
        factors, is_equilibrated = self._current
        limit = max(self._limit, suffices)
        if not is_equilibrated:
            try:
                return _CheckedSolve(self._matrix, factors, transpose).solve(rhs, limit)
            except (SingularBlockError, LateZeroPivotError, SingularError, AccuracyError):
                if not self._equilibrates:
                    raise
            factors = self._plan.factor(self._matrix.values, equilibrate=True)
            self._current = factors, True
        solution = _CheckedSolve(self._matrix, factors, transpose).solve(rhs, limit)
        return replace(solution, notes=(*solution.notes, "equilibrated the rows and columns"))


class _CheckedSolve:
    """Solves with one set of factors, in one direction."""

    def __init__(self, matrix: BlockMatrix, factors: Factors, transpose: bool) -> None:
        self._matrix, self._factors, self._transpose = matrix, factors, transpose

    def solve(self, rhs: np.ndarray, limit: float) -> LinearSolution:
        x = self._substitute(rhs, self._transpose)
        first = survey(self._matrix, x, rhs, self._transpose, limit)
        if first.is_accurate:
            if first.is_suspicious:
                self._reject_if_singular(x, is_rough=True)
            return LinearSolution(x, 0, first.relative_residual)
        residual, refinements = self._refine(x, rhs, limit)
        if residual.backward_error == np.inf:
            raise SolutionOverflowError("the solution overflowed")
        is_accurate = residual.backward_error <= max(_REJECT_ABOVE, limit)
        if not is_accurate or survey(self._matrix, x, rhs, self._transpose, limit).is_suspicious:
            self._reject_if_singular(x, is_rough=False)
        if not is_accurate:
            raise AccuracyError(
                f"the backward error stayed at {residual.backward_error:.1e} after iterative refinement"
            )
        notes = (f"took {counted(refinements, 'step')} of iterative refinement",) if refinements else ()
        return LinearSolution(x, 0, relative_residual(residual.vectors, rhs), notes)

    def _substitute(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        x = empty(rhs.shape)
        self._factors.solve(rhs if getattr(self._factors, "keeps_rhs", False) else copied(rhs), x, transpose)
        return x

    def _refine(self, x: np.ndarray, rhs: np.ndarray, limit: float) -> tuple[Residual, int]:
        """Improve `x` in place. Return its residual and the number of steps."""
        residual, steps = Residual.of(self._matrix, x, rhs, self._transpose), 0
        while limit < residual.backward_error < np.inf and steps < _MOST_REFINEMENTS:
            before = np.abs(residual.vectors)
            failing = before > limit * residual.scale
            # Later steps leave out the accurate rows, whose rounding errors would swamp far smaller unknowns again.
            correction = self._substitute(residual.vectors * failing if steps else residual.vectors, self._transpose)
            x += correction
            # A row whose unknowns are all truly zero passes only when they are exactly zero.
            x[np.abs(x) < _CANCELLED * np.abs(correction)] = 0.0
            residual, steps = Residual.of(self._matrix, x, rhs, self._transpose), steps + 1
            if steps > 2 and np.mean(np.abs(residual.vectors[failing]) < before[failing] / 2) < 0.5:
                break
        return residual, steps

    def _reject_if_singular(self, x: np.ndarray, is_rough: bool) -> None:
        """Estimate how far rounding errors in the matrix move x, by solving for random errors of that size.

        An unknown that is zero by cancellation also moves far, beside itself. Only in a singular matrix do the changes
        in turn cause changes as large: this is the power method for the spectral radius of eps |A^-1| |A|, which is
        eps times the condition number in the best units (Bauer, 1963).
        """
        matrix, transpose = self._matrix, self._transpose
        rounding = cached_analysis(
            matrix.layout, "rounding errors", lambda layout: _rounding_errors(1, layout.shape[0], seed=0)
        )

        def terms_of(vectors: np.ndarray) -> np.ndarray:
            return matrix.abs_matvec(vectors[0] if len(vectors) == 1 else np.abs(vectors).max(axis=0), transpose)

        terms = terms_of(x)
        with collecting(BlockReport(is_rough=is_rough)):
            moved = terms_of(self._substitute(rounding * terms, transpose))
            if (moved <= _CLEARLY_MEANINGFUL * terms).all():
                return
            is_meaningless = np.ones(len(terms), dtype=bool)
            for seed in range(1, _POWER_STEPS + 1):
                changes = self._substitute(_rounding_errors(_PROBES, len(terms), seed) * terms, transpose)
                moved = terms_of(changes)
                is_meaningless &= (moved >= _MEANINGLESS_ERROR * (terms + UNDERFLOW)) & (moved < np.inf)
                if not is_meaningless.any():
                    return
                terms = moved / max(max_norm(moved), 1.0)  # which keeps the next step from overflowing
            # Both solves are dominated by null vectors.
            own = changes[0]
            own_terms = matrix.abs_matvec(is_meaningless / (terms + UNDERFLOW), not transpose)
            other = self._substitute(rounding * own_terms, not transpose)[0]
        raise from_null_vectors(matrix, *((own, other) if transpose else (other, own)))


def _rounding_errors(count: int, size: int, seed: int) -> np.ndarray:
    return _EPSILON * np.random.default_rng(seed).standard_normal((count, size))


def relative_residual(residuals: np.ndarray, rhs: np.ndarray) -> float:
    ratios = [norm(residual) / (norm(vector) or 1.0) for residual, vector in zip(residuals, rhs, strict=True)]
    return float(np.max(ratios, initial=0.0))
