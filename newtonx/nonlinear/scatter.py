"""Measure the rounding errors that equations share, and tell when a residual is nothing else.

A transform or a dense product gives every equation the rounding errors of the largest. Where the solution decays, they
outweigh an equation's own terms, and would pass for a residual that never falls. The scatter of F reveals the size of
the terms that have passed through each equation, in that equation's own units.
"""

from typing import Any

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.nonlinear.noise import LINEARITY_PROBE, SPACING, Evaluate, random_direction
from newtonx.nonlinear.problem import Point

# The thresholds of this module are heuristics. Among many equations, some show little scatter in a few samples by
# chance, so the margin for each is wide, and that for most of them narrow.
MARGIN, _USUAL_MARGIN = 256.0, 4.0
_FEW = 0.05  # the share of the equations that may be exceptions
_GAP = 1 / 32  # scatter this far below that on both sides is a gap in the samples
_OFFSET = 64  # spacings from the point to the samples, since a solve stalls at a jump in F, which would feign scatter
_ROUNDS = 3  # of measurement in one test
_FAR_BEYOND = 2.0**30  # a multiple of a correction that is rounding error, at which F stands clear of its scatter


def measured_scatter(
    evaluate: Evaluate, point: Point, seed: int = 1, negligible: np.ndarray | None = None
) -> np.ndarray:
    """Return the largest of three second differences of F at a tiny spacing.

    It returns zeros outside the domain, and if the first point changes no equation by more than is `negligible`.
    """
    direction = SPACING * random_direction(point.x, seed)
    first = evaluate(point, _OFFSET * direction)
    if first is None or (negligible is not None and np.all(np.abs(first.residual - point.residual) <= negligible)):
        return np.zeros(len(point.residual))
    trials = [first, *(evaluate(point, (_OFFSET + k) * direction) for k in range(1, 5))]
    if not all(trials):
        return np.zeros(len(point.residual))
    return np.abs(np.diff([trial.residual for trial in trials if trial], 2, axis=0)).max(axis=0)


def hidden_terms(scatter: Any, xp: Any = np) -> Any:
    """Return the size of the terms whose rounding errors would cause this scatter."""
    return _without_gaps(scatter, xp) / EPSILON


def is_only_scatter(evaluate: Evaluate, point: Point, correction: np.ndarray, earlier: np.ndarray) -> bool:
    """Tell whether every residual is within the scatter of F, both as it was measured `earlier` and as it is here.

    A jump in F that the samples happen to cross feigns scatter only once, and a distant start has more only there.
    """
    sizes = np.abs(point.residual) - UNDERFLOW
    if not is_within(sizes, earlier):
        return False
    scatter = np.zeros(len(sizes))
    for seed in range(_ROUNDS):
        scatter = np.maximum(scatter, measured_scatter(evaluate, point, seed))
        # Neighbours may be in other units, so each equation must also have shown such scatter itself.
        if is_within(sizes, scatter) and np.all(sizes <= MARGIN * np.maximum(scatter, earlier)):
            break
    else:
        return False
    # In a chaotic function the scatter is all that there is.
    step = _FAR_BEYOND * correction + LINEARITY_PROBE * random_direction(point.x, 0)
    trial = evaluate(point, step) or evaluate(point, -step)
    return trial is not None and bool(np.all(np.abs(trial.residual) >= 100 * np.minimum(scatter, sizes)))


def is_within(sizes: Any, scatter: Any, xp: Any = np) -> Any:
    """Tell whether residuals of these sizes are explained by scatter. `xp` may be `jax.numpy`, as in `hidden_terms`."""
    filled = _without_gaps(scatter, xp)
    return xp.all(sizes <= MARGIN * filled) & (xp.mean(sizes > _USUAL_MARGIN * filled) <= _FEW)


def _without_gaps(scatter: Any, xp: Any) -> Any:
    """Give its neighbours' scatter to each equation whose samples all rounded alike, if there are only a few such."""
    padded = xp.pad(scatter, 3)
    nearby = xp.maximum(xp.maximum(padded[:-2], padded[1:-1]), padded[2:])
    beside = xp.minimum(nearby[:-4], nearby[4:])
    is_gap = scatter < _GAP * beside
    return xp.where(is_gap & (xp.mean(is_gap) <= _FEW), beside, scatter)
