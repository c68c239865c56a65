"""The interface to an objective function, and the iterates of its minimisation."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from newtonx._support.vectors import first_non_finite
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.nonlinear.problem import Bounds, Point
from newtonx.optimize.minimize.hessian import Hessian

_NOISE = 1e-13  # a heuristic for the objective's relative error: about 500 rounding errors
_MOST_DOUBLINGS = 60  # a heuristic: one step may grow by 2^60, or about 1e18


class ObjectiveFunction(Protocol):
    """A scalar function that can be evaluated and differentiated twice."""

    def evaluate(self, x: np.ndarray, near: Point | None) -> tuple[float, Any]:
        """Return the objective and a state. Raises one of `OUTSIDE_DOMAIN` where it is not defined."""

    def differentiate(self, state: Any) -> tuple[np.ndarray, Callable[[], Hessian]]:
        """Return the gradient at a state, and a function that builds the Hessian there."""


@dataclass(eq=False)
class Iterate:
    """A value of the unknowns with its objective. The derivatives are computed on demand."""

    objective: ObjectiveFunction
    x: np.ndarray
    value: float
    state: Any
    bounds: Bounds | None = None

    @cached_property
    def _derivatives(self) -> tuple[Point, Callable[[], Hessian], np.ndarray]:
        gradient, hessian = self.objective.differentiate(self.state)
        free = gradient if self.bounds is None else np.where(self.bounds.blocked(self.x, -gradient), 0.0, gradient)
        return Point(self.x, free, self.state, self.value), hessian, gradient

    @property
    def gradient(self) -> np.ndarray:
        return self._derivatives[2]

    def held(self, scales: np.ndarray) -> np.ndarray | None:
        """Tell which unknowns a bound holds, or would stop in a scaled gradient step. None if there are no bounds."""
        if (bounds := self.bounds) is None:
            return None
        is_stopped = bounds.blocked(self.x - self.gradient / scales / scales, -self.gradient)
        return is_stopped | (bounds.lower == bounds.upper)

    @property
    def is_on_bound(self) -> np.ndarray:
        bounds = self.bounds
        return (self.x <= bounds.lower) | (self.x >= bounds.upper) if bounds else np.zeros(len(self.x), bool)

    @property
    def point(self) -> Point:
        """This iterate as a `Point`, whose residual is the gradient, with zeros where a bound blocks descent."""
        return self._derivatives[0]

    def hessian(self) -> Hessian:
        return self._derivatives[1]()

    @property
    def noise(self) -> float:
        """The rounding error assumed in the objective's value."""
        return _NOISE * abs(self.value) + 1e-300

    @property
    def has_gradient(self) -> bool:
        """Whether the gradient is defined here."""
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            return self.point is not None
        return False

    def gradient_terms(self, sizes: np.ndarray, hessian: Hessian | None = None) -> np.ndarray:
        """Estimate |H| sizes from random products, with this Hessian or another from nearby."""
        probes = sizes * np.random.default_rng(0).standard_normal((3, len(sizes)))
        return np.abs((hessian or self.hessian()).multiply(probes)).max(axis=0)

    def moved(self, step: np.ndarray, origin: Point | None = None) -> "Iterate | None":
        """Return the iterate after a step from here or `origin`, or None if it is the same or outside the domain."""
        point = origin or self.point
        x = point.x + step if self.bounds is None else np.clip(point.x + step, self.bounds.lower, self.bounds.upper)
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            if first_non_finite(x) is None and not np.array_equal(x, point.x):
                return Iterate(self.objective, x, *self.objective.evaluate(x, point), self.bounds)
        return None

    def extrapolate(self, trial: "Iterate", step: np.ndarray) -> tuple["Iterate", float]:
        """Double the step that led to `trial` while the objective falls. Return the last point and its multiple."""
        length = 1.0
        for _ in range(_MOST_DOUBLINGS):
            longer = self.moved(2 * length * step)
            if longer is None or not longer.value < trial.value - trial.noise:
                break
            trial, length = longer, 2 * length
        return trial, length


class DescentStep(NamedTuple):
    """An iterate that a minimisation has moved to, with the other fields of its `Step`."""

    iterate: Iterate
    method: str
    norm: float
    length: float = 1.0
    iterations: int = 0
    notes: tuple[str, ...] = ()
