"""The linear model of the residual at one point, and the steps that it suggests."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from newtonx.errors import IterationError
from newtonx.linear.augmented import DampedSystem, shifted, without_stages
from newtonx.linear.direct import DirectFactorization
from newtonx.linear.matrix import BlockMatrix
from newtonx.linear.reduced import reduced_jacobian
from newtonx.linear.solver import Factorization, LinearSolution, LinearSolver, factorize, reshaped, solve_reduced
from newtonx.nonlinear.problem import Point

_USABLE = 0.5  # an iterative solve that stopped at this relative residual still gives a direction of descent
_EXACT_ENOUGH = 1e-11  # a step is judged by the residual that it leads to, so one this good needs no refinement
_PROBES = 8


class Model:
    """Vectors are flat, and so is the `x` of each solution."""

    def __init__(self, point: Point, matrix: BlockMatrix, solver: LinearSolver, is_lifted: bool) -> None:
        self.point, self.matrix, self.solver = point, matrix, solver
        self._is_lifted = is_lifted
        self._jacobian = without_stages(matrix) if is_lifted else matrix

    @cached_property
    def factorization(self) -> Factorization:
        return factorize(self.solver, self.matrix)

    def solve(self, rhs: np.ndarray, using: Callable[[np.ndarray], LinearSolution] | None = None) -> LinearSolution:
        """J^-1 rhs. `using` solves with the extended Jacobian in place of `factorization`."""
        solve = using or self.factorization.solve
        if using is None and isinstance(self.factorization, DirectFactorization):
            solve = partial(self.factorization.solve, suffices=_EXACT_ENOUGH)
        if self._is_lifted:
            return _best_effort(lambda: solve(rhs[None]), len(rhs))
        return _best_effort(lambda: solve_reduced(self.matrix.layout, solve, rhs[None], False), len(rhs))

    def damped_step(self, damping: np.ndarray) -> LinearSolution:
        """The step that minimises |J dx + F|^2 + sum(damping dx^2)."""
        factorization = factorize(self.solver, self._damped.matrix(damping))
        return _best_effort(lambda: factorization.solve(self._damped.rhs(-self.point.residual)), len(damping))

    def shifted_step(self, shift: float) -> LinearSolution:
        """The solution of (J + shift I) dx = -F. Lifted stages are not shifted."""
        return self.solve(-self.point.residual, factorize(self.solver, shifted(self.matrix, shift)).solve)

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        return reduced_jacobian(self._jacobian).apply(vector[None], False)[0]

    @cached_property
    def gradient(self) -> np.ndarray:
        """J^T F / |F|, which cannot overflow where J and F do not."""
        return reduced_jacobian(self._jacobian).apply(self.point.residual[None] / (self.point.norm or 1.0), True)[0]

    @cached_property
    def column_norms(self) -> np.ndarray:
        """Exact for a small J. Otherwise estimated from random products, to within a factor of about two."""
        jacobian, height, width = reduced_jacobian(self._jacobian), len(self.point.residual), len(self.point.x)
        if min(height, width) <= 4 * _PROBES:
            return np.hypot.reduce(np.abs(jacobian.dense()), axis=0)
        probes = np.random.default_rng(0).standard_normal((_PROBES, height))
        return np.hypot.reduce(jacobian.apply(probes, True), axis=0) / np.sqrt(_PROBES)

    def trace(self) -> float:
        """An estimate of the trace of J."""
        size = len(self.matrix.layout.inputs)
        probes = np.eye(size) if size <= _PROBES else np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
        return float(np.sum(probes * reduced_jacobian(self.matrix).apply(probes, False)))

    def predicted_gain(self, step: np.ndarray) -> float:
        """The share of |F|^2 that the model expects the step to remove."""
        change = self.multiply(step) / self.point.norm
        return -float(np.sum(change * (2 * self.point.residual / self.point.norm + change)))

    @cached_property
    def _damped(self) -> DampedSystem:
        return DampedSystem(self._jacobian)


def gain(before: Point, after: Point) -> float:
    """The share of |F|^2 that a step removed."""
    ratio = min(after.norm / before.norm, 1e100)
    return (1 - ratio) * (1 + ratio)


def _best_effort(solve: Callable[[], LinearSolution], size: int) -> LinearSolution:
    try:
        return reshaped(solve, lambda x: x[0, :size])
    except IterationError as error:
        best = error.solution
        if not best.relative_residual < _USABLE:
            raise
        return replace(best, notes=(f"the linear solver stopped at a residual of {best.relative_residual:.1e}",))
