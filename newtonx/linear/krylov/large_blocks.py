"""Solve a large block by preconditioned CG or BiCGSTAB, until the policy says to factor it."""

import math
import threading
from functools import cached_property, partial

import numpy as np

from newtonx._support.numba_kernels import compiled_with_reassociation
from newtonx._support.vectors import max_norm
from newtonx.cost import FULL_ACCURACY, FactorCost
from newtonx.errors import PreconditionerError
from newtonx.linear.direct.backward_error import max_ratio
from newtonx.linear.direct.kernel import (
    DeferredZeroPivotError,
    Kernel,
    KernelFactors,
    SolveReport,
    ZeroPivotError,
    sign_of,
)
from newtonx.linear.direct.kernel_choice import choose_kernel
from newtonx.linear.krylov.bicgstab import bicgstab
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Cycle, Ending, Operator
from newtonx.linear.matrices.csr import csr_product
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.symmetry import SymmetryCheck
from newtonx.linear.policy import BlockBudget, BlockPolicy, IterationEstimate
from newtonx.linear.preconditioners.base import Builder, Inverse
from newtonx.linear.preconditioners.selection import Candidate, RowStatistics

# Heuristics. The caller checks every solution.
_NORMWISE, _COMPONENTWISE = 1e-15, 1e-12  # the backward errors of a factorisation
_NEGLIGIBLE = 1e-7  # an unknown this small beside the largest is left to the refinement of the whole system
_RATE_KNOWN = 0.25  # the share of the budget after which the rate so far is trusted
_MARGIN = 1.5  # for Krylov methods' habit of gaining speed


def choose_kernel_or_iteration(pattern: Pattern, repeated: bool = False) -> Kernel:
    """Return the direct kernel, or an iterative one in front of it if the easiest of matrices would repay that."""
    if repeated or pattern.is_diagonal:
        return choose_kernel(pattern, repeated)
    policy = BlockPolicy(pattern)
    return IterativeKernel(pattern, policy) if policy.iteration_may_pay() else policy.direct.kernel


class IterativeKernel(Kernel):
    """A kernel that iterates for as long as its `policy` allows. It keeps the symbolic work of its preconditioners."""

    may_iterate = True

    def __init__(self, pattern: Pattern, policy: BlockPolicy) -> None:
        self.pattern, self.policy = pattern, policy
        self._builders: dict[str, Builder] = {}

    @property
    def description(self) -> str:
        direct = self.policy.direct.kernel
        return f"iteration with a preconditioner that suits the numbers; if slow, {direct.description} ({direct.cost})"

    @property
    def cost(self) -> FactorCost:
        return self.policy.expected_cost()

    def cost_of(self, factors: KernelFactors) -> FactorCost:
        assert isinstance(factors, _IterativeFactors)
        return factors.cost_so_far() or self.cost

    @cached_property
    def symmetry(self) -> SymmetryCheck:
        return SymmetryCheck(self.pattern)

    def build(self, candidate: Candidate, data: np.ndarray) -> Inverse:
        """Build a preconditioner, after its symbolic phase if this is its first use."""
        if candidate.name not in self._builders:
            self._builders[candidate.name] = candidate.analyze(self.pattern)
        return self._builders[candidate.name](data)

    def factor(self, data: np.ndarray, *, is_afresh: bool = False) -> KernelFactors:
        rows = RowStatistics(self.pattern, data)
        if not rows.sums.all():
            raise ZeroPivotError
        is_symmetric = rows.has_one_sign and self.symmetry.asymmetric_entry(data) is None
        return _IterativeFactors(self, data, rows, is_symmetric, is_afresh)

    def factor_afresh(self, data: np.ndarray) -> KernelFactors:
        return self.factor(data, is_afresh=True)


