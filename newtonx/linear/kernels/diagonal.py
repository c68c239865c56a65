"""Diagonal blocks need no factorisation."""

from dataclasses import dataclass

import numpy as np

from newtonx.linear.kernels.base import ZeroPivotError


@dataclass(frozen=True)
class DiagonalFactors:
    diagonal: np.ndarray

    @property
    def nonzeros(self) -> int:
        return len(self.diagonal)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> None:
        np.divide(rhs, self.diagonal, out=x)


class DiagonalKernel:
    description = "diagonal solve"

    def factor(self, data: np.ndarray) -> DiagonalFactors:
        if (data == 0).any():
            raise ZeroPivotError
        return DiagonalFactors(data)
