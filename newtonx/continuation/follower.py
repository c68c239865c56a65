"""Follow a branch from a root until it leaves its span, closes, runs to infinity or allows no further step."""

from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.continuation.corrector import Corrected, correct
from newtonx.continuation.curve import BorderedModel, BranchNode, Curve
from newtonx.continuation.special_points import PointKind, are_comparable, kinds_between, special_points
from newtonx.continuation.start import first_node
from newtonx.continuation.stepper import LEAST_LENGTH, RESOLUTION, Span, Stepper
from newtonx.errors import NonFiniteError, TooLargeError
from newtonx.nonlinear.arclength import inner
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.core import OUTSIDE_DOMAIN

# Heuristics. Lengths are in the curve's metric.
_NEAR_ARC = 0.02  # of a step: how far the branch may be from the cubic through its ends
_SAME_POINT = 1e-9
_LEAST_SPACING, _MOST_SKIPPED = 1e-3, 20  # the many short steps around a kink do not all give a point
_TOUCHING = 1e-13  # a fold so close to an end of the span, relatively, lies on it
_STANDSTILL, _BLOW_UP = 1e-3, 1e10  # x is unbounded if it grows so much while the parameter moves so little
_RUNAWAY = 10.0  # the same, if F then overflows


class BranchStatus(StrEnum):
    """Why a branch ended."""

    END_OF_SPAN = "end of span"
    CLOSED = "closed"
    POINT_LIMIT = "point limit"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    NO_START = "no start"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


_Found = list[tuple[PointKind, BranchNode]]


