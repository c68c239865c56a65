"""LAPACK's LU with partial pivoting, for small or nearly full blocks."""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from newtonx.linear.blocks import Pattern
from newtonx.linear.kernels.base import ZeroPivotError, reciprocal_powers_of_two


class DenseFactors:
    def __init__(self, matrix: np.ndarray) -> None:
        self._row_scale = reciprocal_powers_of_two(np.abs(matrix).sum(axis=1))
        scaled = np.multiply(matrix, self._row_scale[:, None], order="F")
        self._factors, self._pivots, zero_pivot = dgetrf(scaled, overwrite_a=True)
        if zero_pivot:
            raise ZeroPivotError
        self.nonzeros = matrix.size

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> None:
        if transpose:
            np.multiply(dgetrs(self._factors, self._pivots, rhs.T, trans=1)[0].T, self._row_scale, out=x)
        else:
            x[...] = dgetrs(self._factors, self._pivots, (rhs * self._row_scale).T)[0].T


class DenseKernel:
    description = "dense LU"

    def __init__(self, pattern: Pattern) -> None:
        self._shape = pattern.shape
        self._slots = pattern.rows.astype(np.int64) * pattern.shape[1] + pattern.columns

    def factor(self, data: np.ndarray) -> DenseFactors:
        matrix = np.zeros(self._shape)
        matrix.reshape(-1)[self._slots] = data
        return DenseFactors(matrix)
