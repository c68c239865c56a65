"""Norms, dot products and scans of vectors, as compiled loops that wake no BLAS threads."""

import math
from functools import partial

import numpy as np

from newtonx._support.compiled import compiled, compiled_with_reassociation, python_if_tiny
from newtonx._support.workspace import in_halves

EPSILON = float(np.finfo(float).eps)
UNDERFLOW = 1e-290  # smaller numbers have rounding errors near the smallest float, and so lose relative accuracy
MIN_THREADED_SCAN = 800_000  # elements from which a scan repays the hand-over to a second thread; a heuristic
_MOST_IN_ORDER = 32  # a heuristic: so short a sum gains nothing from vector instructions


def first_non_finite(array: np.ndarray) -> int | None:
    """Return the flat position of the first NaN or infinity, or None."""
    return None if max_norm(array) < math.inf else int(np.argmin(np.isfinite(array)))


def norm(vector: np.ndarray) -> float:
    """Return the 2-norm, safe from overflow and underflow. NaN stays NaN."""
    flat = read_only_flat(vector)
    plain = math.sqrt(dot(flat, flat))
    if 1e-140 < plain < 1e140:  # the sum of squares is then well inside float64's range of about 1e-308 to 1e308
        return plain
    peak = max_norm(flat)
    return peak * norm(flat / peak) if 0 < peak < math.inf else peak


def max_norm(array: np.ndarray) -> float:
    """Return the largest absolute value. NaN stays NaN."""
    flat = read_only_flat(array)
    if len(flat) < MIN_THREADED_SCAN:
        return max_abs(flat)
    return float(np.max(in_halves(lambda start, stop: max_abs(flat[start:stop]), len(flat), len(flat))))


@python_if_tiny
@compiled
def max_abs(vector: np.ndarray) -> float:
    """Return the largest absolute value of a contiguous float64 vector, on one thread.

    Without their sign, floats are ordered as their bits are, and a maximum of integers vectorises.
    """
    bits, running = vector.view(np.int64), 0
    for i in range(len(bits)):
        running = max(running, bits[i] & 0x7FFFFFFFFFFFFFFF)
    return np.int64(running).view(np.float64)


@python_if_tiny
@compiled
def copy_finite(source: np.ndarray, target: np.ndarray) -> bool:
    """Copy `source` to `target` and return whether every value is finite, in one pass over memory."""
    others = 0
    for i in range(len(source)):
        target[i] = source[i]
        others += not abs(source[i]) < np.inf
    return others == 0


@partial(python_if_tiny, most_elements=2 * _MOST_IN_ORDER)
@compiled_with_reassociation
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the dot product. NumPy's would wake BLAS threads, which then spin against JAX's."""
    if len(left) <= _MOST_IN_ORDER:
        return _dot_in_order(left, right)
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@partial(compiled, fastmath=False)  # or it would inherit its caller's
def _dot_in_order(left: np.ndarray, right: np.ndarray) -> float:
    """Return the dot product with the same bits whether it is compiled or not."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


def read_only_flat(array: np.ndarray) -> np.ndarray:
    """Return the array as a flat, read-only float64 vector, so that each kernel is compiled for one type."""
    flat = np.ascontiguousarray(array, dtype=np.float64).ravel()
    flat.setflags(write=False)
    return flat
