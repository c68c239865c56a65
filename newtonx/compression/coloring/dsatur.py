"""Brélaz's DSATUR with backtracking: colour next the vertex whose neighbours have the most distinct colours."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled

FOUND, IMPOSSIBLE, UNDECIDED = range(3)


def color_within(graph: sp.csr_array, limit: int, first: np.ndarray, work: int) -> tuple[int, np.ndarray, int]:
    """Look for a colouring with at most `limit` colours, starting at the vertices `first`.

    Returns `FOUND`, `IMPOSSIBLE` or `UNDECIDED`, the colours and the work spent. Until it backtracks it is DSATUR.
    """
    priorities = np.diff(graph.indptr).astype(np.int64)
    priorities[first] = graph.shape[0]
    return _backtrack(graph.indptr, graph.indices, priorities, limit, work)


@compiled
def _backtrack(
    starts: np.ndarray, neighbours: np.ndarray, priorities: np.ndarray, limit: int, work: int
) -> tuple[int, np.ndarray, int]:
    """Run the depth-first search of `color_within`. `priorities` break ties in saturation."""
    size = len(priorities)
    colors, seen = np.full(size, -1, np.int32), np.zeros((size, limit), np.int32)
    # A tournament: leaf `size + v` holds the key of vertex v, or -1 once it is coloured, and node 1 the largest.
    keys, tree = priorities.copy(), np.full(2 * size + 2, -1)
    for vertex in range(size):
        _set_key(tree, size + vertex, keys[vertex])
    path, used = np.empty(size + 1, np.int64), np.zeros(size + 1, np.int64)
    depth, spent, is_new = 0, 0, True
    while 0 <= depth < size:
        if spent > work:
            return UNDECIDED, colors, spent
        if is_new:
            node = 1
            while node < size:
                node = 2 * node + (tree[2 * node] != tree[node])
            path[depth] = node - size
            _set_key(tree, node, np.int64(-1))
        vertex = path[depth]
        old = colors[vertex]
        new, stop = old + 1, min(limit, used[depth] + 1)  # colours that nothing has yet are all alike
        while new < stop and seen[vertex, new]:
            new += 1
        is_new = new < stop
        colors[vertex] = new if is_new else -1
        for other in neighbours[starts[vertex] : starts[vertex + 1]]:
            if colors[other] >= 0:
                continue
            change = 0
            if old >= 0:
                seen[other, old] -= 1
                change -= seen[other, old] == 0
            if is_new:
                change += seen[other, new] == 0
                seen[other, new] += 1
            if change:
                keys[other] += change * (size + 1)
                _set_key(tree, size + other, keys[other])
                spent += 6
        spent += 20 + starts[vertex + 1] - starts[vertex]
        if is_new:
            used[depth + 1] = max(used[depth], new + 1)
        else:
            _set_key(tree, size + vertex, keys[vertex])
        depth += 1 if is_new else -1
    return (IMPOSSIBLE if depth < 0 else FOUND), colors, spent


@compiled
def _set_key(tree: np.ndarray, node: int | np.int64, key: int | np.int64) -> None:
    """Set a leaf of the tournament tree, and update the maxima above it."""
    while node and tree[node] != key:
        tree[node] = key
        key = max(key, tree[node ^ 1])
        node >>= 1
