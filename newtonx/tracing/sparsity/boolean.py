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
_SMALL = 10_000  # entries; a heuristic size below which a check of memory or a call of SciPy is not worth its overhead
_DENSE_SPEEDUP = 50  # of BLAS over a sparse product, per multiplication; a heuristic
_DENSE_ELEMENTS = 10**8  # in the three matrices of a dense product; a heuristic cap of 400 MB in float32


def require_entries(count: float) -> None:
    """Raise `TooLargeError` if a pattern with `count` entries would not fit in memory."""
    if count > _SMALL:
        require_memory(float(count) * BYTES_PER_ENTRY, f"a sparsity pattern with {int(count):,} entries", _REMEDY)


def fits(count: float) -> bool:
    return count <= _SMALL or float(count) * BYTES_PER_ENTRY <= memory_limit()


def from_lengths(lengths: np.ndarray, columns: np.ndarray, width: int) -> Matrix:
    """Return the matrix whose rows take, in turn, `lengths` of the `columns`."""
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
    """Return the concatenation of `arange(start, start + length)` over both arrays."""
    ends = np.cumsum(lengths, dtype=np.intp)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def row_lengths(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """Return the number of entries in each of `rows`, where row -1 is empty."""
    return np.maximum(matrix.indptr[rows + 1] - matrix.indptr[rows], 0).astype(np.intp)


def select_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """Return a matrix of the given rows, where row -1 is empty."""
    lengths = row_lengths(matrix, rows)
    require_entries(total := lengths.sum())
    if total < _SMALL:
        columns = matrix.indices[ranges(matrix.indptr[rows], lengths)]
    else:
        columns = matrix[rows[rows >= 0]].indices
    return from_lengths(lengths, columns, matrix.shape[1])


def stack(matrices: Sequence[Matrix]) -> Matrix:
    """Stack matrices vertically."""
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
    """Estimate the time that `product` takes, in sparse multiplications."""
    sparse_cost = float(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))
    return min(sparse_cost, _dense_cost(left, right))


def product(left: Matrix, right: Matrix) -> Matrix:
    """Return the boolean product: by BLAS if that is faster, and by blocks of rows if it may not fit."""
    height, width = left.shape[0], right.shape[1]
    lengths = np.diff(right.indptr)[left.indices]
    multiplications = int(lengths.sum(dtype=np.int64))
    # A heuristic: below a million multiplications the sparse product is fast enough.
    if multiplications > 100 * _SMALL and multiplications > _dense_cost(left, right) and fits(height * width):
        return Matrix(left.toarray().astype(np.float32) @ right.toarray().astype(np.float32) > 0)
    if fits(min(multiplications, height * width)):
        return left @ right

    # The rows that are joined may overlap, so the size lies between the longest of them and their sum.
    starts = left.indptr[:-1][np.diff(left.indptr) > 0]
    require_entries(np.maximum.reduceat(lengths, starts).sum(dtype=np.int64))
    # A heuristic: refuse early if 200 sampled rows predict twice what fits.
    sample = np.random.default_rng(0).choice(height, min(height, 200), replace=False)
    require_entries((left[sample] @ right).nnz / len(sample) * height / 2)
    blocks, total = [], 0
    block_height = max(1, int(memory_limit() / BYTES_PER_ENTRY / width))
    for start in range(0, height, block_height):
        blocks.append(left[start : start + block_height] @ right)
        require_entries(total := total + blocks[-1].nnz)
    return stack(blocks)


def _dense_cost(left: Matrix, right: Matrix) -> float:
    """Estimate the time of a dense product, in sparse multiplications. The weights are heuristic."""
    (height, depth), width = map(int, left.shape), int(right.shape[1])
    elements = height * depth + depth * width + height * width
    return height * depth * width / _DENSE_SPEEDUP + 3 * elements if elements <= _DENSE_ELEMENTS else np.inf
