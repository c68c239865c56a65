"""Norms, dot products and scans of vectors, which wake no BLAS threads, since those would spin against JAX's.

Short vectors go to NumPy, and long ones to compiled loops.
"""

import math
import operator

import numpy as np

from newtonx._support.numba_kernels import compiled, compiled_with_reassociation, python_if_tiny
from newtonx._support.workspace import in_halves

EPSILON = float(np.finfo(float).eps)
UNDERFLOW = 1e-290  # smaller numbers have rounding errors near the smallest float, and so lose relative accuracy
MIN_THREADED_SCAN = 800_000  # elements from which a scan repays the hand-over to a second thread; a heuristic
_MOST_IN_ORDER = 32  # elements that are summed in order, so that a tiny problem rounds alike with any BLAS
_SHORT = 10_000  # elements, up to which OpenBLAS takes a dot product on one thread


def first_non_finite(array: np.ndarray) -> int | None:
    """Return the flat position of the first NaN or infinity, or None."""
    array = np.asarray(array)
    if not array.size or (array.size > _SHORT and max_norm(array) < math.inf):
        return None
    is_finite = np.isfinite(array)
    position = int(is_finite.argmin())
    return None if is_finite.item(position) else position


def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the dot product of two vectors."""
    if len(left) > _MOST_IN_ORDER:
        return float(np.vdot(left, right)) if len(left) <= _SHORT else _long_dot(left, right)
    total = 0.0
    for product in map(operator.mul, left.tolist(), right.tolist()):
        total += product
    return total


def norm(vector: np.ndarray) -> float:
    """Return the 2-norm, safe from overflow and underflow. NaN stays NaN."""
    array = np.asarray(vector, np.float64)
    if array.size <= _MOST_IN_ORDER:
        squares = 0.0
        for element in array.ravel().tolist():
            squares += element * element
    elif array.size <= _SHORT:
        squares = float(np.vdot(array, array))
    else:
        flat = read_only_flat(array)
        squares = _long_dot(flat, flat)
    plain = math.sqrt(squares)
    if 1e-140 < plain < 1e140:  # the sum of squares is then well inside float64's range of about 1e-308 to 1e308
        return plain
    peak = max_norm(array)
    return peak * norm(array / peak) if 0 < peak < math.inf else peak


def max_norm(array: np.ndarray) -> float:
    """Return the largest absolute value. NaN stays NaN."""
    array = np.asarray(array, np.float64)
    if array.size <= _SHORT:
        sizes = np.abs(array)
        return sizes.item(sizes.argmax()) if array.size else 0.0  # twice as fast as `max`, and it finds NaN too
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


@compiled_with_reassociation
def _long_dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


def read_only_flat(array: np.ndarray) -> np.ndarray:
    """Return the array as a flat, read-only float64 vector, so that each kernel is compiled for one type."""
    flat = np.ascontiguousarray(array, dtype=np.float64).ravel()
    flat.setflags(write=False)
    return flat
