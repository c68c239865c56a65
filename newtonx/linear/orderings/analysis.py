"""Choose an ordering for a sparse LU, and know the work and memory of its factors before they are computed."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx import cost
from newtonx._support.memory import memory_limit, require_memory
from newtonx.linear.direct.banded import BandedKernel
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.orderings.fill_reducing import minimum_degree, nested_dissection, widest_frontier
from newtonx.linear.orderings.maximum_matching import perfect_matching
from newtonx.linear.orderings.symbolic import analyze_elimination

_UNSYMMETRIC_MARGIN = 3.0  # a heuristic: by this much the fill of A + A^T may overstate that of an unsymmetric A


class PermutedPattern:
    """The pattern of A[rows][:, columns].

    Attributes:
        by_columns: Its column starts, the row of each entry, and that entry's place in A.
    """

    def __init__(self, pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> None:
        self.pattern, self.rows, self.columns = pattern, rows.astype(np.uint32), columns.astype(np.uint32)
        places = pattern.matrix(np.arange(1, pattern.nnz + 1, dtype=np.int32))[rows][:, columns].tocsc()
        places.sort_indices()
        self.by_columns = (
            places.indptr.astype(np.uint32),
            places.indices.astype(np.uint32),
            places.data.view(np.uint32) - 1,
        )

    def matrix(self, data: np.ndarray) -> sp.csc_array:
        """Return the permuted matrix, given the entries of A."""
        starts, rows, sources = (part.view(np.int32) for part in self.by_columns)
        return sp.csc_array((data[sources], rows, starts), shape=self.pattern.shape)


class FillAnalysis:
    """The orderings of a pattern whose rows are matched to its columns. Each is computed when it is first needed.

    The fill is that of A + A^T with diagonal pivots, so it is exact for a symmetric pattern and else an estimate.
    With `always_dissects`, nested dissection is the only ordering.
    """

    def __init__(self, pattern: Pattern, matching: np.ndarray | None = None, always_dissects: bool = False) -> None:
        self._pattern, self._only_dissects = pattern, always_dissects
        self.matching = perfect_matching(pattern) if matching is None else matching

    @property
    def estimate(self) -> cost.Fill:
        """The fill of the ordering that is quickest to find."""
        return self._first[1]

    @property
    def fill(self) -> cost.Fill:
        """The fill of the best ordering."""
        return self._best[1]

    @cached_property
    def permuted(self) -> PermutedPattern:
        """The pattern in the order of elimination. Raises `TooLargeError` if its factors cannot fit."""
        self.require_room()
        order = self._best[0]
        return PermutedPattern(self._pattern, self.matching[order], order)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The matched entry of each row."""
        return np.flatnonzero(self._pattern.rows == self.matching[self._pattern.columns])

    def require_room(self, triangles: int = 2) -> None:
        """Raise `TooLargeError` if L and U, or one triangle, cannot fit in memory even in the best ordering."""
        if triangles / 2 * cost.supernodal_lu(self.estimate).memory <= memory_limit():
            return
        graph, share = self._graph(), triangles / 2
        if graph.nnz == self._pattern.nnz:
            fill = self.fill
        else:  # what lies outside the diagonal blocks of a block triangular form need not fill at all
            part = connected_components(self._pattern.matrix()[self.matching], connection="strong")[1]
            graph.data = np.repeat(part, np.diff(graph.indptr)) == part[graph.indices]
            graph.eliminate_zeros()
            fill = analyze_elimination(graph, nested_dissection(graph))[1] if part.any() else self.fill
            share /= _UNSYMMETRIC_MARGIN
        require_memory(
            share * cost.supernodal_lu(fill).memory,
            f"The sparse factors of {self._pattern.shape[0]:,} unknowns and {self._pattern.nnz:,} entries",
            "Use an iterative solver, such as GMRES().",
        )

    def _graph(self) -> sp.csr_array:
        """Return the pattern of A + A^T, with the matched entries on the diagonal."""
        matrix = self._pattern.matrix()
        if not np.array_equal(self.matching, np.arange(len(self.matching))):
            matrix = matrix[self.matching]
        return (matrix + matrix.T).tocsr()

    @cached_property
    def _first(self) -> tuple[np.ndarray, cost.Fill]:
        graph, (size, _), entries = self._graph(), self._pattern.shape, self._pattern.nnz
        if not self._only_dissects and cost.minimum_degree_may_stall(size, entries, size):
            self._only_dissects = cost.minimum_degree_may_stall(size, entries, widest_frontier(graph))
        return analyze_elimination(graph, (nested_dissection if self._only_dissects else minimum_degree)(graph))

    @cached_property
    def _best(self) -> tuple[np.ndarray, cost.Fill]:
        if not cost.dissection_pays(self.estimate, self._pattern.nnz) or self._only_dissects:
            return self._first
        graph = self._graph()
        return min(
            self._first, analyze_elimination(graph, nested_dissection(graph)), key=lambda each: each[1].operations
        )


def require_room_for_factors(pattern: Pattern, triangles: int = 2) -> None:
    """Raise `TooLargeError` if no ordering that is known here makes the factors fit, as L and U or as L alone.

    The pattern is ordered only if neither dense nor banded factors would fit.
    """
    if cost.dense_lu(pattern.shape[0]).memory > memory_limit():
        analysis = FillAnalysis(pattern)
        if BandedKernel.narrowest(pattern, analysis.matching).cost.memory > memory_limit():
            analysis.require_room(triangles)
