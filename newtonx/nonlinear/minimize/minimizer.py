"""Seek a minimum: go downhill until the gradient has a root, and on from there if that is a saddle."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.linear.solvers.base import LinearSolver
from newtonx.nonlinear.context import Step, reciprocal
from newtonx.nonlinear.convergence import FULL_ACCURACY, ConvergenceTest, Tolerance, Verdict
from newtonx.nonlinear.driver import Steps
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.minimize.line_search import Downhill
from newtonx.nonlinear.minimize.modified_newton import Directions
from newtonx.nonlinear.minimize.negative_curvature import examine_curvature
from newtonx.nonlinear.minimize.objective import Iterate, Move, ObjectiveFunction
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import NO_STEP

GRADIENT_TOLERANCE = 1e-8  # the gradient that a minimisation goes on to if `tol` is left out, where rounding allows

_ENDLESS = 1e100  # the squares of larger numbers are near overflow
_RUNAWAY = 1e20  # a search that fails this far below its start, beside its first fall, was falling without end
_MOST_BLIND_ESCAPES = 3  # from saddles that only the gradient shows; one that is noise would show them for ever
_SADDLE_CHECKS = (3, 9, 27, 81)  # shifted steps converge only slowly, so a saddle is looked for before it is reached
_CORRECTION_RTOL = 1e-4


class _GradientModel:
    """A `LocalModel` of the gradient, for the test of convergence. It uses the Hessian of the latest step."""

    is_singular = False  # the probes along the direction of least curvature tell that

    def __init__(self, downhill: Downhill, place: Iterate, *, is_fresh: bool) -> None:
        self._downhill, self._place, self._is_fresh = downhill, place, is_fresh or downhill.hessian is None
        self.typical_x = downhill.scaling.typical_x
        self.places = {place.point: place}

    def evaluate(self, point: Point, step: np.ndarray) -> Point | None:
        trial = self.places.get(point, self._place).moved_from(point, step)
        if trial is None or not trial.is_smooth:
            return None
        self.places[trial.point] = trial
        return trial.point

    def correction(self, residual: np.ndarray) -> np.ndarray | None:
        downhill = self._downhill
        with contextlib.suppress(*NO_STEP):
            if self._is_fresh and self._place.point.residual.any():
                self._is_fresh = False
                downhill.direction(self._place)
            if (hessian := downhill.hessian) is not None:
                if not residual.any():
                    return np.zeros_like(residual)
                step = downhill.directions.solve(hessian, -residual / hessian.scales, downhill.shift, _CORRECTION_RTOL)
                return step[0].x / hessian.scales
        return None

    def term_sizes(self, point: Point) -> np.ndarray:
        return self._terms(np.abs(point.x))

    def relative_residual(self, point: Point) -> np.ndarray:
        return point.residual * self._weights

    @cached_property
    def _weights(self) -> np.ndarray:
        return reciprocal(self._terms(self.typical_x) + np.abs(self._place.point.residual))

    def _terms(self, sizes: np.ndarray) -> np.ndarray:
        with contextlib.suppress(*NO_STEP):
            latest = self._downhill.hessian
            return self._place.gradient_terms(sizes, latest.hessian if latest else None)
        return np.zeros_like(sizes)


class Minimizer:
    """The goal of `minimize`."""

    def __init__(self, landscape: ObjectiveFunction, solver: LinearSolver, tolerance: Tolerance) -> None:
        self._landscape, self._directions, self._tolerance = landscape, Directions(solver), tolerance
        self._blind_escapes = 0

    def start(self, x0: np.ndarray) -> Step:
        value, state = self._landscape.evaluate(x0, None)
        return Step(Point(x0, np.full(len(x0), np.nan), state, value), "", 0.0, 0.0)

    def steps(self, start: Step) -> Steps:
        assert start.point.value is not None
        place = first = Iterate(self._landscape, start.point.x, start.point.value, start.point.state)
        downhill, test = Downhill(self._directions, place), ConvergenceTest(self._tolerance, place.point)
        move, first_fall = Move(place, "", 0.0, 0.0), 0.0
        while True:
            place, first_fall = move.place, first_fall or first.value - move.place.value
            np.maximum(downhill.scaling.typical_x, np.abs(place.x), out=downhill.scaling.typical_x)
            test.record(place.point)
            is_endless = place.value < -_ENDLESS or max_norm(place.x) > _ENDLESS
            try:
                end = (
                    Verdict(Status.UNBOUNDED) if is_endless else self._examine(test, downhill, place, is_stalled=False)
                )
            except NO_STEP:
                yield Step(place.point, *move[1:])  # it is the best iterate, even if it has no Hessian
                raise
            point = end.point if isinstance(end, Verdict) and end.point and place is not first else place.point
            yield Step(point, *move[1:], is_last=isinstance(end, Verdict))
            end = end or downhill.step(place) or self._examine(test, downhill, place, is_stalled=True)
            if isinstance(end, Move):
                move = end
            elif end is None or end.status is not Status.CONVERGED:
                is_runaway = first.value - place.value > _RUNAWAY * max(first_fall, abs(first.value))
                return Verdict(Status.UNBOUNDED) if is_runaway and place.value < 0 else end or Verdict(Status.STALLED)
            else:
                return end

    def _examine(
        self, test: ConvergenceTest, downhill: Downhill, place: Iterate, *, is_stalled: bool
    ) -> Move | Verdict | None:
        """Return a verdict, or a move away from a saddle or a plateau, or None if the gradient has no root here."""
        model = _GradientModel(downhill, place, is_fresh=is_stalled)
        root = test.examine(model, place.point, is_stalled=is_stalled)
        if root is None and not is_stalled:
            if downhill.creeping_steps not in _SADDLE_CHECKS:
                return None
            downhill.creeping_steps += 1
            early = examine_curvature(place, downhill, self._tolerance.accuracy, trusts_slopes=False)
            return early if isinstance(early, Move) else None
        stationary = model.places[root.point] if root and root.point else place
        del model
        trusts_slopes = self._blind_escapes < _MOST_BLIND_ESCAPES
        accuracy = min(max(root.error, FULL_ACCURACY) if root else np.inf, self._tolerance.accuracy)
        end = examine_curvature(stationary, downhill, accuracy, trusts_slopes=trusts_slopes)
        if isinstance(end, Move):
            self._blind_escapes += not end.place.value < stationary.value - stationary.noise
            return end
        if end.status is not Status.CONVERGED:
            return end
        return root and replace(root, error=max(root.error, end.error))
