"""The Gauss scheme on one step, and the piecewise polynomials that it gives.

On each step the solution is a polynomial of degree `STAGES`, held by its values at the step's start and at the Gauss
points. The matrices here act on its increments, which are the later values minus the first.

Reference: Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems for Ordinary Differential
Equations, chapter 5.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from newtonx.ode.outcome import step_before

# The error is of order 8 between mesh points, and 14 on them. With an odd number, the errors of a very stiff or an
# algebraic state alternate in sign from step to step, and so do not add up.
STAGES = 7
GAUSS_POINTS = (legendre.leggauss(STAGES)[0] + 1) / 2
FRACTIONS = np.append(0.0, GAUSS_POINTS)

_LEGENDRE = np.linalg.inv(legendre.legvander(2 * FRACTIONS - 1, STAGES))[:, 1:]
HIGHEST_COEFFICIENTS = _LEGENDRE[-2:]
TO_END = _LEGENDRE.sum(axis=0)
DIFFERENTIATION = 2 * legendre.legvander(2 * GAUSS_POINTS - 1, STAGES - 1) @ legendre.legder(_LEGENDRE)
TO_HALVES = legendre.legvander(np.append(FRACTIONS, 1 + FRACTIONS) - 1, STAGES) @ _LEGENDRE
TO_HALVES[0] = 0.0
# The increment at the fraction s is s q(2 s - 1), which is exact at the start. These give the coefficients of q.
_TO_POWERS = np.linalg.inv(np.vander(2 * GAUSS_POINTS - 1)) / GAUSS_POINTS


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """The dense output of collocation. `values` is (steps, STAGES + 1, states)."""

    mesh: np.ndarray
    values: np.ndarray

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.mesh[1:] - self.mesh[:-1]

    @cached_property
    def increments(self) -> np.ndarray:
        return self.values[:, 1:] - self.values[:, :1]

    @cached_property
    def ends(self) -> np.ndarray:
        """The states at the end of each step."""
        return self.values[:, 0] + TO_END @ self.increments

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.within(*self.located(times))[0].T

    def derivative(self, times: np.ndarray) -> np.ndarray:
        steps, fractions = self.located(times)
        return (self.within(steps, fractions)[1] / self.lengths[steps]).T

    def stored(self) -> dict[str, object]:
        return {"mesh": self.mesh, "values": self.values}

    def located(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the step that holds each time, and the fraction of that step. A mesh point starts a step."""
        steps = step_before(self.mesh, times)
        return steps, (times - self.mesh[steps]) / self.lengths[steps]

    def within(self, steps: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states at fractions of steps, and their derivatives by the fraction, each as (states, points)."""
        x, powers = 2 * fractions - 1, self._powers
        value = powers[0].take(steps, axis=1)
        slope = np.zeros_like(value)
        for coefficients in powers[1:]:  # Horner's rule
            slope *= x
            slope += value
            value *= x
            value += coefficients.take(steps, axis=1)
        return self.values[:, 0].T.take(steps, axis=1) + fractions * value, value + 2 * fractions * slope

    def on(self, mesh: np.ndarray) -> "PiecewisePolynomial":
        """Interpolate on another mesh of the same interval."""
        return PiecewisePolynomial(mesh, self(value_times(mesh).reshape(-1)).reshape(len(mesh) - 1, STAGES + 1, -1))

    def halved(self) -> "PiecewisePolynomial":
        """Return the same function on the mesh that halves each step."""
        mesh = np.empty(2 * len(self.mesh) - 1)
        mesh[0::2], mesh[1::2] = self.mesh, self.mesh[:-1] + self.lengths / 2
        values = self.values[:, :1] + TO_HALVES @ self.increments
        return PiecewisePolynomial(mesh, values.reshape(len(mesh) - 1, STAGES + 1, -1))

    @cached_property
    def _powers(self) -> np.ndarray:
        return np.ascontiguousarray((_TO_POWERS @ self.increments).transpose(1, 2, 0))


def value_times(mesh: np.ndarray) -> np.ndarray:
    """Return the times of the values, as (steps, STAGES + 1)."""
    return mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * FRACTIONS


def value_weights(fractions: np.ndarray, of_derivative: bool) -> np.ndarray:
    """Return how the state at each fraction of a step, or its derivative by the fraction, depends on the values."""
    unit = PiecewisePolynomial(np.array([0.0, 1.0]), np.eye(STAGES + 1)[None])
    return unit.within(np.zeros(len(fractions), int), fractions)[of_derivative].T
