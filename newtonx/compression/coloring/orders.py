"""The orders in which greedy colouring visits columns (Coleman and Moré, 1983).

Two columns are neighbours when they share a row. The graph is never built: neighbours are found through the rows.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled

ORDERS = ("natural", "largest-first", "smallest-last", "incidence-degree")


class Incidence(NamedTuple):
    """The index arrays of a pattern in both CSR and CSC form."""

    row_starts: np.ndarray
    columns: np.ndarray
    column_starts: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, pattern: sp.csr_array) -> "Incidence":
        by_column = pattern.tocsc()
        parts = (pattern.indptr, pattern.indices, by_column.indptr, by_column.indices)
        return cls(*(part.astype(np.int32, copy=False) for part in parts))


def column_order(incidence: Incidence, order: str) -> np.ndarray:
    """Return the columns in the named order, which is one of `ORDERS`."""
    size = len(incidence.column_starts) - 1
    if order == "natural" or size == 0:
        return np.arange(size)
    degrees = _degrees(*incidence)
    by_degree = np.argsort(-degrees, kind="stable")
    if order == "largest-first":
        return by_degree
    if order == "smallest-last":
        return _remove_by_lowest_key(*incidence, degrees, by_degree)[::-1].copy()
    # The most neighbours already ordered is the lowest count down from a common start.
    return _remove_by_lowest_key(*incidence, np.full(size, degrees.max()), by_degree[::-1].copy())


def smallest_last(graph: sp.csr_array, degree_offsets: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return a graph's smallest-last order, and the number of earlier neighbours of each vertex in it.

    `degree_offsets` are added to the degrees, which moves those vertices towards the start.
    """
    size, degrees = graph.shape[0], np.diff(graph.indptr).astype(np.int64)
    own = np.arange(size + 1, dtype=np.int32)
    keys = degrees + degree_offsets
    order = _remove_by_lowest_key(graph.indptr, graph.indices, own, own[:-1], keys, np.argsort(-keys, kind="stable"))
    order = order[::-1].copy()
    return order, (keys - degree_offsets)[order]


@compiled
def _degrees(row_starts: np.ndarray, columns: np.ndarray, column_starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the degree of each column in the column intersection graph."""
    size = len(column_starts) - 1
    degrees = np.zeros(size, np.int64)
    seen_from = np.full(size, -1, np.int64)
    for column in range(size):
        seen_from[column] = column
        for row in rows[column_starts[column] : column_starts[column + 1]]:
            for other in columns[row_starts[row] : row_starts[row + 1]]:
                if seen_from[other] != column:
                    seen_from[other] = column
                    degrees[column] += 1
    return degrees


@compiled
def _remove_by_lowest_key(
    row_starts: np.ndarray,
    columns: np.ndarray,
    column_starts: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    insertion_order: np.ndarray,
) -> np.ndarray:
    """Return the order of removal, where each step removes the column of lowest key and decrements its neighbours'.

    Each key has a circular list, whose head is node `size + key`. The latest arrival wins a tie.
    """
    size = len(keys)
    heads = 1
    for key in keys:
        heads = max(heads, key + 1)
    after, before = np.arange(size + heads), np.arange(size + heads)
    for column in insertion_order:
        _move_to_front(after, before, column, size + keys[column])
    seen_from = np.full(size, -1, np.int64)  # `size` once a column is removed
    removed = np.empty(size, np.int64)
    lowest = 0
    for turn in range(size):
        while after[size + lowest] >= size:
            lowest += 1
        column = after[size + lowest]
        after[before[column]], before[after[column]] = after[column], before[column]
        removed[turn] = column
        seen_from[column] = size
        for row in rows[column_starts[column] : column_starts[column + 1]]:
            for other in columns[row_starts[row] : row_starts[row + 1]]:
                if seen_from[other] < turn:
                    seen_from[other] = turn
                    keys[other] -= 1
                    _move_to_front(after, before, np.int64(other), size + keys[other])
        lowest = max(lowest - 1, 0)
    return removed


@compiled
def _move_to_front(after: np.ndarray, before: np.ndarray, node: int | np.int64, head: int) -> None:
    """Unlink `node` from its doubly linked list, and insert it after `head`."""
    after[before[node]], before[after[node]] = after[node], before[node]
    after[node], before[node] = after[head], head
    before[after[head]] = node
    after[head] = node
