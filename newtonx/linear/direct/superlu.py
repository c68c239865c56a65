"""SuperLU on a general sparse block. Its ordering is found once; its pivots are chosen afresh every time."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from newtonx import cost
from newtonx._support.memory import require_memory
from newtonx.errors import TooLargeError
from newtonx.linear.direct.kernel import (
    Kernel,
    SolveReport,
    ZeroPivotError,
    permutation_sign,
    product_sign,
    reciprocal_row_sums,
)
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.orderings.analysis import FillAnalysis, PermutedPattern, require_room_for_factors

_COLUMN_ORDERINGS = {"colamd": "COLAMD", "minimum-degree": "MMD_ATA", "natural": "NATURAL", "column-count": "NATURAL"}
ORDERINGS = (*_COLUMN_ORDERINGS, "metis")

_PANEL_SIZE = 6  # measured on two- and three-dimensional grids; SuperLU's default of 20 is up to 1.6 times slower


@dataclass(frozen=True)
class SuperLUFactors:
    """SuperLU's factors of a matrix that was permuted, and whose rows were scaled."""

    factors: SuperLU
    permuted: PermutedPattern
    row_scale: np.ndarray

    @property
    def nonzeros(self) -> int:
        return int(self.factors.nnz)

    @property
    def determinant_sign(self) -> int:
        own, permuted = self.factors, self.permuted
        return product_sign(own.U.diagonal()) * permutation_sign(
            own.perm_r, own.perm_c, permuted.rows, permuted.columns
        )

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for all the rows of `rhs` in one call of SuperLU."""
        rows, columns = self.permuted.rows, self.permuted.columns
        if transpose:
            x[:, rows] = self.factors.solve(rhs.take(columns, axis=1).T, "T").T
            x *= self.row_scale
        else:
            x[:, columns] = self.factors.solve((rhs * self.row_scale).take(rows, axis=1).T).T


def factor_superlu(
    permuted: PermutedPattern,
    data: np.ndarray,
    weights: np.ndarray | None = None,
    pivot_threshold: float = 1.0,
    ordering: str = "NATURAL",
) -> SuperLUFactors:
    """Scale the rows by their sums over weighted columns, and factor. A threshold below 1 favours diagonal pivots."""
    pattern = permuted.pattern
    row_scale = reciprocal_row_sums(pattern, data if weights is None else data * weights[pattern.columns])
    try:
        factors = splu(
            permuted.matrix(data * np.repeat(row_scale, np.diff(pattern.starts))),
            permc_spec=ordering,
            diag_pivot_thresh=pivot_threshold,
            relax=1,
            panel_size=_PANEL_SIZE,
            options={"SymmetricMode": pivot_threshold < 1},
        )
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error) or "failed to factorize" in str(error):
            raise ZeroPivotError from error
        detail = f" ({str(error).strip()})" if str(error).strip() else ""
        raise TooLargeError(
            f"The sparse LU of {pattern.shape[0]:,} unknowns and {pattern.nnz:,} entries ran out of "
            f"memory{detail}. SuperLU counts with 32-bit integers, so its factors and work arrays cannot pass "
            f"{2**31 - 1:,} entries, however much memory is free. Try another ordering, or an iterative solver."
        ) from error
    return SuperLUFactors(factors, permuted, row_scale)


class SuperLUKernel(Kernel):
    """Partial pivoting after an ordering of the columns."""

    def __init__(self, pattern: Pattern, ordering: str) -> None:
        self._pattern, self._ordering = pattern, ordering
        self._fill: cost.Fill | None = None
        size = pattern.shape[0]
        if ordering == "minimum-degree":
            entries = min(np.square(np.diff(pattern.starts).astype(float)).sum(), float(size) ** 2)
            what = f"The minimum-degree ordering of {size:,} columns, which forms A^T A with {entries:,.0f} entries,"
            require_memory(8 * entries, what, 'Use ordering="colamd", which sets dense rows aside.')
        require_room_for_factors(pattern)
        counts = np.bincount(pattern.columns, minlength=size)
        order = np.argsort(counts, kind="stable") if ordering == "column-count" else np.arange(size)
        # The first factorisation finds the ordering for all later ones.
        self._next = PermutedPattern(pattern, order, order), _COLUMN_ORDERINGS[ordering]

    @property
    def description(self) -> str:
        return f"sparse LU ({self._ordering} ordering)"

    @property
    def cost(self) -> cost.FactorCost:
        self._fill = self._fill or FillAnalysis(self._pattern).estimate
        return cost.supernodal_lu(self._fill)

    def factor(self, data: np.ndarray) -> SuperLUFactors:
        """Factor the matrix, and keep its ordering and the size of its factors for the next one."""
        permuted, ordering = self._next
        factors = factor_superlu(permuted, data, ordering=ordering)
        if ordering != "NATURAL":
            order = np.argsort(factors.factors.perm_c)
            self._next = PermutedPattern(self._pattern, order, order), "NATURAL"
        self._fill = cost.Fill.of_factors(self._pattern.shape[0], factors.nonzeros)
        return factors
