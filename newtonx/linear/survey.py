"""A first look at a solution's residual, which is all that most need: one pass, in pieces that stay in cache."""

import bisect
from typing import NamedTuple

import numpy as np

from newtonx.arrays import largest_element
from newtonx.compiled import compiled, compiled_in_any_order
from newtonx.linear.blocks import BlockLayout
from newtonx.linear.matrix import BlockMatrix, once
from newtonx.linear.products import subtract_steps
from newtonx.workspace import in_halves

UNDERFLOW = 1e-290
SUSPICIOUS_GROWTH = 1e6  # |A| |x| this far above |b| means that the condition number is at least as large
SUSPICIOUS_CANCELLATION = 1e12  # the same, in a single row
_CHUNK_ROWS = 2048
_TERMS = 6  # blocks that the compiled loop takes; it is compiled for one length


class Survey(NamedTuple):
    is_accurate: bool  # whether |b - A x| is within the limit beside |A| |x| + |b|, in every row
    is_suspicious: bool  # whether x is so large that A may be singular
    relative_residual: float  # NaN if its squares would mislead


def survey(matrix: BlockMatrix, x: np.ndarray, rhs: np.ndarray, transpose: bool, limit: float) -> Survey:
    terms, size = matrix.product.terms, rhs.shape[1]
    if transpose or len(terms) > _TERMS:
        residuals, scale, totals = rhs.copy(), np.zeros(rhs.shape), np.zeros((len(rhs), 6))
        matrix.product.subtract(x, residuals, transpose, scale)
        _add_to_totals(residuals, scale, rhs, 0, limit, totals)
        return Survey(*_judge(totals, totals[:0]))
    padded = (*terms, *terms[:1] * (_TERMS - len(terms)))
    halves = in_halves(
        lambda start, stop: _totals(padded, len(terms), x, rhs, start, stop, limit),
        size,
        rhs.size,
        lambda: once(matrix.layout, "middle row", _middle_row),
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
    terms: tuple, count: int, x: np.ndarray, rhs: np.ndarray, first: int, stop: int, limit: float
) -> np.ndarray:
    totals, work = np.zeros((len(rhs), 6)), np.empty((2, min(_CHUNK_ROWS, stop - first)))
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
            _add_to_totals(residuals, scale, rhs[own], start, limit, totals[own])
    return totals


@compiled_in_any_order
def _add_to_totals(
    residuals: np.ndarray, scale: np.ndarray, rhs: np.ndarray, start: int, limit: float, totals: np.ndarray
) -> None:
    """For each vector: inaccurate rows, rows that cancel, |r|^2, |b|^2, the largest of |A| |x| and of |b|."""
    for vector in range(len(rhs)):
        r, terms, b = residuals[vector], scale[vector], rhs[vector, start : start + residuals.shape[1]]
        inaccurate, cancelling, r_squares, b_squares = 0, 0, 0.0, 0.0
        for i in range(len(b)):
            inaccurate += not abs(r[i]) < limit * (terms[i] + abs(b[i]) + UNDERFLOW)
            cancelling += (b[i] != 0) & (terms[i] > SUSPICIOUS_CANCELLATION * abs(b[i]))
            r_squares += r[i] * r[i]
            b_squares += b[i] * b[i]
        own = totals[vector]
        own[0], own[1] = own[0] + inaccurate, own[1] + cancelling
        own[2], own[3] = own[2] + r_squares, own[3] + b_squares
        own[4], own[5] = max(own[4], largest_element(terms)), max(own[5], largest_element(b))


@compiled
def _judge(totals: np.ndarray, more: np.ndarray) -> tuple[bool, bool, float]:
    for vector in range(len(more)):
        for i in range(6):
            ours, theirs = totals[vector, i], more[vector, i]
            totals[vector, i] = ours + theirs if i < 4 else max(ours, theirs)
    is_accurate, is_suspicious, is_measured, relative = True, False, True, 0.0
    for own in totals:
        inaccurate, cancelling, r_squares, b_squares, largest_term, largest_b = own
        is_measured &= (largest_b == 0 or 1e-100 < largest_b < 1e100) and r_squares < np.inf
        is_accurate &= inaccurate == 0
        is_suspicious |= cancelling > 0 or largest_term > SUSPICIOUS_GROWTH * largest_b
        relative = max(relative, np.sqrt(r_squares / b_squares) if b_squares else 0.0)
    return is_accurate and is_measured, is_suspicious, relative if is_measured else np.nan
