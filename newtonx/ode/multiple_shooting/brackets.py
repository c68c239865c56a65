"""Find the jumps, kinks and pulses that rough steps have touched, and keep the mesh fine around them.

A bracket is a short interval of t that holds one. Brackets are the rows of an array, each in the order of the nodes.
"""

from typing import NamedTuple

import numpy as np

from newtonx.ode.multiple_shooting.local_error import LocalErrors, local_errors, sampled_fractions
from newtonx.ode.multiple_shooting.path import Path, graded_times
from newtonx.ode.multiple_shooting.programs import Programs

# The thresholds of this module are heuristics, which trade the work of a search against missing a small jump.
NEGLIGIBLE = 0.01  # of `tol`: a rough step with less uncertainty is left alone
_TARGET = 1e-3  # of `tol`, for a bracket's uncertainty, so that hundreds of brackets together stay within `tol`
_OUTLIER_RATIO = 100.0  # times the median part of a step. The parts of a smooth step differ by less, or are not rough.
_MOST_AT_ONCE = 128  # steps that are searched on one mesh, which bounds the work where the rates are noisy
_MOST_LEVELS = 24  # each shortens a bracket at least eightfold, so this spans more than the digits of float64
_POINTS_PER_BRACKET = 4  # at least: its ends, and a point on each side


class Breakpoints(NamedTuple):
    """The places where the rates are not smooth on the scale of a step, which the next mesh must resolve."""

    brackets: np.ndarray = np.empty((0, 2))  # that stay rough however short they are
    points: np.ndarray = np.empty(0)  # times in features that are narrow but smooth, which the next mesh must hold


def find_breakpoints(programs: Programs, path: Path, local: LocalErrors, weights: np.ndarray) -> Breakpoints:
    """Subdivide the rough steps, and then their rough parts, until the uncertainty is far below the tolerance.

    A step is cut at every time that was sampled in it, so a pulse that one sample has touched is never lost.
    `weights` turns an error in each step and state into a multiple of the tolerance.
    """
    roughness = (local.roughness * weights).max(axis=2)
    chosen = np.unravel_index(_largest_above(roughness.reshape(-1), NEGLIGIBLE), roughness.shape)
    ends = np.stack([path.times[:-1][chosen], path.times[1:][chosen]])
    y, weights = path.states[:-1][chosen], weights[chosen]
    brackets, points = [np.empty((0, 2))], [np.empty(0)]
    for level in range(_MOST_LEVELS):
        if not len(y):
            break
        times = ends[0] + sampled_fractions(programs)[:, None] * (ends[1] - ends[0])
        times[-1], parts = ends[1], len(times) - 1
        starts = np.concatenate([y[None], programs.integrate(y, times[:-2], np.diff(times[:-1], axis=0), path.rest)])
        inner = local_errors(programs, starts, times, path.rest)
        is_outlier = inner.roughness > _OUTLIER_RATIO * np.median(inner.uncertainty, axis=0)
        roughness = (inner.roughness * weights * is_outlier).max(axis=2)
        if level:
            points.append(ends[:, ~roughness.any(axis=0)].reshape(-1))  # their parts are smooth
        part, parent = np.unravel_index(_largest_above(roughness.reshape(-1), 0.0), roughness.shape)
        ends = np.stack([times[part, parent], times[part + 1, parent]])
        can_divide = np.abs(ends[1] - ends[0]) > parts * np.spacing(np.abs(ends).max(axis=0))
        is_open = (roughness[part, parent] > _TARGET) & can_divide
        brackets.append(ends.T[~is_open])
        ends, y, weights = ends[:, is_open], starts[part, parent][is_open], weights[parent][is_open]
    return Breakpoints(np.concatenate([*brackets, ends.T]), np.unique(np.concatenate(points)))


def updated_brackets(path: Path, local: LocalErrors, found: np.ndarray) -> np.ndarray:
    """Add the new brackets to the path's own, and drop those that a feature has moved out of."""
    if not len(found):
        return path.brackets
    is_stale = ~local.roughness.any(axis=2) | steps_holding(path, found)
    return np.concatenate([path.brackets[~is_stale[path.step_at(path.brackets.mean(axis=1))]], found])


def steps_holding(path: Path, brackets: np.ndarray) -> np.ndarray:
    """Tell whether each step holds the middle of a bracket, as (steps, segments)."""
    holds = np.zeros(path.times[1:].shape, bool)
    holds[path.step_at(brackets.mean(axis=1))] = True
    return holds


def steps_for(path: Path, breakpoints: Breakpoints) -> int:
    """Return the fewest steps in a segment of which the breakpoints take at most half."""
    times = np.concatenate([np.repeat(breakpoints.brackets.mean(axis=1), _POINTS_PER_BRACKET), breakpoints.points])
    return 2 * int(np.bincount(path.step_at(times)[1], minlength=1).max())


def fitted_times(path: Path, density: np.ndarray, steps: int, breakpoints: Breakpoints) -> np.ndarray:
    """Return a graded mesh, as `graded_times` does, with up to half of a segment's times at its breakpoints."""
    times = graded_times(path.times, density, steps)
    of_brackets, of_points = path.step_at(breakpoints.brackets.mean(axis=1))[1], path.step_at(breakpoints.points)[1]
    for segment in np.union1d(of_brackets, of_points):
        old, points = path.times[:, [segment]], breakpoints.points[of_points == segment]
        first, last = sorted(old[[0, -1], 0])
        around = _geometric_times(breakpoints.brackets[of_brackets == segment], last - first, steps // 2 - len(points))
        fixed = np.unique(np.concatenate([around, points])[: steps // 2])
        fixed = fixed[(first < fixed) & (fixed < last)]
        own = np.union1d(fixed, graded_times(old, density[:, [segment]], steps - len(fixed)))
        while len(own) <= steps:  # some coincided
            longest = np.argmax(np.diff(own))
            own = np.insert(own, longest + 1, own[longest : longest + 2].mean())
        times[:, segment] = own if old[0] < old[-1] else own[::-1]
    return times


def _geometric_times(brackets: np.ndarray, reach: float, count: int) -> np.ndarray:
    """Return the brackets' ends, and about `count` times in all whose distances from them grow geometrically.

    A jump whose time depends on the state then still lies in a short step after it has moved.
    """
    low, high = np.sort(brackets).T
    each_side = max(count // (2 * len(low) or 1), 1)
    widths = np.maximum(high - low, np.spacing(np.abs(high)))
    offsets = widths * (reach / widths) ** (np.arange(each_side)[:, None] / each_side) - widths
    return np.stack([low - offsets, high + offsets], axis=-1).reshape(-1)


def _largest_above(values: np.ndarray, threshold: float) -> np.ndarray:
    """Return the indices of the largest values above a threshold, at most `_MOST_AT_ONCE` of them."""
    above = np.flatnonzero(values > threshold)
    return above[np.argsort(-values[above])[:_MOST_AT_ONCE]]
