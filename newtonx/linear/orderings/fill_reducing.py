"""Minimum degree and nested dissection. Each returns the unknowns in the order of their elimination."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spilu


def dense_length(size: int) -> float:
    """Return the number of entries above which a row or a column counts as dense. It is AMD's default."""
    return max(16.0, 10 * size**0.5)


def widest_frontier(graph: sp.csr_array) -> int:
    """Return the most nodes that wait at once in a breadth-first search from the node with most neighbours."""
    order, parents = breadth_first_order(graph, int(np.argmax(np.diff(graph.indptr))))
    position = np.empty(graph.shape[0], np.int64)
    position[order] = np.arange(len(order))
    return int(np.max(position[order[1:]] - position[parents[order[1:]]], initial=0))


def minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """Order a symmetric pattern with a full diagonal by Liu's multiple minimum degree."""
    return _with_dense_nodes_last(graph, _superlu_ordering)


def nested_dissection(graph: sp.csr_array) -> np.ndarray:
    """Order a symmetric pattern with a full diagonal by METIS (Karypis and Kumar, 1998)."""
    import pymetis  # most programs never need it

    def dissect(rest: sp.csr_array) -> np.ndarray:
        size = rest.shape[0]
        neighbours = rest.indices[rest.indices != np.repeat(np.arange(size), np.diff(rest.indptr))]
        if not len(neighbours):
            return np.arange(size)
        index = pymetis.zero_copy_dtype()
        adjacency = pymetis.CSRAdjacency((rest.indptr - np.arange(size + 1)).astype(index), neighbours.astype(index))
        return np.asarray(pymetis.nested_dissection(adjacency)[0])

    return _with_dense_nodes_last(graph, dissect)


def _with_dense_nodes_last(graph: sp.csr_array, ordering: Callable[[sp.csr_array], np.ndarray]) -> np.ndarray:
    """Order the nodes that are not dense, and append the others, on which minimum degree takes quadratic time."""
    is_dense = np.diff(graph.indptr) > dense_length(graph.shape[0])
    if not is_dense.any():
        return ordering(graph)
    rest = np.flatnonzero(~is_dense)
    return np.concatenate([rest[ordering(graph[rest][:, rest])] if len(rest) else rest, np.flatnonzero(is_dense)])


def _superlu_ordering(graph: sp.csr_array) -> np.ndarray:
    """Return SuperLU's minimum degree ordering.

    SciPy reveals it only with factors, so this asks for incomplete ones of the identity, stored on the pattern.
    """
    matrix = sp.tril(graph, format="csc")  # SuperLU adds the transpose itself
    is_diagonal = matrix.indices == np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    factors = spilu(
        sp.csc_array((np.where(is_diagonal, 1.0, 1e-30), *indices), shape=matrix.shape),
        drop_tol=0.5,
        fill_factor=1,
        drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    )
    return np.argsort(factors.perm_c)
