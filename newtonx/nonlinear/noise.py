"""Tell a residual that is only rounding error from one that is not, by evaluating F near the point.

The size of an equation's terms, |J| |x|, misses constants that cancel and the errors that a transform or an earlier
stage spreads. So the noise of F is measured, as the part of its values along a line that no quadratic explains. Each
equation is compared only with its own values. The predicates use only operators, so that JAX can compile them too.

Reference: Moré and Wild, Estimating computational noise, 2011.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.nonlinear.problem import Point

# The point after a step, or None if it is the same point or outside the domain.
Evaluate = Callable[[Point, np.ndarray], Point | None]

# The samples lie at x + k h for these k. Equal spacing could keep step with the rounding, and then show no noise. They
# keep clear of x, since a solve stalls at a jump in F, which would pass for noise.
NODES = np.array([256.0, 273, 302, 325, 356, 375])
# Third differences on these nodes, made orthonormal: each is zero for a quadratic, and has the variance of the noise.
_DIFFERENCES = np.linalg.qr(np.vander(NODES - NODES.mean(), 3), mode="complete")[0][:, 3:].T
# With three differences, a residual that is only noise exceeds 64 times its estimate in one equation of 40,000.
MARGIN = 64.0
LINES = 3  # the most random lines in one test: the terms of an equation may cancel along one, but hardly along three

# Heuristics, in multiples of float64's rounding error or well clear of it.
LAST_DIGITS = 16 * EPSILON  # the rounding errors of a sum, beside its terms
FLOOR = 2.0**-40  # about 4,000 rounding errors: a relative change that is too small to count
PROBE = 2.0**-30  # a relative change in x whose effect on F stands clear of rounding errors
FAR = 2.0**12  # a multiple of the correction. If F is linear that far, a quadratic misses under F / MARGIN on the nodes
GROWTH = 4.0  # a residual at a root grows at least so much at a point that stands clear of it
SIGNAL = 100.0  # times the noise, which F must exceed somewhere nearby; in a chaotic function it does not
AHEAD = 0.01  # the relative change in x that counts as nearby for that
_FEW_GAPS = 0.05  # of the equations


def noise_of(samples: Any) -> Any:
    """Return the standard deviation of each equation's noise, from its values on the nodes, one node in each row."""
    shifted = samples - samples[0]
    scale = abs(shifted).max(axis=0) + UNDERFLOW  # the squares must not underflow
    return scale * ((_DIFFERENCES @ (shifted / scale)) ** 2).mean(axis=0) ** 0.5


def is_last_digits(residual: Any, terms: Any) -> Any:
    """Tell which residuals are within the rounding errors of their terms: |F| <= 16 eps |J| |x|."""
    return abs(residual) <= LAST_DIGITS * terms + UNDERFLOW


def follows_model(residual: Any, moved: Any, length: float) -> Any:
    """Tell which residuals have become (1 - length) F, within a quarter, after this multiple of Newton's correction."""
    return abs(moved - (1 - length) * residual) <= abs(length * residual) / 4


def hidden_terms(noise: Any, xp: Any = np) -> Any:
    """Return the size of the terms whose rounding errors would cause this noise, to weigh the equations by.

    A few equations show none, since all their samples happen to round alike. They get that of their neighbours.
    """
    beside = _of_neighbours(noise, xp)
    is_gap = noise < beside / MARGIN
    return xp.where(is_gap & (xp.mean(is_gap) <= _FEW_GAPS), beside, noise) / EPSILON


def _of_neighbours(noise: Any, xp: Any) -> Any:
    """Return the largest noise of the three equations on one side of each, for the side where that is less."""
    padded = xp.pad(noise, 3)
    nearby = xp.maximum(xp.maximum(padded[:-2], padded[1:-1]), padded[2:])
    return xp.minimum(nearby[:-4], nearby[4:])


def measured_noise(
    evaluate: Evaluate, point: Point, spacing: np.ndarray, negligible: np.ndarray | None = None
) -> np.ndarray:
    """Return the noise of each equation along the line of this spacing.

    It returns zeros if the line leaves the domain, or if its first point changes F by no more than is `negligible`.
    """
    samples: list[np.ndarray] = []
    for node in NODES:
        trial, may_stop = evaluate(point, node * spacing), negligible is not None and not samples
        if trial is None or (may_stop and np.all(np.abs(trial.residual - point.residual) <= negligible)):
            return np.zeros(len(point.residual))
        samples.append(trial.residual)
    return noise_of(np.array(samples))


