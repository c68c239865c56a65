"""Boolean sparse matrices, with the size and the work of every result checked before it is allocated."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from newtonx._support.memory import BYTES_PER_ENTRY, memory_limit, require_memory
from newtonx.tracing.sparsity import budget

Matrix: TypeAlias = sparse.csr_array

_REMEDY = (
    "Some operation makes many results depend on many inputs, as a sum, a cumulative sum, a transform or a solve does. "
    "Declare the reduction as its own stage, and a solve or a recurrence as an implicit or a repeated stage."
)
_SMALL = 10_000  # entries; a heuristic size below which a check of memory or a call of SciPy is not worth its overhead
_DENSE_SPEEDUP = 50  # of BLAS over a sparse product, per multiplication; a heuristic
_DENSE_ELEMENTS = 10**8  # in the three matrices of a dense product; a heuristic cap of 400 MB in float32

# Measured work, in the unit of `newtonx.cost`.
_CALL_WORK = 40_000.0  # making one SciPy matrix
_ROW_WORK, _ENTRY_WORK, _MULTIPLICATION_WORK = 6.0, 3.0, 4.0
_PAIR_WORK = 15.0  # an entry that is sorted into its row


def require_entries(count: float, rows: int | None = None) -> None:
    """Raise `TooLargeError` if a pattern with `count` entries would not fit in memory.

    Under a budget, abandon detection if it cannot afford them, or if they fill their `rows`.
    """
    if count > _SMALL:
        require_memory(float(count) * BYTES_PER_ENTRY, f"a sparsity pattern with {int(count):,} entries", _REMEDY)
        if rows is not None and budget.is_dense(count, rows):
            raise budget.DetectionAbandonedError(is_dense=True)
        budget.spend(0, count)


def fits(count: float) -> bool:
    return count <= _SMALL or count <= _capacity()


def _capacity() -> float:
    return min(memory_limit() / BYTES_PER_ENTRY, budget.affordable_elements())


def _spend(rows: int, entries: float) -> None:
    budget.spend(_CALL_WORK + _ROW_WORK * rows + _ENTRY_WORK * float(entries), rows)


def from_lengths(lengths: np.ndarray, columns: np.ndarray, width: int) -> Matrix:
    """Return the matrix whose rows take, in turn, `lengths` of the `columns`."""
    dtype = np.int32 if max(len(columns), len(lengths), width) < 2**31 else np.int64
    starts = np.zeros(len(lengths) + 1, dtype)
    np.cumsum(lengths, out=starts[1:])
    return Matrix((np.ones(len(columns), bool), columns.astype(dtype, copy=False), starts), shape=(len(lengths), width))


def from_pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Matrix:
    budget.spend(4 * _CALL_WORK + _PAIR_WORK * len(rows) + _ROW_WORK * shape[0])
    dtype = np.int32 if max(len(rows), *shape) < 2**31 else np.int64
    return Matrix((np.ones(len(rows), bool), (rows.astype(dtype), columns.astype(dtype))), shape=shape)


def pairs(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    _spend(matrix.shape[0], 2 * matrix.nnz)
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices.astype(np.intp)


def empty(height: int, width: int) -> Matrix:
    return Matrix((height, width), dtype=bool)


def identity(size: int) -> Matrix:
    _spend(size, 0)
    starts = np.arange(size + 1, dtype=np.int32 if size < 2**31 - 1 else np.int64)
    return Matrix((np.ones(size, bool), starts[:-1].copy(), starts), shape=(size, size))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the concatenation of `arange(start, start + length)` over both arrays."""
    ends = np.cumsum(lengths, dtype=np.intp)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def row_lengths(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """Return the number of entries in each of `rows`, where row -1 is empty."""
    if 4 * len(rows) > matrix.shape[0]:  # one gather is quicker than two, unless most rows are not asked for
        lengths = np.zeros(matrix.shape[0] + 1, np.intp)
        np.subtract(matrix.indptr[1:], matrix.indptr[:-1], out=lengths[:-1])
        return lengths[rows]
    return np.maximum(matrix.indptr[rows + 1] - matrix.indptr[rows], 0).astype(np.intp)


def select_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """Return a matrix of the given rows, where row -1 is empty."""
    if len(rows) == matrix.shape[0] and np.array_equal(rows, np.arange(len(rows))):
        budget.spend(len(rows))
        return matrix
    lengths = row_lengths(matrix, rows)
    require_entries(total := lengths.sum(), len(rows))
    _spend(3 * len(rows), total)
    if total < _SMALL:
        columns = matrix.indices[ranges(matrix.indptr[rows], lengths)]
    else:
        columns = matrix[rows[rows >= 0]].indices
    return from_lengths(lengths, columns, matrix.shape[1])


def stack(matrices: Sequence[Matrix]) -> Matrix:
    """Stack matrices vertically."""
    if len(matrices) == 1:
        return matrices[0]
    require_entries(total := sum(matrix.nnz for matrix in matrices))
    _spend(sum(matrix.shape[0] for matrix in matrices), total)
    lengths = np.concatenate([matrix.indptr[1:] - matrix.indptr[:-1] for matrix in matrices])
    return from_lengths(lengths, np.concatenate([matrix.indices for matrix in matrices]), matrices[0].shape[1])


def union(first: Matrix, second: Matrix) -> Matrix:
    _spend(first.shape[0], first.nnz + second.nnz)
    result = first + second
    require_entries(result.nnz, result.shape[0])
    return result


def equal(first: Matrix, second: Matrix) -> bool:
    return first.nnz == second.nnz and contains(first, second)


def contains(outer: Matrix, inner: Matrix) -> bool:
    _spend(outer.shape[0], outer.nnz + inner.nnz)
    return (outer + inner).nnz == outer.nnz


def product_cost(left: Matrix, right: Matrix) -> float:
    """Estimate the time that `product` takes, in sparse multiplications."""
    _spend(right.shape[0], left.nnz)
    sparse_cost = float(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))
    return min(sparse_cost, _dense_cost(left, right))


