"""Bound what a step misses of a weak singularity of the rates, such as |t - c|^-0.9.

Most of its integral lies closer to c than any fixed sample, by a factor that grows without bound as the exponent nears
-1. So c is located, the function is sampled at distances that halve, and the sum is extrapolated by the measured order,
as in Aitken's process.
"""

from collections.abc import Callable

import numpy as np

Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of steps and a time in each, as (points, states)

# Heuristics.
LEAST_ROUGHNESS = 1e-6  # of `tol`: a step that shows less is not searched
_GRID, _MOST_LEVELS = np.linspace(0, 1, 33), 16  # each level keeps 4 of the 32 parts
_SMOOTH = 1 / 16  # of its second difference that a level keeps; a smooth function keeps 1/64, and a kink 1/8
_OCTAVES = 34  # of distances, up to an eighth of the step
_MOST_RATIO = 0.999  # of two terms of the sum, as for t^-0.9986
_SAFETY = 2.0


def singular_integrals(sample: Sampler, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return about the integral of the unbounded part of a function near its roughest point in each step.

    `ends` is (steps, 2). The result is (steps, states), as are the `weights` that make it a multiple of `tol`.
    """
    ends, result = np.sort(ends, axis=1), np.zeros(weights.shape)
    steps, centres = _roughest_points(sample, ends, weights)
    if not len(steps):
        return result
    low, high = ends[steps].T[..., None, None]
    nearest = np.maximum(2.0 ** (np.floor(np.log2(high - low)) - _OCTAVES - 2), 2 * np.spacing(np.maximum(-low, high)))
    distances = nearest * 2.0 ** np.arange(_OCTAVES)
    times = centres[:, None, None] + np.array([[-1], [1]]) * distances  # (steps, sides, octaves)
    is_used = (low < times) & (times < high) & (distances <= np.maximum((high - low) / 8, 4 * nearest))
    values = np.full((*times.shape, weights.shape[1]), np.nan)
    if is_used.any():
        values[is_used] = sample(steps[np.nonzero(is_used)[0]], times[is_used])
    # By parts, this sums to the integral, but leaves out whatever is constant near the centre.
    terms = np.nan_to_num(np.abs(np.diff(values, axis=2)), posinf=0.0) * distances[..., :-1, None]
    first, second = (terms[:, :, :2] * (terms[:, :, 1:2] > 0)).sum(axis=1).swapaxes(0, 1)
    ratios = np.minimum(first / np.where(second > 0, second, 1.0), _MOST_RATIO)
    result[steps] = _SAFETY * (terms.sum(axis=(1, 2)) + first * ratios / (1 - ratios))
    return result


def _roughest_points(sample: Sampler, ends: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Close in on the largest second difference of each step. Return the steps that are not smooth, and the points."""
    steps, (low, high), before = np.arange(len(ends)), ends.T, np.zeros(len(ends))
    weights = weights * (high - low)[:, None]
    centres, is_rough = np.empty(len(ends)), np.ones(len(ends), bool)
    for level in range(1, _MOST_LEVELS + 1):
        times = np.minimum(low[:, None] + (high - low)[:, None] * _GRID, high[:, None])
        values = sample(np.repeat(steps, len(_GRID)), times.reshape(-1)).reshape(*times.shape, -1)
        values = values * weights[steps, None]
        bends = np.abs(np.diff(values, 2, axis=1)).max(axis=2)
        bend, middle, rows = bends.max(axis=1), bends.argmax(axis=1) + 1, np.arange(len(steps))
        is_found = ~np.isfinite(bend) | (high - low <= len(_GRID) / 2 * np.spacing(np.maximum(-low, high)))
        is_rough[steps] = stays_rough = is_found | (bend > np.maximum(_SMOOTH * before, LEAST_ROUGHNESS))
        goes_on = stays_rough & ~is_found & (level < _MOST_LEVELS)
        if (is_last := stays_rough & ~goes_on).any():
            centres[steps[is_last]] = times[is_last, _outlier(values[is_last])]
        if not goes_on.any():
            break
        rows, middle, steps, before = rows[goes_on], middle[goes_on], steps[goes_on], bend[goes_on]
        low, high = times[rows, np.maximum(middle - 2, 0)], times[rows, np.minimum(middle + 2, len(_GRID) - 1)]
    return np.flatnonzero(is_rough), centres[is_rough]


def _outlier(values: np.ndarray) -> np.ndarray:
    """Return the sample of each step that is not finite, or else the one that is farthest from their median."""
    distances = np.nan_to_num(np.abs(values - np.median(values, axis=1, keepdims=True)).max(axis=2))
    return np.where(np.isfinite(values).all(axis=2), distances, np.inf).argmax(axis=1)
