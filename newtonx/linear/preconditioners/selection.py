"""Say which preconditioners suit a matrix, from the dominance and the signs of its rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from newtonx._support.numba_kernels import compiled
from newtonx.linear.matrices.layout import Pattern, read_only
from newtonx.linear.preconditioners.amg import AMG
from newtonx.linear.preconditioners.base import Builder
from newtonx.linear.preconditioners.ilu import ILU
from newtonx.linear.preconditioners.jacobi import analyze_block_jacobi, analyze_diagonal

# Heuristics. A wrong guess costs time, since an iteration that is slow is given up.
_DOMINANT = 0.9  # the mean of (a row's other entries) / (its diagonal), up to which ILU(0) converges quickly
_DIFFUSIVE = 0.9  # the share of rows that must look like a Laplacian's for classical multigrid


@dataclass(frozen=True)
class Candidate:
    """A preconditioner that the default solver may try."""

    name: str  # in the cost model
    analyze: Callable[[Pattern], Builder]
    is_multigrid: bool = False  # a hierarchy takes long to build, so it is kept for later matrices
    needs_definite: bool = False
    is_local: bool = False  # whether its steps are independent of the size of the mesh


DOMINANT_JACOBI = Candidate("diagonal", analyze_diagonal, is_local=True)
DOMINANT_ILU = Candidate("ilu", ILU(0)._analyze, is_local=True)
PLAIN_ILU = Candidate("ilu", ILU(0)._analyze)
RUGE_STUBEN = Candidate("ruge-stuben", AMG()._analyze, is_multigrid=True)
BLOCK_JACOBI = Candidate("jacobi", analyze_block_jacobi, needs_definite=True)
AGGREGATION = Candidate("aggregation", AMG("aggregation")._analyze, is_multigrid=True, needs_definite=True)


class RowStatistics:
    """What one pass over the rows of a matrix shows.

    Attributes:
        sums: The 1-norm of each row.
        has_one_sign: Whether the whole diagonal is positive, or negative, as that of a definite matrix is.
    """

    def __init__(self, pattern: Pattern, data: np.ndarray) -> None:
        self.sums = np.empty(pattern.shape[0])
        self._dominance, self._diffusive, signs = _row_statistics(*pattern.unsigned, read_only(data), self.sums)
        self.has_one_sign = abs(signs) == len(self.sums)

    def candidates(self, may_be_definite: bool) -> list[Candidate]:
        """Return the preconditioners to try in turn, from the cheapest to set up."""
        if self._dominance <= _DOMINANT:
            return [DOMINANT_JACOBI, DOMINANT_ILU]
        if self._diffusive >= _DIFFUSIVE:
            return [PLAIN_ILU, RUGE_STUBEN]
        return [BLOCK_JACOBI, AGGREGATION] if may_be_definite else [PLAIN_ILU]


@compiled
def _row_statistics(
    starts: np.ndarray, columns: np.ndarray, data: np.ndarray, sums: np.ndarray
) -> tuple[float, float, float]:
    """Fill in `sums`. Return the mean dominance, the share of diffusive rows, and the sum of the diagonal's signs."""
    dominance, diffusive, signs = 0.0, 0, 0.0
    for row in range(len(sums)):
        diagonal = total = size = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += data[entry]
            size += abs(data[entry])
            if columns[entry] == row:
                diagonal = data[entry]
        sums[row], others = size, size - abs(diagonal)
        dominance += min(others / abs(diagonal), 10.0) if diagonal else 10.0
        opposed = (diagonal - total) * np.sign(diagonal)
        diffusive += (others <= 1.5 * abs(diagonal)) & (opposed >= 0.5 * others)
        signs += np.sign(diagonal)
    return dominance / len(sums), diffusive / len(sums), signs
