"""Remove colours from a graph colouring one at a time, until it is proved optimal or the work budget is spent."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx.compression.coloring.dsatur import FOUND, IMPOSSIBLE, color_within
from newtonx.compression.coloring.orders import smallest_last
from newtonx.compression.coloring.recoloring import extend_coloring, iterated_greedy, repair_coloring
from newtonx.compression.graphs import canonical
from newtonx.compression.seeds import color_count, renumbered

_MAX_TABLE_SIZE = 3e7  # vertices times colours; keeps the table of `repair_coloring` within 240 MB


class Coloring(NamedTuple):
    """A colour for each vertex, and a lower bound on the number of colours of any valid colouring."""

    colors: np.ndarray
    lower_bound: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return color_count(self.colors)


def reduce_colors(graph: sp.csr_array, start: Coloring, work: int) -> Coloring:
    """Return a colouring with no more colours than `start`, in which every vertex must have a colour.

    A clique gives the lower bound. After iterated greedy colouring, each further colour is removed by exact DSATUR or,
    if that is undecided, by local search. Their shares of `work` are heuristics.
    """
    order, degrees = smallest_last(graph)
    clique = _large_clique(graph.indptr, graph.indices, order, work // 20)
    lower_bound = max(start.lower_bound, len(clique))
    colors = iterated_greedy(graph, start.colors, lower_bound, work // 20)
    while (limit := color_count(colors) - 1) >= lower_bound and work > 0:
        # A vertex with fewer neighbours than colours can always be coloured last. The others lead the order.
        size = int(np.flatnonzero(degrees >= limit).max(initial=-1)) + 1
        if size * limit > _MAX_TABLE_SIZE:
            break
        inner = order[:size]
        core = canonical(graph[inner][:, inner])
        outcome, found, spent = color_within(core, limit, np.flatnonzero(np.isin(inner, clique)), work // 5)
        work -= spent + 10 * graph.nnz
        if outcome == IMPOSSIBLE:
            return Coloring(colors, limit + 1)
        if outcome != FOUND:
            repaired, spent = repair_coloring(core, colors[inner], limit, work)
            if repaired is None:
                break
            found, work = repaired, work - spent
        colors = np.full_like(colors, -1)
        colors[inner] = found
        colors = renumbered(extend_coloring(graph, colors, order[size:]))
    return Coloring(colors, lower_bound)


@compiled
def _large_clique(starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, work: int) -> np.ndarray:
    """Return the vertices of a large clique, found greedily.

    From each vertex in turn, keep adding the candidate that has the most neighbours among the candidates.
    """
    best, members = order[:0].copy(), np.empty(len(order), np.int64)
    level = np.zeros(len(order), np.int64)  # how many of the members each vertex is joined to, while it is to all
    for vertex in order:
        if work < 0:
            break
        around = neighbours[starts[vertex] : starts[vertex + 1]]
        size, chosen, most = 0, vertex, len(around)
        while chosen >= 0 and size + 1 + most > len(best):
            members[size] = chosen
            for other in neighbours[starts[chosen] : starts[chosen + 1]]:
                level[other] += level[other] == size
            size, chosen, most = size + 1, -1, -1
            for candidate in around:
                if level[candidate] == size:
                    joined = 0
                    for other in neighbours[starts[candidate] : starts[candidate + 1]]:
                        joined += level[other] == size
                    work -= starts[candidate + 1] - starts[candidate]
                    if joined > most:
                        chosen, most = candidate, joined
            if work < 0:
                break
        if size > len(best):
            best = members[:size].copy()
        for other in around:
            level[other] = 0
    return best
