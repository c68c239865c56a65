"""Solve a large block by iteration, as accurately as a factorisation would, and factor it if that is too slow."""

import math
import threading
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from newtonx._support.compiled import compiled
from newtonx._support.vectors import max_norm
from newtonx.errors import PreconditionerError
from newtonx.linear.checks.backward_error import max_ratio
from newtonx.linear.checks.symmetry import SymmetryCheck
from newtonx.linear.kernels.base import DeferredZeroPivotError, Kernel, KernelFactors, SolveReport, ZeroPivotError
from newtonx.linear.krylov.bicgstab import bicgstab
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Cycle
from newtonx.linear.preconditioners.base import Builder, Inverse
from newtonx.linear.storage.blocks import Pattern, read_only

# The thresholds in this module are heuristics. A wrong guess costs time, since the caller checks every solution.
_DOMINANT = 0.9  # the mean of (a row's other entries) / (its diagonal), up to which ILU(0) converges quickly
_DIFFUSIVE = 0.9  # the share of rows that must look like a Laplacian's for multigrid
_MIN_AMG_SIZE = 4000  # a smaller block does not repay the set-up of multigrid
_MAX_AMG_ITERATIONS = 30  # multigrid that needs more does not suit the matrix
_MAX_SOLVES = 6  # with one matrix, beyond which a block of right-hand sides goes to its factors
_NORMWISE, _COMPONENTWISE, _ROUGH = 1e-15, 1e-12, 1e-3  # backward errors, and the last a relative residual
_NEGLIGIBLE = 1e-7  # an unknown this small beside the largest is left to the refinement of the whole system

_Analyze = Callable[[Pattern], Builder]  # the symbolic phase of a preconditioner


class IterativeKernel:
    """A kernel that iterates with ILU(0) or multigrid, and turns to the `direct` kernel if that is slow.

    It keeps its multigrid hierarchy from one matrix to the next. After each failure it waits longer before it iterates
    again.
    """

    def __init__(self, pattern: Pattern, direct: Kernel, analyze_ilu: _Analyze, analyze_amg: _Analyze) -> None:
        self._analyze_ilu, self._analyze_amg = analyze_ilu, analyze_amg
        self.pattern, self.direct = pattern, direct
        self.description = f"iteration with ILU(0) or multigrid, as the numbers suggest; if slow, {direct.description}"
        self.hierarchy: Inverse | None = None
        self.hierarchy_iterations = 0  # that it needed when it was new
        self._backoff = self._skips_left = 0  # matrices to factor after the last failure, and how many remain

    @cached_property
    def ilu(self) -> Builder:
        return self._analyze_ilu(self.pattern)

    @cached_property
    def amg(self) -> Builder:
        return self._analyze_amg(self.pattern)

    @cached_property
    def symmetry(self) -> SymmetryCheck:
        return SymmetryCheck(self.pattern)

    def factor(self, data: np.ndarray) -> KernelFactors:
        """Choose a preconditioner from the rows' diagonal dominance, or factor if iteration failed lately."""
        sums = np.empty(self.pattern.shape[0])
        dominance, diffusive = _row_statistics(*self.pattern.unsigned, read_only(data), sums)
        if not sums.all():
            raise ZeroPivotError
        if self._skips_left and not dominance <= _DOMINANT:
            self._skips_left -= 1
            return self.direct.factor(data)
        wants_amg = not dominance <= _DOMINANT and diffusive >= _DIFFUSIVE and len(sums) >= _MIN_AMG_SIZE
        return _IterativeFactors(self, data, sums, wants_amg, dominance <= _DOMINANT)

    def record(self, succeeded: bool) -> None:
        """Reset the back-off after a success, or about double it after a failure."""
        self._backoff = self._skips_left = 0 if succeeded else min(2 * self._backoff + 1, 16)


