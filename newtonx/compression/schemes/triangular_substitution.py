"""Substitution along an order of the vertices: each entry is read in the line of whichever of its ends comes later.

The rest of that product is known by then, so only the entries of one triangle compete for colours. No cycle then has
fewer than three colours.
"""

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows
from newtonx.compression.coloring.greedy import color_columns, longest_row
from newtonx.compression.coloring.orders import smallest_last
from newtonx.compression.graphs import bipartite_graph, graph_of, part_of, transposed
from newtonx.compression.recovery import substitution_recovery
from newtonx.compression.result import Scheme
from newtonx.compression.schemes.dense_lines import QUICK_PAIRS
from newtonx.compression.seeds import Seeds, color_count

_MAX_ORDERINGS = 21  # a heuristic: more balances between the directions may save a pass, but each is coloured
_ENTRY_BUDGET = 5e6  # over all the orderings; a heuristic that gives a large pattern fewer of them
_FINALISTS = 3  # orderings that share the effort; a heuristic


def acyclic_colors(pattern: sp.csr_array, effort: float, order: str | None) -> np.ndarray:
    """Return an acyclic colouring: the best column colouring of the lower triangle under three orderings."""
    rows, columns, size = entry_rows(pattern.indptr), pattern.indices, pattern.shape[0]
    rankings = [np.argsort(smallest_last(graph_of(pattern))[0]), np.arange(size), -np.arange(size)]
    triangles = sorted((part_of(pattern, ranks[columns] <= ranks[rows]) for ranks in rankings), key=longest_row)
    best = color_columns(triangles[0], effort / 2, order).colors
    for triangle in triangles[1:]:
        if longest_row(triangle) < color_count(best):
            best = min(best, color_columns(triangle, effort / 4, order).colors, key=color_count)
    return best


def substitution_bicoloring(pattern: sp.csr_array, effort: float, order: str | None) -> Scheme:
    """Return a bidirectional scheme that is recovered by substitution.

    It tries smallest-last orders that favour rows or columns by different margins, which shifts entries from one
    direction to the other.
    """
    (height, width), graph = pattern.shape, bipartite_graph(pattern)
    rows, is_row = entry_rows(pattern.indptr), np.arange(width + height) >= width
    reach = int(smallest_last(graph)[1].max(initial=0))
    count = int(np.clip(_ENTRY_BUDGET // (pattern.nnz + 1), 3, _MAX_ORDERINGS))

    def colored(margin: int, effort: float) -> Scheme:
        """Split the entries by the order of this margin, and colour both parts."""
        ranks = np.argsort(smallest_last(graph, abs(margin) * (is_row == (margin > 0)))[0])
        by_forward = ranks[width + rows] > ranks[pattern.indices]
        parts = part_of(pattern, by_forward), transposed(part_of(pattern, ~by_forward))
        forward, reverse = (Seeds(color_columns(part, effort, order, QUICK_PAIRS).colors) for part in parts)
        return Scheme(forward, reverse, lambda: substitution_recovery(pattern, forward, reverse))

    margins = sorted(set(np.linspace(-reach, reach, count).round().astype(int).tolist()), key=abs)
    finalists = sorted(margins, key=lambda margin: colored(margin, 0.0).passes)[:_FINALISTS]
    return min((colored(margin, effort / (2 * _FINALISTS)) for margin in finalists), key=lambda scheme: scheme.passes)
