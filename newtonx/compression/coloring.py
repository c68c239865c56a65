"""Greedy colouring of columns, so that no two of one colour share a row (Curtis, Powell and Reid, 1974)."""

import numpy as np
import scipy.sparse as sp

from newtonx.compiled import compiled
from newtonx.compression.orders import ORDERS, Incidence, column_order


def color_columns(pattern: sp.csr_array, order: str | None, work_limit: float) -> np.ndarray:
    """Return a colour for each column, or -1 for an empty one.

    With no `order`, the best is kept. Every order but the natural one costs the sum of the squared row lengths, so
    they are tried only while that is within `work_limit`.
    """
    row_lengths = np.diff(pattern.indptr).astype(np.float64)
    lower_bound = longest_row(pattern)
    used = np.bincount(pattern.indices, minlength=pattern.shape[1]) > 0
    if lower_bound == np.count_nonzero(used):  # one row meets every column, so there is nothing to choose
        return np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)
    incidence = Incidence.of(pattern)
    orders = [order] if order else ORDERS if np.square(row_lengths).sum() <= work_limit else ORDERS[:1]
    colorings = []
    for name in orders:
        visits = column_order(incidence, name)
        colorings.append(_first_fit(incidence.column_starts, incidence.rows, pattern.shape[0], visits[used[visits]]))
        if color_count(colorings[-1]) == lower_bound:
            break
    return min(colorings, key=color_count)


def color_count(colors: np.ndarray) -> int:
    return int(colors.max(initial=-1)) + 1


def longest_row(pattern: sp.csr_array) -> int:
    """No column colouring has fewer colours than this."""
    return int(np.diff(pattern.indptr).max(initial=0))


@compiled
def _first_fit(column_starts: np.ndarray, rows: np.ndarray, row_count: int, waiting: np.ndarray) -> np.ndarray:
    """Give each column in `waiting` the lowest colour that none of its rows holds yet.

    Colours are dealt 64 at a time, as one bit mask per row. No pair of columns is ever compared, so a long row does
    not cost its length squared.
    """
    colors = np.full(len(column_starts) - 1, -1, np.int32)
    held = np.zeros(row_count, np.int64)
    first_color = 0
    remaining = len(waiting)
    while remaining:
        held[:] = 0
        deferred = 0
        for column in waiting[:remaining]:
            own_rows = rows[column_starts[column] : column_starts[column + 1]]
            taken = 0
            for row in own_rows:
                taken |= held[row]
                if taken == -1:
                    break
            if taken == -1:
                waiting[deferred] = column
                deferred += 1
                continue
            bit = 0
            while (taken >> bit) & 1:
                bit += 1
            colors[column] = first_color + bit
            for row in own_rows:
                held[row] |= 1 << bit
        remaining = deferred
        first_color += 64
    return colors
