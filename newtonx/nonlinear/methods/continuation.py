"""Follow the curve on which F keeps the direction that it has at the start."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from newtonx._support.vectors import norm
from newtonx.nonlinear.context import SolveContext, Step, is_negligible, weighted_ratio
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import NO_STEP

_MOST_TRIALS = 12
_STRAIGHT, _TOO_BENT = 0.95, 0.6  # cosines between successive tangents
_ESCAPED = 1e3  # times the size of the start
_ONE_WAY = 60  # steps


@dataclass(frozen=True)
class _Curve:
    """The start of the curve, with the sizes of the unknowns and the weights of the equations there."""

    start: Point
    scales: np.ndarray
    weights: np.ndarray | None

    def direction_of(self, point: Point) -> np.ndarray:
        residual = point.residual if self.weights is None else self.weights * point.residual
        return residual / (norm(residual) or 1.0)


@dataclass(frozen=True)
class _Bearing:
    """The curve as it is seen from a point near it, in scaled unknowns."""

    point: Point
    tangent: np.ndarray
    onto: np.ndarray  # the part of Newton's step that leads back to the curve
    ahead: float  # and the part along the tangent
    iterations: int


@dataclass(frozen=True)
class Continuation(Method):
    """Follow the curve F(x) = s F(x0) to s = 0, through folds where |F| has a local minimum and has to rise again.

    If the curve leads away to infinity, it is followed the other way too.

    Reference: Branin, Widely convergent method for finding multiple solutions of simultaneous nonlinear equations,
    1972.

    >>> import newtonx as nx
    >>> nx.solve(lambda x: x**3 - 3 * x + 5, 2, method=nx.Continuation()).success
    True
    """

    name = "continuation"

    def _patience(self) -> int:
        return 2 * _ONE_WAY

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        context.estimate_sizes(start)
        curve = _Curve(start, context.unknown_sizes(start).copy(), context.weights(context.model(start)))
        first = _bearing(context, curve, start, None)
        if not (yield from self._follow(context, curve, first)):
            yield from self._follow(context, curve, replace(first, tangent=-first.tangent, ahead=-first.ahead))

    def _follow(self, context: SolveContext, curve: _Curve, here: _Bearing) -> Generator[Step, None, bool]:
        """Follow the curve one way. Return whether it ended at a point that Newton's method cannot improve."""
        start, scales, weights = curve.start, curve.scales, curve.weights
        reach = max(norm(start.x / scales), 1.0)
        stride, lowest, idle = reach / 4, 1.0, 0
        while idle < _ONE_WAY and norm(here.point.x / scales) < _ESCAPED * reach:
            for _ in range(_MOST_TRIALS):
                length = min(stride, here.ahead) if here.ahead > 0 else stride
                is_newton = length == here.ahead
                step = (here.onto + length * here.tangent) * scales
                trial = context.move(here.point, step)
                reduction = weighted_ratio(weights, trial, here.point) if trial else np.inf
                if trial and not reduction:  # an exact root may have no Jacobian to take a bearing by
                    yield Step(trial, self.name, norm(step), 1.0, here.iterations)
                if is_newton and is_negligible(step, here.point.x) and not reduction < 1:
                    return True
                if trial and (there := _near_the_curve(context, curve, trial, here, length)):
                    break
                stride = length / 3
            else:
                return False
            yield Step(there.point, self.name, norm(step), 1.0, there.iterations)
            if _dot(curve.direction_of(there.point), curve.direction_of(here.point)) < 0:  # s passed 0, so turn round
                there, stride = replace(there, tangent=-there.tangent, ahead=-there.ahead), length / 2
            elif _dot(there.tangent, here.tangent) > _STRAIGHT and norm(there.onto) < 0.1 * length:
                stride = max(stride, 2 * length)
            level = weighted_ratio(weights, there.point, start)
            idle = 0 if level < 0.9 * lowest else idle + 1
            here, lowest = there, min(lowest, level)
        return False


def _near_the_curve(
    context: SolveContext, curve: _Curve, trial: Point, here: _Bearing, length: float
) -> _Bearing | None:
    try:
        there = _bearing(context, curve, trial, here.tangent)
    except NO_STEP:
        return None
    if length == here.ahead and weighted_ratio(curve.weights, trial, here.point) < 0.5:
        return there
    is_near = norm(there.onto) < 0.4 * (length + norm(here.onto))
    return there if is_near and _dot(there.tangent, here.tangent) > _TOO_BENT else None


def _bearing(context: SolveContext, curve: _Curve, point: Point, heading: np.ndarray | None) -> _Bearing:
    model, scales = context.model(point), curve.scales
    along, newton = model.solve(-curve.start.residual), model.solve(-point.residual)
    tangent = along.x / scales / norm(along.x / scales)
    if heading is not None and _dot(tangent, heading) < 0:  # J^-1 changes sign at a fold, and the curve does not
        tangent = -tangent
    ahead = _dot(newton.x / scales, tangent)
    return _Bearing(point, tangent, newton.x / scales - ahead * tangent, ahead, along.iterations + newton.iterations)


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.sum(left * right))
