"""LAPACK's LU with partial pivoting, for small or nearly full blocks."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from newtonx import cost
from newtonx._support.memory import require_memory
from newtonx._support.numba_kernels import compiled, python_if_tiny
from newtonx.linear.direct.kernel import Kernel, SolveReport, ZeroPivotError, product_sign
from newtonx.linear.matrices.layout import Pattern


class DenseFactors:
    """The LU factors of a dense matrix, after its rows are scaled."""

    keeps_rhs = True

    def __init__(self, transposed: np.ndarray) -> None:
        """Factor the matrix whose transpose is given, as LAPACK reads it. The array is overwritten."""
        self._row_scale = _scale_rows(transposed)
        self._factors, self._pivots, zero_pivot = dgetrf(transposed.T, overwrite_a=True)
        if zero_pivot:
            raise ZeroPivotError
        self.nonzeros = transposed.size

    @property
    def determinant_sign(self) -> int:
        return product_sign(self._factors.diagonal(), np.count_nonzero(self._pivots != np.arange(len(self._pivots))))

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for all the rows of `rhs` in one call of LAPACK."""
        pivots = self._pivots.copy()  # SciPy shifts them in place during the call, with the GIL released
        if transpose:
            np.multiply(dgetrs(self._factors, pivots, rhs.T, trans=1)[0].T, self._row_scale, out=x)
        else:
            x[...] = dgetrs(self._factors, pivots, (rhs * self._row_scale).T)[0].T


class DenseKernel(Kernel):
    """Dense LU for one pattern, whose entries it scatters into a full matrix."""

    description = "dense LU"

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    @cached_property
    def cost(self) -> cost.FactorCost:
        return cost.dense_lu(self._pattern.shape[0])

    @cached_property
    def _slots(self) -> np.ndarray:
        pattern, size = self._pattern, self._pattern.shape[0]
        require_memory(self.cost.memory, f"The dense LU of {size:,} unknowns", "Try an iterative solver.")
        return pattern.columns.astype(np.int64) * size + pattern.rows

    def factor(self, data: np.ndarray) -> DenseFactors:
        slots, matrix = self._slots, np.zeros(self._pattern.shape)
        matrix.reshape(-1)[slots] = data
        return DenseFactors(matrix)


@python_if_tiny
@compiled
def _scale_rows(transposed: np.ndarray) -> np.ndarray:
    """Bring each row's 1-norm near 1 by a power of two, which rounds nothing. Return the factors."""
    size = len(transposed)
    scale = np.zeros(size)
    for column in range(size):
        for row in range(size):
            scale[row] += abs(transposed[column, row])
    for row in range(size):
        scale[row] = math.ldexp(1.0, min(-math.frexp(scale[row])[1], 1000))
    for column in range(size):
        for row in range(size):
            transposed[column, row] *= scale[row]
    return scale
