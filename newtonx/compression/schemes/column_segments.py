"""Direct determination by column segments: a column may be read from different passes in different blocks of rows.

With a block for each row this is element isolation, which no direct method of forward passes can beat.
"""

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows
from newtonx.compression.coloring.color_reduction import Coloring, reduce_colors
from newtonx.compression.coloring.greedy import color_columns, longest_row
from newtonx.compression.effort import work_budget
from newtonx.compression.graphs import MAX_EDGES, graph_of, pair_count
from newtonx.compression.recovery import Recovery
from newtonx.compression.result import Scheme
from newtonx.compression.seeds import Seeds, require_room_for_seeds

_SHARE_OF_COLUMNS = 0.5  # of the effort, for the column colouring that the search starts from; a heuristic


def segment_scheme(pattern: sp.csr_array, blocks: np.ndarray, effort: float, order: str | None) -> Scheme:
    """Colour the column segments, starting from a column colouring. `blocks` numbers the block of each row."""
    (height, width), rows = pattern.shape, entry_rows(pattern.indptr)
    columns = color_columns(pattern, _SHARE_OF_COLUMNS * effort, order)
    passes, lower_bound, seeds = columns.colors[pattern.indices], longest_row(pattern), Seeds(columns.colors)
    work = work_budget(pattern.nnz, 2 * effort)
    if columns.count > lower_bound and (made := segment_graph(pattern, blocks, min(MAX_EDGES, work / 10))):
        graph, segment_of = made
        start = np.empty(graph.shape[0], np.int32)
        start[segment_of] = passes
        found = reduce_colors(graph, Coloring(start, lower_bound), work)
        lower_bound = found.lower_bound
        if found.count < columns.count:
            require_room_for_seeds(width, found.count)
            passes, seed = found.colors[segment_of], np.zeros((width, found.count))
            seed[pattern.indices, passes] = 1.0
            seeds = Seeds(np.arange(width, dtype=np.int32), seed)
    return Scheme(seeds, Seeds.none(height), lambda: Recovery(passes * np.int64(height) + rows), lower_bound)


def segment_graph(
    pattern: sp.csr_array, blocks: np.ndarray, max_edges: float = np.inf
) -> tuple[sp.csr_array, np.ndarray] | None:
    """Return the graph of the segments and the segment of each entry, or None if it may exceed `max_edges`.

    Segments of two columns are joined if those columns share a row in the block of either.
    """
    if pair_count(pattern) > max_edges:
        return None
    (height, width), rows, ones = pattern.shape, entry_rows(pattern.indptr), np.ones(pattern.nnz, dtype=bool)
    names, segment_of = np.unique(blocks[rows] * np.int64(width) + pattern.indices, return_inverse=True)
    count, column_of = len(names), names % width
    own = sp.csr_array((ones[:count], (np.arange(count), column_of)), shape=(count, width))
    met = (sp.csr_array((ones, (segment_of, rows)), shape=(count, height)) @ pattern) != own
    if 2 * np.bincount(column_of, minlength=width)[met.indices].sum() > max_edges:
        return None
    joined = met @ own.T
    return graph_of(joined + joined.T), segment_of
