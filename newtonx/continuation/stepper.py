"""Take one predictor-corrector step along a branch, and choose the length of the next.

A step is accepted only if the corrector contracts fast, and the two points and tangents fit one smooth arc. Those tests
keep it from jumping to another branch.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import norm
from newtonx.continuation.corrector import correct, with_tangent
from newtonx.continuation.curve import BorderedModel, BranchNode, Curve
from newtonx.continuation.special_points import PointKind, are_comparable, kinds_between, regularity
from newtonx.nonlinear.arclength import Arc, inner
from newtonx.nonlinear.core import OUTSIDE_DOMAIN

# The thresholds of this module are heuristics. Lengths are in the curve's metric.
FIRST_LENGTH, LEAST_LENGTH = 0.003, 1e-8
RESOLUTION = 1e-7  # a smaller deviation from the arc is not examined
_MOST_IN_PARAMETER, _MOST_IN_X = 0.047, 0.19  # not round, so that steps do not land on round singular values
_ANGLE, _MAX_ANGLE = 0.2, 0.4  # between successive tangents, in radians: the aim and the limit
_ERROR, _MAX_ERROR = 2e-3, 1e-2  # of the cubic predictor, over the length of the step
_CONTRACTION = 0.01  # the aim
# A limit that it sets holds for several steps, since the predictor's error may pass through zero by chance.
_BINDING, _MEMORY = 0.6, 4
_MAX_DEFECT, _FLAT = 0.25, 1e-4  # of the trapezoidal rule: beside the bend, and beside the length
_OVERSHOOT, _LEAST_APPROACH = 1.5, 1e-3  # of a step towards a branch point, which another may follow closely
_BESIDE_DIP = 3e-7  # a step aims so far beyond the least slope of the parameter, where J may be singular
_START_REACH = 0.01  # of the first root beyond a start with an infinite slope
_STRAIGHT = 0.01  # an angle that is no corner


@dataclass(frozen=True)
class Span:
    """The interval in which the parameter stays."""

    lower: float
    upper: float

    def end_passed(self, value: float) -> float | None:
        """Return the end beyond which a value lies, or None if it is inside."""
        return self.lower if value < self.lower else self.upper if value > self.upper else None


class Stepper:
    """The last node of a branch, and the length of the next step from it."""

    def __init__(self, curve: Curve, first: BranchNode, span: Span, max_step: float | None) -> None:
        self._curve, self._span, self._max_step = curve, span, max_step
        self.node, self._limits = first, deque[float](maxlen=_MEMORY)
        self._previous: BranchNode | None = None
        self._next_length, self._may_grow = FIRST_LENGTH, True
        self.move_to(first, is_smooth=False)

    def move_to(self, node: BranchNode, is_smooth: bool = True) -> None:
        """Accept a node. If the way to it was not smooth, the next predictor uses its tangent alone."""
        metric = self._curve.metric
        self._previous, self.node = self.node if is_smooth else None, node
        ahead = self._next_length / metric.norm(node.tangent) * node.tangent
        if np.any(node.u[:-1][metric.sizes == 0]):  # an unknown that leaves zero may be only rounding error
            sizes = np.maximum(metric.sizes, np.abs(node.u[:-1]))
            metric.include(
                node.u, BorderedModel(self._curve, node.point).influential_sizes(sizes) * (metric.sizes == 0)
            )
        metric.include(node.u)
        self.normal, self._unit = metric.normal(node.tangent), node.tangent / metric.norm(node.tangent)
        most = _MOST_IN_PARAMETER * metric.width if self._max_step is None else 0.95 * self._max_step
        shares = abs(self._unit[-1]) / most, norm((metric.weights * self._unit)[:-1]) / _MOST_IN_X
        self.length, self._may_grow = min(metric.norm(ahead), 2 * self._next_length, 1 / max(shares)), True

    def shorten(self, length: float | None = None) -> None:
        """Shorten the step after a failure: to half, unless a length is given."""
        self.length, self._may_grow = self.length / 2 if length is None else length, False

    def attempt(self) -> BranchNode | None:
        """Return the next node, or else None after shortening the step. One out of the span aims at its end first."""
        predictor = self._predictor()
        self._retry = self.length / 2
        end = self._span.end_passed(float(predictor(1.1 * self.length, -1)))
        if end is not None and end != self.node.u[-1]:
            predicted = predictor(predictor.crossing(end, 1.1 * self.length))
            predicted[-1] = end
            if node := self._corrected(predicted, None):
                return node
        if node := self._corrected(predictor(self.length), self.normal):
            return node
        self.shorten(self._retry)
        return None

    def past_corner(self) -> BranchNode | None:
        """Return a node just beyond a kink in F that lies right ahead, or None if there is no such way on."""
        curve, node, length = self._curve, self.node, 10 * LEAST_LENGTH
        if (beyond := curve.evaluate(node.u + length * self._unit, node.point)) is None:
            return None
        try:
            direction = BorderedModel(curve, beyond).direction
        except OUTSIDE_DOMAIN:
            return None
        onward = math.copysign(1 / curve.metric.norm(direction), inner(self.normal, direction)) * direction
        if curve.metric.angle(onward, node.tangent) < _STRAIGHT:
            return None
        for unit in (onward, -onward):
            normal = curve.metric.normal(unit)
            found = correct(curve, beyond.x + 10 * length * unit, node.point, normal, 5 * length)
            if (new := with_tangent(curve, found, normal)) and curve.metric.angle(new.tangent, unit) < _STRAIGHT:
                self._next_length = FIRST_LENGTH
                self._limits.clear()
                return new
        return None

    def past_start(self) -> BranchNode | None:
        """Return a node just beyond a start at which the derivative by the parameter is infinite, or None."""
        curve, node = self._curve, self.node
        ahead = np.append(np.zeros(len(node.u) - 1), np.sign(node.tangent[-1]))
        found = correct(curve, node.u + LEAST_LENGTH * curve.metric.width * ahead, node.point, None, _START_REACH)
        return with_tangent(curve, found, ahead)

    def _predictor(self) -> Arc:
        """Return the cubic through the last two nodes, or the tangent line if there is only one."""
        node, previous = self.node, self._previous
        if previous and inner(self.normal, previous.tangent) > 0 > inner(self.normal, previous.u - node.u):
            return node.arc_to(previous, self.normal)
        return Arc(self.normal, (node.u, node.tangent), (node.u + self._unit, node.tangent))

    def _corrected(self, predicted: np.ndarray, normal: np.ndarray | None) -> BranchNode | None:
        """Return the node for a predicted point if it passes the tests, and note the length of the next step."""
        curve, metric, node = self._curve, self._curve.metric, self.node
        length = inner(self.normal, predicted - node.u)
        reach = (_MAX_ERROR if self._previous else _MAX_ANGLE / 2) * length + RESOLUTION
        found = correct(curve, predicted, node.point, normal, reach)
        if found is None or (new := with_tangent(curve, found, self.normal)) is None:
            return None
        angle = metric.angle(node.tangent, new.tangent)
        is_too_long = self._max_step is not None and abs(new.u[-1] - node.u[-1]) > self._max_step
        if not (angle <= _MAX_ANGLE and inner(self.normal, new.u - node.u) > 0) or is_too_long:
            return None
        arc = node.arc_to(new, self.normal)
        # A displacement that the change of tangent does not explain is a jump, or a feature that is not resolved.
        if metric.norm(arc.defect) > _MAX_DEFECT * metric.norm(arc.bend) + _FLAT * length + RESOLUTION:
            return None
        if length > 10 * _BESIDE_DIP and (dip := arc.dip()) is not None:
            self._retry = min(max(dip, 0.02 * length) + _BESIDE_DIP, 0.9 * self.length)
            return None
        error = metric.norm(new.u - predicted) / (_ERROR * length + RESOLUTION) if self._previous else 0.0
        # The contraction grows as the predictor's error, or as its square where F is odd about the branch.
        slowness = (found.contraction / _CONTRACTION) ** (1 / 8)
        self._limits.append(length / slowness if slowness > _BINDING else math.inf)
        excess = max(angle / _ANGLE, error ** (1 / 3), slowness, 0.5 if self._may_grow else 1.0)
        self._next_length = min(length / excess, self._approach(new, length), *self._limits)
        return new

    def _approach(self, new: BranchNode, length: float) -> float:
        """Return the longest next step that is unlikely to pass two branch points, whose signs would cancel."""
        if not are_comparable(self.node, new):
            return math.inf
        if PointKind.BRANCH_POINT in kinds_between(self.node, new):
            return max(length / 4, _LEAST_APPROACH)
        before, after = regularity(self._curve, self.node), regularity(self._curve, new)
        if after >= before:
            return math.inf
        return max(_OVERSHOOT * length * after / (before - after), _LEAST_APPROACH)
