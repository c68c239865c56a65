"""The sizes of unknowns and of equations, in their own units."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows

NEARBY = 0.01  # a heuristic: how far a generic point lies from a given one, relative to the size of each element


def term_sizes(jacobian: sp.csr_array, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Return |J| |x| + |f|, which estimates the terms of each equation."""
    return abs(jacobian) @ np.abs(x) + np.abs(value)


def natural_sizes(jacobian: sp.csr_array, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Return the least change of each unknown that changes some equation by its terms, or infinity if none does."""
    terms = term_sizes(jacobian, x, value)[entry_rows(jacobian.indptr)]
    with np.errstate(all="ignore"):
        return 1 / column_maxima(jacobian, np.where(terms > 0, np.abs(jacobian.data) / terms, 0))


def unknown_sizes(jacobian: sp.csr_array, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Return |x|, with the natural size in place of a zero. Only where nothing tells a size is it 1."""
    return np.abs(x) if np.all(x) else positive_or_one(np.where(x != 0, np.abs(x), natural_sizes(jacobian, x, value)))


def column_maxima(pattern: sp.csr_array, entries: np.ndarray) -> np.ndarray:
    """Return the largest of some non-negative entries in each column, without regard to NaN."""
    maxima = np.zeros(pattern.shape[1])
    np.maximum.at(maxima, pattern.indices, np.where(np.isnan(entries), 0.0, entries))
    return maxima


def positive_or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)


def nearby_point(x: np.ndarray, sizes: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return a point near x at which no two elements are equal. Each moves away from zero."""
    fractions = np.random.default_rng(seed).uniform(NEARBY / 2, NEARBY, x.shape)
    return x + np.where(x < 0, -fractions, fractions) * sizes.reshape(x.shape)
