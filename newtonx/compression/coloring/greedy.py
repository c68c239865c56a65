"""Colour columns so that no two of one colour share a row (Curtis, Powell and Reid, 1974)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import require_memory
from newtonx._support.numba_kernels import compiled
from newtonx.compression.coloring.color_reduction import Coloring, reduce_colors
from newtonx.compression.coloring.dsatur import color_within
from newtonx.compression.coloring.orders import ORDERS, Incidence, column_order
from newtonx.compression.effort import work_budget
from newtonx.compression.graphs import MAX_EDGES, graph_of, pair_count
from newtonx.compression.seeds import color_count

MAX_PAIRS = 2e8  # a heuristic limit on `pair_count`, above which only the natural order is worth its time


def color_columns(
    pattern: sp.csr_array, effort: float = 0.0, order: str | None = None, max_pairs: float = MAX_PAIRS
) -> Coloring:
    """Partition the columns into structurally orthogonal groups. An empty column gets the colour -1.

    With no `order`, the greedy orders are tried in turn and the best is kept. `effort` bounds the search for fewer
    colours.
    """
    used = np.bincount(pattern.indices, minlength=pattern.shape[1]) > 0
    lower_bound, pairs = longest_row(pattern), pair_count(pattern)
    if lower_bound == np.count_nonzero(used):  # one row meets every column, so there is nothing to choose
        return Coloring(np.where(used, np.cumsum(used) - 1, -1).astype(np.int32), lower_bound)
    if order == "dsatur":
        colors = np.where(used, _dsatur(pattern), -1)
    else:
        colors = _best_greedy(pattern, used, [order] if order else list(ORDERS if pairs <= max_pairs else ORDERS[:1]))
    work = work_budget(pattern.nnz, effort)
    # A heuristic: building the graph may take a tenth of the budget.
    if color_count(colors) > lower_bound and pairs <= min(MAX_EDGES, work / 10):
        kept = pattern[:, used]
        colors[used], lower_bound = reduce_colors(graph_of(kept.T @ kept), Coloring(colors[used], lower_bound), work)
    return Coloring(colors, lower_bound)


def longest_row(pattern: sp.csr_array) -> int:
    """Return the most entries in any row, which is a lower bound on the number of forward passes."""
    return int(np.diff(pattern.indptr).max(initial=0))


def _best_greedy(pattern: sp.csr_array, used: np.ndarray, orders: list[str]) -> np.ndarray:
    """Return the best first-fit colouring over `orders`, stopping at one that meets the lower bound."""
    incidence, colorings = Incidence.of(pattern), []
    for name in orders:
        visits = column_order(incidence, name)
        colorings.append(_first_fit(incidence.column_starts, incidence.rows, pattern.shape[0], visits[used[visits]]))
        if color_count(colorings[-1]) == longest_row(pattern):
            break
    return min(colorings, key=color_count)


def _dsatur(pattern: sp.csr_array) -> np.ndarray:
    """Colour the column intersection graph by DSATUR, with enough colours that it never backtracks."""
    remedy = "Choose another order."
    require_memory(10 * min(pair_count(pattern), pattern.shape[1] ** 2), "The graph of the columns", remedy)
    graph = graph_of(pattern.T @ pattern)
    limit = longest_row(graph) + 1
    require_memory(4.0 * graph.shape[0] * limit, "The table of DSATUR", remedy)
    return color_within(graph, limit, np.empty(0, np.int64), 2**62)[1]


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
            taken: Any = 0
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
