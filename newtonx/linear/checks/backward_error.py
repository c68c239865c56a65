"""A first look at a solution's residual, which is all that most need: one pass, in pieces that stay in cache."""

import bisect
from typing import NamedTuple

import numpy as np

from newtonx._support.compiled import compiled, compiled_with_reassociation
from newtonx._support.vectors import max_abs
from newtonx._support.workspace import in_halves
from newtonx.linear.storage.blocks import BlockLayout
from newtonx.linear.storage.matrix import BlockMatrix, cached_analysis
from newtonx.linear.storage.products import subtract_steps

UNDERFLOW = 1e-290  # terms below this have rounding errors near the smallest float, and so lose relative accuracy
_CHUNK_ROWS = 2048
_TERMS = 6  # blocks that the compiled loop takes; it is compiled for one length


class Survey(NamedTuple):
    is_accurate: bool  # whether |b - A x| is within the limit beside |A| |x| + |b|, in every row
    is_suspicious: bool  # whether some row cancels so far that A may be singular
    relative_residual: float  # NaN if its squares would mislead


def cancellation_limit(size: int) -> float:
    """The ratio of |A| |x| to |b|, in any one row, above which A is checked for singularity.

    A singular matrix gives about 1e16 in the rows concerned. Among `size` rows, one b is about `size` times smaller
    than usual by chance.
    """
    return min(1e6 * size, 1e12)


def survey(matrix: BlockMatrix, x: np.ndarray, rhs: np.ndarray, transpose: bool, limit: float) -> Survey:
    terms, size = matrix.product.terms, rhs.shape[1]
    layout = matrix.layout
    given = layout.inputs if transpose else layout.outputs
    limits = limit, cancellation_limit(size), given.start, given.stop
    if transpose or len(terms) > _TERMS:
        residuals, scale, totals = rhs.copy(), np.zeros(rhs.shape), np.zeros((len(rhs), 5))
        matrix.product.subtract(x, residuals, transpose, scale)
        _add_to_totals(residuals, scale, rhs, 0, limits, totals)
        return Survey(*_judge(totals, totals[:0]))
    padded = (*terms, *terms[:1] * (_TERMS - len(terms)))
    halves = in_halves(
        lambda start, stop: _totals(padded, len(terms), x, rhs, start, stop, limits),
        size,
        rhs.size,
        lambda: cached_analysis(matrix.layout, "middle row", _middle_row),
    )
    return Survey(*_judge(halves[0], halves[1] if len(halves) > 1 else halves[0][:0]))


def _middle_row(layout: BlockLayout) -> int:
    """The row that halves the work, which one dense row can move far from the middle."""

    def work_before(row: int) -> float:
        return row + sum(b.nnz * min(max((row - b.row) / len(b.rows), 0), 1) for b in layout.blocks)

    size = layout.shape[0]
    return bisect.bisect(range(size - 1), work_before(size) / 2, lo=1, key=work_before)


@compiled
def _totals(
    terms: tuple, count: int, x: np.ndarray, rhs: np.ndarray, first: int, stop: int, limits: tuple
) -> np.ndarray:
    totals, work = np.zeros((len(rhs), 5)), np.empty((2, min(_CHUNK_ROWS, stop - first)))
    for vector in range(len(rhs)):
        own = slice(vector, vector + 1)
        for start in range(first, stop, _CHUNK_ROWS):
            length = min(_CHUNK_ROWS, stop - start)
            residuals, scale = work[0, :length].reshape(1, length), work[1, :length].reshape(1, length)
            given = rhs[vector, start : start + length]
            for i in range(length):
                residuals[0, i], scale[0, i] = given[i], 0.0
            for which in range(count):
                numbers, across, down = terms[which]
                subtract_steps(numbers, np.bool_(False), x[own], across, residuals, down, scale, start)
            _add_to_totals(residuals, scale, rhs[own], start, limits, totals[own])
    return totals


@compiled_with_reassociation
def _add_to_totals(
    residuals: np.ndarray, scale: np.ndarray, rhs: np.ndarray, start: int, limits: tuple, totals: np.ndarray
) -> None:
    """For each vector: inaccurate rows, rows that cancel, |r|^2, |b|^2, and the largest of |b|.

    A row with b = 0 cancels wholly. That counts only from `first` to `stop`, since the stages' rows always have it.
    """
    limit, cancellation, first, stop = limits
    for vector in range(len(rhs)):
        r, terms, b = residuals[vector], scale[vector], rhs[vector, start : start + residuals.shape[1]]
        inaccurate, cancelling, r_squares, b_squares = 0, 0, 0.0, 0.0
        for i in range(len(b)):
            inaccurate += not abs(r[i]) < limit * (terms[i] + abs(b[i]) + UNDERFLOW)
            cancelling += ((b[i] != 0) | ((first <= start + i) & (start + i < stop))) & (
                terms[i] > cancellation * abs(b[i])
            )
            r_squares += r[i] * r[i]
            b_squares += b[i] * b[i]
        own = totals[vector]
        own[0], own[1] = own[0] + inaccurate, own[1] + cancelling
        own[2], own[3] = own[2] + r_squares, own[3] + b_squares
        own[4] = max(own[4], max_abs(b))


@compiled
def _judge(totals: np.ndarray, more: np.ndarray) -> tuple[bool, bool, float]:
    for vector in range(len(more)):
        for i in range(5):
            ours, theirs = totals[vector, i], more[vector, i]
            totals[vector, i] = ours + theirs if i < 4 else max(ours, theirs)
    is_accurate, is_suspicious, is_measured, relative = True, False, True, 0.0
    for own in totals:
        inaccurate, cancelling, r_squares, b_squares, largest_b = own
        is_measured &= (largest_b == 0 or 1e-100 < largest_b < 1e100) and r_squares < np.inf
        is_accurate &= inaccurate == 0
        is_suspicious |= cancelling > 0
        relative = max(relative, np.sqrt(r_squares / b_squares) if b_squares else 0.0)
    return is_accurate and is_measured, is_suspicious, relative if is_measured else np.nan
