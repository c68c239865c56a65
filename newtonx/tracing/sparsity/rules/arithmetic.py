"""Interval rules for elementwise primitives, which find constants, known zeros, masks and ranges of indices."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval, extremes, is_subnormal, zero_outside
from newtonx.tracing.sparsity.interpreter import BOUND_RULES, Operation, constant_fold, register
from newtonx.tracing.sparsity.rules.elementwise import ELEMENTWISE, possible_cases
from newtonx.tracing.sparsity.rules.rounding import elementwise_bounds, widened

_EXACT_INTEGERS = 2.0**53  # float64 holds every integer up to this


def _divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return (numerator - np.fmod(numerator, denominator)) // denominator  # XLA rounds towards zero


# For integers and booleans, and what never rounds. Where NumPy does the same as the primitive, it saves a compilation.
_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "sign", "square")},
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, value, high: np.minimum(np.maximum(value, low), high),
    "div": _divide,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}


def _evaluate(operation: Operation) -> Interval | None:
    """Return the result for constant operands, unless it is rounded."""
    name, values = operation.name, [value.range.low for value in operation.inputs]
    if name not in _NUMPY or operation.dtype.kind in "fc" or (name in ("div", "rem") and not np.all(values[1])):
        return constant_fold(operation)[0]
    return Interval.exactly(np.asarray(_NUMPY[name](*values), operation.dtype))


@register(BOUND_RULES, *ELEMENTWISE)
def _where_known(operation: Operation) -> Interval | None:
    """Return the result at the elements whose operands are all known or, for real functions, bounded."""
    is_real = all(value.dtype is not None and value.dtype.kind != "c" for value in operation.inputs)
    if operation.dtype.kind == "f" and is_real:
        return elementwise_bounds(operation)
    if operation.has_constant_inputs:
        return _evaluate(operation)
    if any(value.bounds is None for value in operation.inputs):
        return None
    known = reduce(np.logical_and, (value.range.low == value.range.high for value in operation.inputs))
    if not np.any(known):
        return None
    stand_ins = []
    for value in operation.inputs:
        values = np.where(value.range.low == value.range.high, value.range.low, np.ones((), value.dtype))
        stand_ins.append(replace(value, bounds=Interval.exactly(values, value.may_be_nan)))
    result = _evaluate(replace(operation, inputs=stand_ins))
    return result and result.only(known)


def _from_corners(operation: Operation, function: Callable[..., np.ndarray]) -> Interval | None:
    """Return the range of a function of integers that takes its extremes where its operands take theirs."""
    if any(value.bounds is None for value in operation.inputs):
        return None
    ends = [(value.range.low.astype(float), value.range.high.astype(float)) for value in operation.inputs]
    corners = [function(*corner) for corner in itertools.product(*ends)]
    bounds = _in_type(reduce(np.minimum, corners), reduce(np.maximum, corners), operation.dtype)
    return bounds.only(reduce(np.logical_and, (np.abs(end) < _EXACT_INTEGERS for pair in ends for end in pair)))


def _in_type(low: np.ndarray, high: np.ndarray, dtype: np.dtype) -> Interval:
    """Convert float bounds to an integer type, and drop them where that would overflow."""
    least, greatest = map(float, extremes(dtype))
    valid = (low >= max(least, 1 - _EXACT_INTEGERS)) & (high <= min(greatest, _EXACT_INTEGERS - 1))
    low, high = (np.where(valid, end, 0).astype(dtype) for end in (low, high))
    return Interval.between(low, high).only(valid)


def _with_zeros(bounds: Interval | None, factors: list[AbstractValue], operation: Operation) -> Interval | None:
    """Tighten the bounds of a product to zero wherever a factor is zero."""
    supports = [support for value in factors if (support := value.support()) is not None]
    if not supports:
        return bounds
    support = np.broadcast_to(reduce(np.logical_and, supports), operation.shape)
    if bounds is None:
        return zero_outside(support, operation.dtype)
    zero = np.zeros((), operation.dtype)
    is_settled = support | (np.isfinite(bounds.low) & np.isfinite(bounds.high))
    may_be_nan = bounds.may_be_nan or not np.all(is_settled)
    return Interval.between(np.where(support, bounds.low, zero), np.where(support, bounds.high, zero), may_be_nan)


@register(BOUND_RULES, "add", "add_any", "sub", "neg")
def _sum(operation: Operation) -> Interval | None:
    if operation.has_constant_inputs or operation.dtype.kind in "fc":
        return _where_known(operation)
    return _from_corners(operation, _NUMPY[operation.name])


@register(BOUND_RULES, "mul")
def _product(operation: Operation) -> Interval | None:
    """Bound a product."""
    if operation.dtype.kind in "fc":
        return _with_zeros(_where_known(operation), list(operation.inputs), operation)
    if operation.dtype.kind == "b":
        return _where_known(operation)
    if operation.has_constant_inputs:
        return _evaluate(operation)
    return _with_zeros(_from_corners(operation, np.multiply), list(operation.inputs), operation)


@register(BOUND_RULES, "div")
def _quotient(operation: Operation) -> Interval | None:
    """Bound a quotient. One of integers is bounded only where the denominator cannot be zero."""
    numerator, denominator = operation.inputs
    if operation.dtype.kind in "fc":
        return _with_zeros(_where_known(operation), [numerator], operation)
    if operation.has_constant_inputs:
        return _evaluate(operation)
    bounds = _from_corners(operation, lambda above, below: np.trunc(above / below))
    return bounds and bounds.only((denominator.range.low > 0) | (denominator.range.high < 0))


@register(BOUND_RULES, "rem")
def _remainder(operation: Operation) -> Interval | None:
    """Bound a remainder. One of integers is bounded only where the modulus is positive."""
    value, modulus = (operand.range for operand in operation.inputs)
    if operation.dtype.kind == "f":
        return _where_known(operation)
    if operation.has_constant_inputs:
        return _evaluate(operation)
    positive = modulus.low > 0
    divisor = np.where(positive, modulus.high, 1).astype(operation.dtype)
    same_period = (modulus.low == modulus.high) & (value.low >= 0) & (value.low // divisor == value.high // divisor)
    low = np.where(same_period, value.low % divisor, np.where(value.low < 0, 1 - divisor, 0))
    high = np.where(same_period, value.high % divisor, np.clip(value.high, 0, divisor - 1))
    return Interval.between(low.astype(operation.dtype), high.astype(operation.dtype)).only(positive)


@register(BOUND_RULES, "max", "min", "clamp", "and", "or", "sign")
def _increasing(operation: Operation) -> Interval | None:
    """Bound a function that is nondecreasing in every operand, by its values at the two ends."""
    kind = operation.dtype.kind
    if kind == "c" or (operation.name in ("and", "or") and kind != "b"):
        return _where_known(operation)
    if kind == "f" and any(value.bounds is None for value in operation.inputs):
        return None
    ranges = [value.range for value in operation.inputs]
    function = _NUMPY[operation.name]
    low, high = function(*(each.low for each in ranges)), function(*(each.high for each in ranges))
    bounds = Interval.between(low, high, any(each.may_be_nan for each in ranges))
    if kind != "f":
        return bounds
    # An unbounded float may be NaN, which no clipping brings into range.
    return bounds.only(reduce(np.logical_and, (each.is_bounded() for each in ranges)))


@register(BOUND_RULES, "not")
def _negation(operation: Operation) -> Interval | None:
    bounds = operation.inputs[0].bounds
    return bounds and Interval.between(~bounds.high, ~bounds.low)


@register(BOUND_RULES, "floor", "ceil", "round")
def _to_whole_number(operation: Operation) -> Interval | None:
    """Bound `floor`, `ceil` or `round`."""
    if operation.inputs[0].bounds is None:
        return None
    bounds = operation.inputs[0].range
    if operation.name != "round":
        function = getattr(np, operation.name)
        return Interval.between(function(bounds.low), function(bounds.high), bounds.may_be_nan)
    low, high = np.ceil(bounds.low - 0.5), np.floor(bounds.high + 0.5)
    return constant_fold(operation)[0] or Interval.between(low, high, bounds.may_be_nan)


@register(BOUND_RULES, "convert_element_type")
def _convert(operation: Operation) -> Interval | None:
    """Bound a conversion of type."""
    (source,) = operation.inputs
    target = operation.dtype
    if source.dtype is None or (source.bounds is None and source.dtype.kind != "b"):
        return None
    bounds = source.range
    if source.dtype == target:
        return bounds
    if source.dtype.kind == "c" or target.kind == "c":
        if source.dtype.kind == "c" and target.kind != "c":
            return None
        converted = bounds.low.astype(target)
        is_known = (bounds.low == bounds.high) & (converted == bounds.low)
        return Interval.exactly(converted, bounds.may_be_nan).only(is_known)
    if target.kind == "b":
        may_be_true = (bounds.low != 0) | (bounds.high != 0) | bounds.may_be_nan
        return Interval.between((bounds.low > 0) | (bounds.high < 0), may_be_true)
    if target.kind == "f" or (source.is_discrete and source.is_constant):
        low = bounds.low.astype(target)
        high = low if source.is_constant else bounds.high.astype(target)
        if source.is_discrete or target.itemsize > source.dtype.itemsize:
            return Interval.between(low, high, bounds.may_be_nan)
        # XLA may skip a conversion to fewer digits.
        is_exact = (low == bounds.low) & (high == bounds.high) & ~is_subnormal(low) & ~is_subnormal(high)
        return widened(low, high, 2 * bounds.magnitude, is_exact, bounds.may_be_nan)
    if bounds.may_be_nan:
        return None
    return _in_type(np.trunc(bounds.low.astype(float)), np.trunc(bounds.high.astype(float)), target)


@register(BOUND_RULES, "lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to")
def _compare(operation: Operation) -> Interval | None:
    """Bound a comparison, which is known where the intervals of its operands decide it."""
    name = operation.name.removesuffix("_to")
    if any(value.bounds is None or value.range.low.dtype.kind == "c" for value in operation.inputs):
        return None
    left, right = (value.range for value in operation.inputs)
    if name in ("gt", "ge"):
        left, right = right, left
    if name in ("lt", "gt"):
        always, never = left.high < right.low, left.low >= right.high
    elif name in ("le", "ge"):
        always, never = left.high <= right.low, left.low > right.high
    else:
        always = (left.low == right.high) & (left.high == right.low)
        never = (left.high < right.low) | (left.low > right.high)
    if left.low.dtype.kind == "f":  # a comparison with NaN is false
        may_be_nan = left.may_be_nan or right.may_be_nan
        always = always & left.is_bounded() & right.is_bounded() & (not may_be_nan)
    if name == "ne":
        always, never = never, always
    bounds = Interval.between(always, ~never)
    if name != operation.name and left.low.dtype.kind == "f":
        # The total order tells -0 from 0, and has a place for NaN.
        signed = (np.signbit(left.low) != np.signbit(right.low)) & (left.low == 0) & (right.low == 0)
        return bounds.only(~signed & left.is_bounded() & right.is_bounded() & (not may_be_nan))
    return bounds


@register(BOUND_RULES, "is_finite")
def _is_finite(operation: Operation) -> Interval | None:
    """Bound `is_finite`, which is known where the operand is bounded."""
    (value,) = operation.inputs
    if value.bounds is None or value.may_be_nan:
        return None
    return Interval.exactly(np.isfinite(value.range.low)).only(value.range.is_bounded())


@register(BOUND_RULES, "select_n")
def _select(operation: Operation) -> Interval | None:
    """Bound a selection by the hull of the cases that each element may take."""
    which, *cases = operation.inputs
    if all(case.bounds is None for case in cases):
        return None
    may_be_nan = any(case.may_be_nan for case in cases)
    if which.is_constant and which.dtype == np.bool_ and len(cases) == 2:
        if not which.shape:
            return cases[int(which.range.low)].bounds
        if all(case.is_constant for case in cases):
            return Interval.exactly(np.where(which.range.low, cases[1].range.low, cases[0].range.low), may_be_nan)
    high, low = extremes(operation.dtype)
    for case, mask in zip(cases, possible_cases(which, len(cases)), strict=True):
        low = np.where(mask, np.minimum(low, case.range.low), low)
        high = np.where(mask, np.maximum(high, case.range.high), high)
    return Interval.between(low, high, may_be_nan)