class _IterativeFactors:
    """The solver for one matrix. It builds a preconditioner, or else its factors, during a solve."""

    def __init__(
        self, kernel: IterativeKernel, data: np.ndarray, rows: RowStatistics, is_symmetric: bool, is_afresh: bool
    ) -> None:
        self._kernel, self._data, self._rows, self._is_afresh = kernel, data, rows, is_afresh
        self._is_symmetric = self._may_be_definite = is_symmetric
        self._budget = BlockBudget(kernel.policy)
        self._built: IterationEstimate | None = None  # the iteration whose preconditioner is at hand
        self._inverse: Inverse | None = None
        self._is_stale = False  # whether that was built from an earlier matrix
        self._factors: KernelFactors | None = None
        self._products: dict[bool, Operator] = {}
        self._lock = threading.Lock()  # an iteration may replace the preconditioner, or give it up for factors

    @property
    def nonzeros(self) -> int:
        held = self._factors if self._factors is not None else self._inverse
        return 0 if held is None else held.nonzeros

    def cost_so_far(self) -> FactorCost | None:
        """Return the work of what was built and that of a further solve, or None before the first solve."""
        if self._factors is not None:
            return self._kernel.policy.direct.kernel.cost + FactorCost(self._budget.set_up)
        if self._built is None:
            return None
        return FactorCost(self._budget.set_up, self._built.expected().solve, self._built.cost.memory)

    @property
    def determinant_sign(self) -> int:
        return sign_of(self._factors)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve by iteration, or by factors once they are the cheaper way."""
        report, budget = report or SolveReport(), self._budget
        with self._lock:
            if self._factors is None:
                if not budget.solves:
                    budget.offer(self._rows.candidates(self._may_be_definite))
                budget.solves += len(rhs)
                if not (report.wants_sign and budget.sign_repays_factoring()):
                    for i in range(len(rhs)):
                        if not self._iterate(rhs[i], x[i], transpose and not self._is_symmetric, report, len(rhs) - i):
                            break
                    else:
                        return
                self._factors = self._factor(report)
        self._factors.solve(rhs, x, transpose)

    def _factor(self, report: SolveReport) -> KernelFactors:
        """Give up iterating, and return the direct kernel's factors."""
        if self._budget.spent:
            report.notes.append("a block was factored, because iteration was too slow on it")
        policy = self._kernel.policy
        self._built, self._inverse, policy.has_factored, direct = None, None, True, policy.direct.kernel
        try:
            return (direct.factor_afresh if self._is_afresh else direct.factor)(self._data)
        except ZeroPivotError:
            raise DeferredZeroPivotError from None

    def _iterate(self, b: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport, count: int) -> bool:
        """Solve for the first of `count` vectors, with one preconditioner after another. Return False to factor."""
        size, budget, policy = max_norm(b), self._budget, self._kernel.policy
        if not 0 < size < math.inf:
            x[:] = b
            return True
        digits = min(FULL_ACCURACY, -math.log10(report.rtol)) if report.rtol else FULL_ACCURACY
        while estimate := budget.choose(digits, count, self._built):
            if (inverse := self._inverse if estimate is self._built else self._build(estimate)) is None:
                continue
            cycle, multiply = self._cycle(b / size, transpose, report.rtol, digits), self._products[transpose]
            recurrence = conjugate_gradients if self._may_be_definite else bicgstab
            recurrence(cycle, multiply, partial(inverse.apply, transpose=transpose))
            report.iterations += cycle.iterations
            budget.spent += estimate.cost.solve * cycle.steps
            if cycle.is_accurate or cycle.meets_rtol(multiply):
                if not self._is_stale:
                    estimate.learn(inverse, cycle.steps, cycle.digits)
                policy.latest, policy.has_factored, report.has_iterated = estimate, False, True
                report.stopped_early |= not cycle.is_accurate
                np.multiply(cycle.latest, size, out=x)
                return True
            self._after_failure(estimate, cycle.ending)
        return False

    def _build(self, estimate: IterationEstimate) -> Inverse | None:
        """Return an earlier matrix's hierarchy or a new preconditioner, or None if that cannot be built."""
        self._inverse, self._is_stale = estimate.hierarchy, estimate.hierarchy is not None
        if self._inverse is None:
            self._budget.set_up += estimate.cost.factor
            try:
                self._inverse = self._kernel.build(estimate.candidate, self._data)
            except (PreconditionerError, ZeroPivotError):
                self._budget.fail()
        self._built = None if self._inverse is None else estimate
        return self._inverse

    def _after_failure(self, estimate: IterationEstimate, ending: Ending) -> None:
        """Prepare the next try: with a new hierarchy, without CG, or with the next preconditioner."""
        if self._is_stale:
            self._built = self._inverse = estimate.hierarchy = None
        elif ending is Ending.INDEFINITE:
            self._may_be_definite = False
            if estimate.candidate.needs_definite:
                self._budget.offer(self._rows.candidates(may_be_definite=False))
        else:
            self._budget.fail()

    def _cycle(self, b: np.ndarray, transpose: bool, rtol: float | None, digits: float) -> "_BudgetedCycle":
        """Return the stopping test for one run of the iteration in use."""
        pattern, budget = self._kernel.pattern, self._budget
        if transpose not in self._products:
            self._products[transpose] = csr_product(pattern, self._data, transpose)

        def abs_product(vector: np.ndarray) -> np.ndarray:
            return csr_product(pattern, np.abs(self._data), transpose)(vector)

        sums = abs_product(np.ones(len(b))) if transpose else self._rows.sums
        return _BudgetedCycle(b, sums, abs_product, rtol, budget.step_limit(digits, is_stale=self._is_stale), budget)


