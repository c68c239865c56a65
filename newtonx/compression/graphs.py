"""Graphs of a pattern. Each is a symmetric boolean CSR matrix with sorted 32-bit indices."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows

MAX_EDGES = 3e7  # a heuristic cap on memory: no larger graph is built, whatever the effort


def graph_of(matrix: sp.sparray) -> sp.csr_array:
    """Return the adjacency graph of a symmetric matrix: its pattern without the diagonal."""
    whole = canonical(matrix)
    return part_of(whole, entry_rows(whole.indptr) != whole.indices)


def canonical(matrix: sp.sparray) -> sp.csr_array:
    """Return a matrix as boolean CSR with sorted 32-bit indices."""
    result = sp.csr_array(matrix, dtype=bool)
    result.sort_indices()
    result.indices, result.indptr = (part.astype(np.int32, copy=False) for part in (result.indices, result.indptr))
    return result


def part_of(pattern: sp.csr_array, keep: np.ndarray | bool) -> sp.csr_array:
    """Return the entries for which `keep` is true. It has a flag for each entry, or one for all."""
    if np.ndim(keep) == 0:
        return pattern if keep else sp.csr_array(pattern.shape, dtype=bool)
    part = pattern.copy()
    part.data = np.array(keep)
    part.eliminate_zeros()
    return part


def pair_count(pattern: sp.csr_array) -> float:
    """Return the sum of the squared row lengths: the work of listing all pairs of columns that share a row."""
    return float(np.square(np.diff(pattern.indptr), dtype=np.float64).sum())


def bipartite_graph(pattern: sp.csr_array) -> sp.csr_array:
    """Return the bipartite graph of a pattern. The columns are its first vertices, and the rows follow."""
    return canonical(sp.block_array([[None, pattern.T], [pattern, None]], format="csr"))


def transposed(pattern: sp.csr_array) -> sp.csr_array:
    return canonical(pattern.T)


def transpose_permutation(pattern: sp.csr_array) -> np.ndarray:
    """Return, for each entry of the transpose in CSR order, its index among the entries of `pattern`."""
    numbered = sp.csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape)
    return numbered.tocsc().data


def distinct_rows(pattern: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of one row for each distinct row pattern, and for every row which of those it equals.

    Rows are compared by a 64-bit hash.
    """
    codes = np.random.default_rng(0).integers(0, 2**64, pattern.shape[1], np.uint64)
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(codes[pattern.indices])])
    _, first, kinds = np.unique(np.diff(running[pattern.indptr]), return_index=True, return_inverse=True)
    return first, kinds


def grouped(pattern: sp.csr_array, groups: np.ndarray, count: int) -> sp.csr_array:
    """Return the compressed pattern, with each column replaced by its group. No row may meet a group twice."""
    parts = (pattern.data.copy(), groups[pattern.indices], pattern.indptr.copy())
    return canonical(sp.csr_array(parts, shape=(pattern.shape[0], count)))
