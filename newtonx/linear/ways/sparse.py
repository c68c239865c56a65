"""The sparse way: J is held as the extended Jacobian, whose system a linear solver factors or iterates on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from newtonx._support.workspace import copy_into, empty
from newtonx.errors import IterationError
from newtonx.linear.krylov.base import KrylovFactorization
from newtonx.linear.solvers.base import Factorization, LinearSolution, LinearSolver, factorize, solve_reduced
from newtonx.linear.solvers.direct import DirectFactorization
from newtonx.linear.storage.matrix import BlockMatrix
from newtonx.linear.systems.augmented import DampedSystem, shifted, with_scaled_outputs, without_stages
from newtonx.linear.systems.reduced import reduced_jacobian
from newtonx.linear.systems.term_sizes import TermSizes, with_scaled_rows
from newtonx.linear.ways.base import Accuracy, Damping, Form, Way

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
        solve = partial(solve_to, self.factorization, transpose=transpose, rtol=accuracy.rtol if accuracy else None)
        return solve_reduced(self._staged.layout, solve, vectors, transpose, negate)

    def extended_rhs(self, rhs: np.ndarray) -> np.ndarray:
        """Return `rhs` as one row, after zeros for the equations of the stages that it does not cover."""
        extended = empty((1, self.matrix.layout.shape[0]))
        extended[:, : -len(rhs)] = 0.0
        copy_into(extended[:, -len(rhs) :], rhs[None])
        return extended

    def shifted(self, shift: float | np.ndarray) -> "SparseForm":
        """Return J + diag(shift). Lifted stages are not shifted."""
        return SparseForm(shifted(self.matrix, shift), self.solver, is_lifted=self._is_lifted)

    def least_squares(self, weights: np.ndarray | None) -> Damping:
        scaled = with_scaled_rows if self._is_lifted else with_scaled_outputs
        system = DampedSystem(self._staged if weights is None else scaled(self._staged, weights))
        return partial(_AugmentedFactors, system, self.solver, 1.0 if weights is None else weights)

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


def solve_to(
    factors: Factorization, rhs: np.ndarray, *, transpose: bool = False, rtol: float | None, budget: int | None = None
) -> LinearSolution:
    """Solve for each row of `rhs`. An iteration stops at the relative residual `rtol`, or after `budget` steps."""
    if isinstance(factors, KrylovFactorization):
        return factors.solve(rhs, transpose, rtol=rtol, budget=budget)
    if isinstance(factors, DirectFactorization):
        return factors.solve(rhs, transpose, rtol=rtol)
    return factors.solve(rhs, transpose)


def usable_solution(solve: Callable[[], LinearSolution], size: int) -> LinearSolution:
    """Run a solve for one vector, and return its first `size` unknowns.

    An iterative solve that misses its tolerance is accepted, with a note, if it still gives a direction of descent.
    """
    try:
        solution = solve()
    except IterationError as error:
        best = error.solution = replace(error.solution, x=error.solution.x[0, :size])
        if not best.relative_residual < _USABLE:
            raise
        return replace(best, notes=(f"the linear solver stopped at a residual of {best.relative_residual:.1e}",))
    x = solution.x[0, :size]
    x = x.copy() if solution.x.shape[1] > 2 * size else x  # a view would keep the stages' steps alive
    return LinearSolution(x, solution.iterations, solution.relative_residual, solution.notes)
