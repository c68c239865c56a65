"""Direct covers: each entry is alone in a product of its column or of its row.

For a symmetric matrix that is a star colouring. For any other it is the same on the bipartite graph of rows and
columns, whose two sides have colours of their own.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx._support.validation import entry_rows
from newtonx.compression.effort import work_budget
from newtonx.compression.graphs import bipartite_graph
from newtonx.compression.recovery import substitution_recovery
from newtonx.compression.result import Scheme
from newtonx.compression.schemes.cover_search import reduce_cover_colors
from newtonx.compression.seeds import Seeds, color_count, renumbered

_EFFORT_SHARE = 0.7  # a heuristic; the rest is for the colourings that a cover is compared with


def direct_cover_scheme(pattern: sp.csr_array, other: Scheme, lower_bound: int, effort: float) -> Scheme:
    """Return a bidirectional direct scheme, by local search from the better of the greedy cover and `other`."""
    width, graph = pattern.shape[1], bipartite_graph(pattern)
    sides = (np.arange(graph.shape[0]) >= width).astype(np.int64)
    starts = [_greedy_cover(graph, sides, other.passes), np.concatenate([other.forward.groups, other.reverse.groups])]
    colors = _best_cover(graph, sides, starts, lower_bound, work_budget(pattern.nnz, _EFFORT_SHARE * effort))
    forward, reverse = Seeds(colors[:width]), Seeds(colors[width:])
    return Scheme(forward, reverse, lambda: substitution_recovery(pattern, forward, reverse), lower_bound)


def star_coloring(pattern: sp.csr_array, column_colors: np.ndarray, lower_bound: int, effort: float) -> Scheme:
    """Return a direct scheme for a symmetric pattern, improving the better of `column_colors` and a greedy cover."""
    sides = np.zeros(pattern.shape[0], np.int64)
    starts = [column_colors, _greedy_cover(pattern, sides, color_count(column_colors))]
    colors = _best_cover(pattern, sides, starts, lower_bound, work_budget(pattern.nnz, _EFFORT_SHARE * effort))
    return symmetric_scheme(pattern, colors, lower_bound)


def symmetric_scheme(pattern: sp.csr_array, colors: np.ndarray, lower_bound: int) -> Scheme:
    """Return the forward scheme of a star or acyclic colouring, whose recovery uses symmetry."""
    forward, reverse = Seeds(colors), Seeds.none(len(colors))
    recovery = partial(substitution_recovery, pattern, forward, reverse, symmetric=True)
    return Scheme(forward, reverse, recovery, lower_bound)


def directly_determined(pattern: sp.csr_array, colors: np.ndarray) -> np.ndarray:
    """Return a mask of the entries that are the only one of their column's colour in their row."""
    own = colors[pattern.indices]
    places = own * np.int64(pattern.shape[0]) + entry_rows(pattern.indptr)
    _, kinds, counts = np.unique(places, return_inverse=True, return_counts=True)
    return (own >= 0) & (counts[kinds] == 1)


def _best_cover(
    graph: sp.csr_array, sides: np.ndarray, starts: list[np.ndarray | None], lower_bound: int, work: int
) -> np.ndarray:
    """Improve the best of `starts` by local search, and renumber the colours of each side from 0."""

    def passes(colors: np.ndarray) -> int:
        return color_count(colors[sides == 0]) + color_count(colors[sides == 1])

    colors = min((start for start in starts if start is not None), key=passes)
    if passes(colors) > lower_bound:
        colors = reduce_cover_colors(graph, sides, colors, lower_bound, work)
    colors = colors.astype(np.int32)
    for side in (0, 1):
        colors[sides == side] = renumbered(colors[sides == side])
    return colors


def _greedy_cover(graph: sp.csr_array, sides: np.ndarray, most: int) -> np.ndarray | None:
    """Grow one group at a time, from the vertex with the most undetermined entries (Hossain, 1998, section 3.3).

    Returns the colours, or None if that takes more than `most` groups.
    """
    colors, unread = np.full(graph.shape[0], -1, np.int32), np.diff(graph.indptr).astype(np.int64)
    counts, waiting = [0, 0], np.arange(graph.shape[0])
    while len(waiting := waiting[unread[waiting] > 0]):
        if sum(counts) == most:
            return None
        visits = waiting[np.argsort(-unread[waiting], kind="stable")]
        side = sides[visits[0]]
        _grow_group(graph.indptr, graph.indices, visits[sides[visits] == side], counts[side], colors, unread)
        counts[side] += 1
    return colors


@compiled
def _grow_group(
    starts: np.ndarray, neighbours: np.ndarray, visits: np.ndarray, color: int, colors: np.ndarray, unread: np.ndarray
) -> None:
    """Give `color` to each vertex of `visits` that shares no line with a member, and update the counts `unread`.

    The lines of earlier groups are already determined, so they do not count.
    """
    is_met = np.zeros(len(colors), np.bool_)
    for vertex in visits:
        around = neighbours[starts[vertex] : starts[vertex + 1]]
        is_free = unread[vertex] > 0
        for line in around:
            if is_met[line]:
                is_free = False
                break
        if not is_free:
            continue
        for line in around:
            is_met[line] = colors[line] < 0 or colors[line] == color
            unread[line] -= colors[line] < 0
        colors[vertex], unread[vertex] = color, 0
