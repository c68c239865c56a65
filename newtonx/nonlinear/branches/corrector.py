"""Bring a predicted point back to the branch within a hyperplane, and find the tangent there."""

import math
from dataclasses import dataclass

import numpy as np

from newtonx.nonlinear.branches.arclength import inner
from newtonx.nonlinear.branches.curve import BorderedModel, BranchNode, Curve
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import RootTest, Tolerance

# The ratio of the second correction to the first is 1/4 far outside a pair of close branches, so the limit is below it.
MAX_CONTRACTION = 0.125
# The other thresholds are heuristics. Lengths are in the curve's metric.
_MOST_CORRECTIONS = 16
_SLOW = 0.01  # a contraction that calls for a new Jacobian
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
        local = _HyperplaneModel(curve, model or BorderedModel(curve, point), normal)
        found = _iterate(curve, local, point, reach, _EXACT if is_exact else _SETTLED)
    except OUTSIDE_DOMAIN as error:
        curve.cause = error
        return None
    return found if found and curve.metric.norm(found.point.x - predicted) <= reach else None


def _iterate(curve: Curve, local: _HyperplaneModel, point: Point, reach: float, settled: float) -> Corrected | None:
    """Take chord steps, or Newton steps where those are slow, until the termination test passes."""
    test, sizes, contraction, refusals = RootTest(Tolerance.of(None), point), list[float](), 0.0, 0
    for _ in range(_MOST_CORRECTIONS):
        size = curve.metric.norm(local.correction(point.residual))
        rate = size / sizes[-1] if sizes and sizes[-1] else 0.0
        is_stalled = rate > MAX_CONTRACTION
        if not size <= (_NOISE if is_stalled else reach):
            return None
        if len(sizes) == 1 and not is_stalled and size > _SETTLED:
            contraction = rate
        sizes.append(size)
        local.has_contracted = size < 1e-3 * sizes[0]
        if size <= settled or is_stalled:
            verdict = test.examine(local, point) or (
                test.examine(local, point, is_stalled=True) if is_stalled or refusals else None
            )
            if verdict and verdict.point:
                return Corrected(verdict.point, local.model, contraction)
            if size > _SETTLED and not contraction:
                return None
            refusals += 1  # F is noisy, or some unknown is too small for the metric to show its error
        if refusals > 1 or (rate > _SLOW and size > _SETTLED):
            local = local.refreshed(point)
        if (trial := local.evaluate(point, local.correction(point.residual))) is None and size > _SETTLED:
            return None
        point = trial or point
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
