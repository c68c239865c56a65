"""Incomplete LU with threshold dropping."""

import heapq
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx._support.validation import non_negative_number
from newtonx._support.vectors import first_non_finite
from newtonx.errors import InputError
from newtonx.linear.matrices.layout import Pattern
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
class ILUT(Preconditioner):
    """Incomplete LU that drops small entries, after rows are matched to columns and scaled.

    Args:
        drop_tolerance: An entry is dropped if it is below this times the 2-norm of its column in the scaled matrix.
            Entries of L are tested before they are divided by the pivot, and the diagonal always stays.
        fill_limit: Each row of the factors keeps at most this many times the entries of its row in the matrix.

    Raises:
        InputError: `drop_tolerance` is negative, `fill_limit` is below 1, or either is not a finite number.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, section 4.2.1.

    >>> from newtonx.linear import ILUT
    >>> ILUT(drop_tolerance=0.05).factor([[4.0, 0.01], [2.0, 3.0]]).nonzeros
    3
    """

    drop_tolerance: float = 1e-4
    fill_limit: float | None = None

    def __post_init__(self) -> None:
        non_negative_number(self.drop_tolerance, "drop_tolerance")
        if self.fill_limit is not None and non_negative_number(self.fill_limit, "fill_limit") < 1:
            raise InputError(f"fill_limit must be at least 1, or None for no limit, not {self.fill_limit!r}.")

    def __repr__(self) -> str:
        limit = "" if self.fill_limit is None else f", fill_limit={self.fill_limit:g}"
        return f"ILUT(drop_tolerance={self.drop_tolerance:g}{limit})"

    def _analyze(self, pattern: Pattern) -> Builder:
        """Return a builder that reuses the matching. The pattern of the factors depends on the values."""
        arranger, size = Arranger(pattern), pattern.shape[0]

        def factor(data: np.ndarray) -> IncompleteFactors:
            """Permute and scale the values, and factor them."""
            arrangement, scaled = arranger.arrange(data)
            starts, columns = arrangement.pattern.starts, arrangement.pattern.columns
            thresholds = self.drop_tolerance * np.sqrt(np.bincount(columns, scaled * scaled, size))
            quotas = np.minimum((self.fill_limit or size) * np.diff(starts).astype(float), size).astype(np.int64)
            *factors, diagonal, done = _factor(starts, columns, scaled, thresholds, quotas, max_factor_entries())
            require_all_rows(self, done, size, "Raise `drop_tolerance`, or set `fill_limit`.")
            require_finite_factors(first_non_finite(factors[0]) is None, repr(self))
            filled = Pattern(sp.csr_array(tuple(factors), shape=pattern.shape))
            return IncompleteFactors(arrangement, filled, diagonal, factors[0])

        return factor


@compiled
def _factor(
    starts: np.ndarray, columns: np.ndarray, data: np.ndarray, thresholds: np.ndarray, quotas: np.ndarray, limit: int
) -> tuple:
    """Factor row by row. Return the CSR factors, their diagonal entries, and how many rows fitted in `limit`."""
    size = len(thresholds)
    new_starts, diagonal = np.zeros(size + 1, np.int32), np.empty(size, np.int32)
    new_columns, new_data = np.empty(len(columns), np.int32), np.empty(len(columns))
    work, is_waiting, kept = np.zeros(size), np.zeros(size, np.bool_), np.empty(size, np.int64)
    count = 0
    for row in range(size):
        waiting = [column + 0 for column in columns[starts[row] : starts[row + 1]]]  # sorted, and so a heap
        for entry in range(starts[row], starts[row + 1]):
            work[columns[entry]], is_waiting[columns[entry]] = data[entry], True
        length = 0
        while len(waiting):
            pivot = heapq.heappop(waiting)
            is_waiting[pivot] = False
            if pivot != row and (abs(work[pivot]) < thresholds[pivot] or work[pivot] == 0):
                continue
            kept[length] = pivot
            length += 1
            if pivot < row:
                multiplier = work[pivot] * new_data[diagonal[pivot]]
                for entry in range(diagonal[pivot] + 1, new_starts[pivot + 1]):
                    column = new_columns[entry] + 0
                    if not is_waiting[column]:
                        heapq.heappush(waiting, column)
                        work[column], is_waiting[column] = 0.0, True
                    work[column] -= multiplier * new_data[entry]
        cutoff = _cutoff(work, kept[:length], row, quotas[row] - 1)
        if count + length > limit:
            return new_data, new_columns, new_starts, diagonal, row
        while count + length > len(new_data):
            new_columns, new_data = doubled(new_columns), doubled(new_data)
        for column in kept[:length]:
            if column == row:
                diagonal[row], new_data[count] = count, reciprocal_pivot(work[row])
            elif abs(work[column]) <= cutoff:
                continue
            else:
                new_data[count] = work[column] * (new_data[diagonal[column]] if column < row else 1.0)
            new_columns[count] = column
            count += 1
        new_starts[row + 1] = count
    return new_data[:count].copy(), new_columns[:count].copy(), new_starts, diagonal, size


@compiled
def _cutoff(work: np.ndarray, kept: np.ndarray, row: int, quota: int) -> float:
    """Return the magnitude of the largest off-diagonal entry that the quota excludes, or 0 if it excludes none."""
    if len(kept) - 1 <= quota:
        return 0.0
    largest = [0.0] * (quota + 1)
    for column in kept:
        if column != row and abs(work[column]) > largest[0]:
            heapq.heapreplace(largest, abs(work[column]))
    return largest[0]
