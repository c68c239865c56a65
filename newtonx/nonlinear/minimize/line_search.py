"""One step of a minimisation: a line search on the objective, along Newton's direction."""

import math

import numpy as np

from newtonx._support.vectors import dot, norm
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.context import is_negligible
from newtonx.nonlinear.convergence import EPSILON
from newtonx.nonlinear.minimize.modified_newton import Directions
from newtonx.nonlinear.minimize.objective import Iterate, Move
from newtonx.nonlinear.minimize.scaling import HessianScaling, ScaledHessian
from newtonx.nonlinear.trials import SUFFICIENT_DECREASE

_DOUBTFUL = 1e-9  # a rise this small may be noise, so the gradient decides
_MOST_CUTS = 70
_PLAIN_HALVINGS = 6
_CREEPING = 1e-2  # of the size of x
_MOST_BLIND_STEPS = 30  # that the objective cannot confirm; a gradient that is noise would allow them for ever
_LOOSEST, _TIGHTEST = 1e-2, 1e-8  # relative residuals of an iterative solve


class Downhill:
    """Takes the steps of one descent.

    Attributes:
        hessian: The scaled Hessian of the latest step, which keeps its factors.
        shift: The shift of that step.
        creeping_steps: The short steps in a row that negative curvature has shifted, as on the way to a saddle.
    """

    def __init__(self, directions: Directions, start: Iterate) -> None:
        self.directions, self.scaling = directions, HessianScaling(start.x)
        self.hessian: ScaledHessian | None = None
        self.shift, self.creeping_steps = 0.0, 0
        self._first_gradient, self._damping, self._blind_steps = start.point.residual, 0.0, 0

    def direction(self, place: Iterate, damping: float = 0.0) -> LinearSolution:
        """Return Newton's direction in scaled unknowns, shifted by at least the damping, and more if it must be."""
        self.hessian = None  # frees its factors first
        self.hessian = hessian = self.scaling.scaled(place)
        gradient, reach = place.point.residual / hessian.scales, self.scaling.reach(hessian, place.point.residual)
        progress = norm(gradient) / max(norm(self._first_gradient / hessian.scales), norm(gradient), 1e-300)
        rtol = max(min(_LOOSEST, progress), _TIGHTEST)
        step, self.shift = self.directions.newton(hessian, gradient, damping, reach, rtol)
        return step

    def step(self, place: Iterate) -> Move | None:
        """Return the next point, or None if there is no lower one along Newton's direction."""
        if not place.point.residual.any():
            return None
        scaled = self.direction(place, self._damping)
        assert self.hessian is not None
        step, size = scaled.x / self.hessian.scales, norm(scaled.x)
        excess = size / self.scaling.reach(self.hessian, place.point.residual)
        if (found := self._search(place, step, self.hessian.scales, excess)) is None:
            return None
        trial, length = found
        is_creeping = self.shift > self._damping and length * excess < _CREEPING
        self.creeping_steps = self.creeping_steps + 1 if is_creeping else 0
        # A step that had to be cut short was dominated by its softest part, which damping holds back.
        curvature = -dot(step, place.point.residual) / size / size
        is_shifted = self.shift > 1e-3 * curvature
        self._damping = curvature / math.sqrt(length) if length < 0.05 else self._damping / 10 * is_shifted
        notes = (f"shifted by {self.shift:.2g}",) * bool(self.shift) + scaled.notes
        return Move(trial, "Newton", norm(step), length, scaled.iterations, notes)

    def _search(
        self, place: Iterate, step: np.ndarray, scales: np.ndarray, excess: float
    ) -> tuple[Iterate, float] | None:
        """Shorten or lengthen a step, which is `excess` times as long as x, until the objective falls enough."""
        slope, length, may_be_short = dot(step, place.point.residual), 1.0, False
        for cuts in range(1 if is_negligible(step, place.x) else _MOST_CUTS):
            if (trial := place.moved(length * step)) is not None:
                rise = trial.value - place.value
                if rise <= SUFFICIENT_DECREASE * length * slope and rise < 0:
                    if may_be_short or (not cuts and (self.shift or rise < 0.6 * slope)):  # beyond a quadratic's fall
                        trial, factor = place.extended(trial, length * step)
                        length *= factor
                    if trial.is_smooth:
                        return trial, length
                elif not cuts and _is_nearer(trial, place, scales):
                    return trial, length
                elif self._blind_steps < _MOST_BLIND_STEPS and _falls_unseen(place, trial, length * step):
                    self._blind_steps += 1
                    return trial, length
            # Where there is next to no curvature the step is far too long, so its exponent is halved instead.
            leap = math.sqrt(length / excess)
            may_be_short = cuts >= _PLAIN_HALVINGS and leap < length / 2
            length = leap if may_be_short else length / 2
        return None


def _is_nearer(trial: Iterate, place: Iterate, scales: np.ndarray) -> bool:
    """Near a minimum the objective changes by less than its rounding errors, and only the gradient shows progress."""
    rounding = 64 * EPSILON * norm(scales * place.x) ** 2  # of terms that cancel in the objective
    if not (trial.value - place.value <= max(_DOUBTFUL * abs(place.value), rounding) and trial.is_smooth):
        return False
    return norm(trial.point.residual / scales) < 0.9 * norm(place.point.residual / scales)


def _falls_unseen(place: Iterate, trial: Iterate, step: np.ndarray) -> bool:
    """A large constant hides a fall, which the slopes at both ends still show."""
    before = dot(step, place.point.residual)
    if max(trial.value - place.value, -before) > place.noise or is_negligible(step, place.x) or not trial.is_smooth:
        return False
    return dot(step, trial.point.residual) < -0.9 * before
