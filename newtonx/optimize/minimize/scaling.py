"""Scale the unknowns of a minimisation so that every row of the Hessian has about unit length.

Shifts, curvatures and lengths of steps then have no units.

Reference: Bradley and Murray, Matrix-free approximate equilibration, 2011.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from newtonx._support.vectors import norm
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.context import reciprocal
from newtonx.optimize.minimize.hessian import Hessian
from newtonx.optimize.minimize.objective import Iterate

# These thresholds are heuristics, which trade products with the Hessian against the quality of the scaling.
_EXACT = 32  # unknowns, up to which the rows are measured and not estimated
_PROBES = 6  # random vectors that estimate the rows' lengths
_MOST_SWEEPS = 30  # each takes the square root of the imbalance
_BALANCED = 4.0  # the sweeps end when no row is longer than this, or shorter than its inverse square
_SCALE_DECAY = 0.7  # a scale shrinks no faster than this, so a curvature that passes through zero is not magnified
_COLLAPSED = 1e-2  # a scale that has shrunk this much marks an unknown whose curvature vanishes
_LIMIT = 1e140  # keeps the squares of the scales within the range of float64
HELD_SHIFT = 1e20  # beside rows of unit length, it leaves a coupling that is below rounding


@dataclass(eq=False)
class ScaledHessian:
    """The matrix D^-1 H D^-1, for a diagonal D of scales. The rows and columns of `held` unknowns are those of I."""

    unscaled: Hessian
    scales: np.ndarray
    held: np.ndarray | None = None
    _factored: tuple[float, Callable[[np.ndarray, float | None], LinearSolution]] | None = None

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        product = self.unscaled.multiply(self.free_part(vector)[None] / self.scales)[0] / self.scales
        return product if self.held is None else np.where(self.held, vector, product)

    def free_part(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.held is None else np.where(self.held, 0.0, vector)

    def _diagonal(self, shift: float) -> np.ndarray:
        """Return a shift of the unscaled matrix, which also decouples the held unknowns without a change of pattern."""
        if self.held is None:
            return shift * self.scales**2
        return np.where(self.held, HELD_SHIFT, shift) * self.scales**2

    def is_proved_above(self, curvature: float) -> bool:
        """Tell whether a cheap Cholesky factorisation shows every eigenvalue to be greater than this."""
        return self.unscaled.is_proved_above(-self._diagonal(-curvature))

    def solve(self, rhs: np.ndarray, shift: float, rtol: float | None = None) -> LinearSolution:
        """Solve with the matrix plus shift I. The latest factors are kept."""
        if self._factored is None or self._factored[0] != shift:
            self._factored = None  # frees the old ones first
            self._factored = shift, self.unscaled.factor(self._diagonal(shift))
        solution = self._factored[1](self.free_part(rhs) * self.scales, rtol)
        solution.x[:] *= self.scales
        if self.held is not None:
            solution.x[self.held] = rhs[self.held] / (1 + shift)
        return solution


class HessianScaling:
    """The diagonal scaling of the Hessian, updated from one iterate to the next.

    Attributes:
        typical_x: The largest magnitude that each unknown has had.
        is_degenerate: The unknowns whose row of the latest Hessian is zero, or has all but vanished.
    """

    def __init__(self, x0: np.ndarray) -> None:
        self.typical_x, self.is_degenerate = np.abs(x0), np.zeros(len(x0), bool)
        self._balanced = 1 / np.where(x0, np.abs(x0), 1.0).clip(1 / _LIMIT, _LIMIT)
        self._remembered, self._largest = np.zeros(len(x0)), np.zeros(len(x0))
        self._is_zero, self._products_since = np.zeros(len(x0), bool), math.inf

    def scaled(self, iterate: Iterate, *, remember: bool = True, products: float = math.inf) -> ScaledHessian:
        """Return the scaled Hessian at an iterate. With `remember`, no scale shrinks faster than `_SCALE_DECAY`.

        `products` were spent on the step before. Without a matrix, the rows are measured again only once the steps have
        taken as many products as that does.
        """
        hessian, slopes = iterate.hessian(), np.abs(iterate.point.residual)
        self._products_since += products
        if self._products_since >= _PROBES or not hessian.is_matrix_free or hessian.size <= _EXACT:
            (self._balanced, self._is_zero), self._products_since = _equilibrated(hessian, self._balanced), 0
        scales = np.where(self._is_zero, 0.0, self._balanced)
        self._largest = np.maximum(self._largest, scales)
        self.is_degenerate = scales <= _COLLAPSED * self._largest
        if remember:
            scales = self._remembered = np.maximum(scales, _SCALE_DECAY * self._remembered)
        # With a shift of 1, no unknown then moves by much more than its own size.
        scales = np.maximum(scales, np.sqrt(slopes * reciprocal(self.typical_x)))
        scales = np.where(scales, scales, np.sqrt(slopes) + (slopes == 0) * self._balanced)
        scales = scales.clip(1 / _LIMIT, _LIMIT)
        if (held := iterate.held(scales)) is not None:
            self.is_degenerate &= ~held
        return ScaledHessian(hessian, scales, held)

    def max_length(self, hessian: ScaledHessian, gradient: np.ndarray) -> float:
        """Return the scaled length of a step where there is no curvature at all."""
        return max(norm(hessian.scales * self.typical_x), norm(gradient / hessian.scales))


@lru_cache(maxsize=1)
def _probes(size: int) -> np.ndarray:
    """Return rows of random signs, a little uneven so that equal entries cannot cancel."""
    probes = np.random.default_rng(0).uniform(-0.1, 0.1, (_PROBES, size))
    return (probes + np.copysign(0.95, probes)) / np.sqrt(_PROBES)


def _equilibrated(hessian: Hessian, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Improve scales until the rows are balanced. Also return which rows are zero."""
    size = hessian.size
    if size <= _EXACT:
        dense = hessian.multiply(np.eye(size))
    for _ in range(_MOST_SWEEPS):
        images = np.abs(dense / scales[:, None] if size <= _EXACT else hessian.multiply(_probes(size) / scales))
        peaks = images.max(axis=0)
        images *= reciprocal(peaks)
        lengths = peaks / scales * np.sqrt(np.einsum("ij,ij->j", images, images))
        is_zero = lengths == 0
        lengths[is_zero] = 1.0
        scales = (scales * np.sqrt(lengths)).clip(1 / _LIMIT, _LIMIT)
        if lengths.min() >= 1 / _BALANCED**2 and lengths.max() <= _BALANCED:
            break
    return scales, is_zero