def product(left: Matrix, right: Matrix) -> Matrix:
    """Return the boolean product: by BLAS if that is faster, and by blocks of rows if it may not fit."""
    height, width = left.shape[0], right.shape[1]
    _spend(height + width, left.nnz)
    lengths = np.diff(right.indptr)[left.indices]
    multiplications = int(lengths.sum(dtype=np.int64))
    # A heuristic: below a million multiplications the sparse product is fast enough.
    if multiplications > 100 * _SMALL and multiplications > _dense_cost(left, right) and fits(height * width):
        budget.spend(_MULTIPLICATION_WORK * _dense_cost(left, right) + _PAIR_WORK * height * width)
        return Matrix(left.toarray().astype(np.float32) @ right.toarray().astype(np.float32) > 0)
    work = 2 * _CALL_WORK + _MULTIPLICATION_WORK * multiplications
    if fits(min(multiplications, height * width)):
        budget.spend(work)
        return _sorted(left @ right)

    # The rows that are joined may overlap, so the size lies between the longest of them and their sum.
    starts = left.indptr[:-1][np.diff(left.indptr) > 0]
    require_entries(np.maximum.reduceat(lengths, starts).sum(dtype=np.int64), height)
    budget.spend(work)
    # A heuristic: refuse early if 200 sampled rows predict twice what fits.
    sample = np.random.default_rng(0).choice(height, min(height, 200), replace=False)
    require_entries((left[sample] @ right).nnz / len(sample) * height / 2, height)
    blocks, total = [], 0
    most = np.cumsum(np.minimum(np.diff(np.append(0, np.cumsum(lengths, dtype=np.int64))[left.indptr]), width))
    ends = np.flatnonzero(np.diff(most // max(_capacity(), _SMALL))) + 1
    for start, end in itertools.pairwise([0, *ends, height]):
        blocks.append(_sorted(left[start:end] @ right))
        require_entries(total := total + blocks[-1].nnz)
    return stack(blocks)


def _sorted(matrix: Matrix) -> Matrix:
    """Sort each row. SciPy then merges rows in a union, which is several times quicker."""
    budget.spend(_PAIR_WORK * matrix.nnz)
    matrix.sort_indices()
    return matrix


def _dense_cost(left: Matrix, right: Matrix) -> float:
    """Estimate the time of a dense product, in sparse multiplications. The weights are heuristic."""
    (height, depth), width = map(int, left.shape), int(right.shape[1])
    elements = height * depth + depth * width + height * width
    return height * depth * width / _DENSE_SPEEDUP + 3 * elements if elements <= _DENSE_ELEMENTS else np.inf
