"""Newton's method for a minimum: a line search on the objective, and a way out of every saddle."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from newtonx.arrays import dot, first_non_finite, largest, norm
from newtonx.errors import AccuracyError, NonFiniteError, SingularError
from newtonx.linear.extended_hessian import ExtendedHessian
from newtonx.linear.solver import LinearSolver
from newtonx.nonlinear.backtracking import OUTSIDE_DOMAIN, SUFFICIENT_DECREASE
from newtonx.nonlinear.descent import Directions
from newtonx.nonlinear.history import Iteration, Status
from newtonx.nonlinear.loop import Outcome, Report, failure_status
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.search import is_negligible

_NOISE = 1e-13  # in the objective, relative to its size
_DOUBTFUL = 1e-9  # a rise this small may be noise, so the gradient decides
_MOST_HALVINGS, _MOST_DOUBLINGS = 60, 60
_PROBES = (1e-2, 1e-3, 1e-4, 1e-6)  # moves along the softest direction, relative to max(|x|, 1)
_ENDLESS = 1e100
_FINAL_ACCURACY = 0.1  # of tol, which no linear solve need improve on


class Landscape(Protocol):
    def evaluate(self, x: np.ndarray, near: Point | None) -> tuple[float, Any]:
        """The objective and a state. Raises one of `OUTSIDE_DOMAIN` where it is not defined."""

    def differentiate(self, state: Any) -> tuple[np.ndarray, Callable[[], ExtendedHessian]]: ...


@dataclass(eq=False)
class _Place:
    landscape: Landscape
    x: np.ndarray
    value: float
    state: Any

    @cached_property
    def derivatives(self) -> tuple[Point, Callable[[], ExtendedHessian]]:
        gradient, hessian = self.landscape.differentiate(self.state)
        return Point(self.x, gradient, self.state), hessian

    @property
    def point(self) -> Point:
        """Its residual is the gradient."""
        return self.derivatives[0]

    def moved(self, step: np.ndarray) -> "_Place | None":
        x = self.x + step
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            if first_non_finite(x) is None and not np.array_equal(x, self.x):
                return _Place(self.landscape, x, *self.landscape.evaluate(x, self.point))
        return None

    @property
    def is_smooth(self) -> bool:
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            return self.point is not None
        return False


class Minimizer:
    def __init__(self, landscape: Landscape, solver: LinearSolver, tol: float) -> None:
        self._landscape, self._directions, self._tol = landscape, Directions(solver), tol
        self._damping, self._first_slope = 0.0, 1.0

    def run(self, x0: np.ndarray, max_steps: int, report: Report, outcome: Outcome) -> None:
        try:
            place = _Place(self._landscape, x0, *self._landscape.evaluate(x0, None))
        except OUTSIDE_DOMAIN as error:
            outcome.status = Status.NON_FINITE_START if isinstance(error, NonFiniteError) else Status.STAGE_FAILED
            outcome.cause = error
            return
        details: dict[str, Any] = {}
        try:
            self._first_slope = place.point.norm
            while True:
                outcome.point, count = place.point, len(outcome.history)
                sizes: dict[str, Any] = {"max_residual": place.point.largest, "residual_norm": place.point.norm}
                outcome.history.append(row := Iteration(step=count, value=place.value, **sizes, **details))
                wants_to_stop = report(row, place.point)
                is_flat = place.point.largest <= self._tol
                if place.value < -_ENDLESS or largest(place.x) > _ENDLESS:
                    following: Any = Status.UNBOUNDED
                else:
                    with np.errstate(all="ignore"):
                        following = self._escape(place) if is_flat else None
                        if following is not Status.CONVERGED and (wants_to_stop or count >= max_steps):
                            following = Status.STOPPED if wants_to_stop else Status.STEP_LIMIT
                        following = following or self._descend(place)
                if isinstance(following, Status):
                    outcome.status = following
                    return
                place, details = following
        except (SingularError, NonFiniteError, AccuracyError) as error:
            outcome.status, outcome.cause = failure_status(error), error

    def _descend(self, place: _Place) -> tuple[_Place, dict[str, Any]] | Status:
        point, reach = place.point, max(norm(place.x), 1.0)
        forcing = min(0.01, point.norm / max(self._first_slope, point.norm))
        rtol = max(forcing, min(0.01, _FINAL_ACCURACY * self._tol / point.norm), 1e-12)
        step, shift = self._directions.newton(place.derivatives[1](), point.residual, self._damping, reach, rtol)
        slope = dot(step.x, point.residual)
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            if (trial := place.moved(length * step.x)) is None:
                continue
            rise = trial.value - place.value
            if rise <= SUFFICIENT_DECREASE * length * slope and rise < 0:
                if not halvings and (shift or rise < 0.6 * slope):  # more than a quadratic would give
                    trial, length = _extended(place, trial, step.x)
                if trial.is_smooth:
                    break
            elif not halvings and _is_nearer(trial, place):
                break
        else:
            return Status.ROUNDING_FLOOR if not shift and is_negligible(step.x, place.x) else Status.STALLED
        # A step that had to be cut short was dominated by its softest part, which damping holds back.
        curvature = -slope / dot(step.x, step.x)
        self._damping = (
            curvature / np.sqrt(length) if length < 0.05 else self._damping / 10 * (shift > 1e-3 * curvature)
        )
        notes = (f"shifted by {shift:.2g}",) * bool(shift) + step.notes
        details = {"step_norm": norm(step.x), "step_length": length, "linear_iterations": step.iterations}
        return trial, {**details, "method": "Newton", "notes": notes}

    def _escape(self, place: _Place) -> tuple[_Place, dict[str, Any]] | Status:
        """A fall that neither noise nor the remaining slope explains shows that this is no minimum."""
        direction = self._directions.softest(place.derivatives[1]())
        direction = direction * max(largest(place.x), 1.0) / largest(direction)
        slope = dot(direction, place.point.residual)
        for length in _PROBES:
            for sign in (1, -1) if slope <= 0 else (-1, 1):
                step = sign * length * direction
                trial = place.moved(step)
                if trial and trial.value < place.value - _NOISE * abs(place.value) - 2 * length * abs(slope) - 1e-300:
                    trial, factor = _extended(place, trial, step)
                    if trial.is_smooth:
                        return trial, {"step_norm": norm(step), "step_length": factor, "method": "negative curvature"}
        return Status.CONVERGED


def _is_nearer(trial: _Place, place: _Place) -> bool:
    """Near a minimum the objective changes by less than its rounding errors, and only the gradient shows progress."""
    is_level = trial.value - place.value <= _DOUBTFUL * max(abs(place.value), 1.0)
    return is_level and trial.is_smooth and trial.point.norm < 0.9 * place.point.norm


def _extended(place: _Place, trial: _Place, step: np.ndarray) -> tuple[_Place, float]:
    """Double the step while the objective keeps falling."""
    length = 1.0
    for _ in range(_MOST_DOUBLINGS):
        longer = place.moved(2 * length * step)
        if longer is None or not longer.value < trial.value - _NOISE * abs(trial.value):
            break
        trial, length = longer, 2 * length
    return trial, length
