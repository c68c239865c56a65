"""The linear model of the residual at one point, and the steps that it suggests."""

from functools import cached_property

import numpy as np

from newtonx._support.vectors import norm
from newtonx.errors import IterationError
from newtonx.linear.jacobians.form import Accuracy, DampedFactors, Damping, Way
from newtonx.linear.jacobians.jacobian import Jacobian
from newtonx.linear.jacobians.sparse import SparseForm, usable_iterate, usable_solution
from newtonx.linear.krylov.base import KrylovFactorization
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.problem import Point

_PROBES = 8  # random vectors in an estimate of the trace; a heuristic that trades products for variance
_SIZING_RTOL = 1e-2  # of a step that only gives the unknowns their typical sizes


class LinearModel:
    """The model F + J dx at one point. Vectors are flat, as is each solution's `x`.

    Attributes:
        weights: Those of the equations, which the solve's context keeps here.
        has_contracted: Whether chord steps with this model have converged fast over several digits.
    """

    def __init__(self, point: Point, jacobian: Jacobian) -> None:
        self.point, self.jacobian = point, jacobian
        self.weights: np.ndarray | None = None
        self.has_contracted = False

    @property
    def is_factored(self) -> bool:
        """Whether a further solve is only a substitution."""
        return not self.jacobian.form.may_iterate

    def term_sizes(self, sizes: np.ndarray, *, is_rough: bool = False) -> np.ndarray:
        """Return |J| sizes, which measures each equation's terms. Weights need only a rough estimate."""
        return self.jacobian.apply(lambda form: form.term_sizes(sizes, is_rough=is_rough))

    def solve(self, rhs: np.ndarray, rtol: float | None = None) -> LinearSolution:
        """Return J^-1 rhs. An iteration stops at the relative residual `rtol`, or else at its solver's own."""
        # At a start of zero the equations have no sizes yet, and their weights are only those of their residuals.
        accuracy = Accuracy(rtol, self.weights if self.point.x.any() else None)
        try:
            solution = self.jacobian.solve(rhs[None], False, accuracy)
        except IterationError as error:
            return usable_iterate(error, len(rhs))
        return LinearSolution(solution.x[0], solution.iterations, solution.relative_residual, solution.notes)

    def solve_with(self, factors: KrylovFactorization, rhs: np.ndarray, rtol: float, budget: int) -> LinearSolution:
        """Return J^-1 rhs from at most `budget` iterations with the given preconditioner."""
        form = self.jacobian.form
        assert isinstance(form, SparseForm)
        return usable_solution(lambda: factors.solve(form.extended_rhs(rhs[None]), rtol=rtol, budget=budget), len(rhs))

    def extended_step(self, size: int) -> np.ndarray:
        """Return Newton's step in the first `size` of the inputs and the stages."""
        form, residual = self.jacobian.form, self.point.residual
        if size > len(residual) and isinstance(form, SparseForm):
            return usable_solution(lambda: form.factorization.solve(form.extended_rhs(-residual[None])), size).x
        step = self.solve(-residual, _SIZING_RTOL if form.way is Way.PRODUCTS else None).x
        return np.pad(step, (0, size - len(step)))

    def shifted_step(self, shift: float) -> LinearSolution:
        """Solve (J + shift I) dx = -F. Lifted stages are not shifted."""
        rhs, jacobian = -self.point.residual[None], self.jacobian
        return jacobian.noted(
            usable_solution(
                lambda: jacobian.apply(lambda form: form.shifted(shift).solve(rhs, False, Accuracy())), rhs.shape[1]
            )
        )

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        return self.jacobian.multiply(vector[None], False)[0]

    def multiply_transposed(self, vectors: np.ndarray) -> np.ndarray:
        """Return J^T w for each row w."""
        return self.jacobian.multiply(vectors, True)

    def column_norms(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the column norms of J with weighted rows: exact for a thin J, and else within a factor of about 2."""
        return self.jacobian.apply(lambda form: form.column_norms(weights))

    def trace(self) -> float:
        """Return the trace of a small J, and Hutchinson's estimate for a larger one. Lifted stages are eliminated."""
        size, form = self.jacobian.input_count, self.jacobian.form
        probes = np.eye(size) if size <= _PROBES else np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
        operator = SparseForm(form.matrix, form.solver) if isinstance(form, SparseForm) else self.jacobian
        return float(np.sum(probes * operator.multiply(probes, False)))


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

    def damped(self, damping: np.ndarray) -> DampedFactors:
        """Factor the system that minimises |W (J dx + F)|^2 + sum(damping^2 dx^2)."""
        return self._damping(np.clip(damping, 1e-145, 1e145))

    @cached_property
    def _damping(self) -> Damping:
        return self.model.jacobian.least_squares(self._weights)


def relative_gain(residual: np.ndarray, size: float, change: np.ndarray) -> float:
    """Return the share of its squared norm that a change removes from a residual whose norm is `size`."""
    # Summed by equation, so that a small one's progress is not lost in the rounding of a large one's square.
    change = np.clip(change / (size or 1.0), -1e100, 1e100)
    return -float(np.sum(change * (2 * residual / (size or 1.0) + change)))
