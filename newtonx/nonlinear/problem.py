"""The interface between a problem and the iterations: flat vectors, and the derivatives at a point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from newtonx._support.vectors import max_norm, norm
from newtonx.linear.jacobians.form import Derivatives
from newtonx.linear.policy import WaySelector


@dataclass(frozen=True, eq=False)
class Point:
    """A value of the unknowns, with its residual."""

    x: np.ndarray
    residual: np.ndarray  # scaled
    state: Any  # whatever the problem needs to differentiate here
    value: float | None = None  # the objective of a minimisation, whose residual is its gradient

    @cached_property
    def norm(self) -> float:
        return norm(self.residual)

    @cached_property
    def max_norm(self) -> float:
        return max_norm(self.residual)


class Problem(Protocol):
    """A system of equations F(x) = 0 that can be evaluated and differentiated."""

    @property
    def is_lifted(self) -> bool:
        """Whether x and the residual span the stages too."""

    @property
    def is_scaled(self) -> bool:
        """Whether the user has given the size of each equation."""

    @property
    def selector(self) -> WaySelector:
        """The choice of way for its Jacobians."""

    def evaluate(self, x: np.ndarray, near: Point | None) -> Point:
        """Evaluate F at x, with `near` as a warm start. Raises one of `OUTSIDE_DOMAIN` where it is not defined."""

    def confirm(self, point: Point) -> Point:
        """Evaluate a point again without warm starts, so that nothing depends on the path that led to it."""

    def derivatives(self, point: Point) -> Derivatives:
        """Return the derivatives at a point, which are computed on demand."""

    def columns(self, point: Point) -> np.ndarray:
        """Return the values of the inputs and then the stages, in the order of the extended Jacobian's columns."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper bounds on the unknowns."""

    lower: np.ndarray
    upper: np.ndarray

    def blocked(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Tell which unknowns lie on a bound that `direction` would cross."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))
