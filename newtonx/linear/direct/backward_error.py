"""Measure the componentwise backward error of a solution: max |b - A x| / (|A| |x| + |b|) over the rows.

No scaling of rows or columns changes it (Oettli and Prager). It takes one pass, in chunks that stay in cache.
"""

import bisect
from typing import NamedTuple

import numpy as np

from newtonx._support.numba_kernels import compiled, compiled_with_reassociation, python_if_tiny
from newtonx._support.vectors import UNDERFLOW, max_abs
from newtonx._support.workspace import in_halves
from newtonx.linear.matrices.block_products import DenseProduct, subtract_steps
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis

_CHUNK_ROWS = 2048  # a heuristic: the two work vectors then take 32 KiB, and stay in cache
_FUSED_BLOCKS = 6  # blocks that the compiled loop takes; it is compiled for one length


class BackwardError(NamedTuple):
    """The backward error of a solution, and what else the same pass finds. Each is the worst over the vectors."""

    value: float  # infinite if the solution or its residual is not finite
    has_cancellation: bool  # whether some row cancels so far that A may be singular
    relative_residual: float  # |b - A x| / |b| in the 2-norm, or NaN if the squares may have left the range of floats


def cancellation_limit(size: int) -> float:
    """Return the ratio of |A| |x| to |b|, in any one row, above which A is checked for singularity.

    A singular matrix gives about 1e16 in the rows concerned. Among `size` rows, one b is about `size` times smaller
    than usual by chance. The limit is a heuristic that lies between the two.
    """
    return min(1e6 * size, 1e12)


def backward_error(
    matrix: BlockMatrix,
    x: np.ndarray,
    rhs: np.ndarray,
    transpose: bool,
    out: tuple[np.ndarray, np.ndarray] | None = None,
) -> BackwardError:
    """Return the backward error of the rows of `x` as solutions for the rows of `rhs`.

    The two arrays of `out`, if given, receive b - A x and |A| |x| + |b|.
    """
    product, size = matrix.product, rhs.shape[1]
    given = matrix.layout.inputs if transpose else matrix.layout.outputs
    limits = cancellation_limit(size), given.start, given.stop
    if out or transpose or isinstance(product, DenseProduct) or len(product.terms) > _FUSED_BLOCKS:
        residuals, scale = out or (np.empty(rhs.shape), np.empty(rhs.shape))
        residuals[...], scale[...], totals = rhs, 0.0, np.zeros((len(rhs), 5))
        product.subtract(x, residuals, transpose, scale)
        _add_to_totals(residuals, scale, rhs, 0, limits, totals)
        return BackwardError(*_summarize(totals, totals[:0]))
    terms = product.terms
    padded = (*terms, *terms[:1] * (_FUSED_BLOCKS - len(terms)))
    halves = in_halves(
        lambda start, stop: _fused_totals(padded, len(terms), x, rhs, start, stop, limits),
        size,
        rhs.size,
        lambda: cached_analysis(matrix.layout, "middle row", _middle_row),
    )
    return BackwardError(*_summarize(halves[0], halves[1] if len(halves) > 1 else halves[0][:0]))


@python_if_tiny
@compiled
def max_ratio(residual: np.ndarray, scale: np.ndarray) -> float:
    """Return the largest |residual| / scale, counting 0 / 0 as 0 and NaN as infinity."""
    largest = 0
    for i in range(len(residual)):
        largest = max(largest, _ratio_bits(residual[i], scale[i]))
    return np.int64(largest).view(np.float64)


@compiled
def _ratio_bits(residual: float, scale: float) -> int:
    """Return the bits of one row's ratio. They are ordered as the ratios are, and a maximum of integers vectorises."""
    ratio = abs(residual / scale) if residual != 0 else 0.0
    return int(np.float64(ratio if ratio < np.inf else np.inf).view(np.int64))


def _middle_row(layout: BlockLayout) -> int:
    """Return the row that halves the work, which one dense row can move far from the middle."""

    def work_before(row: int) -> float:
        return row + sum(b.nnz * min(max((row - b.row) / len(b.rows), 0), 1) for b in layout.blocks)

    size = layout.shape[0]
    return bisect.bisect(range(size - 1), work_before(size) / 2, lo=1, key=work_before)


@python_if_tiny
@compiled
def _fused_totals(
    terms: tuple, count: int, x: np.ndarray, rhs: np.ndarray, first: int, stop: int, limits: tuple
) -> np.ndarray:
    """Return the totals of the rows from `first` to `stop`, forming the residual one chunk at a time."""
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


@python_if_tiny
@compiled_with_reassociation
def _add_to_totals(
    residuals: np.ndarray, scale: np.ndarray, rhs: np.ndarray, start: int, limits: tuple, totals: np.ndarray
) -> None:
    """Add the rows from `start` on to each vector's totals, and turn `scale` from |A| |x| into |A| |x| + |b|.

    The totals are three sums (rows that cancel, |r|^2 and |b|^2) and two maxima (|b| and the backward error).
    A row with b = 0 cancels wholly. That counts only from `first` to `stop`, since the stages' rows always have it.
    """
    cancellation, first, stop = limits
    for vector in range(len(rhs)):
        r, terms, b = residuals[vector], scale[vector], rhs[vector, start : start + residuals.shape[1]]
        worst, cancelling, r_squares, b_squares = 0, 0, 0.0, 0.0
        for i in range(len(b)):
            cancelling += ((b[i] != 0) | ((first <= start + i) & (start + i < stop))) & (
                terms[i] > cancellation * abs(b[i])
            )
            terms[i] += abs(b[i]) + UNDERFLOW
            worst = max(worst, _ratio_bits(r[i], terms[i]))
            r_squares += r[i] * r[i]
            b_squares += b[i] * b[i]
        own = totals[vector]
        own[0], own[1], own[2] = own[0] + cancelling, own[1] + r_squares, own[2] + b_squares
        own[3], own[4] = max(own[3], max_abs(b)), max(own[4], np.int64(worst).view(np.float64))


@python_if_tiny
@compiled
def _summarize(totals: np.ndarray, more: np.ndarray) -> tuple[float, bool, float]:
    """Return the fields of `BackwardError` from the totals of two sets of rows. `more` may be empty."""
    for vector in range(len(more)):
        for i in range(5):
            ours, theirs = totals[vector, i], more[vector, i]
            totals[vector, i] = ours + theirs if i < 3 else max(ours, theirs)
    worst, has_cancellation, is_in_range, relative = 0.0, False, True, 0.0
    for own in totals:
        cancelling, r_squares, b_squares, largest_b, error = own
        # Within these bounds the squares of b, and of a residual 1e-16 times as large, are far inside the range.
        is_in_range &= (largest_b == 0 or 1e-100 < largest_b < 1e100) and r_squares < np.inf
        worst = max(worst, error)
        has_cancellation |= cancelling > 0
        relative = max(relative, np.sqrt(r_squares / b_squares) if b_squares else 0.0)
    return worst, has_cancellation, relative if is_in_range else np.nan
