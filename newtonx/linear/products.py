"""Products of blocks with vectors, without assembling anything.

Throughout this package a set of vectors is a C-ordered array with one vector in each row.
"""

from collections.abc import Iterable

import numpy as np

from newtonx.compiled import compiled, compiled_in_any_order
from newtonx.linear.blocks import Block, Values

# Patterns that need no index arrays get loops that the compiler can vectorise.
GENERAL, IDENTITY, DIAGONAL, ROW, COLUMN = range(5)


def form_of(block: Block) -> int:
    pattern = block.pattern
    if block.source is None:
        return IDENTITY
    if pattern.is_diagonal:
        return DIAGONAL
    if pattern.shape == (1, pattern.nnz):
        return ROW
    return COLUMN if pattern.shape == (pattern.nnz, 1) else GENERAL


def unsigned_indices(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Unsigned indices spare Numba its test for negative ones."""
    return block.pattern.starts.view(np.uint32), block.pattern.columns.view(np.uint32)


class BlockProduct:
    """Some blocks with their numbers."""

    def __init__(self, blocks: Iterable[Block], values: Values) -> None:
        self._terms = [(block, form_of(block), *unsigned_indices(block), block.data(values)) for block in blocks]

    def subtract(self, x: np.ndarray, target: np.ndarray, transpose: bool, scale: np.ndarray | None = None) -> None:
        """target -= A x, and scale += |A| |x| if it is given. `x` and `target` span the whole matrix."""
        for block, *term in self._terms:
            across = (block.column, block.column_stride, block.pattern.shape[1])
            down = (block.row, block.row_stride, block.pattern.shape[0])
            if transpose:
                across, down = down, across
            _subtract_steps(*term, transpose, x, across, target, down, scale)  # type: ignore[call-arg]


@compiled
def _subtract_steps(
    form: int,
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    transpose: bool,
    x: np.ndarray,
    across: tuple[int, int, int],
    target: np.ndarray,
    down: tuple[int, int, int],
    scale: np.ndarray | None,
) -> None:
    for vector in range(len(x)):
        for step in range(len(data)):
            left, top = across[0] + step * across[1], down[0] + step * down[1]
            read, written = x[vector, left : left + across[2]], target[vector, top : top + down[2]]
            if scale is None:
                subtract_product(form, starts, columns, data[step], transpose, read, written, None)
            else:
                sizes = scale[vector, top : top + down[2]]
                subtract_product(form, starts, columns, data[step], transpose, read, written, sizes)


@compiled
def subtract_product(
    form: int,
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    transpose: bool,
    x: np.ndarray,
    target: np.ndarray,
    scale: np.ndarray | None,
) -> None:
    """The product of one placement of a block with one vector."""
    if form == IDENTITY:
        for i in range(len(x)):
            target[i] -= x[i]
            if scale is not None:
                scale[i] += abs(x[i])
    elif form == DIAGONAL:
        for i in range(len(x)):
            term = data[i] * x[i]
            target[i] -= term
            if scale is not None:
                scale[i] += abs(term)
    elif form == (COLUMN if transpose else ROW):
        total, size = _dot(data, x)
        target[0] -= total
        if scale is not None:
            scale[0] += size
    elif form != GENERAL:
        factor = x[0]
        for i in range(len(data)):
            term = data[i] * factor
            target[i] -= term
            if scale is not None:
                scale[i] += abs(term)
    elif transpose:
        for i in range(len(x)):
            for entry in range(starts[i], starts[i + 1]):
                term = data[entry] * x[i]
                target[columns[entry]] -= term
                if scale is not None:
                    scale[columns[entry]] += abs(term)
    else:
        for i in range(len(target)):
            total, size = 0.0, 0.0
            for entry in range(starts[i], starts[i + 1]):
                term = data[entry] * x[columns[entry]]
                total += term
                size += abs(term)
            target[i] -= total
            if scale is not None:
                scale[i] += size


@compiled_in_any_order
def _dot(left: np.ndarray, right: np.ndarray) -> tuple[float, float]:
    total, size = 0.0, 0.0
    for i in range(len(left)):
        term = left[i] * right[i]
        total += term
        size += abs(term)
    return total, size