class Follower:
    """The run along one branch.

    Attributes:
        status: Why the branch has ended, if it has.
        steps: The number of steps taken.
        blind_steps: Those over which the linear solver could not tell whether det J changed sign.
    """

    def __init__(self, span: Span, max_step: float | None) -> None:
        self._span, self._max_step = span, max_step
        self.steps = self.blind_steps = 0
        self.status: BranchStatus | None = None

    def points(self, curve: Curve, heading: float) -> Iterator[tuple[PointKind, np.ndarray]]:
        """Yield the kind and the u of each point, setting out with the sign `heading` in the parameter.

        `status` is set before the last point is yielded, if that is known to be the last.
        """
        yield PointKind.REGULAR, curve.start
        self.curve, points = curve, self._after_start(curve, heading)
        while self.status is None:
            try:
                with np.errstate(all="ignore"):  # wild trial points overflow, and are then rejected
                    point = next(points)
            except StopIteration:
                return
            except (*OUTSIDE_DOMAIN, TooLargeError) as error:
                self.status, curve.cause = BranchStatus.STALLED, error
                return
            yield point

    def _after_start(self, curve: Curve, heading: float) -> Iterator[tuple[PointKind, np.ndarray]]:
        """Yield the points of each step in turn."""
        first = first_node(curve, heading)
        stepper = Stepper(curve, first, self._span, self._max_step)
        anchor, shown, skipped = (first.u[-1], curve.metric.sizes), first.u, 0
        while True:
            found, status, is_smooth = self._step(stepper, first)
            if not found:
                has_run_away = max_norm(stepper.node.u[:-1] * reciprocal(anchor[1])) > _RUNAWAY
                overflows = status is BranchStatus.STALLED and has_run_away and isinstance(curve.cause, NonFiniteError)
                self.status = BranchStatus.UNBOUNDED if overflows else status
                if skipped:
                    yield PointKind.REGULAR, stepper.node.u
                return
            node = found[-1][1]
            if abs(node.u[-1] - anchor[0]) > _STANDSTILL * curve.metric.width:
                anchor = node.u[-1], np.maximum(curve.metric.sizes, np.abs(node.u[:-1]))
            elif max_norm(node.u[:-1] * reciprocal(anchor[1])) > _BLOW_UP:
                status = status or BranchStatus.UNBOUNDED
            self.steps += 1
            is_plain = is_smooth and len(found) == 1 and status is None and self._max_step is None
            if is_plain and skipped < _MOST_SKIPPED and curve.metric.norm(node.u - shown) < _LEAST_SPACING:
                skipped += 1
            else:
                shown, skipped = node.u, 0
                for kind, each in found:
                    self.status = status if each is node else None
                    yield kind, each.u
            curve.cause = None
            stepper.move_to(node, is_smooth)

    def _step(self, stepper: Stepper, first: BranchNode) -> tuple[_Found, BranchStatus | None, bool]:
        """Return the points of the next step, the status if they are the last, and whether the step was smooth."""
        node, normal = stepper.node, stepper.normal
        while stepper.length >= LEAST_LENGTH:
            if (new := stepper.attempt()) is None:
                continue
            if self.steps and self._passes_through(node, new, normal, first):
                new = first
            special = special_points(self.curve, node, new, normal)
            inside = None if special is None else self._inside(node, [*special, (PointKind.REGULAR, new)], normal)
            if inside is None:
                stepper.shorten()
                continue
            self.blind_steps += not are_comparable(node, new)
            found, has_left = inside
            return found, BranchStatus.END_OF_SPAN if has_left else BranchStatus.CLOSED if new is first else None, True
        new = stepper.past_corner() or (stepper.past_start() if node is first else None)
        if new and self._span.end_passed(new.u[-1]) is None:
            return [([*kinds_between(node, new), PointKind.REGULAR][0], new)], None, False
        # A derivative may be infinite on the end of the span, where the domain of F often ends.
        end = self._span.end_passed(node.u[-1] + np.sign(node.tangent[-1]) * RESOLUTION * self.curve.metric.width)
        if end is not None and (new := self._on_end(node, node.u, end, RESOLUTION**0.5)):
            return [(PointKind.REGULAR, new)], BranchStatus.END_OF_SPAN, False
        return [], BranchStatus.STALLED, False

    def _passes_through(self, node: BranchNode, new: BranchNode, normal: np.ndarray, first: BranchNode) -> bool:
        """Tell whether a step passes through the first node, and not only near it, in the same direction."""
        metric, arc, s = self.curve.metric, node.arc_to(new, normal), inner(normal, first.u - node.u)
        reach = _NEAR_ARC * arc.length + RESOLUTION
        if not 0 < s <= arc.length or metric.norm(arc(s) - first.u) > reach:
            return False
        found = self._corrected(node, arc(s), normal, reach)
        is_same = found is not None and metric.norm(found.point.x - first.u) <= _SAME_POINT
        return is_same and metric.angle(arc.slope(s), first.tangent) < 0.1

    def _inside(self, node: BranchNode, found: _Found, normal: np.ndarray) -> tuple[_Found, bool] | None:
        """Return the points of a step up to where it leaves the span and whether it does, or None after a failure."""
        span, kept, previous = self._span, _Found(), node
        for kind, new in found:
            new = new if kind is PointKind.REGULAR else self._touching(new, 100 * abs(found[-1][1].u[-1] - node.u[-1]))
            if (end := span.end_passed(new.u[-1])) is not None:
                if previous.u[-1] == end:
                    return kept, True
                arc = previous.arc_to(new, normal)
                last = self._on_end(node, arc(arc.crossing(end, arc.length)), end, _NEAR_ARC * arc.length + RESOLUTION)
                return ([*kept, (PointKind.REGULAR, last)], True) if last else None
            kept.append((kind, new))
            previous = new
        return kept, previous.u[-1] == (span.upper if previous.tangent[-1] > 0 else span.lower)

    def _touching(self, node: BranchNode, size: float) -> BranchNode:
        """Put a special point on an end of the span, if they differ only by rounding in numbers of this size."""
        for end in (self._span.lower, self._span.upper):
            if abs(node.u[-1] - end) <= _TOUCHING * max(abs(node.u[-1]), size):
                return replace(node, point=replace(node.point, x=np.append(node.u[:-1], end)))
        return node

    def _on_end(self, node: BranchNode, predicted: np.ndarray, end: float, reach: float) -> BranchNode | None:
        """Return the root on an end of the span, near a predicted point."""
        found = self._corrected(node, np.append(predicted[:-1], end), None, reach)
        return BranchNode(found.point, node.tangent) if found else None

    def _corrected(self, node: BranchNode, u: np.ndarray, normal: np.ndarray | None, reach: float) -> Corrected | None:
        """Correct a point at which J may be singular. The Jacobian at `node` then serves."""
        found = correct(self.curve, u, node.point, normal, reach)
        return found or correct(self.curve, u, node.point, normal, reach, model=BorderedModel(self.curve, node.point))
