"""Incomplete LU by level of fill."""

import functools
import heapq
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx._support.validation import whole_number
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.symmetry import diagonal_entries
from newtonx.linear.preconditioners.arrangement import Arranger
from newtonx.linear.preconditioners.base import Builder, Preconditioner
from newtonx.linear.preconditioners.factors import (
    IncompleteFactors,
    doubled,
    max_factor_entries,
    reciprocal_pivot,
    require_all_rows,
    require_finite_factors,
)


@dataclass(frozen=True)
class ILU(Preconditioner):
    """Incomplete LU that keeps the fill up to a level, after rows are matched to columns and scaled.

    The pattern of the factors is found once and reused. `factor(A)` also gives `L`, `U`, `row_order` and
    `column_order`, and L U equals `A[row_order][:, column_order]` wherever the factors have an entry.

    Args:
        level: 0 keeps the pattern of the matrix. Fill caused by entries of levels p and q has level p + q + 1.

    Raises:
        InputError: `level` is not a whole number of at least 0.

    Reference: Saad, Iterative Methods for Sparse Linear Systems, second edition, section 10.3.3.

    >>> from newtonx.linear import ILU
    >>> ILU(level=0).factor([[4.0, 1.0], [2.0, 3.0]]).U.toarray().round(12)
    array([[4. , 1. ],
           [0. , 2.5]])
    """

    level: int = 0

    def __post_init__(self) -> None:
        whole_number(self.level, "level", 0)

    def _analyze(self, pattern: Pattern) -> Builder:
        """Return a builder that repeats the symbolic factorisation only when the matching changes."""
        arranger = Arranger(pattern)
        symbolic = functools.lru_cache(maxsize=1)(self._symbolic)

        def factor(data: np.ndarray) -> IncompleteFactors:
            """Permute and scale the values, and factor them on the filled pattern."""
            arrangement, scaled = arranger.arrange(data)
            filled, diagonal, slots = symbolic(arrangement.pattern)
            numbers = scaled
            if slots is not None:
                numbers = np.zeros(filled.nnz)
                numbers[slots] = scaled
            require_finite_factors(_factor(*filled.unsigned, diagonal.view(np.uint32), numbers), repr(self))
            return IncompleteFactors(arrangement, filled, diagonal, numbers)

        return factor

    def _symbolic(self, pattern: Pattern) -> tuple[Pattern, np.ndarray, np.ndarray | None]:
        """Return the pattern of both factors, its diagonal entries, and where the matrix's entries lie in it."""
        if self.level == 0:
            return pattern, diagonal_entries(pattern), None
        level = min(int(self.level), pattern.shape[0])
        starts, columns, levels, done = _fill(pattern.starts, pattern.columns, level, max_factor_entries())
        require_all_rows(self, done, pattern.shape[0], "Use a lower level.")
        filled = Pattern(sp.csr_array((levels, columns, starts), shape=pattern.shape))
        return filled, diagonal_entries(filled), np.flatnonzero(levels == 0)


@compiled
def _fill(starts: np.ndarray, columns: np.ndarray, level: int, limit: int) -> tuple:
    """Return the CSR pattern of the factors with each entry's level, and the number of rows that fitted in `limit`."""
    size = len(starts) - 1
    new_starts, upper_starts = np.zeros(size + 1, np.int64), np.empty(size, np.int64)
    new_columns, levels = np.empty(2 * len(columns), np.int32), np.empty(2 * len(columns), np.int32)
    level_of = np.full(size, -1, np.int64)
    count = 0
    for row in range(size):
        waiting = [column + 0 for column in columns[starts[row] : starts[row + 1]]]  # sorted, and so a heap
        for column in waiting:
            level_of[column] = 0
        while len(waiting):
            pivot = heapq.heappop(waiting)
            if count == limit:
                return new_starts, new_columns, levels, row
            if count == len(levels):
                new_columns, levels = doubled(new_columns), doubled(levels)
            own = level_of[pivot]
            new_columns[count], levels[count], level_of[pivot] = pivot, own, -1
            count += 1
            if pivot == row:
                upper_starts[row] = count
            elif pivot < row and own < level:
                for entry in range(upper_starts[pivot], new_starts[pivot + 1]):
                    column, caused = new_columns[entry] + 0, own + levels[entry] + 1
                    if caused <= level and level_of[column] < 0:
                        heapq.heappush(waiting, column)
                        level_of[column] = caused
                    elif caused < level_of[column]:
                        level_of[column] = caused
        new_starts[row + 1] = count
    return new_starts, new_columns[:count].copy(), levels[:count].copy(), size


@compiled
def _factor(starts: np.ndarray, columns: np.ndarray, diagonal: np.ndarray, data: np.ndarray) -> bool:
    """Run Gaussian elimination in place, dropping what falls outside the pattern. Return False after an overflow."""
    one = np.uint32(1)
    # Entries are numbered in ascending order, so a slot left by an earlier row is below this row's start.
    slot_of = np.zeros(len(diagonal), np.uint32)
    total = 0.0
    for row in range(len(diagonal)):
        first, stop = starts[row], starts[row + 1]
        if first < diagonal[row]:
            for entry in range(first, stop):
                slot_of[columns[entry]] = entry
        for entry in range(first, diagonal[row]):
            pivot = columns[entry]
            multiplier = data[entry] = data[entry] * data[diagonal[pivot]]
            for above in range(diagonal[pivot] + one, starts[pivot + one]):
                slot = slot_of[columns[above]]
                if slot >= first:
                    data[slot] -= multiplier * data[above]
        total += abs(data[diagonal[row]])
        data[diagonal[row]] = reciprocal_pivot(data[diagonal[row]])
    return total < np.inf
