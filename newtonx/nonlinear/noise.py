"""Tell a residual that is only rounding error from one that is not, by evaluating F near the point.

The size of an equation's terms, |J| |x|, misses constants that cancel and the errors of earlier stages, and is
meaningless at a pole. So these tests measure F itself. Each compares an equation only with its own nearby values.

Reference: Moré and Wild, Estimating computational noise, 2011.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from newtonx._support.vectors import UNDERFLOW
from newtonx.nonlinear.problem import Point

# The point after a step, or None if it is the same point or outside the domain.
Evaluate = Callable[[Point, np.ndarray], Point | None]

# The thresholds of this module are heuristics, set in multiples of float64's rounding error or well clear of it. Larger
# allowances accept noisier roots, and risk accepting a near miss.
FLOOR = 2.0**-40  # about 4,000 rounding errors: the largest relative residual that counts as rounding error
PROBE = 16 * FLOOR  # a relative change in x, beside whose effect on F the residual is judged
LAST_DIGITS = 2.0**-48  # 16 rounding errors
PROBES = 3  # the terms of an equation may cancel along one random direction, but hardly along three
FAR = 1024.0  # a multiple of the correction that stands clear of the noise; its reciprocal is lost in it
AHEAD = 0.01  # the share of the way from the start by which a test looks beyond the root
LINEAR_REDUCTION = 1e-10  # a step that leaves this share of the residual met no nonlinearity that matters
LINEARITY_PROBE = 2.0**-20  # a relative change in x that shows the slope of F to several digits

_GROWTH = 4.0  # the factor by which a residual must grow at a nearby point, if it lies at a root
_RANDOM_PART = 2.0**-26  # of the probe beyond a correction; it moves the equations that the correction leaves alone
_OVERSHOOT = 16.0  # the multiple of the correction at which F is compared with Newton's model
SPACING = 2.0**-46  # of the points that measure scatter: enough to round anew, too little for curvature to show
_BISECTIONS = 60  # more than the 53 bits of float64


def is_rounding(residual: Any, one_side: Any, other_side: Any) -> Any:
    """Tell which residuals change sign when x moves by `PROBE` either way, and are small beside both changes.

    Like the next three functions it uses only operators, so JAX can compile it.
    """
    limit = abs(residual) * (PROBE / FLOOR)
    is_small = (limit <= abs(one_side - residual)) & (limit <= abs(other_side - residual))
    return (abs(residual) <= UNDERFLOW) | (is_small & ((one_side < 0) != (other_side < 0)))


def follows_model(residual: Any, moved: Any, length: float) -> Any:
    """Tell which residuals changed as Newton's model predicts for this multiple of the correction.

    A long step must agree within a quarter and a short one within a half. So a Jacobian that is merely inexact cannot
    agree over the long distance and disagree over the short one, which would pass for noise.
    """
    return abs(moved - residual + length * residual) <= abs(length * residual) / (4 if abs(length) > 1 else 2)


def has_vanished(at_start: Any, residual: Any) -> Any:
    """Tell which residuals are zero, or lost to underflow, although they were well clear of that at the start."""
    return (abs(residual) <= UNDERFLOW) & (abs(at_start) > 1e50 * UNDERFLOW)


def is_last_digits(residual: Any, terms: Any, nearby: Any, growth: float = _GROWTH) -> Any:
    """Tell which residuals are within the rounding errors of their terms, |J| |x|, and grow at a nearby point.

    They do not grow near a pole, nor on a plateau whose terms were measured elsewhere.
    """
    return (abs(residual) <= LAST_DIGITS * terms) & (abs(nearby) >= growth * abs(residual))


def is_linear_beyond_correction(evaluate: Evaluate, point: Point, correction: np.ndarray, terms: np.ndarray) -> bool:
    """Tell whether every residual follows Newton's model well beyond the correction, or is too small to show it.

    Then there is a root within reach, even if x has so large an offset that any correction looks small beside it.
    """
    is_tiny = np.abs(point.residual) <= LAST_DIGITS * terms
    if is_tiny.any() and not grows_beyond_correction(evaluate, point, correction):
        return False
    for length in () if is_tiny.all() else (_OVERSHOOT, -_OVERSHOOT):
        if (trial := evaluate(point, length * correction)) is not None:
            return bool(np.all(is_tiny | follows_model(point.residual, trial.residual, length)))
    return bool(is_tiny.all())


def grows_beyond_correction(evaluate: Evaluate, point: Point, correction: np.ndarray) -> bool:
    """Tell whether every residual is much larger well beyond the correction, as it is around a root."""
    sizes = np.abs(random_direction(point.x, 0))
    step = _OVERSHOOT * correction + _RANDOM_PART * np.where(correction < 0, -sizes, sizes)
    trial = evaluate(point, step) or evaluate(point, -step)
    return trial is not None and bool(np.all(_GROWTH * np.abs(point.residual) <= np.abs(trial.residual) + UNDERFLOW))


def within_rounding(evaluate: Evaluate, point: Point, explained: np.ndarray | bool = False) -> np.ndarray:
    """Tell which residuals a change in the last digits of x would outweigh, besides those already `explained`."""
    explained = explained | (np.abs(point.residual) <= UNDERFLOW)
    for seed in range(PROBES):
        if explained.all():
            break
        step = PROBE * random_direction(point.x, seed)
        if sides := [trial.residual for sign in (1, -1) if (trial := evaluate(point, sign * step))]:
            sides.append(2 * point.residual - sides[0])  # stands in for a side that is outside the domain
            explained |= is_rounding(point.residual, sides[0], sides[1])
    return explained


def falls_or_is_rounding(evaluate: Evaluate, point: Point, trial: Point) -> bool:
    """Tell whether each residual is rounding error at `trial`, or a thousand times smaller than at `point`."""
    return bool(np.all((FAR * np.abs(trial.residual) <= np.abs(point.residual)) | within_rounding(evaluate, trial)))


def within_scatter(evaluate: Evaluate, point: Point) -> np.ndarray:
    """Tell which residuals are within the scatter of F, measured by second differences at a tiny spacing.

    This finds the rounding errors of terms that |J| |x| does not show, as at a multiple root of a polynomial.
    """
    direction, scatters = random_direction(point.x, 0), []
    for sign in (1, -1):  # each side on its own, since a jump in F spoils only one
        trials = [evaluate(point, sign * k * SPACING * direction) for k in range(1, 6)]
        if all(trials):
            scatters.append(np.abs(np.diff([trial.residual for trial in trials if trial], 2, axis=0)).max(axis=0))
    explained = np.abs(point.residual) <= (level := 4 * np.min(scatters, axis=0) if scatters else 0.0)
    if not explained.any():
        return explained
    # In a chaotic function the scatter is all that there is.
    trial = evaluate(point, AHEAD * direction) or evaluate(point, -AHEAD * direction)
    return explained & (trial is not None and np.abs(trial.residual) >= 100 * level)


def within_terms(evaluate: Evaluate, point: Point, terms: np.ndarray, *, are_own: bool) -> np.ndarray:
    """Apply `is_last_digits`. If the terms `are_own`, and not those of an earlier point, only a pole can mislead."""
    explained = np.abs(point.residual) <= UNDERFLOW
    if np.any(~explained & (np.abs(point.residual) <= LAST_DIGITS * terms)):
        step = PROBE * random_direction(point.x, 0)
        if trial := evaluate(point, step) or evaluate(point, -step):
            explained |= is_last_digits(point.residual, terms, trial.residual, 0.5 if are_own else _GROWTH)
    return explained


def below_resolution(evaluate: Evaluate, point: Point, correction: np.ndarray) -> np.ndarray:
    """Tell which equations follow Newton's model over a long distance, but over a short one on neither side.

    Such an equation moves in steps as large as its residual, like exp(x) - 1 - 1e-20 near zero.
    """
    explained = np.ones(len(point.residual), bool)
    for length in (FAR, -FAR, 1 / FAR, -1 / FAR):
        trial = evaluate(point, length * correction)
        follows = trial is not None and follows_model(point.residual, trial.residual, length)
        explained &= follows == (abs(length) > 1)
        if not explained.any():
            break
    return explained


def within_scatter_of_corrections(evaluate: Evaluate, point: Point, correction: np.ndarray) -> np.ndarray:
    """Tell which residuals are within the scatter of F at the spacing of the correction, and linear far beyond it.

    That spacing renews rounding errors which a change in the last digits of x does not, as those of exp(x) - 1 at a
    tiny x, when a transform has spread them over all equations. The samples keep clear of a jump at the point.
    """
    explained = np.ones(len(point.residual), bool)
    for length in (FAR**2, -(FAR**2)):
        trial = evaluate(point, length * correction)
        explained &= trial is not None and follows_model(point.residual, trial.residual, length)
        if not explained.any():
            return explained
    trials = [evaluate(point, (_OVERSHOOT + k) * correction) for k in range(8)]
    if not all(trials):
        return np.zeros_like(explained)
    scatter = np.abs(np.diff([trial.residual for trial in trials if trial], 2, axis=0)).max(axis=0)
    return explained & (np.abs(point.residual) <= _OVERSHOOT * scatter)


def is_on_asymptote(evaluate: Evaluate, start: Point, point: Point, typical_x: np.ndarray) -> bool:
    """Tell whether an equation is zero only because it has decayed beyond what float64 holds, as exp(-x) does."""
    way = point.x - start.x
    vanished = has_vanished(start.residual, point.residual)
    if not vanished.any():
        return False
    ahead = evaluate(point, AHEAD * np.copysign(random_direction(typical_x, 0), way))
    if ahead is None or not (flat := vanished & (np.abs(ahead.residual) <= UNDERFLOW)).any():
        return False

    def size_at(share: float) -> float:
        """Return the first vanished residual's magnitude, at this share of the way from the start."""
        trial = evaluate(start, share * way) or start
        return float(np.abs(trial.residual[np.argmax(flat)]))

    # A function that is truly zero from some point on, like max(x, 0), rises steeply behind that point.
    outside, inside = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (outside + inside) / 2
        outside, inside = (middle, inside) if size_at(middle) > UNDERFLOW else (outside, middle)
    behind = max(1e-6 * outside, FLOOR / np.max(np.abs(way) / (np.abs(point.x) + UNDERFLOW)))
    return size_at(outside - behind) < 100 * size_at(outside)


def random_direction(x: np.ndarray, seed: int) -> np.ndarray:
    """Return a step that changes each unknown by a half to the whole of its own size, either way."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, len(x))
    return (draws + np.copysign(0.5, draws)) * x
