"""Follow the curve on which F keeps the direction that it has at the start."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from newtonx.arrays import norm
from newtonx.errors import AccuracyError, NonFiniteError, SingularError
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.search import RoundingFloorError, Search, Step, is_negligible

_MOST_TRIALS = 12
_STRAIGHT, _TOO_BENT = 0.95, 0.6  # cosines between successive tangents
_ESCAPED = 1e3  # times the size of the start
_ONE_WAY = 60  # steps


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

    def _steps(self, search: Search, start: Point) -> Iterator[Step]:
        first = _bearing(search, start, start, None)
        yield from self._follow(search, start, first)
        yield from self._follow(search, start, replace(first, tangent=-first.tangent, ahead=-first.ahead))

    def _follow(self, search: Search, start: Point, here: _Bearing) -> Generator[Step, None, None]:
        scales = search.scales(start)
        reach = max(norm(start.x / scales), 1.0)
        stride, lowest, idle = reach / 4, start.norm, 0
        while idle < _ONE_WAY and norm(here.point.x / scales) < _ESCAPED * reach:
            for _ in range(_MOST_TRIALS):
                length = min(stride, here.ahead) if here.ahead > 0 else stride
                is_newton = length == here.ahead
                step = (here.onto + length * here.tangent) * scales
                trial = search.move(here.point, step)
                if trial and trial.largest <= search.tol:
                    yield Step(trial, self.name, norm(step), 1.0, here.iterations)
                if is_newton and is_negligible(step, here.point.x) and not (trial and trial.norm < here.point.norm):
                    raise RoundingFloorError
                if trial and (there := _near_the_curve(search, start, trial, here, length)):
                    break
                stride = length / 3
            else:
                return
            yield Step(there.point, self.name, norm(step), 1.0, there.iterations)
            if _dot(there.point.residual / there.point.norm, here.point.residual) < 0:  # s passed 0, so turn round
                there, stride = replace(there, tangent=-there.tangent, ahead=-there.ahead), length / 2
            elif _dot(there.tangent, here.tangent) > _STRAIGHT and norm(there.onto) < 0.1 * length:
                stride = max(stride, 2 * length)
            idle = 0 if there.point.norm < 0.9 * lowest else idle + 1
            here, lowest = there, min(lowest, there.point.norm)


def _near_the_curve(search: Search, start: Point, trial: Point, here: _Bearing, length: float) -> _Bearing | None:
    try:
        there = _bearing(search, start, trial, here.tangent)
    except (SingularError, NonFiniteError, AccuracyError):
        return None
    if length == here.ahead and trial.norm < here.point.norm / 2:
        return there
    is_near = norm(there.onto) < 0.4 * (length + norm(here.onto))
    return there if is_near and _dot(there.tangent, here.tangent) > _TOO_BENT else None


def _bearing(search: Search, start: Point, point: Point, heading: np.ndarray | None) -> _Bearing:
    model, scales = search.model(point), search.scales(point)
    along, newton = model.solve(-start.residual / start.norm), model.solve(-point.residual)
    tangent = along.x / scales / norm(along.x / scales)
    if heading is not None and _dot(tangent, heading) < 0:  # J^-1 changes sign at a fold, and the curve does not
        tangent = -tangent
    ahead = _dot(newton.x / scales, tangent)
    return _Bearing(point, tangent, newton.x / scales - ahead * tangent, ahead, along.iterations + newton.iterations)


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.sum(left * right))
