"""Sparse LU one column at a time (Gilbert and Peierls, 1988). With little fill it is several times SuperLU's speed.

A later matrix can be factored on the same pivots, which saves the search for the pattern of each column, as KLU does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from newtonx._support.numba_kernels import compiled, compiled_with_fma
from newtonx._support.vectors import UNDERFLOW, max_norm
from newtonx.linear.direct.kernel import SolveReport, ZeroPivotError, permutation_sign, product_sign
from newtonx.linear.matrices.layout import read_only
from newtonx.linear.orderings.analysis import PermutedPattern

_SINGULAR, _OVER_CAPACITY = -1, -2
_SLACK = 10.0  # a heuristic: an old pivot is kept until it falls this far below the threshold that a new one must meet


@dataclass(frozen=True)
class PivotSequence:
    """The pivots of a factorisation and the pattern of its factors, which are stored together by columns.

    Column j holds U's entries, then the pivot at `pivots[j]`, then L's. Rows are numbered in pivot order.
    """

    permuted: PermutedPattern
    weights: np.ndarray  # of the matrix's columns, in the sums by which its rows are scaled
    starts: np.ndarray
    pivots: np.ndarray
    rows: np.ndarray
    row_order: np.ndarray  # the row of the matrix behind each pivot
    threshold: float  # the least share of the largest entry in its column that a pivot may have
    condition: float  # of the scaled matrix that they were chosen for, estimated by a solve for a random vector

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The permuted matrix by columns, with its rows numbered in pivot order."""
        starts, rows, sources = self.permuted.by_columns
        return starts, np.argsort(self.row_order).astype(np.uint32)[self.permuted.rows][rows], sources

    def refactor(self, data: np.ndarray) -> "LeftLookingFactors | None":
        """Factor another matrix on these pivots. Return None if one of them has become too small."""
        data, values = read_only(data), np.empty(len(self.rows))
        scale = _row_scale(*self.permuted.pattern.unsigned, data, self.weights, self.row_order)
        is_stable = _refactor(*self._entries, data, scale, self.threshold, self.starts, self.pivots, self.rows, values)
        return LeftLookingFactors(self, values, scale) if is_stable else None


