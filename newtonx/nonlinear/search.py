"""What every method shares: trial points inside the bounds, and their linear models."""

from dataclasses import dataclass

import numpy as np

from newtonx.arrays import first_non_finite, largest
from newtonx.errors import NonFiniteError
from newtonx.linear.solver import LinearSolver
from newtonx.nonlinear.backtracking import OUTSIDE_DOMAIN
from newtonx.nonlinear.model import Model
from newtonx.nonlinear.problem import Bounds, Point, Problem

_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class Step:
    """A point that a method has moved to."""

    point: Point
    method: str
    norm: float  # of the step before any shortening
    length: float = 1.0
    iterations: int = 0
    notes: tuple[str, ...] = ()


class RoundingFloorError(Exception):
    """Newton's step is too small to matter and does not reduce the residual, so no other method can."""


class Search:
    def __init__(
        self, problem: Problem, solver: LinearSolver, tol: float, bounds: Bounds | None, x_scale: np.ndarray | None
    ) -> None:
        self.problem, self.solver, self.tol, self.bounds, self.x_scale = problem, solver, tol, bounds, x_scale
        self._model: Model | None = None

    def move(self, point: Point, step: np.ndarray) -> Point | None:
        """The point after a step, cut off at the bounds. None if it is the same, or if it is outside the domain."""
        wanted = point.x + step
        x = wanted if self.bounds is None else np.clip(wanted, self.bounds.lower, self.bounds.upper)
        if first_non_finite(x) is not None or np.array_equal(x, point.x):
            return None
        try:
            trial = self.problem.evaluate(x, point)
        except OUTSIDE_DOMAIN:
            return None
        if trial.largest <= self.tol:
            return self.problem.confirm(trial)
        if x is not wanted and not np.array_equal(x, wanted):
            try:  # a bound is often where a derivative is infinite, as that of sqrt is at 0
                self.model(trial)
            except NonFiniteError:
                return None
        return trial

    def model(self, point: Point) -> Model:
        if self._model is None or self._model.point is not point:
            self._model = None  # frees its factors first
            self._model = Model(point, self.problem.differentiate(point), self.solver, self.problem.is_lifted)
        return self._model

    def blocked(self, model: Model) -> np.ndarray:
        """The unknowns that lie on a bound, with the residual falling beyond it."""
        if self.bounds is None:
            return np.zeros(len(model.point.x), bool)
        return self.bounds.blocked(model.point.x, -model.gradient)

    def scales(self, point: Point) -> np.ndarray:
        return np.ones(len(point.x)) if self.x_scale is None else self.x_scale


def is_negligible(step: np.ndarray, x: np.ndarray) -> bool:
    return largest(step) <= _NEGLIGIBLE * largest(x)
