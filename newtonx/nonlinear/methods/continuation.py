"""Newton homotopy: follow the curve on which F keeps the direction that it has at the start."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from newtonx._support.vectors import norm
from newtonx.nonlinear.arclength import inner, split_step, unit_tangent
from newtonx.nonlinear.context import SolveContext, is_negligible, weighted_ratio
from newtonx.nonlinear.core import NO_STEP, Step
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Point

# The thresholds of this module are heuristics, which trade the number of steps against the risk of losing the curve.
_MOST_TRIALS = 12  # reductions of one step
# Between successive tangents: above the first the step grows, and below the second it is rejected.
_STRAIGHT_COSINE, _MIN_COSINE = 0.95, 0.6
_DIVERGENCE = 1e3  # the curve leads to infinity once x is this many times the size of the start
_MAX_IDLE_STEPS = 60  # in one direction, without a new lowest residual


@dataclass(frozen=True)
class _Homotopy:
    """The curve F(x) = s F(start), with the sizes of the unknowns and the weights of the equations at its start."""

    start: Point
    scales: np.ndarray
    weights: np.ndarray | None

    def direction_of(self, point: Point) -> np.ndarray:
        """Return the weighted residual as a unit vector."""
        residual = point.residual if self.weights is None else self.weights * point.residual
        return residual / (norm(residual) or 1.0)


@dataclass(frozen=True)
class _CurvePoint:
    """A point near the curve, with the unit tangent and the two parts of Newton's step, in scaled unknowns."""

    point: Point
    tangent: np.ndarray
    corrector: np.ndarray  # the part of Newton's step that leads back to the curve
    newton_length: float  # and the part along the tangent
    iterations: int

    def reversed(self) -> "_CurvePoint":
        return replace(self, tangent=-self.tangent, newton_length=-self.newton_length)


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
        return 2 * _MAX_IDLE_STEPS

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield predictor-corrector steps along the curve, first in Newton's direction and then against it."""
        context.estimate_sizes(start)
        curve = _Homotopy(start, context.unknown_sizes(start).copy(), context.weights(context.model(start)))
        first = _curve_point(context, curve, start, None)
        if not (yield from self._follow(context, curve, first)):
            yield from self._follow(context, curve, first.reversed())

    def _follow(self, context: SolveContext, curve: _Homotopy, current: _CurvePoint) -> Generator[Step, None, bool]:
        """Follow the curve one way. Return whether it ended at a point that Newton's method cannot improve."""
        start, scales, weights = curve.start, curve.scales, curve.weights
        scale = max(norm(start.x / scales), 1.0)
        step_size, lowest, idle = scale / 4, 1.0, 0
        while idle < _MAX_IDLE_STEPS and norm(current.point.x / scales) < _DIVERGENCE * scale:
            for _ in range(_MOST_TRIALS):
                length = min(step_size, current.newton_length) if current.newton_length > 0 else step_size
                is_newton = length == current.newton_length
                step = (current.corrector + length * current.tangent) * scales
                trial = context.move(current.point, step)
                reduction = weighted_ratio(weights, trial, current.point) if trial else np.inf
                if trial and not reduction:  # an exact root may have no Jacobian to give a tangent
                    yield Step(trial, self.name, norm(step), 1.0, current.iterations)
                if is_newton and is_negligible(step, current.point.x) and not reduction < 1:
                    return True
                if trial and (new := _accepted_point(context, curve, trial, current, length)):
                    break
                step_size = length / 3
            else:
                return False
            yield Step(new.point, self.name, norm(step), 1.0, new.iterations)
            if inner(curve.direction_of(new.point), curve.direction_of(current.point)) < 0:  # s passed 0, so turn round
                new, step_size = new.reversed(), length / 2
            elif inner(new.tangent, current.tangent) > _STRAIGHT_COSINE and norm(new.corrector) < 0.1 * length:
                step_size = max(step_size, 2 * length)
            level = weighted_ratio(weights, new.point, start)
            idle = 0 if level < 0.9 * lowest else idle + 1
            current, lowest = new, min(lowest, level)
        return False


def _accepted_point(
    context: SolveContext, curve: _Homotopy, trial: Point, current: _CurvePoint, length: float
) -> _CurvePoint | None:
    """Return the trial point with its tangent, or None if it is too far from the curve or turns too sharply."""
    try:
        new = _curve_point(context, curve, trial, current.tangent)
    except NO_STEP:
        return None
    if length == current.newton_length and weighted_ratio(curve.weights, trial, current.point) < 0.5:
        return new
    is_near = norm(new.corrector) < 0.4 * (length + norm(current.corrector))
    return new if is_near and inner(new.tangent, current.tangent) > _MIN_COSINE else None


def _curve_point(context: SolveContext, curve: _Homotopy, point: Point, previous: np.ndarray | None) -> _CurvePoint:
    """Compute the tangent at a point, oriented like the previous one, and split Newton's step along it."""
    model, scales = context.model(point), curve.scales
    along, newton = model.solve(-curve.start.residual), model.solve(-point.residual)
    tangent = unit_tangent(along.x / scales, previous)
    corrector, newton_length = split_step(newton.x / scales, tangent, tangent)
    return _CurvePoint(point, tangent, corrector, newton_length, along.iterations + newton.iterations)
