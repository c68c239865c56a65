"""One step of a minimisation: a line search on the objective, along Newton's direction."""

import math

import numpy as np

from newtonx.arrays import dot, norm
from newtonx.nonlinear.backtracking import SUFFICIENT_DECREASE
from newtonx.nonlinear.hessian_directions import Directions
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.landscape import Move, Place
from newtonx.nonlinear.search import is_negligible

_DOUBTFUL = 1e-9  # a rise this small may be noise, so the gradient decides
_MOST_CUTS = 70
_PLAIN_HALVINGS = 6
_MOST_BLIND_STEPS = 30  # that the objective cannot confirm; a gradient that is noise would allow them for ever
_FINAL_ACCURACY = 0.1  # of tol, which no linear solve need improve on


class Downhill:
    def __init__(self, directions: Directions, tol: float, first_slope: float) -> None:
        self._directions, self._tol, self._first_slope = directions, tol, first_slope
        self._damping, self._blind_steps = 0.0, 0

    def step(self, place: Place) -> Move | Status:
        point, reach = place.point, max(norm(place.x), 1.0)
        forcing = min(0.01, point.norm / max(self._first_slope, point.norm))
        rtol = max(forcing, min(0.01, _FINAL_ACCURACY * self._tol / point.norm), 1e-12)
        step, shift = self._directions.newton(place.hessian(), point.residual, self._damping, reach, rtol)
        if (found := self._search(place, step.x, reach, is_shifted=bool(shift))) is None:
            return Status.ROUNDING_FLOOR if not shift and is_negligible(step.x, place.x) else Status.STALLED
        (trial, length), size = found, norm(step.x)
        # A step that had to be cut short was dominated by its softest part, which damping holds back.
        curvature = -dot(step.x, point.residual) / size / size
        self._damping = (
            curvature / math.sqrt(length) if length < 0.05 else self._damping / 10 * (shift > 1e-3 * curvature)
        )
        notes = (f"shifted by {shift:.2g}",) * bool(shift) + step.notes
        details = {"step_norm": size, "step_length": length, "linear_iterations": step.iterations}
        return trial, {**details, "method": "Newton", "notes": notes}

    def _search(self, place: Place, step: np.ndarray, reach: float, is_shifted: bool) -> tuple[Place, float] | None:
        slope, length, may_be_short = dot(step, place.point.residual), 1.0, False
        for cuts in range(_MOST_CUTS):
            if (trial := place.moved(length * step)) is not None:
                rise = trial.value - place.value
                if rise <= SUFFICIENT_DECREASE * length * slope and rise < 0:
                    if may_be_short or (not cuts and (is_shifted or rise < 0.6 * slope)):  # beyond a quadratic's fall
                        trial, factor = place.extended(trial, length * step)
                        length *= factor
                    if trial.is_smooth:
                        return trial, length
                elif not cuts and _is_nearer(trial, place):
                    return trial, length
                elif self._blind_steps < _MOST_BLIND_STEPS and _falls_unseen(place, trial, length * step):
                    self._blind_steps += 1
                    return trial, length
            # Where there is next to no curvature the step is far too long, so its exponent is halved instead.
            leap = math.sqrt(length) * math.sqrt(reach / norm(step))
            may_be_short = cuts >= _PLAIN_HALVINGS and leap < length / 2
            length = leap if may_be_short else length / 2
        return None


def _is_nearer(trial: Place, place: Place) -> bool:
    """Near a minimum the objective changes by less than its rounding errors, and only the gradient shows progress."""
    is_level = trial.value - place.value <= _DOUBTFUL * max(abs(place.value), 1.0)
    return is_level and trial.is_smooth and trial.point.norm < 0.9 * place.point.norm


def _falls_unseen(place: Place, trial: Place, step: np.ndarray) -> bool:
    """A large constant hides a fall, which the slopes at both ends still show."""
    before = dot(step, place.point.residual)
    if max(trial.value - place.value, -before) > place.noise or is_negligible(step, place.x) or not trial.is_smooth:
        return False
    return abs(dot(step, trial.point.residual)) < -0.9 * before
