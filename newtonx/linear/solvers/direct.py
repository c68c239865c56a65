"""Run a plan as a direct solver: factor, solve with checks, and fall back to pivoted LU where that is allowed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from newtonx import cost
from newtonx._support.memory import translates_memory_errors
from newtonx.errors import AccuracyError, SingularError
from newtonx.linear.blocks.leaf import Leaf
from newtonx.linear.blocks.plan import Plan, indented
from newtonx.linear.direct.kernel import ROUGH, DeferredZeroPivotError, SolveReport, sign_of
from newtonx.linear.direct.refinement import IterativeRefinement, SolutionOverflowError
from newtonx.linear.direct.singularity import SingularBlockError, singular_as_a_whole
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import LinearSolution, LinearSolver, factorize

_ZERO_PIVOTS = SingularBlockError, DeferredZeroPivotError
_FAILURES = *_ZERO_PIVOTS, SingularError, AccuracyError


class DeterminantSign(NamedTuple):
    """The sign of a determinant, up to a factor that is the same for all the matrices which one plan factors."""

    sign: int
    plan: Plan


@dataclass(frozen=True)
class DirectAnalysis:
    """A plan for a direct solve, and what to do when it fails."""

    title: str
    plan: Plan
    fallback: LinearSolver | None = None
    iterates: bool = False  # whether some block may be solved by iteration
    is_shortcut: bool = False  # whether the fall-back follows the blocks, and so names a singular one more sharply
    equilibrates: bool = True  # false where that would spoil the symmetry that a kernel needs

    @property
    def may_be_falsely_singular(self) -> bool:
        """Whether a verdict of singularity should be left to the fall-back."""
        return self.fallback is not None and (self.plan.uses_static_pivots or self.is_shortcut)

    @property
    def cost(self) -> cost.FactorCost:
        """The cost that is expected for the next matrix. Where a block iterates, it follows the earlier ones."""
        return self.plan.cost() + cost.RESIDUAL_CHECK

    def describe(self) -> list[str]:
        return [self.title, *indented(self.plan.describe())]

    def factor(self, matrix: BlockMatrix) -> "DirectFactorization":
        return DirectFactorization(self, matrix)


class DirectFactorization:
    """The factors of a plan, whose solves are checked and refined.

    The blocks are factored as they are given. After any failure they are equilibrated and factored once more, since
    pivots that were chosen in unsuitable units may be to blame. If that fails too, the fall-back solver takes over.
    """

    # Overflow inside an elimination is expected at times. The residual check finds it, so NumPy need not warn.
    @np.errstate(all="ignore")
    def __init__(self, analysis: DirectAnalysis, matrix: BlockMatrix) -> None:
        self._analysis = analysis
        self._matrix = matrix
        self._fallback_factors: DirectFactorization | None = None
        self._note = ""
        self.wants_sign = False  # whether a block that could iterate is factored even at some extra cost
        try:
            factors = analysis.plan.factor(matrix.values)
            self._current = IterativeRefinement(matrix, factors, is_tentative=analysis.equilibrates)
        except _ZERO_PIVOTS as error:
            self._recover(error, None, may_equilibrate=analysis.equilibrates)

    @property
    def cost(self) -> cost.FactorCost:
        """The work of the factors or preconditioners that were built, and of a further solve to full accuracy."""
        if self._fallback_factors is not None:
            return self._fallback_factors.cost
        return self._analysis.plan.cost(self._current.factors) + cost.RESIDUAL_CHECK

    @property
    def nonzeros(self) -> int:
        return (self._fallback_factors or self._current.factors).nonzeros

    def determinant_sign(self) -> DeterminantSign | None:
        """Return the sign of the determinant after a solve, or None if the factors do not show it."""
        if self._fallback_factors is not None:
            return self._fallback_factors.determinant_sign()
        sign = sign_of(self._current.factors)
        return DeterminantSign(sign, self._analysis.plan) if sign else None

    @translates_memory_errors("A linear solve")
    @np.errstate(all="ignore")
    def substitute(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Substitute for each row of `rhs`, with no check. A block that iterates is solved only roughly."""
        if self._fallback_factors is not None:
            return self._fallback_factors.substitute(rhs, transpose)
        try:
            return self._current.substitute(rhs, transpose, SolveReport(rtol=ROUGH))
        except _ZERO_PIVOTS:  # from a factorisation that was put off
            return self.solve(rhs, transpose).x

    @translates_memory_errors("A linear solve")
    @np.errstate(all="ignore")
    def solve(self, rhs: np.ndarray, transpose: bool = False, *, rtol: float | None = None) -> LinearSolution:
        """Solve for each row of `rhs`. A solution is refined until its backward error passes.

        With `rtol`, a block that iterates stops at that relative residual, each row being divided by its 1-norm. All
        other rows are checked as they are without it.
        """
        report = SolveReport(rtol=rtol, wants_sign=self.wants_sign) if self._analysis.iterates else None
        while self._fallback_factors is None:
            current = self._current  # read once, since another thread may replace it
            try:
                solution = current.checked(current.substitute(rhs, transpose, report), rhs, transpose, report)
            except _FAILURES as error:
                self._recover(error, report, may_equilibrate=current.is_tentative)
                continue
            if current.is_tentative or not self._analysis.equilibrates:
                return solution
            return replace(solution, notes=(*solution.notes, "equilibrated the rows and columns"))
        solution = self._fallback_factors.solve(rhs, transpose, rtol=rtol)
        return replace(solution, notes=(self._note, *solution.notes))

    def _recover(self, error: Exception, report: SolveReport | None, *, may_equilibrate: bool) -> None:
        """Replace factors that have failed by equilibrated ones or by the fall-back's, or raise the user's error."""
        analysis, matrix = self._analysis, self._matrix
        if may_equilibrate:
            try:
                factors = analysis.plan.factor(matrix.values, equilibrate=True, report=report)
                self._current = IterativeRefinement(matrix, factors, is_tentative=False)
            except _FAILURES as again:
                self._recover(again, report, may_equilibrate=False)
        elif isinstance(error, AccuracyError):
            if analysis.fallback is None:
                raise self._with_advice(error) from None
            self._fall_back(str(error))
        elif isinstance(error, SingularError):
            if not analysis.may_be_falsely_singular:
                raise error from None
            self._fall_back("a block that it inverts is nearly singular")
        elif isinstance(error, SingularBlockError) and not analysis.may_be_falsely_singular:
            raise error.named(matrix.layout) from None
        elif analysis.fallback is None:
            raise singular_as_a_whole(matrix) from None
        else:
            self._fall_back("a block that it inverts is singular")

    def _with_advice(self, error: AccuracyError) -> AccuracyError:
        """Return the error for the user, with the solver's name and a remedy."""
        title, layout = self._analysis.title, self._matrix.layout
        remedy = "Try another point, or a damped step."
        if layout.stages and not isinstance(self._analysis.plan, Leaf):
            remedy = "Use a solver that pivots across all stages, such as SparseLU()."
        if isinstance(error, SolutionOverflowError):
            return AccuracyError(f"{title} overflowed: the equations amplify beyond the range of float64. {remedy}")
        return AccuracyError(f"{title} lost accuracy: {error}. {remedy}")

    def _fall_back(self, reason: str) -> None:
        """Factor with the fall-back solver, which then serves every later solve."""
        assert self._analysis.fallback is not None
        self._note = f"block elimination fell back to pivoted LU on the whole matrix, because {reason}"
        if self._analysis.is_shortcut:
            self._note = "LU of the whole matrix failed, so it fell back to block elimination"
        try:
            factors = factorize(self._analysis.fallback, self._matrix)
        except SingularError as error:
            raise error from None
        assert isinstance(factors, DirectFactorization)
        self._fallback_factors = factors
