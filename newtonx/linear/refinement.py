"""Check a direct solve against the matrix itself, refine it, and tell a huge answer from a meaningless one."""

from dataclasses import dataclass

import numpy as np

from newtonx.arrays import largest, norm
from newtonx.errors import AccuracyError
from newtonx.linear.matrix import BlockMatrix
from newtonx.linear.plans.base import Factors
from newtonx.linear.report import BlockReport, collecting
from newtonx.linear.singular import numerically_singular, significant
from newtonx.linear.solver import LinearSolution
from newtonx.linear.survey import UNDERFLOW, survey
from newtonx.naming import counted
from newtonx.workspace import copied, empty

_EPSILON = float(np.finfo(float).eps)
_MOST_REFINEMENTS = 5
# Limits on |b - A x| / (|A| |x| + |b|) in each row, which no scaling of rows or columns changes (Oettli and Prager).
REFINE_ABOVE = 2.0**-43  # about 1e-13
_REFINE_ITERATED_ABOVE = 1e-11  # where a further solve costs as much as the first did
_REJECT_ABOVE = 1e-10
_MEANINGLESS_ERROR = 0.02  # the relative change in x, under rounding errors in A, from which A counts as singular
_CLEARLY_MEANINGFUL = 1e-8  # one probe is unlikely to be out by six orders of magnitude
_PROBES = 3


@dataclass(frozen=True)
class Residual:
    vectors: np.ndarray  # b - A x
    scale: np.ndarray  # |A| |x|
    backward_error: float

    @classmethod
    def of(cls, matrix: BlockMatrix, x: np.ndarray, rhs: np.ndarray, transpose: bool) -> "Residual":
        vectors, scale = rhs.copy(), np.zeros(rhs.shape)
        matrix.product.subtract(x, vectors, transpose, scale)
        error = largest(vectors / (scale + np.abs(rhs) + UNDERFLOW))
        return cls(vectors, scale, error if error < np.inf else np.inf)


class RefinedFactors:
    """Raises `SingularError` or `AccuracyError` rather than return a solution that cannot be trusted."""

    def __init__(self, matrix: BlockMatrix, factors: Factors, iterates: bool = False) -> None:
        self._limit = _REFINE_ITERATED_ABOVE if iterates else REFINE_ABOVE
        self._matrix = matrix
        self.factors = factors

    def solve(self, rhs: np.ndarray, transpose: bool, rtol: float = 0.0) -> LinearSolution:
        """A caller that judges the solution itself may name a relative residual that spares all further checks."""
        x = self._substitute(rhs, transpose)
        first = survey(self._matrix, x, rhs, transpose, self._limit)
        if (first.is_accurate and not first.is_suspicious) or first.relative_residual < rtol:
            return LinearSolution(x, 0, first.relative_residual)
        residual = Residual.of(self._matrix, x, rhs, transpose)
        refinements = 0
        while self._limit < residual.backward_error < np.inf and refinements < _MOST_REFINEMENTS:
            previous = residual.backward_error
            x += self._substitute(residual.vectors, transpose)
            residual = Residual.of(self._matrix, x, rhs, transpose)
            refinements += 1
            if residual.backward_error > previous / 2:
                break
        is_accurate = residual.backward_error <= _REJECT_ABOVE or self._only_noise_is_left(residual, x, rhs, transpose)
        if first.is_suspicious or not is_accurate:
            self._reject_if_singular(residual, x, transpose)
        relative = relative_residual(residual.vectors, rhs)
        if not is_accurate:
            raise AccuracyError(f"the relative residual stayed at {relative:.1e} after iterative refinement")
        notes = (f"took {counted(refinements, 'step')} of iterative refinement",) if refinements else ()
        return LinearSolution(x, 0, relative, notes)

    def _substitute(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        x = empty(rhs.shape)
        self.factors.solve(rhs if getattr(self.factors, "keeps_rhs", False) else copied(rhs), x, transpose)
        return x

    def _only_noise_is_left(self, residual: Residual, x: np.ndarray, rhs: np.ndarray, transpose: bool) -> bool:
        """A row whose unknowns are all truly zero has only rounding errors to compare (Arioli, Demmel and Duff)."""
        row_norms = self._matrix.term_sizes(np.ones(x.shape[1]), transpose)
        noise = 4 * _EPSILON * row_norms * np.abs(x).max(axis=1, keepdims=True)
        allowed = _REJECT_ABOVE * (residual.scale + np.abs(rhs)) + noise
        return residual.backward_error < np.inf and bool((np.abs(residual.vectors) <= allowed).all())

    def _reject_if_singular(self, residual: Residual, x: np.ndarray, transpose: bool) -> None:
        """Estimate how far rounding errors in the matrix move x, by solving for random errors of that size."""
        rng = np.random.default_rng(0)
        sizes = np.abs(x).max(axis=1, keepdims=True)
        # All right-hand sides are probed at once, each relative to its own solution.
        errors = _EPSILON * (residual.scale / np.maximum(sizes, UNDERFLOW)).max(axis=0)
        with collecting(BlockReport(is_rough=True)):
            changes = self._substitute(errors * rng.standard_normal((1, len(errors))), transpose)
            if largest(changes) < _CLEARLY_MEANINGFUL:
                return
            more = self._substitute(errors * rng.standard_normal((_PROBES - 1, len(errors))), transpose)
        changes = np.concatenate([changes, more])
        if largest(changes) < _MEANINGLESS_ERROR:
            return
        # Both solves are dominated by null vectors.
        own = changes[np.argmax(np.abs(changes).max(axis=1))] if np.isfinite(sizes).all() else x[np.argmax(sizes)]
        other = self._substitute(rng.uniform(1, 2, (1, len(errors))), not transpose)[0]
        left, right = (own, other) if transpose else (other, own)
        raise numerically_singular(self._matrix.layout, significant(left), significant(right))


def relative_residual(residuals: np.ndarray, rhs: np.ndarray) -> float:
    ratios = [norm(residual) / (norm(vector) or 1.0) for residual, vector in zip(residuals, rhs, strict=True)]
    return float(np.max(ratios, initial=0.0))