def last_digits(x: np.ndarray, seed: int) -> np.ndarray:
    """Return a random spacing of a few units in the last place. The nodes are then exact, and add no noise."""
    draws = np.random.default_rng(seed).integers(0, 8, len(x))
    return (2 * draws - 7) * np.where(x, np.spacing(x), 0.0)


def random_direction(x: np.ndarray, seed: int) -> np.ndarray:
    """Return a step that changes each unknown by a half to the whole of its own size, either way."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, len(x))
    return (draws + np.copysign(0.5, draws)) * x


def reaches(evaluate: Evaluate, point: Point, limit: np.ndarray, steps: Iterable[np.ndarray]) -> np.ndarray:
    """Tell which residuals reach `limit` after one of the steps. It stops as soon as all have."""
    has_reached = limit <= GROWTH * UNDERFLOW
    for step in () if has_reached.all() else steps:
        if trial := evaluate(point, step) or evaluate(point, -step):
            has_reached |= np.abs(trial.residual) >= limit
            if has_reached.all():
                break
    return has_reached


def within_terms(evaluate: Evaluate, point: Point, terms: np.ndarray) -> np.ndarray:
    """Tell which residuals are within the last digits of their terms, and grow nearby.

    They do not grow at a pole, nor where the terms are those of an earlier Jacobian and have since collapsed.
    """
    is_small = is_last_digits(point.residual, terms)
    steps = (PROBE * random_direction(point.x, seed) for seed in range(LINES))
    return is_small & reaches(evaluate, point, GROWTH * np.abs(point.residual) * is_small, steps)


def within_noise(
    evaluate: Evaluate,
    point: Point,
    correction: np.ndarray | None,
    explained: np.ndarray,
    earlier: np.ndarray | None,
    *,
    is_stalled: bool,
) -> np.ndarray | None:
    """Return the noise of F if |F| <= `MARGIN` times it in each equation that is not `explained`, and else None.

    The last digits of x are changed first. They do not renew all rounding errors, as those of exp(x) - 1 at a tiny x,
    so then the spacing is the correction. At a stall, F may jump on one side, and the lesser noise of both counts.
    An equation whose samples happen to show none keeps its `earlier` noise, as far as its neighbours show as much.
    """
    sizes, signs = np.abs(point.residual) * ~explained - UNDERFLOW, (1, -1)[: 1 + is_stalled]
    sides = np.zeros((len(signs), len(sizes)))

    def unexplained_after(spacing: np.ndarray, counted: np.ndarray | bool = True) -> np.ndarray:
        for side, sign in zip(sides, signs, strict=True):
            np.maximum(side, counted * measured_noise(evaluate, point, sign * spacing), out=side)
            if earlier is not None:
                np.maximum(side, np.minimum(earlier, _of_neighbours(side, np)), out=side)
        return sizes > MARGIN * sides.min(axis=0)

    left = sizes > 0
    for seed in range(LINES if point.x.any() else 0):  # coarse noise may not show on one line
        before, left = left, unexplained_after(last_digits(point.x, seed))
        if not left.any() or np.array_equal(left, before):
            break
    is_linear = np.full(len(sizes), left.any() and correction is not None)
    if is_linear.any():
        assert correction is not None
        for length in (FAR, -FAR):
            trial = evaluate(point, length * correction)
            is_linear &= trial is not None and follows_model(point.residual, trial.residual, length)
            if np.any(left & ~is_linear):
                return None
        left = unexplained_after(correction, is_linear)
    if left.any():
        return None
    noise, steps = sides.min(axis=0), [AHEAD * random_direction(point.x, 0)]
    if earlier is not None and correction is not None:
        # Where a field decays, its unknowns are only noise. The correction moves them, but for a few by chance.
        steps = [steps[0] + FAR**3 * (correction + np.roll(correction, 1)), steps[0] + FAR**2 * correction, *steps]
    return noise if reaches(evaluate, point, SIGNAL * np.minimum(noise, sizes) * ~is_linear, steps).all() else None
