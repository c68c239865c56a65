"""Tell a residual that is only rounding error from one that is not, by evaluating F near the point.

The size of an equation's terms, |J| |x|, misses constants that cancel and the errors of earlier stages, and is
meaningless at a pole. So these tests measure F itself. Each compares an equation only with its own nearby values.

Reference: Moré and Wild, Estimating computational noise, 2011.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from newtonx.nonlinear.problem import Point

# The point after a step, or None if it is the same point or outside the domain.
Evaluate = Callable[[Point, np.ndarray], Point | None]

UNDERFLOW = 1e-290  # smaller numbers have lost digits, or will have after one multiplication
FLOOR = 2.0**-40  # about 4,000 rounding errors: the largest relative residual that counts as rounding error
PROBE = 16 * FLOOR  # a relative change in x, beside whose effect on F the residual is judged
PROBES = 3  # the terms of an equation may cancel along one random direction, but hardly along three
FAR = 1024.0  # a multiple of the correction that stands clear of the noise; its reciprocal is lost in it
AHEAD = 0.01  # the share of the way from the start by which a test looks beyond the root
LINEAR_REDUCTION = 1e-10  # a step that leaves this share of the residual met no nonlinearity that matters

_GROWTH = 4.0
_RANDOM_PART = 2.0**-26  # of the probe beyond a correction; it moves the equations that the correction leaves alone
_BISECTIONS = 60


def is_rounding(residual: Any, one_side: Any, other_side: Any) -> Any:
    """Tell which residuals are small beside the effect of moving x by `PROBE`, both ways, since F may jump on one.

    Like the next three functions it uses only operators, so JAX can compile it.
    """
    limit = abs(residual) * (PROBE / FLOOR)
    return (abs(residual) <= UNDERFLOW) | ((limit <= abs(one_side - residual)) & (limit <= abs(other_side - residual)))


def follows_model(residual: Any, moved: Any, length: float) -> Any:
    """Tell which residuals changed as Newton's model predicts for this multiple of the correction, within a half."""
    return abs(moved - residual + length * residual) <= abs(length * residual) / 2


def has_vanished(at_start: Any, residual: Any) -> Any:
    """Tell which residuals are zero, or lost to underflow, although they were well clear of that at the start."""
    return (abs(residual) <= UNDERFLOW) & (abs(at_start) > 1e50 * UNDERFLOW)


def solved_as_linear(before: Any, after: Any, ahead: Any, terms: Any) -> Any:
    """Tell which equations one Newton step has solved to rounding, as it does linear ones.

    `ahead` is the residual a little beyond the step. It grows again there, unless the step leapt onto a plateau.
    """
    was_solved = abs(before) * AHEAD <= _GROWTH * FLOOR * terms + UNDERFLOW
    return (abs(after) <= FLOOR * terms + UNDERFLOW) & (was_solved | (abs(ahead) > _GROWTH * abs(after)))


def grows_beyond_correction(evaluate: Evaluate, point: Point, correction: np.ndarray) -> bool:
    """Tell whether every residual is much larger well beyond the correction, as it is around a root."""
    sizes = np.abs(_random_direction(point.x, 0))
    step = 16 * correction + _RANDOM_PART * np.where(correction < 0, -sizes, sizes)
    trial = evaluate(point, step) or evaluate(point, -step)
    return trial is not None and bool(np.all(_GROWTH * np.abs(point.residual) <= np.abs(trial.residual) + UNDERFLOW))


def within_rounding(evaluate: Evaluate, point: Point) -> np.ndarray:
    """Tell which residuals a change in the last digits of x would outweigh."""
    explained = np.abs(point.residual) <= UNDERFLOW
    for seed in range(PROBES):
        if explained.all():
            break
        step = PROBE * _random_direction(point.x, seed)
        if sides := [trial.residual for sign in (1, -1) if (trial := evaluate(point, sign * step))]:
            explained |= is_rounding(point.residual, sides[0], sides[-1])
    return explained


def falls_or_is_rounding(evaluate: Evaluate, point: Point, trial: Point) -> bool:
    """Tell whether each residual is rounding error at `trial`, or a thousand times smaller than at `point`."""
    return bool(np.all((FAR * np.abs(trial.residual) <= np.abs(point.residual)) | within_rounding(evaluate, trial)))


def within_scatter(evaluate: Evaluate, point: Point) -> np.ndarray:
    """Tell which residuals are within the scatter of F, measured by second differences at a tiny spacing.

    This finds the rounding errors of terms that |J| |x| does not show, as at a multiple root of a polynomial.
    """
    direction, scatters = _random_direction(point.x, 0), []
    for sign in (1, -1):  # each side on its own, since a jump in F spoils only one
        trials = [evaluate(point, sign * k * PROBE * direction) for k in range(1, 6)]
        if all(trials):
            scatters.append(np.abs(np.diff([trial.residual for trial in trials if trial], 2, axis=0)).max(axis=0))
    explained = np.abs(point.residual) <= (level := 4 * np.min(scatters, axis=0) if scatters else 0.0)
    if not explained.any():
        return explained
    # In a chaotic function the scatter is all that there is.
    trial = evaluate(point, AHEAD * direction) or evaluate(point, -AHEAD * direction)
    return explained & (trial is not None and np.abs(trial.residual) >= 100 * level)


def within_terms(evaluate: Evaluate, point: Point, terms: np.ndarray) -> np.ndarray:
    """Tell which residuals are within the rounding errors of their terms, |J| |x|, and not because of a pole."""
    explained = np.abs(point.residual) <= FLOOR / 256 * terms
    trial = evaluate(point, PROBE * _random_direction(point.x, 0)) if explained.any() else None
    return explained & (trial is not None and np.abs(trial.residual) >= np.abs(point.residual) / 2)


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


def is_on_asymptote(evaluate: Evaluate, start: Point, point: Point, typical_x: np.ndarray) -> bool:
    """Tell whether an equation is zero only because it has decayed beyond what float64 holds, as exp(-x) does."""
    way = point.x - start.x
    vanished = has_vanished(start.residual, point.residual)
    if not vanished.any():
        return False
    ahead = evaluate(point, AHEAD * np.copysign(_random_direction(typical_x, 0), way))
    if ahead is None or not (flat := vanished & (np.abs(ahead.residual) <= UNDERFLOW)).any():
        return False

    def size_at(share: float) -> float:
        trial = evaluate(start, share * way) or start
        return float(np.abs(trial.residual[np.argmax(flat)]))

    # A function that is truly zero from some point on, like max(x, 0), rises steeply behind that point.
    outside, inside = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (outside + inside) / 2
        outside, inside = (middle, inside) if size_at(middle) > UNDERFLOW else (outside, middle)
    return size_at(outside * (1 - 1e-6)) < 100 * size_at(outside)


def _random_direction(x: np.ndarray, seed: int) -> np.ndarray:
    """Return a step that changes each unknown by a half to the whole of its own size, either way."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, len(x))
    return (draws + np.copysign(0.5, draws)) * x
