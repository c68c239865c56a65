"""The default sparse LU: match and scale, order, and factor by the method that the predicted fill favours."""

import contextlib
from functools import cached_property

import numpy as np

from newtonx import cost
from newtonx.errors import NotDefiniteError
from newtonx.linear.direct.kernel import Kernel, KernelFactors
from newtonx.linear.direct.left_looking import LeftLookingFactors, PivotSequence, factor_left_looking
from newtonx.linear.direct.suitesparse import CholmodKernel, has_fast_cholmod
from newtonx.linear.direct.superlu import SuperLUKernel, factor_superlu
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.symmetry import SymmetryCheck
from newtonx.linear.orderings.analysis import FillAnalysis
from newtonx.linear.orderings.weighted_matching import max_product_matching

# These are heuristics that trade stability for fill. The caller checks every solution.
_PIVOT_THRESHOLD = 0.01  # a diagonal pivot this small beside its column is still taken
# The same where other pivots would add much fill. No scaling keeps the pivots of fields in different units comparable.
_STATIC_THRESHOLD = 1e-6
_MAX_GROWTH = 1.3  # of the factors through pivoting, beyond which the lower threshold is used
_PREFERENCE = 10.0  # for the last matching, since another needs a new ordering
_WEAK = 0.2 / _PREFERENCE  # a matched entry this small beside its row calls for a new matching and scaling


class SparseKernel(Kernel):
    """Sparse LU that keeps its matching, scaling, ordering and pivots for as long as they suit the numbers.

    Reference: Duff and Koster, On algorithms for permuting large entries to the diagonal of a sparse matrix, 2001.
    """

    def __init__(self, pattern: Pattern, matching: np.ndarray | None = None, always_dissects: bool = False) -> None:
        self._pattern, self._always_dissects = pattern, always_dissects
        self._analysis = FillAnalysis(pattern, matching, always_dissects)
        self._weights = np.ones(pattern.shape[0])  # the scale of each column
        self._pivots: PivotSequence | None = None
        self._has_factored = False  # by LU

    @property
    def description(self) -> str:
        return f"sparse LU ({'metis' if self._always_dissects else 'symmetric'} ordering)"

    @cached_property
    def cost(self) -> cost.FactorCost:
        """The cost by the predicted fill, until `factor` sets that of the last factors."""
        return cost.sparse_lu(self._analysis.estimate)

    def factor(self, data: np.ndarray) -> KernelFactors:
        """Factor on the last pivots if they are still stable, and otherwise choose new ones."""
        if (pivots := self._pivots) is not None and (factors := pivots.refactor(data)):
            return factors
        if (cholesky := self._factor_if_definite(data)) is not None:
            self.cost = cost.supernodal_cholesky(self._analysis.estimate)
            return cholesky
        analysis, weights = self._matched(data)
        fresh = self._factor_with_pivoting(data, analysis, weights)
        growth = fresh.nonzeros / analysis.fill.entries
        self._analysis, self._weights, self._has_factored = analysis, weights, True
        self.cost = cost.sparse_lu(cost.Fill(len(weights), fresh.nonzeros, growth**2 * analysis.fill.operations))
        self._pivots = fresh.sequence if isinstance(fresh, LeftLookingFactors) else None
        return fresh

    def factor_afresh(self, data: np.ndarray) -> KernelFactors:
        """Factor with partial pivoting, and forget the pivots that failed."""
        self._pivots = None
        return factor_superlu(self._analysis.permuted, data) if self._always_dissects else self._colamd.factor(data)

    @cached_property
    def _colamd(self) -> SuperLUKernel:
        """The kernel whose ordering bounds the fill whatever the pivots are."""
        return SuperLUKernel(self._pattern, "colamd")

    @cached_property
    def _symmetry(self) -> SymmetryCheck:
        return SymmetryCheck(self._pattern)

    @cached_property
    def _cholmod(self) -> CholmodKernel:
        return CholmodKernel(self._pattern)

    def _factor_if_definite(self, data: np.ndarray) -> KernelFactors | None:
        """Return Cholesky factors if CHOLMOD is quicker than LU, and the matrix proves symmetric and definite."""
        fill = self._analysis.estimate
        is_quicker = not self._always_dissects and cost.supernodal_cholesky(fill).total < cost.sparse_lu(fill).total
        if is_quicker and has_fast_cholmod() and self._symmetry.asymmetric_entry(data) is None:
            with contextlib.suppress(NotDefiniteError):
                return self._cholmod.factor(data)
        return None

    def _matched(self, data: np.ndarray) -> tuple[FillAnalysis, np.ndarray]:
        """Return the analysis of a matching with no weak entry, and the column weights that make it so."""
        pattern, analysis, weights = self._pattern, self._analysis, self._weights
        sizes = np.abs(data) * weights[pattern.columns]
        peaks = np.maximum.reduceat(sizes, pattern.starts[:-1])
        # A matching that was found from the pattern alone is arbitrary, and would hide any symmetry.
        is_meant = self._has_factored or np.array_equal(analysis.matching, np.arange(len(weights)))
        if (is_meant and (sizes[analysis.diagonal] > _WEAK * peaks).all()) or not np.isfinite(data).all():
            return analysis, weights
        matching = max_product_matching(pattern, data, analysis.matching if self._has_factored else None, _PREFERENCE)
        if not np.array_equal(matching.rows, analysis.matching):
            analysis = FillAnalysis(pattern, matching.rows, self._always_dissects)
        return analysis, matching.column_scale / matching.column_scale.max()

    @staticmethod
    def _factor_with_pivoting(data: np.ndarray, analysis: FillAnalysis, weights: np.ndarray) -> KernelFactors:
        """Factor by the left-looking kernel if the fill is small, and else by SuperLU."""
        permuted, fill = analysis.permuted, analysis.fill
        if cost.left_looking_lu(fill).total <= cost.supernodal_lu(fill).total:
            for threshold in (_PIVOT_THRESHOLD, _STATIC_THRESHOLD):
                if factors := factor_left_looking(permuted, data, weights, threshold, int(_MAX_GROWTH * fill.entries)):
                    return factors
        return factor_superlu(permuted, data, weights, _STATIC_THRESHOLD)
