"""Put large entries on the diagonal, and scale so that they are the largest (Duff and Koster, 2001).

SciPy's `min_weight_full_bipartite_matching` does not return the dual variables, which are the scaling.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from newtonx._support.numba_kernels import compiled
from newtonx.linear.direct.kernel import ZeroPivotError
from newtonx.linear.matrices.layout import Pattern

# If the original diagonal has no zero, its entries count as this many times their size.
# A heuristic: the user's order usually means something, so it yields only to far larger entries.
DIAGONAL_PREFERENCE = 100.0
_MAX_LOG_SCALE_RANGE = 200.0  # a heuristic: a ratio of e^200, about 1e87, leaves room for products of scales


@dataclass(frozen=True)
class Matching:
    """A row permutation that puts large entries on the diagonal, and the scaling that goes with it."""

    rows: np.ndarray  # the row that is matched to each column
    row_scale: np.ndarray
    column_scale: np.ndarray


def max_product_matching(
    pattern: Pattern, data: np.ndarray, preferred: np.ndarray | None = None, preference: float = DIAGONAL_PREFERENCE
) -> Matching:
    """Return the matching of largest product and its scaling, or raise `ZeroPivotError` if that product is 0.

    The entries of the `preferred` matching, by default the diagonal, count `preference` times if none is zero.
    """
    rows, size = pattern.rows, pattern.shape[0]
    with np.errstate(divide="ignore"):
        plain_costs = -np.log(np.abs(data))
    on_diagonal = rows == (pattern.columns if preferred is None else preferred[pattern.columns])
    is_preferred = np.count_nonzero(data[on_diagonal]) == size
    costs = plain_costs - np.log(preference) * on_diagonal if is_preferred else plain_costs
    row_of, row_duals, column_duals = optimal_assignment(pattern, costs)
    if np.ptp(column_duals) > _MAX_LOG_SCALE_RANGE:  # along a chain the scaling can grow without bound
        row_duals, column_duals = _initial_duals(pattern.starts, pattern.columns, plain_costs)
    else:  # take the preference out again, so that each row's largest entry is 1
        row_duals = np.minimum.reduceat(plain_costs - column_duals[pattern.columns], pattern.starts[:-1])
    # exp overflows float64 just above 709.
    return Matching(row_of, np.exp(np.minimum(row_duals, 700)), np.exp(np.minimum(column_duals, 700)))


def optimal_assignment(pattern: Pattern, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's row in the matching of least cost, and the dual variables of the rows and the columns.

    Raises `ZeroPivotError` if every matching has an infinite cost.
    """
    size = pattern.shape[0]
    row_duals, column_duals = _initial_duals(pattern.starts, pattern.columns, costs)
    if not (np.isfinite(row_duals).all() and np.isfinite(column_duals).all()):
        raise ZeroPivotError
    diagonal = costs[pattern.rows == pattern.columns]
    if len(diagonal) == size and (diagonal - row_duals - column_duals <= 0).all():
        return np.arange(size), row_duals, column_duals  # the usual case, in which there is nothing to search for
    row_of = np.full(size, -1, np.int64)
    if not _assign(pattern.starts, pattern.columns, costs, row_duals, column_duals, row_of):
        raise ZeroPivotError
    return row_of, row_duals, column_duals


@compiled
def _initial_duals(starts: np.ndarray, columns: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return feasible dual variables: each row's least cost, and then each column's least reduced cost."""
    row_duals, column_duals = np.full(len(starts) - 1, np.inf), np.full(len(starts) - 1, np.inf)
    for row in range(len(row_duals)):
        for entry in range(starts[row], starts[row + 1]):
            row_duals[row] = min(row_duals[row], costs[entry])
        for entry in range(starts[row], starts[row + 1]):
            column_duals[columns[entry]] = min(column_duals[columns[entry]], costs[entry] - row_duals[row])
    return row_duals, column_duals


@compiled
def _assign(
    starts: np.ndarray,
    columns: np.ndarray,
    costs: np.ndarray,
    row_duals: np.ndarray,
    column_duals: np.ndarray,
    row_of: np.ndarray,
) -> bool:
    """Fill `row_of` with a matching of least cost and update the duals. Return False if none has a finite cost.

    It finds shortest augmenting paths by Dijkstra's method. Each search touches only what it reaches.
    """
    size = len(row_of)
    column_of = np.full(size, -1, np.int64)
    for only_diagonal in (True, False):
        for row in range(size):
            for entry in range(starts[row], starts[row + 1]):
                column = columns[entry]
                is_free = column_of[row] < 0 and row_of[column] < 0 and (column == row or not only_diagonal)
                if is_free and costs[entry] - row_duals[row] - column_duals[column] <= 0:
                    row_of[column], column_of[row] = row, column

    distance, reached_from = np.full(size, np.inf), np.empty(size, np.int64)
    settled, touched = np.zeros(size, np.bool_), np.empty(size, np.int64)
    for root in range(size):
        if column_of[root] >= 0:
            continue
        heap = [(0.0, 0)][:0]
        row, so_far, count, end, shortest = root, 0.0, 0, -1, np.inf
        while True:
            for entry in range(starts[row], starts[row + 1]):
                column = columns[entry]
                length = so_far + max(costs[entry] - row_duals[row] - column_duals[column], 0.0)
                if length < min(distance[column], shortest) and not settled[column]:
                    if distance[column] == np.inf:
                        touched[count] = column
                        count += 1
                    distance[column], reached_from[column] = length, row
                    if row_of[column] < 0:
                        end, shortest = column, length
                    else:
                        heapq.heappush(heap, (length, column + 0))
            while len(heap) and settled[heap[0][1]]:
                heapq.heappop(heap)
            if not len(heap) or heap[0][0] >= shortest:
                break
            so_far, nearest = heapq.heappop(heap)
            settled[nearest], row = True, row_of[nearest]
        if end < 0:
            return False
        row_duals[root] += shortest
        for other in touched[:count]:
            if settled[other]:
                column_duals[other] -= shortest - distance[other]
                row_duals[row_of[other]] += shortest - distance[other]
            distance[other], settled[other] = np.inf, False
        while end >= 0:
            row = reached_from[end]
            row_of[end] = row
            column_of[row], end = end, column_of[row]
    return True
