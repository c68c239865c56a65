"""Count the fill of a symmetric elimination without carrying it out, in time almost linear in the entries.

Reference: Gilbert, Ng and Peyton, An efficient algorithm to compute row and column counts for sparse Cholesky
factorization, 1994.
"""

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx.cost import Fill


def analyze_elimination(graph: sp.csr_array, order: np.ndarray) -> tuple[np.ndarray, Fill]:
    """Analyse the LU factorisation of a symmetric pattern, with pivots on the diagonal in this order.

    Return the fill, after a postorder of the elimination tree, which keeps related columns together and adds no fill.
    """
    size = len(order)
    position, work = np.empty(size, np.int32), np.full((7, size), -1, np.int32)
    position[order] = np.arange(size)
    counts = np.zeros(size)
    _count(graph.indptr.astype(np.int64), position[graph.indices], order.astype(np.int32), work, counts)
    return order[work[4]], Fill(size, float(2 * counts.sum() - size), float(np.square(counts - 1).sum()))


@compiled
def _count(starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, work: np.ndarray, counts: np.ndarray) -> None:
    """Count the entries in each column of L, and leave the postorder in `work[4]`.

    `neighbours` are numbered in elimination order, and `work` is full of -1.
    """
    size = len(order)
    parent, ancestor, descendants, first, postorder = work[0], work[1], work[2], work[3], work[4]
    latest_first, latest_leaf = work[5], work[6]
    for j in range(size):  # the elimination tree, by Liu's algorithm with path compression
        descendants[j] = 1
        for entry in range(starts[order[j]], starts[order[j] + 1]):
            i = neighbours[entry]
            while 0 <= i < j:
                above, ancestor[i] = ancestor[i], j
                if above < 0:
                    parent[i] = j
                    descendants[j] += descendants[i]
                i = above
    # A subtree takes consecutive places in the postorder. For now `ancestor` holds the next free place in each.
    free = 0
    for j in range(size - 1, -1, -1):
        if parent[j] < 0:
            first[j] = free
            free += descendants[j]
        else:
            first[j] = ancestor[parent[j]]
            ancestor[parent[j]] += descendants[j]
        ancestor[j], postorder[first[j] + descendants[j] - 1] = first[j], j
    for j in range(size):
        ancestor[j], counts[j] = j, descendants[j] == 1
    # Row i of the factor is a subtree. Each of its leaves adds 1, and where two of their paths meet 1 is taken off.
    for j in postorder:
        for entry in range(starts[order[j]], starts[order[j] + 1]):
            i = neighbours[entry]
            if i > j and first[j] > latest_first[i]:
                leaf, latest_first[i], latest_leaf[i] = latest_leaf[i], first[j], j
                counts[j] += 1
                if leaf >= 0:
                    while ancestor[leaf] != leaf:
                        ancestor[leaf] = ancestor[ancestor[leaf]]
                        leaf = ancestor[leaf]
                    counts[leaf] -= 1
        if parent[j] >= 0:
            counts[parent[j]] -= 1
            ancestor[j] = parent[j]
    for j in range(size):
        if parent[j] >= 0:
            counts[parent[j]] += counts[j]