@dataclass(frozen=True)
class LeftLookingFactors:
    """The numbers of sparse LU factors."""

    sequence: PivotSequence
    values: np.ndarray
    scale: np.ndarray  # of the row behind each pivot

    @property
    def nonzeros(self) -> int:
        return len(self.values)

    @property
    def determinant_sign(self) -> int:
        own = self.sequence
        return product_sign(self.values[own.pivots]) * permutation_sign(own.row_order, own.permuted.columns)

    def condition_estimate(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> float:
        """Estimate the condition number of the scaled matrix, whose rows have 1-norms near 1, with no solve.

        It is the largest of 1 / min |pivot|, as in KLU's `rcond`, of max |x| / max |b|, and of the estimate for the
        first matrix on these pivots. The last two reveal a null vector that decays, and so leaves no small pivot.
        """
        own = self.sequence
        scaling = own.row_order, self.scale, own.permuted.columns, own.weights
        return max(
            own.condition, _condition(own.pivots, self.values, *scaling, transpose, read_only(rhs), read_only(x))
        )

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for each row of `rhs` in turn."""
        own = self.sequence
        factors, order = (own.starts, own.pivots, own.rows, self.values), own.permuted.columns
        for vector in range(len(rhs)):
            _solve(factors, own.row_order, self.scale, order, transpose, read_only(rhs[vector]), x[vector])


@np.errstate(all="ignore")
def factor_left_looking(
    permuted: PermutedPattern, data: np.ndarray, weights: np.ndarray, pivot_threshold: float, capacity: int
) -> LeftLookingFactors | None:
    """Factor with threshold pivoting. Return None if the factors need more than `capacity` entries.

    A diagonal entry is the pivot if it is at least `pivot_threshold` times the largest candidate. Raises
    `ZeroPivotError` if a column has no pivot.
    """
    size, data = len(weights), read_only(data)
    starts, pivots, chosen = np.zeros(size + 1, np.uint32), np.empty(size, np.uint32), np.empty(size, np.uint32)
    rows, values = np.empty(capacity, np.uint32), np.empty(capacity)
    scale = _row_scale(*permuted.pattern.unsigned, data, weights, permuted.rows)
    status = _factor(*permuted.by_columns, data, scale, pivot_threshold, starts, pivots, rows, values, chosen)
    if status == _SINGULAR:
        raise ZeroPivotError
    if status == _OVER_CAPACITY:
        return None
    rows, values, scale = rows[: starts[-1]].copy(), values[: starts[-1]].copy(), scale[chosen]
    row_order, probe, response = permuted.rows[chosen], np.random.default_rng(0).standard_normal(size), np.empty(size)
    factors = starts, pivots, rows, values
    _solve(factors, row_order, np.ones(size), permuted.columns, False, read_only(probe), response)
    condition = max_norm(response / weights)
    sequence = PivotSequence(permuted, weights, starts, pivots, rows, row_order, pivot_threshold / _SLACK, condition)
    return LeftLookingFactors(sequence, values, scale)


@compiled
def _condition(
    pivots: np.ndarray,
    values: np.ndarray,
    row_order: np.ndarray,
    scale: np.ndarray,
    order: np.ndarray,
    weights: np.ndarray,
    transpose: bool,
    rhs: np.ndarray,
    x: np.ndarray,
) -> float:
    """Return the larger of 1 / min |pivot| and max |x| / max |b| for the scaled matrix, the worst over the vectors."""
    worst = 0.0
    for vector in range(len(x)):
        least_pivot, given, found = np.inf, UNDERFLOW, 0.0
        for j in range(len(order)):
            row, column = row_order[j], order[j]
            least_pivot = min(least_pivot, abs(values[pivots[j]]) * weights[column])
            given = max(given, abs(rhs[vector, column] * weights[column] if transpose else rhs[vector, row] * scale[j]))
            found = max(found, abs(x[vector, row] / scale[j] if transpose else x[vector, column] / weights[column]))
        worst = max(worst, 1 / least_pivot, found / given)
    return worst


@compiled
def _row_scale(
    starts: np.ndarray, columns: np.ndarray, data: np.ndarray, weights: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Return `reciprocal_row_sums` of the matrix with weighted columns, for the rows in `order`."""
    sums, scale = np.empty(len(order)), np.empty(len(order))
    for row in range(len(order)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += abs(data[entry]) * weights[columns[entry]]
        sums[row] = total
    for i in range(len(order)):
        # The biased exponent of the reciprocal, from the bits: frexp and ldexp would take longer than the sum.
        exponent = 2045 - int(np.float64(sums[order[i]]).view(np.int64) >> 52)
        scale[i] = np.int64(min(max(exponent, 1), 2023) << 52).view(np.float64)
    return scale


@compiled_with_fma
def _refactor(
    given_starts: np.ndarray,
    given_rows: np.ndarray,
    sources: np.ndarray,
    data: np.ndarray,
    scale: np.ndarray,
    threshold: float,
    starts: np.ndarray,
    pivots: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Fill in `values` on a known pattern. Return False at a pivot that is small beside its column."""
    work, one = np.zeros(len(pivots)), np.uint32(1)
    for column in range(len(pivots)):
        for entry in range(given_starts[column], given_starts[column + 1]):
            work[given_rows[entry]] = data[sources[entry]] * scale[given_rows[entry]]
        for above in range(starts[column], pivots[column]):
            step = rows[above]
            value = values[above] = work[step]
            work[step] = 0.0
            for entry in range(pivots[step] + one, starts[step + one]):
                work[rows[entry]] -= values[entry] * value
        pivot = values[pivots[column]] = work[column]
        work[column], largest = 0.0, 0.0
        for entry in range(pivots[column] + one, starts[column + 1]):
            largest = max(largest, abs(work[rows[entry]]))
            values[entry], work[rows[entry]] = work[rows[entry]] / pivot, 0.0
        if not threshold * largest < abs(pivot):
            return False
    return True


@compiled
def _factor(
    given_starts: np.ndarray,
    given_rows: np.ndarray,
    sources: np.ndarray,
    data: np.ndarray,
    scale: np.ndarray,
    pivot_threshold: float,
    starts: np.ndarray,
    pivots: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    chosen: np.ndarray,
) -> int:
    """Fill in the factors, and the row `chosen` for each pivot. Return 0, `_SINGULAR` or `_OVER_CAPACITY`."""
    size = len(pivots)
    step_of, seen_in = np.full(size, -1, np.int64), np.full(size, -1, np.int64)
    reach, path, cursor = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    work, count = np.zeros(size), 0
    for column in range(size):
        # The rows that this column reaches through L, in an order in which they can be eliminated.
        top = size
        for entry in range(given_starts[column], given_starts[column + 1]):
            row = np.int64(given_rows[entry])
            work[row] = data[sources[entry]] * scale[row]
            depth = 0 if seen_in[row] != column else -1
            path[0] = row
            while depth >= 0:
                node = path[depth]
                step = step_of[node]
                if seen_in[node] != column:
                    seen_in[node], cursor[depth] = column, (pivots[step] + 1 if step >= 0 else 0)
                place, end = cursor[depth], (np.int64(starts[step + 1]) if step >= 0 else 0)
                while place < end and seen_in[rows[place]] == column:
                    place += 1
                if place < end:
                    cursor[depth], path[depth + 1] = place + 1, rows[place]
                    depth += 1
                else:
                    top, depth = top - 1, depth - 1
                    reach[top] = node
        if count + size - top > len(values):
            return _OVER_CAPACITY
        best, largest = -1, 0.0
        for node in reach[top:]:
            step = step_of[node]
            if step >= 0:
                value = values[count] = work[node]
                rows[count], work[node] = step, 0.0
                count += 1
                for entry in range(pivots[step] + np.uint32(1), starts[step + 1]):
                    work[rows[entry]] -= values[entry] * value
        for node in reach[top:]:
            if step_of[node] < 0 and abs(work[node]) > largest:
                best, largest = node, abs(work[node])
        if best < 0:
            return _SINGULAR
        if step_of[column] < 0 and abs(work[column]) >= pivot_threshold * largest:
            best = column
        pivot = work[best]
        step_of[best], chosen[column], pivots[column], work[best] = column, best, count, 0.0
        rows[count], values[count] = best, pivot
        count += 1
        for node in reach[top:]:
            if step_of[node] < 0:
                rows[count], values[count], work[node] = node, work[node] / pivot, 0.0
                count += 1
        starts[column + 1] = count
    for column in range(size):
        for entry in range(pivots[column], starts[column + 1]):
            rows[entry] = step_of[rows[entry]]
    return 0


@compiled
def _solve(
    factors: tuple,
    row_order: np.ndarray,
    scale: np.ndarray,
    order: np.ndarray,
    transpose: bool,
    rhs: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve for one vector, by forward and back substitution."""
    starts, pivots, rows, values = factors
    size, one = len(order), np.uint32(1)
    work = np.empty(size)
    if transpose:
        for j in range(size):
            total = rhs[order[j]]
            for entry in range(starts[j], pivots[j]):
                total -= values[entry] * work[rows[entry]]
            work[j] = total / values[pivots[j]]
        for j in range(size - 1, -1, -1):
            for entry in range(pivots[j] + one, starts[j + 1]):
                work[j] -= values[entry] * work[rows[entry]]
            x[row_order[j]] = work[j] * scale[j]
        return
    for j in range(size):
        work[j] = rhs[row_order[j]] * scale[j]
    for j in range(size):
        value = work[j]
        for entry in range(pivots[j] + one, starts[j + 1]):
            work[rows[entry]] -= values[entry] * value
    for j in range(size - 1, -1, -1):
        value = x[order[j]] = work[j] / values[pivots[j]]
        for entry in range(starts[j], pivots[j]):
            work[rows[entry]] -= values[entry] * value
