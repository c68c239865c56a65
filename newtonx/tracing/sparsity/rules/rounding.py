"""Intervals that hold the result of floating-point arithmetic, however XLA evaluates it.

XLA fuses a multiplication with an addition, reorders constants, flushes subnormal numbers to zero, and has its own
elementary functions. So a computed float counts as known only where no rounding occurs. Elsewhere it gets an interval,
whose width is relative to that element's own terms.
"""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from newtonx.tracing.sparsity import budget
from newtonx.tracing.sparsity.abstract_values import Interval, extremes
from newtonx.tracing.sparsity.interpreter import Operation, run_primitive
from newtonx.tracing.sparsity.numpy_primitives import NUMPY_PRIMITIVES

# Errors allowed for one operation, in units of the machine epsilon. Arithmetic errs by half a unit, or by a few when it
# is reordered. Approximations of elementary functions err by some tens at most. Both limits are heuristic margins.
_ARITHMETIC_ERROR, _FUNCTION_ERROR = 8, 1000
# Measured work of bounding a result, in the unit of `newtonx.cost`: for each element, and for the calls of NumPy.
ROUNDING_WORK, _ROUNDING_CALLS_WORK = 40.0, 100_000.0
_SCREENING_WORK = 3.0  # for each element, of finding those that can be bounded

_SUMS = {"add", "add_any", "sub"}
_PRODUCTS = {"div", "integer_pow", "mul", "square"}
_NEVER_ROUND = {"abs", "neg"}
_SINUSOIDS = {"cos", "sin"}
# In each operand these are monotonic on either side of zero, and their relative error is small everywhere.
_MONOTONIC = _SUMS | _PRODUCTS | _NEVER_ROUND
_MONOTONIC |= {"asin", "asinh", "atan", "atanh", "cbrt", "cosh", "erf", "erfc", "exp", "exp2", "expm1", "log", "log1p"}
_MONOTONIC |= {"logistic", "pow", "rsqrt", "sinh", "sqrt", "tanh"}


def elementwise_bounds(operation: Operation) -> Interval | None:
    """Return the range of a function of real operands, at the elements where it can be told."""
    if any(value.bounds is None for value in operation.inputs):
        return None
    name, ranges = operation.name, [value.range for value in operation.inputs]
    is_point = valid = reduce(np.logical_and, (each.low == each.high for each in ranges))
    if name in _MONOTONIC or name in _SINUSOIDS:
        valid = is_point | reduce(np.logical_and, (np.isfinite(each.low) & np.isfinite(each.high) for each in ranges))
    operation.spend(_SCREENING_WORK)
    count = int(np.count_nonzero(valid))
    if not count:
        return None
    if 2 * count > np.size(valid) or name not in NUMPY_PRIMITIVES:
        return _bounds_of(operation, ranges, is_point, valid)
    # Most elements are unknown, as when only some zeros are known, so work on the others alone.
    places = np.nonzero(valid)

    def picked(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, operation.shape)[places]

    ranges = [Interval.between(picked(each.low), picked(each.high), each.may_be_nan) for each in ranges]
    part = _bounds_of(operation, ranges, picked(is_point), picked(valid))
    low, high = (np.full(operation.shape, end) for end in extremes(operation.dtype))
    low[places], high[places] = part.low, part.high
    return Interval(low, high, part.may_be_nan)


