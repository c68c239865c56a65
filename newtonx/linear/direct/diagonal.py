"""Solve with a diagonal block, which needs no factorisation."""

from dataclasses import dataclass

import numpy as np

from newtonx import cost
from newtonx._support.numba_kernels import compiled
from newtonx.linear.direct.kernel import Kernel, SolveReport, ZeroPivotError, product_sign
from newtonx.linear.matrices.layout import read_only


@dataclass(frozen=True)
class DiagonalFactors:
    """A diagonal matrix with no zero, which solves by division."""

    diagonal: np.ndarray

    @property
    def nonzeros(self) -> int:
        return len(self.diagonal)

    @property
    def determinant_sign(self) -> int:
        return product_sign(self.diagonal)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        np.divide(rhs, self.diagonal, out=x)


class DiagonalKernel(Kernel):
    """The kernel for a diagonal pattern. It only checks for zeros."""

    description = "diagonal solve"

    def __init__(self, size: int) -> None:
        self._size = size

    @property
    def cost(self) -> cost.FactorCost:
        return cost.diagonal_solve(self._size)

    def factor(self, data: np.ndarray) -> DiagonalFactors:
        if _has_zero(read_only(data)):
            raise ZeroPivotError
        return DiagonalFactors(data)


@compiled
def _has_zero(vector: np.ndarray) -> bool:
    """Return whether any element is zero. Counting them all lets the loop vectorise."""
    zeros = 0
    for i in range(len(vector)):
        zeros += vector[i] == 0
    return zeros > 0
