"""The product of an assembled matrix with a vector, on two threads if it is large. It calls no BLAS."""

from collections.abc import Callable

import numpy as np

from newtonx._support.numba_kernels import compiled_with_reassociation
from newtonx._support.workspace import in_halves
from newtonx.linear.matrices.layout import Pattern, read_only

_MIN_THREADED_ENTRIES = 400_000  # measured: below this the hand-over to a thread costs more than it saves


def csr_product(pattern: Pattern, data: np.ndarray, transpose: bool = False) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that multiplies a vector by the matrix, or by its transpose."""
    if transpose or pattern.nnz < _MIN_THREADED_ENTRIES:
        matrix = pattern.matrix(data)
        return (matrix.T if transpose else matrix).__matmul__
    (starts, columns), data = pattern.unsigned, read_only(data)
    middle = int(np.searchsorted(pattern.starts, pattern.nnz // 2))

    def multiply(vector: np.ndarray) -> np.ndarray:
        x, result = read_only(vector), np.empty(pattern.shape[0])

        def rows(start: int, stop: int) -> None:
            _multiply(starts[start:], columns, data, x, result[start:stop])

        in_halves(rows, len(result), pattern.nnz, lambda: middle)
        return result

    return multiply


@compiled_with_reassociation
def _multiply(starts: np.ndarray, columns: np.ndarray, data: np.ndarray, x: np.ndarray, result: np.ndarray) -> None:
    for row in range(len(result)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += data[entry] * x[columns[entry]]
        result[row] = total
