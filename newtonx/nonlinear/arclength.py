"""The geometry of a predictor-corrector step along a curve, for branches and for the method `Continuation`.

Reference: Allgower and Georg, Numerical Continuation Methods, 1990.
"""

import numpy as np
from scipy.optimize import brentq

from newtonx._support.vectors import EPSILON, UNDERFLOW, norm


def inner(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.sum(left * right))


def unit_tangent(direction: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
    """Return a direction as a unit vector, oriented like the previous tangent."""
    tangent = direction / norm(direction)
    # J^-1 changes sign at a fold, and the curve does not.
    return -tangent if previous is not None and inner(tangent, previous) < 0 else tangent


def split_step(newton: np.ndarray, tangent: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, float]:
    """Split Newton's step into the corrector, which is orthogonal to `normal`, and a length along the tangent.

    This is block elimination on the bordered system. The product of `normal` with the tangent must be 1.
    """
    length = inner(newton, normal)
    return newton - length * tangent, length


class Arc:
    """The cubic u(s) through two points of a curve with their tangents, where s = normal . (u - first)."""

    def __init__(self, normal: np.ndarray, first: tuple[np.ndarray, np.ndarray], last: tuple[np.ndarray, np.ndarray]):
        self._origin, chord = first[0], last[0] - first[0]
        self.length = inner(normal, chord)
        self._slope, final = (tangent / inner(normal, tangent) for _, tangent in (first, last))
        self.bend = self.length * (final - self._slope)
        self.defect = chord - self.length * (self._slope + final) / 2  # of the trapezoidal rule

    def __call__(self, s: float, part: int | slice = slice(None)) -> np.ndarray:
        """Return u(s), or a part of it."""
        t = s / self.length
        curved = t**2 / 2 * self.bend[part] + t**2 * (3 - 2 * t) * self.defect[part]
        return self._origin[part] + (s * self._slope[part] + curved)

    def slope(self, s: float) -> np.ndarray:
        t = s / self.length
        return self._slope + (t * self.bend + 6 * t * (1 - t) * self.defect) / self.length

    def crossing(self, value: float, stop: float) -> float:
        """Return the s between 0 and `stop` at which the last element of u has this value, or else `stop`."""

        def excess(s: float) -> float:
            return float(self(s, -1)) - value

        if np.sign(excess(0.0)) == np.sign(excess(stop)):
            return stop
        return brentq(excess, 0.0, stop, xtol=EPSILON * stop + UNDERFLOW, disp=False)

    def dip(self) -> float | None:
        """Return the s at which the slope of the last element all but vanishes without a change of sign, if it does.

        Two folds may lie there, which the ends do not show.
        """
        bend, defect, first = self.bend[-1], self.defect[-1], self.length * self._slope[-1]
        sign, last = np.sign(first), first + bend
        is_rounding = abs(defect) <= 100 * EPSILON * abs(self._origin[-1])
        if is_rounding or sign * last <= 0 or sign * defect >= 0 or abs(bend) >= 12 * abs(defect):
            return None
        t = min(max(0.5 + bend / (12 * defect), 0.0), 1.0)
        least, (low, high) = sign * (first + t * bend + 6 * t * (1 - t) * defect), sorted((abs(first), abs(last)))
        # A slope of a thousandth of the other end's may be less than the error of the cubic.
        return t * self.length if least < max(0.5 * low, 1e-3 * high) else None
