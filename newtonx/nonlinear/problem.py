"""All that the loops know of a problem: flat vectors, and the block Jacobian at a point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from newtonx._support.vectors import max_norm, norm
from newtonx.linear.storage.matrix import BlockMatrix


@dataclass(frozen=True, eq=False)
class Point:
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
    @property
    def is_lifted(self) -> bool:
        """Whether x and the residual span the stages too."""

    @property
    def is_scaled(self) -> bool:
        """Whether the user has given the size of each equation."""

    def evaluate(self, x: np.ndarray, near: Point | None) -> Point:
        """Raises one of `OUTSIDE_DOMAIN` where the residual is not defined. `near` may serve as a warm start."""

    def confirm(self, point: Point) -> Point:
        """The same point, evaluated so that nothing depends on the path that led to it."""

    def differentiate(self, point: Point) -> BlockMatrix: ...

    def columns(self, point: Point) -> np.ndarray:
        """The inputs and then the stages, as in the extended Jacobian."""


@dataclass(frozen=True, eq=False)
class Bounds:
    lower: np.ndarray
    upper: np.ndarray

    def blocked(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))
