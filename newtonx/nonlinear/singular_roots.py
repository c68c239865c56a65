"""Points where F is zero and its Jacobian is singular: tell a root from an asymptote, and from one of a family.

None of this runs at a regular root.
"""

from collections.abc import Callable, Iterator

import numpy as np

from newtonx._support.vectors import UNDERFLOW, max_norm, norm
from newtonx.nonlinear.noise import AHEAD, FLOOR, Evaluate, random_direction
from newtonx.nonlinear.problem import Point

_CLEAR_OF_UNDERFLOW = 1e50 * UNDERFLOW
_BISECTIONS = 60  # more than the 53 bits of float64
_MOST_DOUBLINGS = 40  # of the search for the edge of a region in which an equation is zero
_MOST_CORRECTIONS = 12  # on the way back to a family; each gains about two digits


def is_on_asymptote(evaluate: Evaluate, start: Point, point: Point, typical_x: np.ndarray, flat: np.ndarray) -> bool:
    """Tell whether an equation is zero only because it has decayed beyond what float64 holds, as exp(-x) does.

    Only the equations in `flat` are looked at. The edge of the region in which one is zero is found by bisection. A
    function that is truly zero there, like max(x, 0), rises steeply beyond the edge, and one that decays does not.
    """
    sizes, way = np.where(typical_x, typical_x, 1.0), point.x - start.x
    if not flat.any() or (ahead := evaluate(point, AHEAD * np.copysign(random_direction(sizes, 0), way))) is None:
        return False
    flat = flat & (np.abs(ahead.residual) <= UNDERFLOW)
    if (risen := flat & (np.abs(start.residual) > _CLEAR_OF_UNDERFLOW)).any():
        return _rises_slowly(evaluate, start, point, int(np.argmax(risen)))
    for outside in _further_points(evaluate, start) if flat.any() else ():
        if (risen := flat & (np.abs(outside.residual) > _CLEAR_OF_UNDERFLOW)).any():
            return _rises_slowly(evaluate, outside, start, int(np.argmax(risen)))
    return False


def _further_points(evaluate: Evaluate, start: Point) -> Iterator[Point]:
    """Yield points ever further from the start: towards x = 0, and both ways along a random line."""
    line = random_direction(np.where(start.x, start.x, 1.0), 0)
    for length in 2.0 ** np.arange(-4, _MOST_DOUBLINGS):
        steps = -start.x * length / (1 + length), length * line, -length * line
        yield from filter(None, (evaluate(start, step) for step in steps))


def _rises_slowly(evaluate: Evaluate, outside: Point, inside: Point, equation: int) -> bool:
    """Tell whether an equation grows less than a hundredfold, just beyond where it stops being zero."""
    way = inside.x - outside.x

    def size_at(share: float) -> float:
        return float(np.abs((evaluate(outside, share * way) or outside).residual[equation]))

    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if size_at(middle) > UNDERFLOW else (low, middle)
    behind = max(1e-6 * low, FLOOR / np.max(np.abs(way) / (np.abs(inside.x) + UNDERFLOW)))
    return size_at(low - behind) < 100 * size_at(low)


def is_one_of_a_family(
    evaluate: Evaluate,
    correction: Callable[[np.ndarray], np.ndarray | None],
    root: Point,
    typical_x: np.ndarray,
    weights: np.ndarray,
) -> bool:
    """Tell whether least-squares corrections lead from a point nearby to another root.

    At a multiple root they do not, since they leave the part of the step that lies in the null space of J.
    """
    sizes = np.where(typical_x, typical_x, 1.0)
    step = AHEAD * random_direction(sizes, 0)
    if (point := evaluate(root, step) or evaluate(root, -step)) is None:
        return False
    first = np.abs(point.residual)
    for _ in range(_MOST_CORRECTIONS):
        if np.all(np.abs(point.residual) <= np.maximum(FLOOR / AHEAD * first, 4 * np.abs(root.residual))):
            return max_norm((point.x - root.x) / sizes) > AHEAD**2
        change = correction(point.residual)
        trial = None if change is None else evaluate(point, change)
        if trial is None or not norm(weights * trial.residual) < norm(weights * point.residual) / 2:
            return False
        point = trial
    return False
