"""When a least-squares solve has reached a minimum."""

from collections.abc import Iterator

import numpy as np

from newtonx.arrays import largest, norm
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.loop import RootFinding
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.methods.levenberg_marquardt import bounded_step, column_weights
from newtonx.nonlinear.model import gain
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.search import Search, Step

_SLOWING = 1e-6  # the test for a minimum costs a solve, so it waits until a step gains less than this
_UNMEASURABLE = 1e-14
_MOST_UNMEASURABLE = 20
_NOTHING = 1e-20  # a residual that counts as 0, both absolutely and beside the first
_FLAT = 1e-6
_DAMPINGS = (1e-24, 1e-14, 1e-9)  # the later ones are for a Jacobian of deficient rank


class Fitting(RootFinding):
    def __init__(self, search: Search, method: Method, gtol: float) -> None:
        super().__init__(search, method)
        self._gtol, self._nothing = gtol, 0.0

    def steps(self, start: Point) -> Iterator[Step]:
        previous, unmeasurable = start, 0
        for step in self.method._steps(self.search, start):
            yield step
            unmeasurable = unmeasurable + 1 if gain(previous, step.point) < _UNMEASURABLE else 0
            if unmeasurable == _MOST_UNMEASURABLE:
                return
            previous = step.point

    def verdict_on(self, point: Point, previous: Point | None) -> Status | None:
        if previous is None:
            self._nothing = _NOTHING * min(point.largest, 1.0)
        if point.largest <= max(self.search.tol, self._nothing):
            return Status.CONVERGED
        is_slowing = previous is None or gain(previous, point) < _SLOWING
        return Status.CONVERGED if is_slowing and self._is_minimum(point, self._gtol) else None

    def verdict_at_the_end(self, best: Point) -> Status:
        """No step reduces |F|. That is a minimum if the slope is as small as |F| can show, and not at a kink."""
        model = self.search.model(best)
        sizes = np.maximum(np.abs(best.x), self.search.scales(best))
        slope = largest(np.where(self.search.blocked(model), 0.0, model.gradient) * sizes) / best.norm
        return Status.CONVERGED if slope <= _FLAT or self._is_minimum(best, _FLAT) else Status.STALLED

    def _is_minimum(self, point: Point, share: float) -> bool:
        """Whether the Gauss-Newton step would change F by at most this share. No scaling of x affects that."""
        model = self.search.model(point)
        for damping in _DAMPINGS:
            if step := bounded_step(self.search, model, column_weights(self.search, model), damping):
                is_rounding = bool(np.all(np.abs(step.x) <= 1e-13 * np.abs(point.x)))
                return is_rounding or norm(model.multiply(step.x)) <= share * point.norm
        return False
