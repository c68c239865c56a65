"""A pattern with its rows and columns permuted, stored by columns as the sparse factorisations take it."""

import numpy as np
import scipy.sparse as sp

from newtonx.linear.storage.blocks import Pattern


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
