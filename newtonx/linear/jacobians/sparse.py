"""The sparse way: J is held as the extended Jacobian, whose system a linear solver factors or iterates on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from newtonx._support.workspace import copy_into, empty
from newtonx.errors import IterationError
from newtonx.linear.jacobians.form import Accuracy, Damping, Form, Way
from newtonx.linear.matrices.augmented import DampedSystem, shifted, with_scaled_outputs, without_stages
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.matrices.reduced import reduced_jacobian
from newtonx.linear.matrices.term_sizes import TermSizes, with_scaled_rows
from newtonx.linear.solvers.base import Factorization, LinearSolution, LinearSolver, analyze, factorize
from newtonx.linear.solvers.direct import DirectAnalysis, DirectFactorization

_USABLE = 0.5  # a linear solve with a relative residual below 1 gives descent for |F|; a half leaves a margin


class SparseForm(Form):
    """J as the Schur complement of the stages in a block matrix or, if it `is_lifted`, as that whole matrix.

    `columns` returns the values of the inputs and stages, for callers that know the sizes of the inputs alone.
    """

    way = Way.SPARSE

    def __init__(
        self,
        matrix: BlockMatrix,
        solver: LinearSolver,
        columns: Callable[[], np.ndarray] | None = None,
        *,
        is_lifted: bool = False,
        wants_sign: bool = False,
    ) -> None:
        self._wants_sign = wants_sign
        self.matrix, self.solver, self._columns, self._is_lifted = matrix, solver, columns, is_lifted
        self._staged = without_stages(matrix) if is_lifted else matrix
        self.shape = len(self._staged.layout.outputs), len(self._staged.layout.inputs)

    @cached_property
    def factorization(self) -> Factorization:
        """The factors, found on first use. They may be set, to reuse an earlier point's preconditioner."""
        factors = factorize(self.solver, self.matrix)
        if isinstance(factors, DirectFactorization):
            factors.wants_sign = self._wants_sign
        return factors

    @cached_property
    def may_iterate(self) -> bool:  # type: ignore[override]
        analysis = analyze(self.solver, self.matrix.layout)
        return not isinstance(analysis, DirectAnalysis) or analysis.iterates

    def multiply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        return reduced_jacobian(self._staged).apply(vectors, transpose)

    def dense(self) -> np.ndarray:
        return self._dense

    def term_sizes(self, sizes: np.ndarray, *, is_rough: bool = False) -> np.ndarray:
        if self._columns and len(sizes) < self.matrix.layout.shape[1]:
            sizes = np.concatenate([sizes, np.abs(self._columns()[len(sizes) :])])
        return self._term_sizes(sizes)

    def solve(
        self, vectors: np.ndarray, transpose: bool, accuracy: Accuracy | None, negate: bool = False
    ) -> LinearSolution:
        factors, rtol = self.factorization, accuracy.rtol if accuracy else None
        rhs = self.extended_rhs(vectors, transpose, negate)
        try:
            solution = factors.solve(rhs, transpose, rtol=rtol)
        except IterationError as error:
            error.solution = self._reduced(error.solution, transpose)
            raise
        return self._reduced(solution, transpose) if self._staged.layout.stage_size else solution

    def extended_rhs(self, vectors: np.ndarray, transpose: bool = False, negate: bool = False) -> np.ndarray:
        """Return each row of `vectors` or its negative, with zeros for the stages that it does not cover."""
        size, height = vectors.shape[1], self.matrix.layout.shape[0]
        first, rhs = 0 if transpose else height - size, empty((len(vectors), height))
        rhs[:, :first] = rhs[:, first + size :] = 0.0
        copy_into(rhs[:, first : first + size], vectors, negate=negate)
        return rhs

    def shifted(self, shift: float | np.ndarray) -> "SparseForm":
        """Return J + diag(shift). Lifted stages are not shifted."""
        return SparseForm(shifted(self.matrix, shift), self.solver, is_lifted=self._is_lifted)

    def least_squares(self, weights: np.ndarray | None) -> Damping:
        scaled = with_scaled_rows if self._is_lifted else with_scaled_outputs
        system = DampedSystem(self._staged if weights is None else scaled(self._staged, weights))
        return partial(_AugmentedFactors, system, self.solver, 1.0 if weights is None else weights)

    def _reduced(self, solution: LinearSolution, transpose: bool) -> LinearSolution:
        """Return a solution of the extended system without the unknowns of the stages."""
        size, stage_size = self.shape[1], self._staged.layout.stage_size
        x = solution.x[:, stage_size:] if transpose else solution.x[:, :size]
        x = x.copy() if stage_size > size else x  # a view would keep the stages' steps alive with dx
        return LinearSolution(x, solution.iterations, solution.relative_residual, solution.notes)

    @cached_property
    def _dense(self) -> np.ndarray:
        return reduced_jacobian(self._staged).dense()

    @cached_property
    def _term_sizes(self) -> TermSizes:
        return TermSizes(self.matrix, self._is_lifted)


class _AugmentedFactors:
    """`DampedFactors` from the augmented system, which is a block matrix again."""

    def __init__(self, system: DampedSystem, solver: LinearSolver, weights: np.ndarray | float, damping: np.ndarray):
        self._system, self._weights, self._size = system, weights, len(damping)
        self._factors = factorize(solver, system.matrix(damping**2))

    def step(self, residual: np.ndarray, rtol: float | None = None) -> LinearSolution:
        return self._solve(self._system.rhs(-self._weights * residual))

    def solve_normal(self, vector: np.ndarray) -> np.ndarray:
        rhs = self._system.rhs(np.zeros(1))
        rhs[0, -self._size :] = -vector
        return self._solve(rhs).x

    def _solve(self, rhs: np.ndarray) -> LinearSolution:
        return usable_solution(lambda: self._factors.solve(rhs), self._size)


def usable_iterate(error: IterationError, size: int) -> LinearSolution:
    """Return the first `size` unknowns of a failed solve for one vector, or raise if they give no descent."""
    best = error.solution = replace(error.solution, x=error.solution.x[0, :size])
    if not best.relative_residual < _USABLE:
        raise error
    return replace(best, notes=(f"the linear solver stopped at a residual of {best.relative_residual:.1e}",))


def usable_solution(solve: Callable[[], LinearSolution], size: int) -> LinearSolution:
    """Run a solve for one vector, and return its first `size` unknowns, or those of its `usable_iterate`."""
    try:
        solution = solve()
    except IterationError as error:
        return usable_iterate(error, size)
    x = solution.x[0, :size]
    x = x.copy() if solution.x.shape[1] > 2 * size else x  # a view would keep the stages' steps alive
    return LinearSolution(x, solution.iterations, solution.relative_residual, solution.notes)
