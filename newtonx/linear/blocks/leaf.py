"""The leaves of a plan: parts that are solved as one matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from newtonx import cost
from newtonx._support.naming import counted
from newtonx.linear.blocks.plan import Factors
from newtonx.linear.direct.dense import DenseFactors, DenseKernel
from newtonx.linear.direct.kernel import Kernel, KernelFactors, SolveReport, ZeroPivotError, condition_of, sign_of
from newtonx.linear.direct.singularity import SingularBlockError
from newtonx.linear.matrices.assembly import Assembly
from newtonx.linear.matrices.layout import BlockLayout, Pattern, Selection, Values
from newtonx.linear.matrices.matrix import whole_assembly
from newtonx.linear.orderings.equilibration import EquilibratedFactors, factor_equilibrated
from newtonx.linear.orderings.maximum_matching import perfect_matching


@dataclass(frozen=True)
class PlacedFactors:
    """The factors of a kernel, applied to their rows and columns of the whole matrix."""

    factors: KernelFactors
    rows: Selection
    columns: Selection
    keeps_rhs = True

    @property
    def nonzeros(self) -> int:
        return self.factors.nonzeros

    @property
    def determinant_sign(self) -> int:
        return sign_of(self.factors)

    def condition_estimate(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> float:
        read, written = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        return condition_of(self.factors, rhs[:, read.index], x[:, written.index], transpose)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve with the kernel's factors, reading and writing only this part's places."""
        read, written = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        if written.is_contiguous:
            self.factors.solve(rhs[:, read.index], x[:, written.index], transpose, report)
        else:
            solution = np.empty((len(x), written.size))
            self.factors.solve(rhs[:, read.index], solution, transpose, report)
            x[:, written.index] = solution
        if report and report.stopped_early:
            report.stopped_early = False
            report.inexact_rows.append(read)


@dataclass(frozen=True)
class Leaf:
    """The plan that assembles a part into one matrix and factors it with one kernel."""

    unknowns: str
    rows: Selection
    columns: Selection
    assembly: Assembly
    kernel: Kernel
    uses_static_pivots = False

    @property
    def may_iterate(self) -> bool:
        return self.kernel.may_iterate

    def describe(self) -> list[str]:
        return [f"{self.unknowns}: {self.kernel.description}, {counted(self.rows.size, 'unknown')}, {self.cost()}"]

    def cost(self, factors: Factors | None = None) -> cost.FactorCost:
        if not isinstance(factors, PlacedFactors):
            return self.assembly.cost + self.kernel.cost
        own = factors.factors
        return self.assembly.cost + self.kernel.cost_of(own.factors if isinstance(own, EquilibratedFactors) else own)

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> PlacedFactors:
        """Assemble and factor the part, or raise `SingularBlockError` with its place in the whole matrix."""
        pattern, data, kernel = self.assembly.pattern, self.assembly.data(values), self.kernel
        try:
            factors = factor_equilibrated(kernel.factor_afresh, pattern, data) if equilibrate else kernel.factor(data)
        except ZeroPivotError:
            raise SingularBlockError(pattern.matrix(data), self.rows.positions(), self.columns.positions()) from None
        return PlacedFactors(factors, self.rows, self.columns)


def whole_leaf(layout: BlockLayout, kernel: Callable[[Pattern], Kernel]) -> Leaf:
    """Return the plan that factors the whole matrix with one kernel, or raise `DeficientPatternError`."""
    assembly = whole_assembly(layout)
    perfect_matching(assembly.pattern)  # native code can crash on a structurally singular matrix
    everything = Selection([range(layout.shape[0])])
    return Leaf("everything", everything, everything, assembly, kernel(assembly.pattern))


@dataclass(frozen=True)
class DenseLeaf:
    """The plan that factors the array of a `DenseMatrix` by LU."""

    everything: Selection
    uses_static_pivots = may_iterate = False

    def describe(self) -> list[str]:
        return [f"everything: dense LU, {counted(self.everything.size, 'unknown')}, {self.cost()}"]

    def cost(self, factors: Factors | None = None) -> cost.FactorCost:
        return cost.dense_lu(self.everything.size)

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> KernelFactors:
        return factor_dense(values[0], self.everything, self.everything, equilibrate)


def factor_dense(matrix: np.ndarray, rows: Selection, columns: Selection, equilibrate: bool) -> KernelFactors:
    """Return the LU factors of an array, or raise `SingularBlockError` with its place in the whole matrix."""
    try:
        if not equilibrate:
            return DenseFactors(np.array(matrix.T, order="C"))
        pattern = Pattern.full(matrix.shape)
        return factor_equilibrated(DenseKernel(pattern).factor, pattern, matrix.flatten())
    except ZeroPivotError:
        raise SingularBlockError(sp.csr_array(matrix), rows.positions(), columns.positions()) from None


@dataclass(frozen=True)
class Identity:
    """The diagonal block of an explicit stage, which is its own factorisation."""

    unknowns: str
    rows: Selection
    columns: Selection
    uses_static_pivots = may_iterate = False
    nonzeros, determinant_sign = 0, 1

    def cost(self, factors: Factors | None = None) -> cost.FactorCost:
        return cost.FactorCost(solve=cost.diagonal_solve(self.rows.size).solve)

    def describe(self) -> list[str]:
        return [f"{self.unknowns}: substitution"]

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> "Identity":
        return self

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        read, written = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        x[:, written.index] = rhs[:, read.index]