def _bounds_of(operation: Operation, ranges: list[Interval], is_point: np.ndarray, valid: np.ndarray) -> Interval:
    """Return the range of a function on `ranges`, and that of its type where they are not `valid`."""
    name = operation.name
    budget.spend(_ROUNDING_CALLS_WORK + ROUNDING_WORK * np.size(valid))
    results = [run_primitive(operation, corner)[0] for corner in itertools.product(*map(_extreme_points, ranges))]
    low, high = reduce(np.minimum, results), reduce(np.maximum, results)
    may_be_nan = any(each.may_be_nan for each in ranges)
    if name in _NEVER_ROUND or name == "rem":
        return Interval.between(low, high, may_be_nan).only(valid)
    is_exact = is_point & _is_exact(operation, [each.low for each in ranges], results[0])
    if np.all(is_exact):
        return Interval.exactly(results[0], may_be_nan)
    size, error = np.maximum(np.abs(low), np.abs(high)), _FUNCTION_ERROR
    if name in _SUMS:
        size, error = sum(each.magnitude for each in ranges), _ARITHMETIC_ERROR
    elif name in _PRODUCTS:
        error = _ARITHMETIC_ERROR * max(1, abs(operation.params.get("y", 1)))
    elif name not in _MONOTONIC:  # near a zero of such a function, only its absolute error is small
        size = size + 1 + sum(each.magnitude for each in ranges)
    slack = ranges[0].high - ranges[0].low if name in _SINUSOIDS else 0  # their slope is at most 1
    bounds = widened(low - slack, high + slack, error * size, is_exact, may_be_nan)
    if name in _MONOTONIC and name not in _SUMS:  # rounding does not change the sign
        bounds = Interval(np.where(low >= 0, np.maximum(bounds.low, 0), bounds.low), bounds.high, may_be_nan)
    return bounds.only(is_exact | (valid & np.isfinite(bounds.high)))


def widened(low: np.ndarray, high: np.ndarray, size: Any, is_exact: Any, may_be_nan: bool) -> Interval:
    """Add the machine epsilon times `size` on both sides, and the range of subnormal numbers, unless `is_exact`."""
    limits = np.finfo(low.dtype)
    margin = np.where(is_exact, 0, limits.eps * size + limits.tiny).astype(low.dtype)
    bounds = Interval.between(low - margin, high + margin, may_be_nan)
    return bounds.only(is_exact | (np.isfinite(bounds.low) & np.isfinite(bounds.high)))


def adds_exactly(terms: np.ndarray) -> bool:
    """Return whether every sum of some of these numbers is exact in float64, in any order."""
    sizes = np.abs(terms[terms != 0])
    # Each has 24 bits, which leaves 29 of float64's for their spread.
    return bool(np.all(_fits_float32(sizes)) and sizes.sum() < 2.0**29 * sizes.min(initial=np.inf))


def _extreme_points(bounds: Interval) -> list[np.ndarray]:
    """Return the ends of each interval and, if it lies inside, zero."""
    if bounds.low is bounds.high:
        return [bounds.low]
    spans_zero = (bounds.low < 0) & (bounds.high > 0) & np.isfinite(bounds.low)
    inner = [np.where(spans_zero, np.zeros((), bounds.low.dtype), bounds.low)] if np.any(spans_zero) else []
    return [bounds.low, bounds.high, *inner]


def _is_exact(operation: Operation, values: Sequence[np.ndarray], result: np.ndarray) -> np.ndarray:
    """Return where the result for these operands involves no rounding."""
    name, first, last = operation.name, values[0], values[-1]
    if name in _SUMS:
        added = -last if name == "sub" else last
        is_lossless = (result - first == added) & (result - added == first) & _fits_float32(first) & _fits_float32(last)
        return is_lossless | (first == 0) | (last == 0) | ((first == -added) & np.isfinite(first))
    if name == "div":  # XLA may multiply by the reciprocal, which is exact for a power of two
        return ((first == 0) & (result == 0)) | (
            (np.abs(np.frexp(last)[0]) == 0.5) & _fits_float32(last) & _fits_float32(first)
        )
    if name in ("mul", "square"):
        is_trivial = (first == 0) | (last == 0) | (np.abs(first) == 1) | (np.abs(last) == 1)
        return (is_trivial & ~np.isnan(result)) | (_fits_float32(first) & _fits_float32(last))
    if name == "integer_pow" and operation.params["y"] >= 0:
        return _fits_float32(first) & _fits_float32(result) & ((result != 0) | (first == 0))
    return (first == 0) & ((result == 0) | (result == 1))  # such as sin(0) and exp(0)


def _fits_float32(values: np.ndarray) -> np.ndarray:
    """Return where a float64 has no more digits than a float32, so that a product of two is exact."""
    return (values == values.astype(np.float32)) & np.isfinite(values) & (values.dtype == np.float64)
