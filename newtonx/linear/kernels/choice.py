"""Pick the kernel for a square block from its pattern."""

import numpy as np

from newtonx.linear.kernels.banded import BandedKernel
from newtonx.linear.kernels.base import Kernel
from newtonx.linear.kernels.dense import DenseKernel
from newtonx.linear.kernels.diagonal import DiagonalKernel
from newtonx.linear.kernels.superlu import AdaptiveSuperLUKernel, SuperLUKernel
from newtonx.linear.matching.cardinality import perfect_matching
from newtonx.linear.storage.blocks import Pattern

_BAND_WORK_PER_ROW = 2000  # a heuristic: beyond this many updates a row, SuperLU is faster
_BAND_STORAGE_PER_ENTRY = 24  # a heuristic bound on the zeros that a band may store
_MAX_DENSE_SIZE = 64  # a heuristic: up to this size, sparse LU costs more in overhead than it saves
_MIN_DENSE_FILL = 0.2  # a heuristic: with this share of entries, sparse factors would be nearly full


def choose_kernel(pattern: Pattern, repeated: bool = False) -> Kernel:
    """Return the kernel that suits a pattern. Raises `DeficientPatternError` if it is structurally singular.

    A `repeated` block gets the banded kernel where it can, since only that one sweeps all steps in compiled code.
    """
    size = pattern.shape[0]
    if pattern.is_diagonal and not repeated:
        return DiagonalKernel()
    matching = perfect_matching(pattern)
    banded = BandedKernel.narrowest(pattern, matching)
    if repeated and size <= _MAX_DENSE_SIZE:
        return banded
    is_narrow = banded.work_per_row <= _BAND_WORK_PER_ROW and banded.width < size
    if is_narrow and size * banded.width <= _BAND_STORAGE_PER_ENTRY * pattern.nnz:
        return banded
    if size <= _MAX_DENSE_SIZE or pattern.nnz >= _MIN_DENSE_FILL * size**2:
        return DenseKernel(pattern)
    if np.array_equal(matching, np.arange(size)) and _suits_symmetric_ordering(pattern):
        return AdaptiveSuperLUKernel(pattern)
    return SuperLUKernel(pattern, "colamd", may_hand_over=True)


def _suits_symmetric_ordering(pattern: Pattern) -> bool:
    """Return whether half the off-diagonal entries have a transpose, and no row or column is dense.

    Minimum degree takes quadratic time on dense ones. The half, and 10 sqrt(n) for dense, are heuristics.
    """
    size, matrix = pattern.shape[0], pattern.matrix()
    both = matrix + matrix.T
    mirrored = 2 * pattern.nnz - both.nnz - size
    return mirrored >= 0.5 * (pattern.nnz - size) and np.diff(both.tocsr().indptr).max() <= 10 * np.sqrt(size)
