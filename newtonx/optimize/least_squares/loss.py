"""Robust losses rho(z) of z = (r / f_scale)^2, as SciPy defines them.

A fit minimises the sum of squares of sign(r) f_scale sqrt(rho(z)). That is the robust cost itself, and its Jacobian is
J with weighted rows, so every way to a step and every test of a minimum applies unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from newtonx._support.vectors import EPSILON

_LARGEST = 1e150  # of r / f_scale, whose square must not overflow


class _Rho(NamedTuple):
    """A loss as functions of z: its value with an array module, rho', and the curvature rho' + 2 z rho''."""

    value: Callable[[Any, Any], Any]
    slope: Callable[[Any], Any]
    curvature: Callable[[Any], Any]


LOSSES = {
    "soft_l1": _Rho(lambda z, xp: 2 * z / (1 + xp.sqrt(1 + z)), lambda z: (1 + z) ** -0.5, lambda z: (1 + z) ** -1.5),
    "huber": _Rho(
        lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(xp.where(z <= 1, 1.0, z)) - 1),
        lambda z: np.maximum(z, 1) ** -0.5,
        lambda z: 1.0 * (z <= 1),
    ),
    "cauchy": _Rho(lambda z, xp: xp.log1p(z), lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z) / (1 + z)),
    "arctan": _Rho(
        lambda z, xp: xp.arctan(z), lambda z: 1 / (1 + z * z), lambda z: (4 / (1 + z * z) - 3) / (1 + z * z)
    ),
}


@dataclass(frozen=True)
class Loss:
    """One of `LOSSES`, with the residual `f_scale` at which it departs from the square."""

    name: str
    f_scale: float

    def cost(self, residual: Any, xp: Any) -> Any:
        """Return the robust cost. With `xp` as jax.numpy, it has safe derivatives of any order."""
        return self.f_scale**2 * LOSSES[self.name].value((residual / self.f_scale) ** 2, xp).sum() / 2

    def transformed(self, residual: np.ndarray) -> np.ndarray:
        """Return the residuals whose sum of squares is twice the cost."""
        z = self._squares(residual)
        return np.where(
            z > EPSILON, np.sign(residual) * self.f_scale * np.sqrt(LOSSES[self.name].value(z, np)), residual
        )

    @np.errstate(over="ignore")
    def slopes(self, residual: np.ndarray) -> np.ndarray:
        """Return the derivative of each transformed residual."""
        z, rho = np.maximum(self._squares(residual), EPSILON**2), LOSSES[self.name]
        return rho.slope(z) * np.sqrt(z / rho.value(z, np))

    @np.errstate(over="ignore")
    def covariance_weights(self, residual: np.ndarray) -> np.ndarray:
        """Return the row weights with which J^T J approximates the cost's Hessian, as in SciPy."""
        return np.sqrt(np.maximum(LOSSES[self.name].curvature(self._squares(residual)), EPSILON))

    @np.errstate(over="ignore")
    def _squares(self, residual: np.ndarray) -> np.ndarray:
        return np.minimum(np.abs(residual) / self.f_scale, _LARGEST) ** 2
