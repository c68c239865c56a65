"""Locate the folds and branch points within one step, as the zeros of test functions of arclength.

J is singular at both. So the test function is sampled on either side of its zero, which is then interpolated.
"""

import math
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from newtonx._support.vectors import EPSILON, norm
from newtonx.continuation.corrector import correct, with_tangent
from newtonx.continuation.curve import BranchNode, Curve
from newtonx.derivatives.scales import positive_or_one
from newtonx.nonlinear.arclength import inner

# Heuristics. Lengths are in the curve's metric.
_GAP = 2e-4  # of the step: the first distance of a sample from the zero
_LEAST_GAP = 1e-10
_FOLD_ERROR, _BRANCH_POINT_ERROR = 1e-13, 1e-8  # estimated errors at which the gap is narrowed no further
_MOST_SAMPLES, _BEFORE_BISECTION = 40, 5
_DEVIATION = 0.05  # of a bracket's width: a root so far from the interpolant lies on another branch


class PointKind(StrEnum):
    """What a point of a branch is."""

    REGULAR = "regular"
    FOLD = "fold"
    BRANCH_POINT = "branch point"
    BOTH = "fold and branch point"  # as where the side branch of a pitchfork turns back

    def counts_as(self, kind: "PointKind") -> bool:
        return self in (kind, PointKind.BOTH)


class _Sample(NamedTuple):
    """The value of a test function at a node, which lies at the arclength s."""

    s: float
    value: float
    node: BranchNode


def are_comparable(one: BranchNode, other: BranchNode) -> bool:
    """Tell whether the signs of the determinant at two nodes are known, and mean the same."""
    return bool(one.orientation and other.orientation and one.orientation.plan is other.orientation.plan)


def kinds_between(first: BranchNode, last: BranchNode) -> list[PointKind]:
    """Return the kinds of special point whose test functions change sign between two nodes."""
    turns = (first.tangent[-1] > 0) != (last.tangent[-1] > 0)
    crosses = are_comparable(first, last) and _sign(first) != _sign(last)
    return [PointKind.BRANCH_POINT] * crosses + [PointKind.FOLD] * bool(turns)


def regularity(curve: Curve, node: BranchNode) -> float:
    """Return a measure of the least singular value of the bordered Jacobian, which is zero at a branch point."""
    assert node.response is not None
    sizes = np.append(curve.metric.sizes, curve.metric.width)
    return 1 / (norm(node.response / positive_or_one(sizes)) or math.inf)


def special_points(
    curve: Curve, first: BranchNode, last: BranchNode, normal: np.ndarray
) -> list[tuple[PointKind, BranchNode]] | None:
    """Return the special points between two nodes in order, or None if the nodes prove to be on different branches."""

    def slope(node: BranchNode) -> float:
        return node.tangent[-1] / inner(normal, node.tangent)

    def signed_regularity(node: BranchNode) -> float:
        return _sign(node) * regularity(curve, node) if are_comparable(first, node) else math.nan

    found: list[tuple[PointKind, BranchNode]] = []
    for kind in kinds_between(first, last):
        test, error = (slope, _FOLD_ERROR) if kind is PointKind.FOLD else (signed_regularity, _BRANCH_POINT_ERROR)
        if (node := _zero(curve, first, last, normal, test, _BRANCH_POINT_ERROR if found else error)) is None:
            return None
        if found and abs(inner(normal, node.u - found[0][1].u)) <= _GAP * inner(normal, last.u - first.u):
            return [(PointKind.BOTH, node)]
        found.append((kind, node))
    return sorted(found, key=lambda pair: inner(normal, pair[1].u - first.u))


def _sign(node: BranchNode) -> int:
    return node.orientation.sign if node.orientation else 0


def _zero(
    curve: Curve,
    first: BranchNode,
    last: BranchNode,
    normal: np.ndarray,
    test: Callable[[BranchNode], float],
    tolerance: float,
) -> BranchNode | None:
    """Return the node at which a test function changes sign, or None if the branch is not continuous up to it."""
    low, high = samples = [_Sample(inner(normal, node.u - first.u), test(node), node) for node in (first, last)]
    gap, model, is_narrow = _GAP * high.s, None, False
    for count in range(_MOST_SAMPLES):
        width, arc = high.s - low.s, low.node.arc_to(high.node, normal)
        zero, error = _interpolated_zero(samples, low, high)
        if width <= 4 * gap:
            is_narrow, gap = True, width / 100
            if error <= tolerance or gap < _LEAST_GAP:
                break
        beside = zero + (gap if high.s - zero > zero - low.s else -gap)
        reach = _DEVIATION * width + _LEAST_GAP
        for s in [beside] * (count < _BEFORE_BISECTION or count % 2) + [low.s + 0.45 * width]:
            found = correct(curve, arc(s - low.s), low.node.point, normal, reach, is_exact=True)
            if found and (node := with_tangent(curve, found, normal, True)) and math.isfinite(value := test(node)):
                break
        else:
            break
        samples.append(sample := _Sample(inner(normal, node.u - first.u), value, node))
        if not low.s < sample.s < high.s:  # the bracket is as narrow as rounding allows
            break
        low, high = (sample, high) if (value > 0) == (low.value > 0) else (low, sample)
        model = found.model
    reach = _DEVIATION * arc.length + _LEAST_GAP
    if not is_narrow or curve.metric.norm(arc.defect) > reach:
        return None
    s = zero - inner(normal, arc(0.0) - first.u)
    found = correct(curve, arc(s), low.node.point, normal, reach, model=model, is_exact=True)
    return BranchNode(found.point, arc.slope(s)) if found else None


def _interpolated_zero(samples: list[_Sample], low: _Sample, high: _Sample) -> tuple[float, float]:
    """Return the zero in a bracket of the cubic through the nearest samples, and its distance from the parabola's."""
    others = sorted((s for s in samples if not low.s <= s.s <= high.s), key=lambda s: abs(2 * s.s - low.s - high.s))

    def polynomial(s: float, nodes: list[_Sample]) -> float:
        return sum(a.value * math.prod((s - b.s) / (a.s - b.s) for b in nodes if b is not a) for a in nodes)

    cubic, parabola = (
        brentq(polynomial, low.s, high.s, ([low, high, *others[:count]],), xtol=EPSILON * high.s, disp=False)
        for count in (2, 1)
    )
    return cubic, abs(cubic - parabola)