class _BudgetedCycle(Cycle):
    """A cycle that stops on the backward error or on `rtol`, or as soon as its rate shows it to be too slow.

    Each row's residual is divided by that row's 1-norm. A step is one product with the matrix. It takes at most
    `limit` steps, and no more than its `budget` allows.

    Attributes:
        is_accurate: Whether the last iterate is as accurate as a factorisation.
        digits: How far the error has fallen.
    """

    def __init__(
        self,
        rhs: np.ndarray,
        row_sums: np.ndarray,
        abs_product: Operator,
        rtol: float | None,
        limit: float,
        budget: BlockBudget,
    ) -> None:
        super().__init__(rhs, 0.0, 0, np.iinfo(int).max, np.random.default_rng(0))
        self._abs_product, self._rtol, self._limit, self._budget = abs_product, rtol, limit, budget
        self._terms: np.ndarray | None = None
        # Errors are measured in this unit, so that their squares stay in range.
        self._unit = np.max(np.abs(rhs) / row_sums)
        self._scales, self._is_euclidean = row_sums * self._unit, rtol is not None
        self._error = self._first_error = _measure(rhs, self._scales, rhs, self._is_euclidean)[1]
        self.steps, self.digits, self.is_accurate = 0, 0.0, False

    def meets_rtol(self, multiply: Operator) -> bool:
        """Tell whether the recurrence's residual meets `rtol`, and the true one does too, with room for its drift."""
        if self._rtol is None or not self._error <= self._rtol * self._first_error:
            return False
        true_error = _measure(self.residual - multiply(self.latest), self._scales, self.latest, True)[1]
        return bool(true_error <= 2 * self._rtol * self._first_error)

    def is_over(self, x: np.ndarray, residual: np.ndarray) -> bool:
        """Record an iterate, and return whether to stop.

        The normwise error comes first, because the componentwise one needs a product with |A|.
        """
        # As NumPy floats, these can be divided by when they are zero.
        self.size, self._error, x_norm = np.array(_measure(residual, self._scales, x, self._is_euclidean))
        self.latest, self.steps = x, self.steps + 1
        if not (self.size < math.inf and x_norm < math.inf):
            self._error = math.inf
            return True
        target, floor = (self._rtol or 0.0) * self._first_error, _NORMWISE * x_norm / self._unit
        if self._error <= floor:
            if self._terms is None:
                self._terms = self._abs_product(np.abs(x) + _NEGLIGIBLE * x_norm)
            self.is_accurate = bool(max_ratio(residual, self._terms) <= _COMPONENTWISE)
        self.digits = max(self.digits, float(np.log10(self._first_error / self._error)))
        if self.is_accurate or (self._rtol is not None and self._error <= target):
            return True
        limit = min(self._limit, self._budget.steps_left(self.steps))
        if self.steps + 1 > limit:
            return True
        missing = np.log10(self._first_error / max(target, floor)) - self.digits
        return bool(self.steps > max(_RATE_KNOWN * limit, 2) and self.steps * missing > _MARGIN * limit * self.digits)


@compiled_with_reassociation
def _measure(residual: np.ndarray, scales: np.ndarray, x: np.ndarray, is_euclidean: bool) -> tuple[float, float, float]:
    """Return in one pass the 2-norm of the residual, the 2-norm or max-norm of residual / scales, and max |x|."""
    squares, scaled_squares, largest, largest_x = 0.0, 0.0, 0, 0
    for i in range(len(residual)):
        scaled = abs(residual[i]) / scales[i]
        squares += residual[i] * residual[i]
        scaled_squares += scaled * scaled
        # Without their sign, floats are ordered as their bits are, and a maximum of integers vectorises.
        largest = max(largest, int(np.float64(scaled).view(np.int64)) & 0x7FFFFFFFFFFFFFFF)
        largest_x = max(largest_x, int(np.float64(x[i]).view(np.int64)) & 0x7FFFFFFFFFFFFFFF)
    error = np.sqrt(scaled_squares) if is_euclidean else np.int64(largest).view(np.float64)
    return np.sqrt(squares), error, np.int64(largest_x).view(np.float64)
