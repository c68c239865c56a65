"""Diagonal blocks need no factorisation."""

from dataclasses import dataclass

import numpy as np

from newtonx._support.compiled import compiled
from newtonx.linear.kernels.base import SolveReport, ZeroPivotError
from newtonx.linear.storage.blocks import read_only


@dataclass(frozen=True)
class DiagonalFactors:
    diagonal: np.ndarray

    @property
    def nonzeros(self) -> int:
        return len(self.diagonal)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        np.divide(rhs, self.diagonal, out=x)


class DiagonalKernel:
    description = "diagonal solve"

    def factor(self, data: np.ndarray) -> DiagonalFactors:
        if _has_zero(read_only(data)):
            raise ZeroPivotError
        return DiagonalFactors(data)


@compiled
def _has_zero(vector: np.ndarray) -> bool:
    zeros = 0
    for i in range(len(vector)):
        zeros += vector[i] == 0
    return zeros > 0
