"""Bring a predicted point back to the branch within a hyperplane, and find the tangent there."""

import math
from dataclasses import dataclass

import numpy as np

from newtonx.continuation.curve import BorderedModel, BranchNode, Curve
from newtonx.nonlinear.arclength import inner
from newtonx.nonlinear.core import OUTSIDE_DOMAIN, Step, converge
from newtonx.nonlinear.error_oriented import ErrorOrientedNewton, StepLimits
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import RootTest, Tolerance, Verdict

# The ratio of the second correction to the first is 1/4 far outside a pair of close branches, so the limit is below it.
MAX_CONTRACTION = 0.125
# The other thresholds are heuristics. Lengths are in the curve's metric.
_LIMITS = StepLimits(chord_contraction=0.01, shortest_step=1.0, most_trials=15)
_SETTLED, _EXACT = 1e-11, 1e-16  # corrections from which an ordinary point, and a special one, are tested
_NOISE = 1e-5  # corrections that stop shrinking below this may be rounding errors
_ROUGH_TANGENT, _EXACT_TANGENT = 1e-3, 1e-7  # errors in a tangent that one refinement, which squares them, removes


@dataclass(frozen=True)
class Corrected:
    """A root, the latest linear model on the way to it, and the ratio of the first two corrections."""

    point: Point
    model: BorderedModel
    contraction: float


class _HyperplaneModel:
    """The `LocalModel` of the curve within a hyperplane, for the termination test."""

    is_singular, is_factored, noise = False, True, None

    def __init__(self, curve: Curve, model: BorderedModel, normal: np.ndarray) -> None:
        self._curve, self.model, self._normal = curve, model, normal
        self.typical_x, self.has_contracted = model.typical_u, False
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def evaluate(self, point: Point, step: np.ndarray) -> Point | None:
        u = point.x + step
        return None if np.array_equal(u, point.x) else self._curve.evaluate(u, point)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        if self._latest is None or self._latest[0] is not residual:
            self._latest = residual, self.model.correction(residual, self._normal)
        return self._latest[1]

    def refreshed(self, point: Point) -> "_HyperplaneModel":
        return _HyperplaneModel(self._curve, BorderedModel(self._curve, point), self._normal)

    def term_sizes(self, point: Point) -> np.ndarray:
        return self.model.term_sizes(np.abs(point.x))

    def relative_residual(self, point: Point) -> np.ndarray:
        return point.residual * self.model.weights


class _CorrectorModel:
    """The `ErrorModel` of the curve within a hyperplane. `local` has its latest Jacobian."""

    def __init__(self, curve: Curve, local: _HyperplaneModel) -> None:
        self._curve, self.local = curve, local

    def moved(self, point: Point, step: np.ndarray) -> Point | None:
        return self._curve.evaluate(point.x + step, point)

    def newton_correction(self, point: Point) -> np.ndarray:
        self.local = self.local.refreshed(point)
        return self.local.correction(point.residual)

    def simplified_correction(self, point: Point) -> np.ndarray:
        return self.local.correction(point.residual)

    def norm(self, change: np.ndarray) -> float:
        return self._curve.metric.norm(change)

    def may_be_noise(self, point: Point, correction: np.ndarray) -> bool:
        return self.norm(correction) <= _NOISE


class _CorrectorGoal:
    """The `Goal` of the corrector. No correction may exceed `reach`, and those below `settled` are tested."""

    def __init__(self, model: _CorrectorModel, start: Point, reach: float, settled: float) -> None:
        self._model, self._reach, self._settled = model, reach, settled
        self._test = RootTest(Tolerance.of(None), start)
        self._newton = ErrorOrientedNewton(model, _LIMITS, start, model.simplified_correction(start))
        self._sizes: list[float] = []  # of the corrections
        self.first_contraction, self._refusals = 0.0, 0

    def globalisations(self, start: Point) -> list[ErrorOrientedNewton]:
        return [self._newton]

    def examine(self, step: Step, is_stalled: bool) -> Verdict | None:
        """Give up if the corrections contract slowly. Test a point once they are tiny, or may be rounding errors."""
        newton, local, point = self._newton, self._model.local, step.point
        size, is_slow = self._model.norm(newton.correction), newton.contraction > MAX_CONTRACTION
        if is_stalled or not size <= (_NOISE if is_slow else self._reach):
            return Verdict(Status.STALLED)
        if len(self._sizes) == 1 and not is_slow and size > _SETTLED:
            self.first_contraction = newton.contraction
        self._sizes.append(size)
        local.has_contracted = size < 1e-3 * self._sizes[0]
        if size <= self._settled or is_slow:
            verdict = self._test.examine(local, point)
            if verdict is None and (is_slow or self._refusals):
                verdict = self._test.examine(local, point, is_stalled=True)
            if verdict:
                return verdict
            if size > _SETTLED and not self.first_contraction:
                return Verdict(Status.STALLED)
            self._refusals += 1  # F is noisy, or some unknown is too small for the metric to show its error
        if size <= _SETTLED or self._refusals > 1:  # the contraction then says nothing of the Jacobian
            newton.needs_jacobian = self._refusals > 1
        return None


def correct(
    curve: Curve,
    predicted: np.ndarray,
    near: Point,
    normal: np.ndarray | None,
    reach: float,
    *,
    model: BorderedModel | None = None,
    is_exact: bool = False,
) -> Corrected | None:
    """Return the root in the hyperplane through a predicted point, or None unless Newton's method goes straight to it.

    Without a `normal` the parameter is held. The root must lie within `reach`. A `model` stands in for the one at the
    predicted point, where J may be singular. With `is_exact` the corrections go on to rounding level.
    """
    if (point := curve.evaluate(predicted, near)) is None:
        return None
    normal = np.append(np.zeros(len(predicted) - 1), 1.0) if normal is None else normal
    try:
        errors = _CorrectorModel(curve, _HyperplaneModel(curve, model or BorderedModel(curve, point), normal))
        goal = _CorrectorGoal(errors, point, reach, _EXACT if is_exact else _SETTLED)
        verdict = converge(goal, point)
    except OUTSIDE_DOMAIN as error:
        curve.cause = error
        return None
    if verdict and verdict.point and curve.metric.norm(verdict.point.x - predicted) <= reach:
        return Corrected(verdict.point, errors.local.model, goal.first_contraction)
    return None


def with_tangent(
    curve: Curve, found: Corrected | None, normal: np.ndarray, is_exact: bool = False
) -> BranchNode | None:
    """Return a root with its tangent, whose product with `normal` is 1, or None if there is no tangent.

    The tangent of the corrector's model is refined once with the root's own Jacobian. That is factored only if the
    change is large.
    """
    if found is None:
        return None
    metric, limit = curve.metric, _EXACT_TANGENT if is_exact else _ROUGH_TANGENT
    try:
        own = found.model if found.model.point is found.point else BorderedModel(curve, found.point)
        for model in dict.fromkeys((found.model, own)):
            tangent = model.direction / np.float64(inner(normal, model.direction))
            change = model.correction(own.multiply(tangent), normal)
            if metric.norm(change) <= limit * metric.norm(tangent) and abs(change[-1]) <= 0.1 * abs(tangent[-1]):
                break
        tangent = tangent + change
        return model.node(found.point, tangent, normal) if 0 < metric.norm(tangent) < math.inf else None
    except OUTSIDE_DOMAIN as error:
        curve.cause = error
        return None
