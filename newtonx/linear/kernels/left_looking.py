"""Sparse LU one column at a time (Gilbert and Peierls, 1988). With little fill it is several times SuperLU's speed."""

from dataclasses import dataclass

import numpy as np

from newtonx._support.compiled import compiled
from newtonx.linear.kernels.base import SolveReport, ZeroPivotError

_SINGULAR, _OVER_CAPACITY = -1, -2


@dataclass(frozen=True)
class LeftLookingFactors:
    """Sparse LU factors, stored together by columns.

    Column j holds U's entries, then the pivot at `pivots[j]`, then L's. Rows are numbered in pivot order.
    """

    starts: np.ndarray
    pivots: np.ndarray
    rows: np.ndarray
    data: np.ndarray
    row_order: np.ndarray  # the row of the matrix behind each pivot
    scale: np.ndarray  # of each row of the matrix
    order: np.ndarray  # of its columns

    @property
    def nonzeros(self) -> int:
        return int(self.starts[-1])

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for each row of `rhs` in turn."""
        factors = self.starts, self.pivots, self.rows, self.data
        for vector in range(len(rhs)):
            _solve(
                factors, self.row_order, self.scale, self.order, transpose, np.ascontiguousarray(rhs[vector]), x[vector]
            )


def factor_left_looking(
    columns: tuple[np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    data: np.ndarray,
    pivot_threshold: float,
    capacity: int,
) -> LeftLookingFactors | None:
    """Factor with threshold pivoting. Return None if the factors need more than `capacity` entries.

    `columns` is the permuted matrix in CSC, with each entry's place in `data`. A diagonal entry is the pivot if it is
    at least `pivot_threshold` times the largest candidate. Raises `ZeroPivotError` if a column has no pivot.
    """
    size = len(order)
    starts, pivots, rows, values = (
        np.zeros(size + 1, np.uint32),
        np.empty(size, np.uint32),
        np.empty(capacity, np.uint32),
        np.empty(capacity),
    )
    row_order, scale = np.empty(size, np.uint32), np.zeros(size)
    status = _factor(*columns, order, data, pivot_threshold, starts, pivots, rows, values, row_order, scale)
    if status == _SINGULAR:
        raise ZeroPivotError
    return (
        None if status == _OVER_CAPACITY else LeftLookingFactors(starts, pivots, rows, values, row_order, scale, order)
    )


@compiled
def _factor(
    given_starts: np.ndarray,
    given_rows: np.ndarray,
    sources: np.ndarray,
    order: np.ndarray,
    data: np.ndarray,
    pivot_threshold: float,
    starts: np.ndarray,
    pivots: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    row_order: np.ndarray,
    scale: np.ndarray,
) -> int:
    """Fill in the arrays of `LeftLookingFactors`. Return 0, `_SINGULAR` or `_OVER_CAPACITY`."""
    size = len(order)
    for entry in range(len(sources)):
        scale[order[given_rows[entry]]] += abs(data[sources[entry]])
    for i in range(size):
        scale[i] = min(1.0 / scale[i], 1e300)  # finite even for a row of zeros
    step_of, seen_in = np.full(size, -1, np.int64), np.full(size, -1, np.int64)
    reach, path, cursor = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    work, count = np.zeros(size), 0
    for column in range(size):
        # The rows that this column reaches through L, in an order in which they can be eliminated.
        top = size
        for entry in range(given_starts[column], given_starts[column + 1]):
            row = np.int64(given_rows[entry])
            work[row] = data[sources[entry]] * scale[order[row]]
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
        step_of[best], row_order[column], pivots[column], work[best] = column, order[best], count, 0.0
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
            x[row_order[j]] = work[j] * scale[row_order[j]]
        return
    for j in range(size):
        work[j] = rhs[row_order[j]] * scale[row_order[j]]
    for j in range(size):
        for entry in range(pivots[j] + one, starts[j + 1]):
            work[rows[entry]] -= values[entry] * work[j]
    for j in range(size - 1, -1, -1):
        value = x[order[j]] = work[j] / values[pivots[j]]
        for entry in range(starts[j], pivots[j]):
            work[rows[entry]] -= values[entry] * value
