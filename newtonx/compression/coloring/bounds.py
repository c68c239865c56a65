"""Lower bounds on the number of passes, which must give as many equations as any submatrix has entries."""

import numpy as np
import scipy.sparse as sp

from newtonx.compression.coloring.orders import smallest_last
from newtonx.compression.graphs import bipartite_graph, graph_of

_MAX_SUBMATRICES = 200  # a heuristic: trying more can tighten the bound, and takes longer


def two_sided_bound(pattern: sp.csr_array, *, is_quick: bool = False) -> int:
    """Return a lower bound on the forward and reverse passes together.

    p forward and q reverse passes give p r + q c - p q independent equations about a submatrix of r rows and c columns.
    `is_quick` skips the search for dense submatrices.
    """
    in_rows, in_columns = np.diff(pattern.indptr), np.bincount(pattern.indices)
    longest_row, longest_column = int(in_rows.max(initial=0)), int(in_columns.max(initial=0))
    parts = [
        (np.count_nonzero(in_rows), np.count_nonzero(in_columns), pattern.nnz),
        (1, longest_row, longest_row),
        (longest_column, 1, longest_column),
    ]
    if pattern.nnz and not is_quick:
        order, earlier = smallest_last(bipartite_graph(pattern))
        is_row = order >= pattern.shape[1]
        cores = np.cumsum([is_row, ~is_row, earlier], axis=1).T
        parts += list(cores[np.unique(np.geomspace(1, len(cores), _MAX_SUBMATRICES).astype(int)) - 1])
    rows, columns, entries = np.array(parts, dtype=np.int64).T
    # Beyond the shorter of the two, one direction alone would be allowed.
    p = np.arange(min(longest_row, longest_column) + 1)
    q = np.zeros_like(p)
    for r, c, count in zip(rows, columns, entries, strict=True):
        q = np.maximum(q, -((p * r - count) // np.maximum(c - p, 1)))
    return int((p + q).min())


def symmetric_bound(pattern: sp.csr_array) -> int:
    """Return a lower bound on the passes for a symmetric matrix.

    p passes give p n - p (p - 1) / 2 independent equations about a principal submatrix of order n.
    """
    if not pattern.nnz:
        return 0
    order, earlier = smallest_last(graph_of(pattern))
    unknowns, n = np.cumsum(earlier + pattern.diagonal()[order]), np.arange(1, len(order) + 1)
    roots = 4 * unknowns / (2 * n + 1 + np.sqrt(np.square(2.0 * n + 1) - 8 * unknowns))
    return int(np.ceil(roots.max() - 1e-9))  # rounding must not lift an integer root to the next integer
