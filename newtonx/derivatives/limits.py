"""Derivatives as limits of differences, for the entries where AD gives NaN although the function is smooth.

AD multiplies a zero by an infinity in (d / c)^p at d = 0, although that is constant in c. A slope is accepted if the
differences from the left and from the right settle on it as the step shrinks. Those of sqrt or abs at 0 do not.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from newtonx._support.vectors import EPSILON
from newtonx.derivatives.step_sizes import ColumnDifferences, suitable_sizes

_FACTOR = 10.0  # by which the step shrinks; like the limits below, a heuristic that trades calls against slopes found
_MOST_STEPS = 24  # enough for an unknown of size 1e-20 that stands at zero
_SLOPE_RTOL = 1e-7  # of two successive slopes, beyond their rounding errors
_MOST_NOISE = 1e-3  # beside the slope; with more, a kink would pass for rounding
_DECAY = 0.5  # for each shrinking, as for |x|^p from p = 1.3


def differenced_entries(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    jacobian: sp.csr_array,
    most_passes: int,
    precision: float = EPSILON,
) -> np.ndarray | None:
    """Return the entries of `jacobian`, with differences in place of those that are not finite.

    An entry stays as it was if the function has no such derivative. None means that there are too many to try.
    `precision` is the relative error of the function's values.
    """
    wanted = ~np.isfinite(jacobian.data)
    rows, columns = jacobian.tocoo().coords
    is_row, is_column = (
        np.bincount(i[wanted], minlength=n) > 0 for i, n in zip((rows, columns), jacobian.shape, strict=True)
    )
    # Columns that are moved together must share none of the rows concerned.
    kept = is_row[rows] & is_column[columns]
    pattern = sp.csr_array((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), shape=jacobian.shape)
    if np.diff(pattern.indptr).max() > most_passes:
        return None
    differences = ColumnDifferences(function, pattern, ColumnDifferences.colors_of(pattern))
    entries = jacobian.data.copy()
    with np.errstate(all="ignore"):
        value, sizes = function(x), np.maximum(np.abs(x), 1.0)
        if np.any(is_column & (x == 0)):
            sizes = np.maximum(sizes, suitable_sizes(differences, x, value, sizes, "forward", is_column & (x == 0)))
        slopes = _limits(differences, x, value, precision ** (1 / 3) * sizes, wanted[kept], precision / EPSILON)
    entries[kept] = np.where(np.isnan(slopes), entries[kept], slopes)
    return entries


def _limits(
    differences: ColumnDifferences,
    x: np.ndarray,
    value: np.ndarray,
    steps: np.ndarray,
    is_open: np.ndarray,
    roughness: float,
) -> np.ndarray:
    """Return the limit of each wanted slope as the steps shrink, or NaN where it has none.

    `is_open` marks the entries that are wanted. `roughness` is the function's error, in units of `EPSILON`.
    """

    def sample(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean of the two one-sided slopes, their gap and their size. A domain's edge leaves only one."""
        moved = np.bincount(differences.columns[is_open], minlength=len(x)) > 0
        right, left = (differences.one_sided(x, value, sign * steps * moved) for sign in (1, -1))
        right, left = np.where(np.isnan(right), left, right), np.where(np.isnan(left), right, left)
        return (right + left) / 2, np.abs(right - left), np.maximum(np.abs(right), np.abs(left))

    result, is_open = np.full(len(is_open), np.nan), is_open & np.isfinite(value)[differences.rows]
    slope, gap, size = sample(steps)
    for count in range(_MOST_STEPS):
        if not is_open.any():
            break
        steps = steps / _FACTOR
        new_slope, new_gap, new_size = sample(steps)
        noise = roughness * differences.noise(x, value, new_slope, steps)
        is_steady = np.abs(new_slope - slope) <= _SLOPE_RTOL * np.abs(slope) + noise
        is_smooth = is_steady & (new_gap <= _DECAY * gap + _SLOPE_RTOL * size + noise) & np.isfinite(size)
        is_noisy = noise > _MOST_NOISE * size
        # A slope of zero is never steady beside itself, but its differences keep falling until they end.
        vanishes = (is_noisy | (count == _MOST_STEPS - 1)) & (new_size <= _DECAY * size) & np.isfinite(size)
        is_found = is_open & ((is_smooth & (~is_noisy | (count == 0))) | vanishes)
        result[is_found] = np.where(is_smooth, slope, new_slope)[is_found]
        is_open = is_open & ~is_found & ~is_noisy
        slope, gap, size = new_slope, new_gap, new_size
    return result
