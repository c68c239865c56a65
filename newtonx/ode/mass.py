"""A constant mass matrix, and the algebraic equations that a singular one implies."""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from newtonx.errors import InputError


class MassMatrix:
    """The matrix M of M y' = f, with a basis of its rows and one of its left null space."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix.copy()
        self.matrix.eliminate_zeros()
        if not self.matrix.nnz:
            raise InputError("mass is zero, so there is no differential equation. Use `solve`.")

    @property
    def rank(self) -> int:
        return self.differential.shape[0]

    @property
    def differential(self) -> sp.csr_array:
        """Independent rows of M. Their product with y is continuous, also where f jumps."""
        return self._bases[0]

    @property
    def algebraic(self) -> sp.csr_array:
        """Rows w with w M = 0. Their product with f vanishes at every t."""
        return self._bases[1]

    @cached_property
    def _bases(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Both bases. The rank is that of the equilibrated matrix, so that a small mass is not taken for none."""
        matrix, identity = self.matrix, sp.eye_array(self.matrix.shape[0], format="csr")
        lengths = np.diff(matrix.indptr)
        rows, null = matrix[lengths > 0], identity[lengths == 0]
        if lengths.max() == 1 == np.bincount(matrix.indices).max():
            return rows, null
        dense = rows.toarray()
        scales = 1 / np.abs(dense).max(axis=1, keepdims=True)
        columns = np.abs(scales * dense).max(axis=0)
        left, values, _ = scipy.linalg.svd(scales * dense / np.where(columns > 0, columns, 1.0))
        rank = int(np.sum(values > len(values) * np.finfo(float).eps * values[0]))
        if rank == len(dense):
            return rows, null
        combinations = sp.csr_array((scales * left).T) @ identity[lengths > 0]
        return combinations[:rank] @ matrix, sp.vstack([null, combinations[rank:]], format="csr")
