"""Remove colours from a valid colouring, by iterated greedy colouring or by local search."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx.compression.effort import next_random, random_below
from newtonx.compression.graphs import transpose_permutation
from newtonx.compression.seeds import color_count, renumbered

_MAX_ROUNDS = 40  # a heuristic: more rounds may save a colour, but each is a pass over the graph


def iterated_greedy(graph: sp.csr_array, colors: np.ndarray, lower_bound: int, work: int) -> np.ndarray:
    """Colour greedily again, class by class in a new order, which never needs more colours (Culberson)."""
    rng = np.random.default_rng(0)
    for turn in range(min(_MAX_ROUNDS, work // (graph.nnz + 30 * len(colors)))):
        count = color_count(colors)
        if count <= lower_bound:
            break
        ranks = rng.permutation(count) if turn % 2 else np.arange(count)[::-1]
        colors = extend_coloring(graph, np.full_like(colors, -1), np.argsort(ranks[colors], kind="stable"))
    return colors


def extend_coloring(graph: sp.csr_array, colors: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Give each vertex of `visits` in turn the lowest colour that its neighbours leave."""
    return _extend(graph.indptr, graph.indices, colors.astype(np.int32), visits.astype(np.int64))


def repair_coloring(graph: sp.csr_array, colors: np.ndarray, limit: int, work: int) -> tuple[np.ndarray | None, int]:
    """Force the vertices into `limit` colours and repair the conflicts. Return the colours or None, and the work."""
    by_size = np.argsort(np.argsort(-np.bincount(colors), kind="stable"))
    trial = renumbered(by_size[colors]) % limit
    is_valid, spent = _repair(graph.indptr, graph.indices, transpose_permutation(graph), trial, limit, work)
    return (trial if is_valid else None), spent


@compiled
def _extend(starts: np.ndarray, neighbours: np.ndarray, colors: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Run the first-fit loop of `extend_coloring`, in place."""
    taken_for = np.full(len(colors) + 1, -1)
    for vertex in visits:
        for other in neighbours[starts[vertex] : starts[vertex + 1]]:
            taken_for[colors[other]] = vertex  # -1 marks the spare last place
        color = 0
        while taken_for[color] == vertex:
            color += 1
        colors[vertex] = color
    return colors


@compiled
def _repair(
    starts: np.ndarray, neighbours: np.ndarray, mirror: np.ndarray, colors: np.ndarray, limit: int, work: int
) -> tuple[bool, int]:
    """Remove conflicts in place by a local search with edge weights. Return whether none is left, and the work.

    Each move recolours one end of a random conflicting edge. Where no move lowers the penalty, the edge gains weight.
    """
    weights, penalty = np.ones(len(neighbours), np.int64), np.zeros((len(colors), limit), np.int64)
    conflicts, is_listed, count = np.empty(len(neighbours), np.int64), np.zeros(len(neighbours), np.bool_), 0
    for vertex in range(len(colors)):
        for edge in range(starts[vertex], starts[vertex + 1]):
            penalty[vertex, colors[neighbours[edge]]] += 1
            if colors[neighbours[edge]] == colors[vertex] and edge < mirror[edge]:
                conflicts[count], is_listed[edge] = edge, True
                count += 1
    state, spent = 1, len(neighbours)
    while count and spent < work:
        state = next_random(state)
        place = random_below(state, count)
        edge = conflicts[place]
        ends = neighbours[edge], neighbours[mirror[edge]]
        old = colors[ends[0]]
        spent += 10
        if old != colors[ends[1]]:
            count -= 1
            conflicts[place], is_listed[edge] = conflicts[count], False
            continue
        best, moved, new = 1 << 20, -1, -1
        for vertex in ends:
            for color in range(limit):
                state = next_random(state)
                # The low 20 bits break ties at random.
                change = ((penalty[vertex, color] - penalty[vertex, old]) << 20) + (state >> 28)
                if color != old and change < best:
                    best, moved, new = change, vertex, color
        spent += 4 * limit
        if best >= 0:
            weights[edge] += 1
            weights[mirror[edge]] += 1
            penalty[ends[0], old] += 1
            penalty[ends[1], old] += 1
        if moved < 0:
            continue
        colors[moved] = new
        for edge in range(starts[moved], starts[moved + 1]):
            other, first = neighbours[edge], min(edge, mirror[edge])
            penalty[other, old] -= weights[edge]
            penalty[other, new] += weights[edge]
            if colors[other] == new and not is_listed[first]:
                conflicts[count], is_listed[first] = first, True
                count += 1
        spent += starts[moved + 1] - starts[moved]
    return count == 0, spent
