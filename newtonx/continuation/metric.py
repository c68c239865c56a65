"""The norm in which arclength is measured. It depends neither on units nor on the number of unknowns."""

import math

import numpy as np

from newtonx._support.vectors import norm
from newtonx.nonlinear.arclength import unit_tangent
from newtonx.nonlinear.context import reciprocal

_LEAST_VARIATION = 1e-3  # a heuristic, relative to the sizes: it keeps the noise in a constant x from counting


class Metric:
    """Weights for u = (x, parameter), in which the span, and the variation of x along the branch, have length 1.

    Each unknown is divided by its own size, and then all of them by the norm of their ranges. An unknown that has only
    been zero has no size and no weight.

    Attributes:
        sizes: The largest magnitude that each unknown has had, or is expected to have.
        width: That of the span.
    """

    def __init__(self, u: np.ndarray, width: float) -> None:
        self.sizes, self.width = np.abs(u[:-1]), width
        self._lowest, self._highest = u.copy(), u.copy()
        self.include(u)

    def include(self, u: np.ndarray, sizes: np.ndarray | float = 0.0) -> None:
        """Widen the ranges to hold a point, and raise the sizes to its magnitudes and to `sizes`."""
        self._lowest, self._highest = np.minimum(self._lowest, u), np.maximum(self._highest, u)
        self.sizes = np.maximum(self.sizes, np.maximum(np.abs(u[:-1]), sizes))
        ranges, weights = self._highest - self._lowest, reciprocal(self.sizes)
        self.width = max(self.width, ranges[-1])  # an infinite span has only an estimate
        variation = max(norm(weights * ranges[:-1]), _LEAST_VARIATION * math.sqrt(len(weights)))
        self.weights = np.append(weights / variation, 1 / self.width)

    def norm(self, vector: np.ndarray) -> float:
        return norm(self.weights * vector)

    def normal(self, tangent: np.ndarray) -> np.ndarray:
        """Return the vector whose product with a step is the length of that step along the tangent."""
        return self.weights * unit_tangent(self.weights * tangent, None)

    def angle(self, one: np.ndarray, other: np.ndarray) -> float:
        """Return the angle between two directions."""
        first, second = (unit_tangent(self.weights * direction, None) for direction in (one, other))
        return 2 * math.atan2(norm(first - second), norm(first + second))
