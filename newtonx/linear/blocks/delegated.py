"""Hand a block to a solver that the user chose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from newtonx._support.naming import Segment
from newtonx.cost import FactorCost
from newtonx.errors import IterationError
from newtonx.linear.direct.kernel import Kernel, KernelFactors, SolveReport, ZeroPivotError, sign_of
from newtonx.linear.direct.kernel_choice import choose_kernel
from newtonx.linear.direct.singularity import SingularBlockError
from newtonx.linear.matrices.layout import BlockLayout, Pattern, Values
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.matrices.symmetry import SymmetryCheck
from newtonx.linear.solvers.base import Factorization, SymbolicAnalysis
from newtonx.linear.solvers.direct import DirectAnalysis

_USABLE_RESIDUAL = 0.1  # a heuristic: a block solved this far still serves, since the whole system is refined

_Analyze = Callable[[BlockLayout], SymbolicAnalysis]


class DelegatedKernel(Kernel):
    """A kernel that solves its block with the analysis of a user's solver.

    If that solver `needs_symmetry`, a block whose numbers are not symmetric gets the default kernel instead.
    """

    def __init__(self, pattern: Pattern, repeated: bool, name: str, analyze: _Analyze, needs_symmetry: bool) -> None:
        self._pattern, self._repeated = pattern, repeated
        names = Segment("row", pattern.shape[:1]), Segment("column", pattern.shape[1:])
        self._layout = BlockLayout.single("A block", pattern, *names)
        self._analysis = analyze(self._layout)
        self._symmetry = SymmetryCheck(pattern) if needs_symmetry else None
        self._description = f"{name}{' while it is symmetric' if self._symmetry else ''}"

    @property
    def description(self) -> str:
        return self._description

    @property
    def cost(self) -> FactorCost:
        """The cost of the default kernel, so that the plan is the same whichever solver takes its blocks."""
        return self._default_kernel.cost

    def factor(self, data: np.ndarray) -> KernelFactors:
        """Factor the block, or build its preconditioner if the solver iterates."""
        if self._symmetry and self._symmetry.asymmetric_entry(data) is not None:
            return self._default_kernel.factor(data)
        values: Values = {0: data[None]}
        if not isinstance(self._analysis, DirectAnalysis):
            return _InexactFactors(self._analysis.factor(BlockMatrix(self._layout, values)))
        try:  # the whole system is checked, so the block need not be
            return _PlanFactors(self._analysis.plan.factor(values))
        except SingularBlockError:
            raise ZeroPivotError from None

    @cached_property
    def _default_kernel(self) -> Kernel:
        return choose_kernel(self._pattern, self._repeated)


@dataclass(frozen=True)
class _PlanFactors:
    """A plan's factors as a kernel's. It copies the right-hand side, which a plan may overwrite."""

    factors: KernelFactors

    @property
    def nonzeros(self) -> int:
        return self.factors.nonzeros

    @property
    def determinant_sign(self) -> int:
        return sign_of(self.factors)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        solution = np.empty(rhs.shape)
        self.factors.solve(np.array(rhs), solution, transpose, report)
        x[...] = solution


@dataclass(frozen=True)
class _InexactFactors:
    """An iterative solver's factorisation as a kernel's factors."""

    factorization: Factorization

    @property
    def nonzeros(self) -> int:
        return self.factorization.nonzeros

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve by iteration. A single vector that misses the tolerance is accepted if it is still usable."""
        try:
            solution = self.factorization.solve(np.ascontiguousarray(rhs), transpose)
        except IterationError as error:
            if len(rhs) > 1 or not error.solution.relative_residual < _USABLE_RESIDUAL:
                raise
            solution = error.solution
        x[...] = solution.x
        if report:
            report.iterations += solution.iterations
