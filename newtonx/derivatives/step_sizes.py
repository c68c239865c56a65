"""Find the size of each unknown that suits a finite difference, from the function itself.

The first try is max(|x|, 1). Where a much shorter step gives another slope, or the change in f is lost in rounding, the
size moves by factors of 100 until two successive slopes agree. So the unit of x changes only the work, not the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows
from newtonx._support.vectors import EPSILON
from newtonx.compression import compress
from newtonx.derivatives.scales import column_maxima, natural_sizes, term_sizes

# Relative steps that balance truncation, h or h^2, against rounding, eps / h. The complex step subtracts nothing, so
# it can be tiny.
RELATIVE_STEPS = {"forward": EPSILON ** (1 / 2), "central": EPSILON ** (1 / 3), "complex-step": 1e-30}

_FACTOR = 100.0  # between successive sizes; a heuristic that trades calls against how near the best step it comes
_MOST_SHRINKINGS, _MOST_GROWTHS = 12, 8  # to sizes of 1e-24 and 1e16
_SLOPE_RTOL = 1e-6  # of two slopes: about a hundred times the error of a forward difference at its best
_ROUNDINGS = 4  # a heuristic: the error of one value of f, in units of EPSILON times its terms
_FAR = 1e3  # a size this far from the natural one costs a forward difference three of its eight digits


class ColumnDifferences:
    """Differences of a function of a flat vector, in which each entry of a pattern has a step of its own column.

    The function's values have the share `precision` of float64's digits.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        pattern: sp.csr_array,
        colors: np.ndarray,
        precision: float = 1.0,
    ) -> None:
        self.function, self.pattern, self._colors, self.precision = function, pattern, colors, precision
        self.rows, self.columns = entry_rows(pattern.indptr), pattern.indices

    @staticmethod
    def colors_of(pattern: sp.csr_array) -> np.ndarray:
        return compress(pattern, "columns", effort=0.0)._forward.groups

    def relative_step(self, kind: str) -> float:
        return float(RELATIVE_STEPS[kind] ** self.precision)

    def matrix(self, entries: np.ndarray) -> sp.csr_array:
        return sp.csr_array((entries, self.columns, self.pattern.indptr), shape=self.pattern.shape)

    def one_sided(self, x: np.ndarray, value: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the slopes over the given steps. They are NaN where the step is zero, or the function refuses it."""
        steps = (x + steps) - x
        slopes, colors = np.full(len(self.columns), np.nan), self._colors[self.columns]
        for color in np.unique(self._colors[(steps != 0) & (self._colors >= 0)]):
            try:
                change = self.function(x + np.where(self._colors == color, steps, 0)) - value
            except Exception:  # nobody asked for this point
                continue
            own = np.flatnonzero((colors == color) & (steps[self.columns] != 0))
            slopes[own] = change[self.rows[own]] / steps[self.columns[own]]
        return slopes

    def slopes(self, x: np.ndarray, value: np.ndarray, sizes: np.ndarray, kind: str) -> np.ndarray:
        steps = self.relative_step(kind) * np.where(x < 0, -sizes, sizes)
        ahead = self.one_sided(x, value, steps)
        return ahead if kind == "forward" else (ahead + self.one_sided(x, value, -steps)) / 2

    def noise(self, x: np.ndarray, value: np.ndarray, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return a bound on the rounding error of each slope."""
        terms = term_sizes(self.matrix(np.where(np.isfinite(slopes), slopes, 0)), x, value)
        return _ROUNDINGS * EPSILON**self.precision * terms[self.rows] / steps[self.columns]


def looks_unsuitable(
    jacobian: sp.csr_array, x: np.ndarray, value: np.ndarray, sizes: np.ndarray, precision: float
) -> np.ndarray:
    """Return the columns whose slopes cast doubt on the sizes that gave them. This costs no call."""
    natural = natural_sizes(jacobian, x, value)
    is_too_large = (sizes > _FAR**precision * natural) | (column_maxima(jacobian, ~np.isfinite(jacobian.data)) > 0)
    return (is_too_large & (sizes > np.abs(x))) | _may_be_too_small(jacobian, x, value, sizes, precision)


def suitable_sizes(
    differences: ColumnDifferences, x: np.ndarray, value: np.ndarray, sizes: np.ndarray, kind: str, wanted: np.ndarray
) -> np.ndarray:
    """Return `sizes`, with better ones in the `wanted` columns where any are found. None is less than |x|."""
    search = _SizeSearch(differences, x, value, kind)
    with np.errstate(all="ignore"):
        first = differences.slopes(x, value, sizes * wanted, kind)
        too_small = wanted & _may_be_too_small(differences.matrix(first), x, value, sizes, differences.precision)
        shrunk = search.shrunk(sizes, first, wanted & (sizes > np.abs(x)))
        grown = search.grown(sizes, first, too_small & (shrunk == sizes))
    return np.where(shrunk == sizes, grown, shrunk)


def _may_be_too_small(
    jacobian: sp.csr_array, x: np.ndarray, value: np.ndarray, sizes: np.ndarray, precision: float
) -> np.ndarray:
    """Return the columns whose step may be lost in the rounding of f.

    A column of zeros is believed, unless x gives no hint of its size and f has terms that could hide a change.
    """
    natural = natural_sizes(jacobian, x, value)
    could_hide = column_maxima(jacobian, np.abs(value)[entry_rows(jacobian.indptr)]) > 0
    return np.where(np.isinf(natural), (x == 0) & could_hide, natural > _FAR**precision * sizes)


def _slope_mismatch(
    differences: ColumnDifferences, one: np.ndarray, other: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return each column's largest relative difference beyond the noise, or 1 if it is not finite or all zero."""
    size = np.maximum(np.abs(one), np.abs(other))
    excess = np.where(np.isfinite(size), (np.abs(one - other) - noise) / size, 1.0)
    return np.where(column_maxima(differences.pattern, size) > 0, column_maxima(differences.pattern, excess), 1.0)


class _SizeSearch(NamedTuple):
    """A search for better sizes. Each method starts from sizes and their slopes, and changes only open columns."""

    differences: ColumnDifferences
    x: np.ndarray
    value: np.ndarray
    kind: str

    def shrunk(self, sizes: np.ndarray, slopes: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Shrink each size until two successive slopes agree. A size for which they never do stays as it was."""
        differences, x, value, kind = self
        factor = _FACTOR**differences.precision
        result, best = sizes, np.ones(len(x))
        for count in range(round(_MOST_SHRINKINGS / differences.precision)):
            if not is_open.any():
                break
            shorter = differences.slopes(x, value, sizes / factor * is_open, kind)
            noise = differences.noise(x, value, shorter, differences.relative_step(kind) * sizes / factor)
            error = _slope_mismatch(differences, slopes, shorter, noise)
            # Once the slopes agree roughly, a larger error means that rounding inside f has taken over.
            is_open = is_open & ((error <= best) | (best > 0.1))
            is_found = is_open & (
                (error <= _SLOPE_RTOL**differences.precision) | ((error <= 0.1) & (sizes <= np.abs(x)))
            )
            if count:  # the size that only just passed is still on the large side
                result = np.where(is_found, np.maximum(sizes / np.sqrt(factor), np.abs(x)), result)
            is_open = is_open & ~is_found & (sizes > np.abs(x))
            sizes, slopes, best = sizes / factor, shorter, np.minimum(best, error)
        return result

    def grown(self, sizes: np.ndarray, slopes: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Grow each size towards its natural one, for as long as the slope stays the same to within its noise."""
        differences, x, value, kind = self
        factor = _FACTOR**differences.precision
        result = sizes
        for _ in range(round(_MOST_GROWTHS / differences.precision)):
            if not is_open.any():
                break
            longer = differences.slopes(x, value, sizes * factor * is_open, kind)
            noise = differences.noise(x, value, slopes, differences.relative_step(kind) * sizes)
            # A slope that the shorter step contradicts belongs to a kink or a bend farther away.
            is_open = is_open & (column_maxima(differences.pattern, ~(np.abs(longer - slopes) <= noise)) == 0)
            sizes, slopes = sizes * factor, longer
            result = np.where(is_open & (column_maxima(differences.pattern, np.abs(slopes)) > 0), sizes, result)
            is_open = is_open & (natural_sizes(differences.matrix(slopes), x, value) > factor * sizes)
        return result
