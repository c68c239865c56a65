"""Graphs of a pattern. Each is a symmetric boolean CSR matrix with sorted 32-bit indices."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows

MAX_EDGES = 3e7  # no graph is built beyond this, whatever the effort


def graph_of(matrix: sp.sparray) -> sp.csr_array:
    """A symmetric matrix without its diagonal."""
    whole = canonical(matrix)
    return part_of(whole, entry_rows(whole.indptr) != whole.indices)


def canonical(matrix: sp.sparray) -> sp.csr_array:
    result = sp.csr_array(matrix, dtype=bool)
    result.sort_indices()
    result.indices, result.indptr = (part.astype(np.int32, copy=False) for part in (result.indices, result.indptr))
    return result


def part_of(pattern: sp.csr_array, keep: np.ndarray | bool) -> sp.csr_array:
    """The entries that are flagged, one by one or all alike."""
    if np.ndim(keep) == 0:
        return pattern if keep else sp.csr_array(pattern.shape, dtype=bool)
    part = pattern.copy()
    part.data = np.array(keep)
    part.eliminate_zeros()
    return part


def pair_count(pattern: sp.csr_array) -> float:
    """The work of finding every pair of columns that share a row."""
    return float(np.square(np.diff(pattern.indptr), dtype=np.float64).sum())


def bipartite_graph(pattern: sp.csr_array) -> sp.csr_array:
    """The columns are its first vertices, and the rows follow."""
    return canonical(sp.block_array([[None, pattern.T], [pattern, None]], format="csr"))


def transposed(pattern: sp.csr_array) -> sp.csr_array:
    return canonical(pattern.T)


def transpose_permutation(pattern: sp.csr_array) -> np.ndarray:
    """For each entry of the transpose, its number in the pattern."""
    numbered = sp.csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape)
    return numbered.tocsc().data


def distinct_rows(pattern: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """One row for each set of columns that occurs, and which of those every row equals. Sets are told by a hash."""
    codes = np.random.default_rng(0).integers(0, 2**64, pattern.shape[1], np.uint64)
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(codes[pattern.indices])])
    _, first, kinds = np.unique(np.diff(running[pattern.indptr]), return_index=True, return_inverse=True)
    return first, kinds


def grouped(pattern: sp.csr_array, groups: np.ndarray, count: int) -> sp.csr_array:
    """The pattern with each column renamed to its group. No row may meet a group twice."""
    parts = (pattern.data.copy(), groups[pattern.indices], pattern.indptr.copy())
    return canonical(sp.csr_array(parts, shape=(pattern.shape[0], count)))
