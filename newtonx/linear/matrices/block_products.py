"""Products of blocks with vectors, without assembling anything.

Throughout this package a set of vectors is a C-ordered array with one vector in each row.
"""

from collections.abc import Iterable

import numpy as np

from newtonx._support.numba_kernels import compiled, compiled_with_reassociation, python_if_tiny
from newtonx.linear.matrices.layout import Block, Values

# Patterns that need no index arrays get loops that the compiler can vectorise.
GENERAL, IDENTITY, DIAGONAL, TRIDIAGONAL, ROW, COLUMN = range(6)

_NO_SCALE = np.empty((0, 0))  # None in its place would have every kernel compiled twice


def form_of(block: Block) -> int:
    """Return the form of a block's pattern, which selects the loop in `subtract_product`."""
    pattern = block.pattern
    if block.source is None:
        return IDENTITY
    if pattern.is_diagonal:
        return DIAGONAL
    if pattern.is_tridiagonal:
        return TRIDIAGONAL
    if pattern.shape == (1, pattern.nnz):
        return ROW
    return COLUMN if pattern.shape == (pattern.nnz, 1) else GENERAL


class BlockProduct:
    """A sum of blocks with their entries, in the form that the compiled products take."""

    def __init__(self, blocks: Iterable[Block], values: Values) -> None:
        self.terms = [
            (
                (form_of(block), *block.pattern.unsigned, block.data(values)),
                (block.column, block.column_stride, block.pattern.shape[1]),
                (block.row, block.row_stride, block.pattern.shape[0]),
            )
            for block in blocks
        ]

    def subtract(self, x: np.ndarray, target: np.ndarray, transpose: bool, scale: np.ndarray | None = None) -> None:
        """Subtract A x from `target`, and add |A| |x| to `scale` if it is given. All span the whole matrix."""
        for numbers, across, down in self.terms:
            read, written = (down, across) if transpose else (across, down)
            subtract_steps(numbers, transpose, x, read, target, written, _NO_SCALE if scale is None else scale, 0)


class DenseProduct:
    """The products of a full matrix. They use `einsum`, which wakes no BLAS threads."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self.magnitudes = array, np.abs(array)

    def subtract(self, x: np.ndarray, target: np.ndarray, transpose: bool, scale: np.ndarray | None = None) -> None:
        """Subtract A x from `target`, and add |A| |x| to `scale` if it is given."""
        indices = "ij,ki->kj" if transpose else "ij,kj->ki"
        target -= np.einsum(indices, self._array, x)
        if scale is not None:
            scale += np.einsum(indices, self.magnitudes, np.abs(x))


@python_if_tiny
@compiled
def subtract_steps(
    numbers: tuple,
    transpose: bool | np.bool_,
    x: np.ndarray,
    read: tuple[int, int, int],
    target: np.ndarray,
    written: tuple[int, int, int],
    scale: np.ndarray,
    first_row: int,
) -> None:
    """Subtract from `target` the products of every placement of one block with the rows of `x`.

    `read` and `written` are each a start, a stride and a length. `target` holds the rows from `first_row` on. A `scale`
    that is not empty gains |A| |x|.
    """
    form, starts, columns, data = numbers
    origin, stride, height = written[0] - first_row, written[1], written[2]
    first_step, last_step = 0, len(data)
    if stride:
        first_step, last_step = max(0, -origin // stride), min(last_step, (target.shape[1] - origin) // stride + 1)
    for vector in range(len(x)):
        for step in range(first_step, last_step):
            left, top = read[0] + step * read[1], origin + step * stride
            start, stop = max(top, 0), min(top + height, target.shape[1])
            if start >= stop:
                continue
            source, result = x[vector, left : left + read[2]], target[vector, start:stop]
            sizes = scale[vector, start:stop] if scale.size else result[:0]
            subtract_product(form, starts, columns, data[step], transpose, source, result, sizes, start - top)


@compiled
def subtract_product(
    form: int,
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    transpose: bool | np.bool_,
    x: np.ndarray,
    target: np.ndarray,
    scale: np.ndarray,
    first_row: int | np.int64,
) -> None:
    """Subtract the product of one placement of a block with one vector, in the rows from `first_row` on."""
    if form == IDENTITY:
        x = x[first_row:]
        for i in range(len(target)):
            _accumulate(target, scale, i, x[i], abs(x[i]))
    elif form == DIAGONAL:
        x, data = x[first_row:], data[first_row:]
        for i in range(len(target)):
            _accumulate(target, scale, i, data[i] * x[i], abs(data[i] * x[i]))
    elif form == (COLUMN if transpose else ROW):
        total, size = _dot(data, x)
        _accumulate(target, scale, np.int64(0), total, size)
    elif form >= ROW:
        factor, data = x[0], data[first_row:]
        for i in range(len(target)):
            _accumulate(target, scale, i, data[i] * factor, abs(data[i] * factor))
    elif transpose:
        for i in range(len(x)):
            for entry in range(starts[i], starts[i + 1]):
                _accumulate(target, scale, np.int64(columns[entry]), data[entry] * x[i], abs(data[entry] * x[i]))
    elif form == TRIDIAGONAL and len(target) > 2:
        last = len(target) - 1
        _subtract_rows(starts[first_row:], columns, data, x, target, scale, last)  # the two ends
        x, data = x[first_row:], data[3 * first_row + 2 :]
        for i in range(last - 1):
            left, middle, right = data[3 * i] * x[i], data[3 * i + 1] * x[i + 1], data[3 * i + 2] * x[i + 2]
            _accumulate(target, scale, i + 1, left + middle + right, abs(left) + abs(middle) + abs(right))
    else:
        _subtract_rows(starts[first_row:], columns, data, x, target, scale, np.int64(1))


@compiled
def _subtract_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    x: np.ndarray,
    target: np.ndarray,
    scale: np.ndarray,
    every: int | np.int64,
) -> None:
    """Subtract a CSR product from `target`, in the rows 0, `every`, 2 `every` and so on."""
    i = np.int64(0)
    while i < len(target):
        total, size = 0.0, 0.0
        for entry in range(starts[i], starts[i + 1]):
            term = data[entry] * x[columns[entry]]
            total += term
            size += abs(term)
        _accumulate(target, scale, i, total, size)
        i += every


@compiled
def _accumulate(target: np.ndarray, scale: np.ndarray, i: int | np.int64, total: float, size: float) -> None:
    target[i] -= total
    if len(scale):
        scale[i] += size


@compiled_with_reassociation
def _dot(left: np.ndarray, right: np.ndarray) -> tuple[float, float]:
    """Return the dot product, and the sum of the absolute values of its terms."""
    total, size = 0.0, 0.0
    for i in range(len(left)):
        term = left[i] * right[i]
        total += term
        size += abs(term)
    return total, size
