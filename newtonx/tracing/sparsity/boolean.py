"""Boolean sparse matrices, with the size of every result checked before it is allocated."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from newtonx._support.memory import BYTES_PER_ENTRY, memory_limit, require_memory

Matrix: TypeAlias = sparse.csr_array

_REMEDY = (
    "Some operation makes many results depend on many inputs, as a sum, a cumulative sum, a transform or a solve does. "
    "Declare the reduction as its own stage, and a solve or a recurrence as an implicit or a repeated stage."
)
_SMALL = 10_000  # entries not worth a check
_DENSE_SPEEDUP = 50  # of BLAS over a sparse product, per multiplication
_DENSE_ELEMENTS = 10**8


def require_entries(count: float) -> None:
    if count > _SMALL:
        require_memory(float(count) * BYTES_PER_ENTRY, f"a sparsity pattern with {int(count):,} entries", _REMEDY)


def fits(count: float) -> bool:
    return count <= _SMALL or float(count) * BYTES_PER_ENTRY <= memory_limit()


def from_lengths(lengths: np.ndarray, columns: np.ndarray, width: int) -> Matrix:
    """The matrix whose rows take, in turn, `lengths` of the `columns`."""
    dtype = np.int32 if max(len(columns), len(lengths), width) < 2**31 else np.int64
    starts = np.zeros(len(lengths) + 1, dtype)
    np.cumsum(lengths, out=starts[1:])
    return Matrix((np.ones(len(columns), bool), columns.astype(dtype, copy=False), starts), shape=(len(lengths), width))


def from_pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Matrix:
    dtype = np.int32 if max(len(rows), *shape) < 2**31 else np.int64
    return Matrix((np.ones(len(rows), bool), (rows.astype(dtype), columns.astype(dtype))), shape=shape)


def pairs(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices.astype(np.intp)


def empty(height: int, width: int) -> Matrix:
    return Matrix((height, width), dtype=bool)


def identity(size: int) -> Matrix:
    return from_lengths(np.ones(size, np.intp), np.arange(size), size)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of `arange(start, start + length)` over both arrays."""
    ends = np.cumsum(lengths, dtype=np.intp)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def row_lengths(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """The number of entries in each of `rows`, where row -1 is empty."""
    return np.maximum(matrix.indptr[rows + 1] - matrix.indptr[rows], 0).astype(np.intp)


def select_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """A matrix of the given rows, where row -1 is empty."""
    lengths = row_lengths(matrix, rows)
    require_entries(total := lengths.sum())
    if total < _SMALL:
        columns = matrix.indices[ranges(matrix.indptr[rows], lengths)]
    else:
        columns = matrix[rows[rows >= 0]].indices
    return from_lengths(lengths, columns, matrix.shape[1])


def stack(matrices: Sequence[Matrix]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    require_entries(sum(matrix.nnz for matrix in matrices))
    lengths = np.concatenate([matrix.indptr[1:] - matrix.indptr[:-1] for matrix in matrices])
    return from_lengths(lengths, np.concatenate([matrix.indices for matrix in matrices]), matrices[0].shape[1])


def union(first: Matrix, second: Matrix) -> Matrix:
    result = first + second
    require_entries(result.nnz)
    return result


def equal(first: Matrix, second: Matrix) -> bool:
    return first.nnz == second.nnz == (first + second).nnz


def product_cost(left: Matrix, right: Matrix) -> float:
    """The time that `product` takes, in sparse multiplications."""
    sparse_cost = float(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))
    return min(sparse_cost, _dense_cost(left, right))


def product(left: Matrix, right: Matrix) -> Matrix:
    height, width = left.shape[0], right.shape[1]
    lengths = np.diff(right.indptr)[left.indices]
    multiplications = int(lengths.sum(dtype=np.int64))
    if multiplications > 100 * _SMALL and multiplications > _dense_cost(left, right) and fits(height * width):
        return Matrix(left.toarray().astype(np.float32) @ right.toarray().astype(np.float32) > 0)
    if fits(min(multiplications, height * width)):
        return left @ right

    # The rows that are joined may overlap, so the size lies between the longest of them and their sum.
    starts = left.indptr[:-1][np.diff(left.indptr) > 0]
    require_entries(np.maximum.reduceat(lengths, starts).sum(dtype=np.int64))
    sample = np.random.default_rng(0).choice(height, min(height, 200), replace=False)
    require_entries((left[sample] @ right).nnz / len(sample) * height / 2)
    blocks, total = [], 0
    block_height = max(1, int(memory_limit() / BYTES_PER_ENTRY / width))
    for start in range(0, height, block_height):
        blocks.append(left[start : start + block_height] @ right)
        require_entries(total := total + blocks[-1].nnz)
    return stack(blocks)


def _dense_cost(left: Matrix, right: Matrix) -> float:
    (height, depth), width = map(int, left.shape), int(right.shape[1])
    elements = height * depth + depth * width + height * width
    return height * depth * width / _DENSE_SPEEDUP + 3 * elements if elements <= _DENSE_ELEMENTS else np.inf