class _IterativeFactors:
    """The solver for one matrix. It builds its preconditioner, or else its factors, during a solve."""

    def __init__(self, kernel: IterativeKernel, data: np.ndarray, sums: np.ndarray, wants_amg: bool, is_dominant: bool):
        self._kernel, self._data, self._row_sums, self._wants_amg = kernel, data, sums, wants_amg
        self._matrix = kernel.pattern.matrix(data)
        self._may_be_definite = (wants_amg or is_dominant) and kernel.symmetry.asymmetric_entry(data) is None
        self._inverse = kernel.hierarchy if wants_amg else None
        self._is_fresh = False  # whether the preconditioner was built from this matrix
        self._factors: KernelFactors | None = None
        self._solves = 0
        self._lock = threading.Lock()  # an iteration may replace the preconditioner, or give it up for factors

    @property
    def nonzeros(self) -> int:
        held = self._factors if self._factors is not None else self._inverse
        return 0 if held is None else held.nonzeros

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve by iteration, or by factors once an iteration has failed."""
        report = report or SolveReport()
        with self._lock:
            self._solves += len(rhs)
            if self._factors is None and (self._solves <= _MAX_SOLVES or self._wants_amg or len(rhs) == 1):
                pairs = zip(rhs, x, strict=True)
                if all(self._iterate(np.ascontiguousarray(b), own, transpose, report) for b, own in pairs):
                    return
                self._kernel.record(False)
                report.notes.append("a block was factored, because iteration was too slow on it")
            if self._factors is None:
                try:
                    self._inverse, self._factors = None, self._kernel.direct.factor(self._data)
                except ZeroPivotError:
                    raise DeferredZeroPivotError from None
        self._factors.solve(rhs, x, transpose)

    def _iterate(self, b: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport) -> bool:
        """Solve for one vector, and return whether that succeeded.

        If a hierarchy from an earlier matrix fails, it is rebuilt. If CG fails with a fresh preconditioner, BiCGSTAB is
        tried.
        """
        kernel, size = self._kernel, max_norm(b)
        if not 0 < size < math.inf:
            x[:] = b
            return True
        matrix = self._matrix.T if transpose else self._matrix
        sums = abs(matrix) @ np.ones(len(b)) if transpose else self._row_sums
        while True:
            if self._inverse is None:
                try:
                    self._inverse, self._is_fresh = (kernel.amg if self._wants_amg else kernel.ilu)(self._data), True
                except (PreconditionerError, ZeroPivotError):
                    return False
            # A factorisation costs about the square root of the size in iterations, at least on a plane mesh.
            budget = _MAX_AMG_ITERATIONS if self._wants_amg else int(np.clip(0.3 * math.sqrt(len(b)), 15, 200))
            budget = budget if self._is_fresh else 2 * kernel.hierarchy_iterations + 2
            cycle = _BackwardErrorCycle(matrix, sums, b / size, budget, report.is_rough)
            recurrence = conjugate_gradients if self._may_be_definite else bicgstab
            recurrence(cycle, matrix.dot, partial(self._inverse.apply, transpose=transpose))
            report.iterations += cycle.iterations
            if cycle.is_accurate:
                break
            if self._is_fresh and not self._may_be_definite:
                return False
            self._may_be_definite &= not self._is_fresh
            self._inverse = self._inverse if self._is_fresh else None
        if self._wants_amg and self._is_fresh and not cycle.is_rough:
            kernel.hierarchy, kernel.hierarchy_iterations = self._inverse, cycle.iterations
        kernel.record(True)
        np.multiply(cycle.latest, size, out=x)
        return True


class _BackwardErrorCycle(Cycle):
    """A Krylov cycle that stops on the backward error, or as soon as its rate shows the budget too small."""

    def __init__(self, matrix: sp.sparray, row_sums: np.ndarray, rhs: np.ndarray, budget: int, is_rough: bool) -> None:
        super().__init__(rhs, 0.0, 0, budget, np.random.default_rng(0))
        self._matrix, self._row_sums = matrix, row_sums
        self._terms: np.ndarray | None = None
        # A NumPy float, so that dividing it by an error of exactly zero gives infinity and does not raise.
        self._initial_error = np.float64(max_ratio(rhs, row_sums))
        self._lowest_error = float(self._initial_error)
        self.is_accurate, self.is_rough = False, is_rough

    def is_over(self, x: np.ndarray, residual: np.ndarray) -> bool:
        """Record an iterate, and return whether to stop.

        The normwise error comes first, because the componentwise one needs a product with |A|.
        """
        super().is_over(x, residual)
        error, x_norm = max_ratio(residual, self._row_sums), max_norm(x)
        if not (self.size < math.inf and x_norm < math.inf):
            return True
        if self.is_rough and error <= _ROUGH * self._initial_error:
            self.is_accurate = True
        elif error <= _NORMWISE * x_norm:
            if self._terms is None:
                self._terms = abs(self._matrix) @ (np.abs(x) + _NEGLIGIBLE * x_norm)
                self.budget += self.iterations // 2 + 1
            self.is_accurate = bool(max_ratio(residual, self._terms) <= _COMPONENTWISE)
        self._lowest_error = min(self._lowest_error, error)
        gained, wanted = (
            np.log(self._initial_error / self._lowest_error),
            np.log(self._initial_error / (_NORMWISE * x_norm)),
        )
        is_too_slow = self.iterations > self.budget / 3 and gained / self.iterations < 0.5 * wanted / self.budget
        return self.is_accurate or is_too_slow


@compiled
def _row_statistics(starts: np.ndarray, columns: np.ndarray, data: np.ndarray, sums: np.ndarray) -> tuple[float, float]:
    """Fill in each row's 1-norm. Return the mean dominance, and the share of rows that are like a Laplacian's."""
    dominance, diffusive = 0.0, 0
    for row in range(len(sums)):
        diagonal = total = size = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += data[entry]
            size += abs(data[entry])
            if columns[entry] == row:
                diagonal = data[entry]
        sums[row], others = size, size - abs(diagonal)
        dominance += min(others / abs(diagonal), 10.0) if diagonal else 10.0
        opposed = (diagonal - total) * np.sign(diagonal)
        diffusive += (others <= 1.5 * abs(diagonal)) & (opposed >= 0.5 * others)
    return dominance / len(sums), diffusive / len(sums)
