"""Check a direct solve against the matrix itself, refine it, and tell a huge answer from a meaningless one."""

from dataclasses import dataclass

import numpy as np

from newtonx.arrays import largest, largest_element, norm
from newtonx.compiled import compiled, compiled_in_any_order
from newtonx.errors import AccuracyError
from newtonx.linear.matrix import BlockMatrix
from newtonx.linear.plans.base import Factors
from newtonx.linear.report import BlockReport, collecting
from newtonx.linear.singular import numerically_singular, significant
from newtonx.linear.solver import LinearSolution
from newtonx.naming import counted

_EPSILON = float(np.finfo(float).eps)
_MOST_REFINEMENTS = 5
# Limits on |b - A x| / (|A| |x| + |b|) in each row, which no scaling of rows or columns changes (Oettli and Prager).
_REFINE_ABOVE = 2.0**-43  # about 1e-13
_REFINE_ITERATED_ABOVE = 1e-11  # where a further solve costs as much as the first did
_REJECT_ABOVE = 1e-10
_SUSPICIOUS_GROWTH = 1e6  # |A| |x| this far above |b| means that the condition number is at least as large
_SUSPICIOUS_CANCELLATION = 1e12  # the same, in a single row
_MEANINGLESS_ERROR = 0.02  # the relative change in x, under rounding errors in A, from which A counts as singular
_CLEARLY_MEANINGFUL = 1e-8  # one probe is unlikely to be out by six orders of magnitude
_PROBES = 3
_UNDERFLOW = 1e-290
_CHUNK_ROWS = 1 << 15


@dataclass(frozen=True)
class Residual:
    vectors: np.ndarray  # b - A x
    scale: np.ndarray  # |A| |x|
    backward_error: float

    @classmethod
    def of(cls, matrix: BlockMatrix, x: np.ndarray, rhs: np.ndarray, transpose: bool) -> "Residual":
        vectors, scale = rhs.copy(), np.zeros(rhs.shape)
        matrix.product.subtract(x, vectors, transpose, scale)
        error = largest(vectors / (scale + np.abs(rhs) + _UNDERFLOW))
        return cls(vectors, scale, error if error < np.inf else np.inf)


class _Survey:
    """A first look at a solution, which is all that most need. It takes the rows in pieces that stay in cache."""

    def __init__(self, matrix: BlockMatrix, x: np.ndarray, rhs: np.ndarray, transpose: bool, limit: float) -> None:
        totals = np.zeros((len(rhs), 6))
        size = rhs.shape[1]
        chunk = size if transpose else _CHUNK_ROWS
        for start in range(0, size, chunk):
            residuals = rhs[:, start : start + chunk].copy()
            scale = np.zeros(residuals.shape)
            matrix.product.subtract(x, residuals, transpose, scale, start)
            _add_to_totals(residuals, scale, rhs, start, limit, totals)
        self.is_accurate, self.is_suspicious, self.relative_residual = _judge(totals)


class RefinedFactors:
    """Raises `SingularError` or `AccuracyError` rather than return a solution that cannot be trusted."""

    def __init__(self, matrix: BlockMatrix, factors: Factors, iterates: bool = False) -> None:
        self._limit = _REFINE_ITERATED_ABOVE if iterates else _REFINE_ABOVE
        self._matrix = matrix
        self.factors = factors

    def solve(self, rhs: np.ndarray, transpose: bool) -> LinearSolution:
        x = self._substitute(rhs, transpose)
        survey = _Survey(self._matrix, x, rhs, transpose, self._limit)
        if survey.is_accurate and not survey.is_suspicious:
            return LinearSolution(x, 0, survey.relative_residual)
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
        if survey.is_suspicious or not is_accurate:
            self._reject_if_singular(residual, x, transpose)
        relative = relative_residual(residual.vectors, rhs)
        if not is_accurate:
            raise AccuracyError(f"the relative residual stayed at {relative:.1e} after iterative refinement")
        notes = (f"took {counted(refinements, 'step')} of iterative refinement",) if refinements else ()
        return LinearSolution(x, 0, relative, notes)

    def _substitute(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        x = np.empty(rhs.shape)
        self.factors.solve(rhs.copy(), x, transpose)
        return x

    def _only_noise_is_left(self, residual: Residual, x: np.ndarray, rhs: np.ndarray, transpose: bool) -> bool:
        """A row whose unknowns are all truly zero has only rounding errors to compare (Arioli, Demmel and Duff)."""
        row_norms = Residual.of(self._matrix, np.ones((1, x.shape[1])), np.zeros((1, x.shape[1])), transpose).scale
        noise = 4 * _EPSILON * row_norms * np.abs(x).max(axis=1, keepdims=True)
        allowed = _REJECT_ABOVE * (residual.scale + np.abs(rhs)) + noise
        return residual.backward_error < np.inf and bool((np.abs(residual.vectors) <= allowed).all())

    def _reject_if_singular(self, residual: Residual, x: np.ndarray, transpose: bool) -> None:
        """Estimate how far rounding errors in the matrix move x, by solving for random errors of that size."""
        rng = np.random.default_rng(0)
        sizes = np.abs(x).max(axis=1, keepdims=True)
        # All right-hand sides are probed at once, each relative to its own solution.
        errors = _EPSILON * (residual.scale / np.maximum(sizes, _UNDERFLOW)).max(axis=0)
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


@compiled_in_any_order
def _add_to_totals(
    residuals: np.ndarray, scale: np.ndarray, rhs: np.ndarray, start: int, limit: float, totals: np.ndarray
) -> None:
    """For each vector: inaccurate rows, rows that cancel, |r|^2, |b|^2, the largest of |A| |x| and of |b|."""
    for vector in range(len(rhs)):
        r, terms, b = residuals[vector], scale[vector], rhs[vector, start : start + residuals.shape[1]]
        inaccurate, cancelling, r_squares, b_squares = 0, 0, 0.0, 0.0
        for i in range(len(b)):
            inaccurate += not abs(r[i]) < limit * (terms[i] + abs(b[i]) + _UNDERFLOW)
            cancelling += (b[i] != 0) & (terms[i] > _SUSPICIOUS_CANCELLATION * abs(b[i]))
            r_squares += r[i] * r[i]
            b_squares += b[i] * b[i]
        own = totals[vector]
        own[0], own[1] = own[0] + inaccurate, own[1] + cancelling
        own[2], own[3] = own[2] + r_squares, own[3] + b_squares
        own[4], own[5] = max(own[4], largest_element(terms)), max(own[5], largest_element(b))


@compiled
def _judge(totals: np.ndarray) -> tuple[bool, bool, float]:
    """Whether x is accurate, whether it is so large that A may be singular, and the relative residual."""
    is_accurate, is_suspicious, relative = True, False, 0.0
    for own in totals:
        inaccurate, cancelling, r_squares, b_squares, largest_term, largest_b = own
        is_accurate &= inaccurate == 0 and (largest_b == 0 or 1e-100 < largest_b < 1e100)  # or the squares mislead
        is_suspicious |= cancelling > 0 or largest_term > _SUSPICIOUS_GROWTH * largest_b
        relative = max(relative, np.sqrt(r_squares / b_squares) if b_squares else 0.0)
    return is_accurate, is_suspicious, relative
