"""The linear model of the residual at one point, and the steps that it suggests."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import norm
from newtonx._support.workspace import copy_into, empty
from newtonx.errors import IterationError
from newtonx.linear.krylov.base import KrylovFactorization
from newtonx.linear.solvers.base import Factorization, LinearSolution, LinearSolver, factorize
from newtonx.linear.storage.matrix import BlockMatrix
from newtonx.linear.systems.augmented import DampedSystem, shifted, with_scaled_outputs, without_stages
from newtonx.linear.systems.reduced import reduced_jacobian
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.scaling import TermSizes, with_scaled_rows

_USABLE = 0.5  # a linear solve with a relative residual below 1 gives descent for |F|; a half leaves a margin
_PROBES = 8  # random vectors in an estimate of norms or a trace; a heuristic that trades products for variance


class LinearModel:
    """The model F + J dx at one point, with its factorisation. Vectors are flat, as is each solution's `x`."""

    def __init__(self, point: Point, matrix: BlockMatrix, solver: LinearSolver, is_lifted: bool) -> None:
        self.point, self.matrix, self.solver = point, matrix, solver
        self.weights: np.ndarray | None = None  # of the equations, which the solve's context keeps here
        self._is_lifted = is_lifted
        self._jacobian = without_stages(matrix) if is_lifted else matrix

    @cached_property
    def factorization(self) -> Factorization:
        """The factors of J, found on first use. They may be set, to reuse an earlier point's preconditioner."""
        return factorize(self.solver, self.matrix)

    @cached_property
    def term_sizes(self) -> TermSizes:
        return TermSizes(self.matrix, self._is_lifted)

    def solve(
        self, rhs: np.ndarray, using: Factorization | None = None, rtol: float | None = None, budget: int | None = None
    ) -> LinearSolution:
        """Return J^-1 rhs.

        `using` replaces `factorization`. A Krylov solver stops at the relative residual `rtol`, or after `budget`
        iterations; a direct one ignores both.
        """
        return _solve(using or self.factorization, self._extended_rhs(rhs), len(rhs), rtol, budget)

    def extended_step(self) -> np.ndarray:
        """Return Newton's step in the inputs and the stages."""
        rhs = self._extended_rhs(-self.point.residual)
        return _solve(self.factorization, rhs, rhs.shape[1]).x

    def shifted_step(self, shift: float) -> LinearSolution:
        """Solve (J + shift I) dx = -F. Lifted stages are not shifted."""
        return self.solve(-self.point.residual, factorize(self.solver, shifted(self.matrix, shift)))

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        return reduced_jacobian(self._jacobian).apply(vector[None], False)[0]

    def multiply_transposed(self, vectors: np.ndarray) -> np.ndarray:
        """Return J^T w for each row w."""
        return reduced_jacobian(self._jacobian).apply(vectors, True)

    def column_norms(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the column norms of J with weighted rows.

        They are exact for a small J, and otherwise within a factor of about two.
        """
        height, width = len(self.point.residual), len(self.point.x)
        if min(height, width) <= 4 * _PROBES:
            return np.hypot.reduce(np.abs(self._dense * np.reshape(weights, (-1, 1))), axis=0)
        probes = weights * np.random.default_rng(0).standard_normal((_PROBES, height))
        return np.hypot.reduce(self.multiply_transposed(probes), axis=0) / np.sqrt(_PROBES)

    def trace(self) -> float:
        """Return the trace of a small J, and Hutchinson's estimate for a larger one."""
        size = len(self.matrix.layout.inputs)
        probes = np.eye(size) if size <= _PROBES else np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
        return float(np.sum(probes * reduced_jacobian(self.matrix).apply(probes, False)))

    def with_weights(self, weights: np.ndarray | None) -> BlockMatrix:
        """Return the extended form of J with each row multiplied by its weight."""
        if weights is None:
            return self._jacobian
        return (with_scaled_rows if self._is_lifted else with_scaled_outputs)(self._jacobian, weights)

    def _extended_rhs(self, rhs: np.ndarray) -> np.ndarray:
        """Return `rhs` as one row, after zeros for the equations of the stages that it does not cover."""
        extended = empty((1, self.matrix.layout.shape[0]))
        extended[:, : -len(rhs)] = 0.0
        copy_into(extended[:, -len(rhs) :], rhs[None])
        return extended

    @cached_property
    def _dense(self) -> np.ndarray:
        return reduced_jacobian(self._jacobian).dense()


class SumOfSquares:
    """The merit function |W F|^2 and its Gauss-Newton model at one point, for a diagonal W of weights."""

    def __init__(self, model: LinearModel, weights: np.ndarray | None) -> None:
        self.model, self.point, self._weights = model, model.point, weights
        self.weights = 1.0 if weights is None else weights
        self.residual = self.weights * model.point.residual
        self.norm = norm(self.residual)

    @cached_property
    def gradient(self) -> np.ndarray:
        """The gradient of |W F|, which cannot overflow where J and F do not."""
        return self.model.multiply_transposed(self.weights * self.residual[None] / (self.norm or 1.0))[0]

    @cached_property
    def column_norms(self) -> np.ndarray:
        return self.model.column_norms(self.weights)

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        return self.weights * self.model.multiply(vector)

    def gain(self, trial: Point) -> float:
        """Return the actual reduction of |W F|^2 at a trial point, as a share of its value here."""
        return relative_gain(self.residual, self.norm, self.weights * (trial.residual - self.point.residual))

    def predicted_gain(self, step: np.ndarray) -> float:
        """Return the relative reduction of |W F|^2 that the model predicts for a step."""
        return relative_gain(self.residual, self.norm, self.multiply(step))

    def damped(self, damping: np.ndarray) -> "DampedFactors":
        """Factor the system that minimises |W (J dx + F)|^2 + sum(damping^2 dx^2)."""
        matrix = self._damped.matrix(np.clip(damping, 1e-145, 1e145) ** 2)
        return DampedFactors(self._damped, factorize(self.model.solver, matrix), self.weights, len(damping))

    @cached_property
    def _damped(self) -> DampedSystem:
        return DampedSystem(self.model.with_weights(self._weights))


class DampedFactors:
    """The factors of a damped Gauss-Newton system."""

    def __init__(self, system: DampedSystem, factors: Factorization, weights: np.ndarray | float, size: int) -> None:
        self._system, self._factors, self._weights, self._size = system, factors, weights, size

    def step(self, residual: np.ndarray) -> LinearSolution:
        """Return the damped Gauss-Newton step for this residual."""
        return _solve(self._factors, self._system.rhs(-self._weights * residual), self._size)

    def solve_normal(self, vector: np.ndarray) -> np.ndarray:
        """Solve (J^T W^2 J + damping^2) x = vector."""
        rhs = self._system.rhs(np.zeros(1))
        rhs[0, -self._size :] = -vector
        return _solve(self._factors, rhs, self._size).x


def _solve(
    factors: Factorization, rhs: np.ndarray, size: int, rtol: float | None = None, budget: int | None = None
) -> LinearSolution:
    """Solve for the one row of `rhs`, and return the first `size` unknowns.

    An iterative solve that misses its tolerance is accepted, with a note, if it still gives a direction of descent.
    """
    try:
        if isinstance(factors, KrylovFactorization):
            solution = factors.solve(rhs, rtol=rtol, budget=budget)
        else:
            solution = factors.solve(rhs)
    except IterationError as error:
        best = error.solution = replace(error.solution, x=error.solution.x[0, :size])
        if not best.relative_residual < _USABLE:
            raise
        return replace(best, notes=(f"the linear solver stopped at a residual of {best.relative_residual:.1e}",))
    x = solution.x[0, :size]
    x = x.copy() if rhs.shape[1] > 2 * size else x  # a view would keep the stages' steps alive
    return LinearSolution(x, solution.iterations, solution.relative_residual, solution.notes)


def relative_gain(residual: np.ndarray, size: float, change: np.ndarray) -> float:
    """Return the share of its squared norm that a change removes from a residual whose norm is `size`."""
    # Summed by equation, so that a small one's progress is not lost in the rounding of a large one's square.
    change = np.clip(change / (size or 1.0), -1e100, 1e100)
    return -float(np.sum(change * (2 * residual / (size or 1.0) + change)))
