"""Solve a large block by iteration for as long as its factorisation would take, and then factor it."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from newtonx import cost
from newtonx._support.memory import memory_limit
from newtonx._support.vectors import max_norm
from newtonx.cost import FULL_ACCURACY, FactorCost
from newtonx.errors import PreconditionerError
from newtonx.linear.checks.symmetry import SymmetryCheck
from newtonx.linear.kernels.base import DeferredZeroPivotError, Kernel, KernelFactors, SolveReport, ZeroPivotError
from newtonx.linear.kernels.choice import KernelChoice, choose_kernel
from newtonx.linear.kernels.determinant import sign_of
from newtonx.linear.kernels.stopping import BudgetedCycle
from newtonx.linear.krylov.bicgstab import bicgstab
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Ending
from newtonx.linear.preconditioners.base import Builder, Inverse
from newtonx.linear.preconditioners.selection import DOMINANT_ILU, PLAIN_ILU, RUGE_STUBEN, Candidate, RowStatistics
from newtonx.linear.storage.blocks import Pattern
from newtonx.linear.storage.csr import csr_product

_MAX_STEPS = 10_000  # a heuristic budget for a block whose factors would not fit in memory, or would take hours
_MAX_WAIT = 32  # matrices between tries of a preconditioner that keeps failing; a heuristic
_SWITCH_GAIN = 1.5  # a heuristic: a dearer set-up must promise this much, since its rate is a guess
_STALE_BUDGET = 1.3  # times its first steps, for an earlier matrix's hierarchy; it is rebuilt at about twice as many


def choose_kernel_or_iteration(pattern: Pattern, repeated: bool = False) -> Kernel:
    """Return the direct kernel, or an iterative one in front of it if the easiest of matrices would repay that."""
    if repeated or pattern.is_diagonal:
        return choose_kernel(pattern, repeated)
    kernel = IterativeKernel(pattern, choice := KernelChoice(pattern))
    least = kernel.record_of(DOMINANT_ILU).expected().total
    direct = choice.known_cost(max(least, cost.LOADING))
    return choice.kernel if direct and direct.total <= least else kernel


@dataclass
class _Record:
    """What is known of one preconditioner on one pattern, from the cost model and then from earlier matrices."""

    candidate: Candidate
    cost: FactorCost  # of its set-up, and of one step
    steps_per_digit: float
    hierarchy: Inverse | None = None  # of an earlier matrix
    failures: float = 0  # lately; a success takes back half of one, since a later solve with its matrix may yet fail
    wait: int = 0  # matrices until it is tried again

    def expected(self, digits: float = FULL_ACCURACY) -> FactorCost:
        """Return the cost of one matrix and one solve. The matrices that will use a hierarchy share its set-up."""
        share = 1.0 if not self.candidate.is_multigrid else 1 / cost.EXPECTED_MATRICES if self.hierarchy is None else 0
        steps = max(self.steps_per_digit * digits, 1.0)
        return FactorCost(share * self.cost.factor, steps * self.cost.solve, self.cost.memory)

    def fail(self, direct: FactorCost | None) -> None:
        """Double the wait before the next try. It is long at once if a try costs much beside the `direct` way."""
        self.failures, self.hierarchy = self.failures + 1, None
        share = (self.cost.factor + self.expected().solve) / direct.total if direct else 0.0
        self.wait = round(min((2 ** min(self.failures, 6) - 1) * max(cost.EXPECTED_MATRICES * share, 1), _MAX_WAIT))


class IterativeKernel(Kernel):
    """A kernel that iterates while that is cheaper than the direct kernel of `choice`, and learns from each matrix."""

    may_iterate = True

    def __init__(self, pattern: Pattern, choice: KernelChoice) -> None:
        self.pattern, self.choice = pattern, choice
        self.latest: _Record | None = None  # of the preconditioner that solved the last matrix
        self.has_factored = False  # the last matrix
        self._records: dict[Candidate, _Record] = {}
        self._builders: dict[str, Builder] = {}

    @property
    def description(self) -> str:
        direct = self.choice.kernel
        return f"iteration with a preconditioner that suits the numbers; if slow, {direct.description} ({direct.cost})"

    @property
    def cost(self) -> FactorCost:
        """The cost of what served the last matrix. Before the first, that of a mesh on which iteration goes well."""
        if self.has_factored:
            return self.choice.kernel.cost
        if self.latest:
            return self.latest.expected()
        options = [self.record_of(PLAIN_ILU).expected(), self.record_of(RUGE_STUBEN).expected()]
        return min(filter(None, [*options, self.choice.known_cost(0.0)]), key=lambda each: each.total)

    def cost_of(self, factors: KernelFactors) -> FactorCost:
        assert isinstance(factors, _IterativeFactors)
        return factors.cost_so_far() or self.cost

    @cached_property
    def symmetry(self) -> SymmetryCheck:
        return SymmetryCheck(self.pattern)

    @cached_property
    def _row_length(self) -> float:
        return float(np.square(np.diff(self.pattern.starts), dtype=float).sum()) / self.pattern.nnz

    def record_of(self, candidate: Candidate) -> _Record:
        if candidate not in self._records:
            own = cost.iteration(candidate.name, self.pattern.shape[0], self.pattern.nnz, self._row_length)
            steps = cost.steps_per_digit(candidate.name, 0.0 if candidate.is_local else self.choice.diameter)
            self._records[candidate] = _Record(candidate, own, steps)
        return self._records[candidate]

    def build(self, candidate: Candidate, data: np.ndarray) -> Inverse:
        """Build a preconditioner, after its symbolic phase if this is its first use."""
        if candidate.name not in self._builders:
            self._builders[candidate.name] = candidate.analyze(self.pattern)
        return self._builders[candidate.name](data)

    def factor(self, data: np.ndarray) -> KernelFactors:
        return _IterativeFactors(self, data, is_afresh=False)

    def factor_afresh(self, data: np.ndarray) -> KernelFactors:
        return _IterativeFactors(self, data, is_afresh=True)


class _IterativeFactors:
    """The solver for one matrix. It builds a preconditioner, or else its factors, during a solve."""

    def __init__(self, kernel: IterativeKernel, data: np.ndarray, is_afresh: bool) -> None:
        self._kernel, self._data, self._is_afresh = kernel, data, is_afresh
        self._rows = RowStatistics(kernel.pattern, data)
        if not self._rows.sums.all():
            raise ZeroPivotError
        self._is_symmetric = self._rows.has_one_sign and kernel.symmetry.asymmetric_entry(data) is None
        self._may_be_definite = self._is_symmetric
        self._untried = self._due()  # the first of these is the one in use
        self._inverse: Inverse | None = None
        self._is_fresh = False  # whether the preconditioner was built from this matrix
        self._factors: KernelFactors | None = None
        self._set_up = self._spent = 0.0  # the work of building preconditioners, and of iterating
        self._solves = 0
        self._lock = threading.Lock()  # an iteration may replace the preconditioner, or give it up for factors

    @property
    def nonzeros(self) -> int:
        held = self._factors if self._factors is not None else self._inverse
        return 0 if held is None else held.nonzeros

    def cost_so_far(self) -> FactorCost | None:
        """Return the work of what was built and that of a further solve, or None before the first solve."""
        if self._factors is not None:
            return self._kernel.choice.kernel.cost + FactorCost(self._set_up)
        for record in self._untried[:1] if self._solves else ():
            return FactorCost(self._set_up, record.expected().solve, record.cost.memory)
        return None

    @property
    def determinant_sign(self) -> int:
        return sign_of(self._factors)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve by iteration, or by factors once they are the cheaper way."""
        report, kernel = report or SolveReport(), self._kernel
        with self._lock:
            if self._factors is None:
                self._solves += len(rhs)
                vectors = range(len(rhs))
                may_iterate = not (report.wants_sign and self._affords_factors())
                if may_iterate and all(self._iterate(rhs[i], x[i], transpose, report, len(rhs) - i) for i in vectors):
                    return
                if self._spent:
                    report.notes.append("a block was factored, because iteration was too slow on it")
                self._inverse, kernel.has_factored, direct = None, True, kernel.choice.kernel
                try:
                    self._factors = (direct.factor_afresh if self._is_afresh else direct.factor)(self._data)
                except ZeroPivotError:
                    raise DeferredZeroPivotError from None
        self._factors.solve(rhs, x, transpose)

    def _affords_factors(self) -> bool:
        """Tell whether the sign of the determinant repays a factorisation."""
        iterating = min((record.expected().total for record in self._untried), default=math.inf)
        direct = self._direct_cost(cost.work_worth_sign(iterating))
        return direct is not None and direct.total <= cost.work_worth_sign(iterating)

    def _due(self) -> list[_Record]:
        """Return the preconditioners that suit the matrix, but for those that failed lately."""
        records = [self._kernel.record_of(each) for each in self._rows.candidates(self._may_be_definite)]
        due = [record for record in records if not record.wait]
        for record in records:
            record.wait = max(record.wait - 1, 0)
        return due if due or self._direct_cost(math.inf) else records

    def _direct_cost(self, work: float) -> FactorCost | None:
        """Return the cost of factoring, or None if the factors would not fit or are sure to take over `work`."""
        direct = self._kernel.choice.known_cost(work)
        return direct if direct and direct.memory <= memory_limit() else None

    def _iterate(self, b: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport, count: int) -> bool:
        """Solve for the first of `count` vectors, and return whether that succeeded."""
        size = max_norm(b)
        if not 0 < size < math.inf:
            x[:] = b
            return True
        digits = min(FULL_ACCURACY, -math.log10(report.rtol)) if report.rtol else FULL_ACCURACY
        while self._prepare(digits, count):
            record, cycle = self._untried[0], self._run(b / size, transpose and not self._is_symmetric, report, digits)
            if cycle.is_accurate or cycle.meets_rtol:
                self._learn(record, cycle)
                report.has_iterated = True
                report.stopped_early |= not cycle.is_accurate
                np.multiply(cycle.latest, size, out=x)
                return True
            if not self._is_fresh:
                self._inverse = record.hierarchy = None
            elif cycle.ending is Ending.INDEFINITE:
                self._may_be_definite = False
                if record.candidate.needs_definite:
                    self._inverse, self._untried = None, self._due()
            else:
                self._drop(has_failed=True)
        return False

    def _prepare(self, digits: float, count: int) -> bool:
        """Make ready the first preconditioner that is expected to beat the rest. Return False if factoring does."""
        while self._untried:
            record, *others = self._untried

            def work(of: _Record) -> float:
                expected = of.expected(digits)
                return count * expected.solve + (0.0 if of is self._untried[0] and self._inverse else expected.factor)

            # Each solve is a sign of more to come, so the earlier ones count against the factorisation too.
            own = work(record)
            direct = self._direct_cost(self._spent + own)
            if any((_SWITCH_GAIN if other.candidate.is_multigrid else 1.0) * work(other) < own for other in others):
                self._drop(has_failed=False)
            elif direct and direct.factor + self._solves * direct.solve < self._spent + own:
                self._drop(has_failed=self._inverse is not None and count == 1)
            elif self._inverse is not None:
                return True
            elif (hierarchy := record.hierarchy) is not None:
                self._inverse, self._is_fresh = hierarchy, False
                return True
            else:
                self._set_up += record.cost.factor
                try:
                    self._inverse, self._is_fresh = self._kernel.build(record.candidate, self._data), True
                    return True
                except (PreconditionerError, ZeroPivotError):
                    self._drop(has_failed=True)
        return False

    def _drop(self, has_failed: bool) -> None:
        """Give up the present preconditioner for this matrix."""
        record, self._inverse = self._untried.pop(0), None
        if has_failed:
            record.fail(self._direct_cost(self._spent))

    def _run(self, b: np.ndarray, transpose: bool, report: SolveReport, digits: float) -> BudgetedCycle:
        """Run CG or BiCGSTAB for as long as the next preconditioner or the factorisation would take."""
        pattern, (record, *others), inverse = self._kernel.pattern, self._untried, self._inverse
        assert inverse is not None
        step, direct = record.cost.solve, self._direct_cost(self._spent)
        limits = [_MAX_STEPS, *((other.cost.factor + other.expected(digits).solve) / step for other in others)]
        if not self._is_fresh:
            limits.append(_STALE_BUDGET * record.steps_per_digit * digits + 2)

        def budget(steps: int) -> float:
            nonlocal direct
            direct = direct or self._direct_cost(self._spent + steps * step)
            return min(*limits, direct.total / step if direct else math.inf)

        def abs_product(vector: np.ndarray) -> np.ndarray:
            return csr_product(pattern, np.abs(self._data), transpose)(vector)

        multiply = csr_product(pattern, self._data, transpose)
        sums = abs_product(np.ones(len(b))) if transpose else self._rows.sums
        cycle = BudgetedCycle(b, sums, abs_product, report.rtol, budget)
        recurrence = conjugate_gradients if self._may_be_definite else bicgstab
        recurrence(cycle, multiply, partial(inverse.apply, transpose=transpose))
        if cycle.meets_rtol and not cycle.is_accurate:
            cycle.meets_rtol = cycle.is_within_rtol(b - multiply(cycle.latest))
        report.iterations += cycle.iterations
        self._spent += step * cycle.steps
        return cycle

    def _learn(self, record: _Record, cycle: BudgetedCycle) -> None:
        """Keep the rate of a successful iteration, and its hierarchy, for later matrices."""
        self._kernel.latest, self._kernel.has_factored = record, False
        if self._is_fresh:
            # The first digits can come far quicker or slower than the rest, so a short solve counts for less.
            digits = min(cycle.digits, FULL_ACCURACY)
            record.steps_per_digit += (cycle.steps - record.steps_per_digit * digits) / FULL_ACCURACY
            record.hierarchy = self._inverse if record.candidate.is_multigrid else None
        if self._solves == 1:
            record.failures = max(record.failures - 0.5, 0)
