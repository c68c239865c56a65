"""Norms, dot products and scans of vectors, as compiled loops that wake no BLAS threads."""

import math

import numpy as np

from newtonx._support.compiled import compiled, compiled_with_reassociation
from newtonx._support.workspace import in_halves

MIN_THREADED_SCAN = 800_000  # elements, between two threads


def first_non_finite(array: np.ndarray) -> int | None:
    return None if max_norm(array) < math.inf else int(np.argmin(np.isfinite(array)))


def norm(vector: np.ndarray) -> float:
    """The 2-norm, safe from overflow and underflow. NaN stays NaN."""
    flat = read_only_flat(vector)
    plain = math.sqrt(dot(flat, flat))
    if 1e-140 < plain < 1e140:
        return plain
    peak = max_norm(flat)
    return peak * norm(flat / peak) if 0 < peak < math.inf else peak


def max_norm(array: np.ndarray) -> float:
    """The largest absolute value. NaN stays NaN."""
    flat = read_only_flat(array)
    if len(flat) < MIN_THREADED_SCAN:
        return max_abs(flat)
    return float(np.max(in_halves(lambda start, stop: max_abs(flat[start:stop]), len(flat), len(flat))))


@compiled
def max_abs(vector: np.ndarray) -> float:
    """Without their sign, floats are ordered as their bits are, and a maximum of integers vectorises."""
    bits, running = vector.view(np.int64), 0
    for i in range(len(bits)):
        running = max(running, bits[i] & 0x7FFFFFFFFFFFFFFF)
    return np.int64(running).view(np.float64)


@compiled
def copy_finite(source: np.ndarray, target: np.ndarray) -> bool:
    """Copy, and tell whether every value is finite, in one pass over memory."""
    others = 0
    for i in range(len(source)):
        target[i] = source[i]
        others += not abs(source[i]) < np.inf
    return others == 0


@compiled_with_reassociation
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """NumPy's dot would wake BLAS threads, which then spin against JAX's."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


def read_only_flat(array: np.ndarray) -> np.ndarray:
    """A flat, read-only view, so that each kernel is compiled for one type."""
    flat = np.ascontiguousarray(array, dtype=np.float64).ravel()
    flat.setflags(write=False)
    return flat
