"""SuperLU on a general sparse block. Its ordering is found once; its pivots are chosen afresh every time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from newtonx._support.memory import require_memory
from newtonx.errors import TooLargeError
from newtonx.linear.kernels.base import KernelFactors, SolveReport, ZeroPivotError, reciprocal_row_sums
from newtonx.linear.kernels.left_looking import factor_left_looking
from newtonx.linear.storage.blocks import Pattern, read_only

ORDERINGS = {"colamd": "COLAMD", "minimum-degree": "MMD_ATA", "natural": "NATURAL", "column-count": "NATURAL"}

# a heuristic that trades stability for fill: with a symmetric ordering, a diagonal pivot this small beside its column
# is still taken
_PIVOT_THRESHOLD = 0.01
_LITTLE_FILL = 20  # a heuristic: up to this many entries of the factors a column, the left-looking kernel is faster
_PANEL_SIZE = 6  # measured on two- and three-dimensional grids; SuperLU's default of 20 is up to 1.6 times slower


@dataclass(frozen=True)
class SuperLUFactors:
    """SuperLU's factors of a matrix whose rows were scaled, and whose rows and columns were put in `order`."""

    factors: SuperLU
    order: np.ndarray
    row_scale: np.ndarray

    @property
    def nonzeros(self) -> int:
        return int(self.factors.nnz)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for all the rows of `rhs` in one call of SuperLU."""
        if transpose:
            x[:, self.order] = self.factors.solve(rhs[:, self.order].T, "T").T
            x *= self.row_scale
        else:
            x[:, self.order] = self.factors.solve((rhs * self.row_scale)[:, self.order].T).T


class _PermutedPattern:
    """A pattern in CSC after one permutation of both rows and columns, with the source of each entry."""

    def __init__(self, pattern: Pattern, order: np.ndarray) -> None:
        self.order = order.astype(np.int64)
        self._places = pattern.matrix(np.arange(1, pattern.nnz + 1))[order][:, order].tocsc()
        self._places.sort_indices()
        self._sources = self._places.data - 1

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The column starts, the rows and the source of each entry, as the left-looking kernel takes them."""
        return (
            self._places.indptr.astype(np.uint32),
            self._places.indices.astype(np.uint32),
            self._sources.astype(np.uint32),
        )

    def matrix(self, data: np.ndarray) -> sp.csc_array:
        indices, starts = (part.astype(np.int32, copy=False) for part in (self._places.indices, self._places.indptr))
        return sp.csc_array((data[self._sources], indices, starts), shape=self._places.shape)


class SuperLUKernel:
    """Partial pivoting after one of `ORDERINGS`, or threshold pivoting after the "symmetric" ordering.

    With `may_hand_over`, a pattern that turns out to fill little goes to the left-looking kernel from then on.
    """

    def __init__(self, pattern: Pattern, ordering: str, *, may_hand_over: bool = False) -> None:
        self._may_hand_over, self._capacity = may_hand_over, 0
        self._pattern = pattern
        self._symmetric = ordering == "symmetric"
        self.description = f"sparse LU ({ordering} ordering)"
        size = pattern.shape[0]
        if ordering == "minimum-degree":
            entries = min(np.square(np.diff(pattern.starts).astype(float)).sum(), float(size) ** 2)
            what = f"The minimum-degree ordering of {size:,} columns, which forms A^T A with {entries:,.0f} entries,"
            require_memory(8 * entries, what, 'Use ordering="colamd", which sets dense rows aside.')
        counts = np.bincount(pattern.columns, minlength=size)
        order = np.argsort(counts, kind="stable") if ordering == "column-count" else np.arange(size)
        # SuperLU reveals its ordering only by factoring, so the first factorisation finds it for all later ones.
        self._next = _PermutedPattern(pattern, order), "MMD_AT_PLUS_A" if self._symmetric else ORDERINGS[ordering]

    def factor(self, data: np.ndarray) -> KernelFactors:
        """Factor the matrix, and keep its ordering and the size of its factors for the next one."""
        pattern, (permuted, ordering) = self._pattern, self._next
        pivot_threshold = _PIVOT_THRESHOLD if self._symmetric else 1.0
        if self._capacity and (
            left_looking := factor_left_looking(
                permuted.columns, permuted.order, read_only(data), pivot_threshold, self._capacity
            )
        ):
            return left_looking
        row_scale = reciprocal_row_sums(pattern, data)
        try:
            factors = splu(
                permuted.matrix(data * np.repeat(row_scale, np.diff(pattern.starts))),
                permc_spec=ordering,
                diag_pivot_thresh=pivot_threshold,
                relax=1,
                panel_size=_PANEL_SIZE,
                options={"SymmetricMode": self._symmetric},
            )
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error) or "failed to factorize" in str(error):
                raise ZeroPivotError from error
            detail = f" ({str(error).strip()})" if str(error).strip() else ""
            raise TooLargeError(
                f"The {self.description} of {pattern.shape[0]:,} unknowns and {pattern.nnz:,} entries ran out of "
                f"memory{detail}. SuperLU counts with 32-bit integers, so its factors and work arrays cannot pass "
                f"{2**31 - 1:,} entries, however much memory is free. Try another ordering, or an iterative solver."
            ) from error
        if ordering != "NATURAL":
            self._next = _PermutedPattern(pattern, np.argsort(factors.perm_c)), "NATURAL"
        fills_little = self._may_hand_over and factors.nnz <= min(_LITTLE_FILL * pattern.shape[0], 10**8)
        self._capacity = 2 * factors.nnz + pattern.shape[0] if fills_little else 0
        return SuperLUFactors(factors, permuted.order, row_scale)


class AdaptiveSuperLUKernel:
    """Sparse LU with a symmetric ordering, which fills far less, while the diagonal can supply the pivots."""

    description = "sparse LU (symmetric ordering while the diagonal is strong, else colamd)"

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._diagonal = np.flatnonzero(pattern.rows == pattern.columns)
        self._kernels: dict[str, SuperLUKernel] = {}

    def factor(self, data: np.ndarray) -> KernelFactors:
        """Factor with the symmetric ordering, or with COLAMD if too many diagonal entries are weak."""
        sizes = np.abs(data)
        row_peaks = np.maximum.reduceat(sizes, self._pattern.starts[:-1])
        # Heuristics: the margin of 10 allows for change during elimination, and 2% of weak pivots add little fill.
        weak = np.mean(sizes[self._diagonal] < 10 * _PIVOT_THRESHOLD * row_peaks)
        ordering = "symmetric" if weak < 0.02 else "colamd"
        if ordering not in self._kernels:
            self._kernels[ordering] = SuperLUKernel(self._pattern, ordering, may_hand_over=True)
        return self._kernels[ordering].factor(data)
