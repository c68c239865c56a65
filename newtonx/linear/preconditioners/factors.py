"""Incomplete triangular factors, stored together by rows in arrays that grow with the fill."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import memory_limit
from newtonx._support.numba_kernels import compiled
from newtonx.errors import PreconditionerError, TooLargeError
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.preconditioners.arrangement import Arrangement
from newtonx.linear.preconditioners.base import Inverse

_SMALLEST_PIVOT = 1e-12  # a heuristic for a pivot lost to cancellation, in scaled rows whose largest entry is near 1
_REPLACEMENT_PIVOT = 1e-2  # a heuristic size; the change has rank one, which costs about one more iteration


class IncompleteFactors(Inverse):
    """Incomplete factors L and U, whose product approximates A[row_order][:, column_order]."""

    def __init__(self, arrangement: Arrangement, pattern: Pattern, diagonal: np.ndarray, data: np.ndarray) -> None:
        """Wrap `data`, which holds the scaled factors on `pattern`, with the reciprocal of each pivot."""
        super().__init__(pattern.shape[0], pattern.nnz)
        self._arrangement, self._pattern, self._data = arrangement, pattern, data
        self._structure = *pattern.unsigned, diagonal.view(np.uint32)
        self.row_order, self.column_order = arrangement.rows, arrangement.columns

    @property
    def L(self) -> sp.csr_array:
        """The unit lower triangular factor, with the scaling undone."""
        scale = self._arrangement.row_scale
        lower = sp.tril(self._pattern.matrix(self._data), -1) + sp.eye_array(len(scale))
        return sp.csr_array(sp.diags_array(1 / scale) @ lower @ sp.diags_array(scale))

    @property
    def U(self) -> sp.csr_array:
        """The upper triangular factor, with the scaling undone."""
        both, arrangement = self._pattern.matrix(self._data), self._arrangement
        upper = sp.triu(both, 1) + sp.diags_array(1 / both.diagonal())
        return sp.csr_array(sp.diags_array(1 / arrangement.row_scale) @ upper / arrangement.column_scale)

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """Solve with L U, or with its transpose."""
        arrangement, factors, result = self._arrangement, (*self._structure, self._data), np.empty(len(vector))
        rows, columns = (arrangement.rows, arrangement.row_scale), (arrangement.columns, arrangement.column_scale)
        if transpose:
            _solve_transposed(factors, columns, rows, vector, result)
        else:
            _solve(factors, rows, columns, vector, result)
        return result


def require_finite_factors(is_finite: bool, name: str) -> None:
    """Raise `PreconditionerError` if the factorisation overflowed."""
    if not is_finite:
        raise PreconditionerError(
            f"The preconditioner {name} overflowed, because it does not pivot. That says nothing against the matrix: "
            "keep more fill, or use a direct solver."
        )


@compiled
def reciprocal_pivot(pivot: float) -> float:
    """Return 1 / pivot, after replacing a pivot that is nearly zero."""
    return 1.0 / (_REPLACEMENT_PIVOT if abs(pivot) < _SMALLEST_PIVOT else pivot)


@compiled
def _solve(factors: tuple, source: tuple, target: tuple, rhs: np.ndarray, x: np.ndarray) -> None:
    """Solve with L and then U, where `source` and `target` are the order and the scale of `rhs` and of `x`."""
    starts, columns, diagonal, data = factors
    (read, read_scale), (written, written_scale), work = source, target, np.empty(len(rhs))
    one = np.uint32(1)
    for row in range(len(rhs)):
        total = rhs[read[row]] * read_scale[row]
        for entry in range(starts[row], diagonal[row]):
            total -= data[entry] * work[columns[entry]]
        work[row] = total
    for turn in range(len(rhs)):
        i = np.uint32(len(rhs) - 1 - turn)
        total, last = work[i], starts[i + one] - one
        for back in range(last - diagonal[i]):  # the newest value last, which keeps the dependency chain short
            total -= data[last - back] * work[columns[last - back]]
        work[i] = total * data[diagonal[i]]
        x[written[i]] = work[i] * written_scale[i]


@compiled
def _solve_transposed(factors: tuple, source: tuple, target: tuple, rhs: np.ndarray, x: np.ndarray) -> None:
    """Solve with U^T and then L^T, permuting and scaling as `_solve` does."""
    starts, columns, diagonal, data = factors
    (read, read_scale), (written, written_scale), work = source, target, np.empty(len(rhs))
    for row in range(len(rhs)):
        work[row] = rhs[read[row]] * read_scale[row]
    for row in range(len(rhs)):
        work[row] *= data[diagonal[row]]
        for entry in range(diagonal[row] + np.uint32(1), starts[row + 1]):
            work[columns[entry]] -= data[entry] * work[row]
    for row in range(len(rhs) - 1, -1, -1):
        for entry in range(starts[row], diagonal[row]):
            work[columns[entry]] -= data[entry] * work[row]
        x[written[row]] = work[row] * written_scale[row]


_BYTES_PER_ENTRY = 36  # an index and a value, held three times over while the arrays are doubled


def max_factor_entries() -> int:
    """Return the most entries that incomplete factors may have, by the memory limit and by 32-bit indices."""
    return int(min(memory_limit() / _BYTES_PER_ENTRY, np.iinfo(np.int32).max))


def require_all_rows(preconditioner: object, done: int, size: int, remedy: str) -> None:
    """Raise `TooLargeError` if a factorisation reached the limit after only `done` of its `size` rows."""
    if done < size:
        raise TooLargeError(
            f"The factors of {preconditioner!r} reached {max_factor_entries():,} entries after {done:,} of "
            f"{size:,} rows, and the limit is {memory_limit() / 1e9:.3g} GB. {remedy}"
        )


@compiled
def doubled(array: np.ndarray) -> np.ndarray:
    """Return an array of twice the length that starts with a copy of this one."""
    longer = np.empty(2 * len(array), array.dtype)
    for i in range(len(array)):
        longer[i] = array[i]
    return longer
