"""Bounds through primitives that work element by element: constants, known zeros, masks and ranges of indices."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from newtonx.tracing.facts import Bounds, Fact, extremes, zero_outside
from newtonx.tracing.interpreter import BOUND_RULES, Operation, fold, register
from newtonx.tracing.rules.elementwise import ELEMENTWISE, possible_cases

_EXACT_INTEGERS = 2.0**53


def _divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    if numerator.dtype.kind in "fc":
        return numerator / denominator
    return (numerator - np.fmod(numerator, denominator)) // denominator  # XLA rounds towards zero


# Where NumPy does the same as the primitive, it saves a compilation.
_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "conj", "cos", "cosh", "exp", "expm1", "imag", "log")},
    **{name: getattr(np, name) for name in ("log1p", "real", "sign", "sin", "sinh", "sqrt", "square", "tan", "tanh")},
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
_NEVER_ROUNDS = {"abs", "clamp", "conj", "imag", "max", "min", "neg", "real", "sign"}
_EXACT_ON_SHORT_NUMBERS = {"add", "add_any", "integer_pow", "mul", "rem", "square", "sub"}


def is_short(values: np.ndarray) -> bool:
    """Whether the values have so few digits that float64 adds and multiplies them exactly."""
    return values.dtype == np.float64 and bool(np.all(values == values.astype(np.float32)))


def _evaluate(operation: Operation) -> Bounds | None:
    """The result for constant operands."""
    name, values = operation.name, [fact.range.low for fact in operation.inputs]
    rounded = any(fact.is_rounded for fact in operation.inputs)
    if name == "integer_pow" and operation.dtype.kind == "f":
        result = values[0] ** float(operation.params["y"])
    elif name not in _NUMPY or (name in ("div", "rem") and not np.all(values[1])):
        return fold(operation)[0]
    elif name in ("div", "rem") or values[0].dtype == operation.dtype or values[0].dtype.kind == "c":
        result = _NUMPY[name](*values)
    else:
        return fold(operation)[0]
    result = np.asarray(result, operation.dtype)
    if result.dtype.kind in "fc" and not rounded and name not in _NEVER_ROUNDS:
        rounded = name not in _EXACT_ON_SHORT_NUMBERS or not all(map(is_short, [*values, result]))
    return Bounds.exactly(result, rounded)


@register(BOUND_RULES, *ELEMENTWISE)
def _where_known(operation: Operation) -> Bounds | None:
    """The result at the elements whose operands are all known."""
    if operation.has_constant_inputs:
        return _evaluate(operation)
    if any(fact.bounds is None for fact in operation.inputs):
        return None
    known = reduce(np.logical_and, (fact.range.low == fact.range.high for fact in operation.inputs))
    if not np.any(known):
        return None
    stand_ins = []
    for fact in operation.inputs:
        values = np.where(fact.range.low == fact.range.high, fact.range.low, np.ones((), fact.dtype))
        stand_ins.append(replace(fact, bounds=Bounds.exactly(values, fact.is_rounded)))
    result = _evaluate(replace(operation, inputs=stand_ins))
    return result and result.only(known)


def _from_corners(operation: Operation, function: Callable[..., np.ndarray]) -> Bounds | None:
    """The range of a function that takes its extremes where its operands take theirs."""
    if operation.dtype.kind not in "iuf" or any(fact.bounds is None for fact in operation.inputs):
        return None
    ends = [(fact.range.low.astype(float), fact.range.high.astype(float)) for fact in operation.inputs]
    corners = [function(*corner) for corner in itertools.product(*ends)]
    bounds = _in_type(reduce(np.minimum, corners), reduce(np.maximum, corners), operation.dtype, rounded=True)
    if operation.dtype.kind == "f":
        return bounds
    return bounds.only(reduce(np.logical_and, (np.abs(end) < _EXACT_INTEGERS for pair in ends for end in pair)))


def _in_type(low: np.ndarray, high: np.ndarray, dtype: np.dtype, rounded: bool = False) -> Bounds:
    """Float bounds in another type, and none where that would overflow."""
    valid = np.isfinite(low) & np.isfinite(high)
    if dtype.kind != "f":
        least, greatest = map(float, extremes(dtype))
        valid &= (low >= max(least, 1 - _EXACT_INTEGERS)) & (high <= min(greatest, _EXACT_INTEGERS - 1))
    low, high = (np.where(valid, end, 0).astype(dtype) for end in (low, high))
    return Bounds.between(low, high, rounded).only(valid)


def _with_zeros(bounds: Bounds | None, factors: list[Fact], operation: Operation) -> Bounds | None:
    """Add that a product is zero where a factor is."""
    supports = [support for fact in factors if (support := fact.support()) is not None]
    if not supports:
        return bounds
    support = np.broadcast_to(reduce(np.logical_and, supports), operation.shape)
    if bounds is None:
        return zero_outside(support, operation.dtype)
    zero = np.zeros((), operation.dtype)
    return Bounds.between(np.where(support, bounds.low, zero), np.where(support, bounds.high, zero), rounded=True)


@register(BOUND_RULES, "add", "add_any", "sub", "neg")
def _sum(operation: Operation) -> Bounds | None:
    if operation.has_constant_inputs or operation.dtype.kind == "c":
        return _where_known(operation)
    return _from_corners(operation, _NUMPY[operation.name])


@register(BOUND_RULES, "mul")
def _product(operation: Operation) -> Bounds | None:
    if operation.has_constant_inputs:
        return _evaluate(operation)
    return _with_zeros(_from_corners(operation, np.multiply), list(operation.inputs), operation)


@register(BOUND_RULES, "div")
def _quotient(operation: Operation) -> Bounds | None:
    numerator, denominator = operation.inputs
    if operation.has_constant_inputs:
        return _evaluate(operation)
    if operation.dtype.kind in "fc":
        return _with_zeros(_where_known(operation), [numerator], operation)
    bounds = _from_corners(operation, lambda above, below: np.trunc(above / below))
    return bounds and bounds.only((denominator.range.low > 0) | (denominator.range.high < 0))


@register(BOUND_RULES, "rem")
def _remainder(operation: Operation) -> Bounds | None:
    value, modulus = (fact.range for fact in operation.inputs)
    if operation.dtype.kind == "f":
        return None if value.rounded or modulus.rounded else _where_known(operation)
    if operation.has_constant_inputs:
        return _evaluate(operation)
    positive = modulus.low > 0
    divisor = np.where(positive, modulus.high, 1).astype(operation.dtype)
    same_period = (modulus.low == modulus.high) & (value.low >= 0) & (value.low // divisor == value.high // divisor)
    low = np.where(same_period, value.low % divisor, np.where(value.low < 0, 1 - divisor, 0))
    high = np.where(same_period, value.high % divisor, np.clip(value.high, 0, divisor - 1))
    return Bounds.between(low.astype(operation.dtype), high.astype(operation.dtype)).only(positive)


@register(BOUND_RULES, "max", "min", "clamp", "and", "or", "sign")
def _increasing(operation: Operation) -> Bounds | None:
    kind = operation.dtype.kind
    if kind == "c" or (operation.name in ("and", "or") and kind != "b"):
        return _where_known(operation)
    if kind == "f" and any(fact.bounds is None for fact in operation.inputs):
        return None
    ranges = [fact.range.loosened() if operation.name == "sign" else fact.range for fact in operation.inputs]
    function = _NUMPY[operation.name]
    low, high = function(*(each.low for each in ranges)), function(*(each.high for each in ranges))
    bounds = Bounds.between(low, high, any(each.rounded for each in ranges))
    if kind != "f":
        return bounds
    # An unbounded float may be NaN, which no clipping brings into range.
    bounded = ((each.low == each.high) | np.isfinite(each.high - each.low) for each in ranges)
    return bounds.only(reduce(np.logical_and, bounded))


@register(BOUND_RULES, "not")
def _negation(operation: Operation) -> Bounds | None:
    bounds = operation.inputs[0].bounds
    return bounds and Bounds.between(~bounds.high, ~bounds.low)


@register(BOUND_RULES, "floor", "ceil", "round")
def _to_whole_number(operation: Operation) -> Bounds | None:
    if operation.inputs[0].bounds is None:
        return None
    bounds = operation.inputs[0].range.loosened()
    if operation.name != "round":
        function = getattr(np, operation.name)
        return Bounds.between(function(bounds.low), function(bounds.high))
    if bounds.low is bounds.high:
        return Bounds.exactly(_evaluate(operation).low)  # type: ignore[union-attr]
    return Bounds.between(np.ceil(bounds.low - 0.5), np.floor(bounds.high + 0.5))


@register(BOUND_RULES, "convert_element_type")
def _convert(operation: Operation) -> Bounds | None:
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
        return Bounds.exactly(bounds.low.astype(target), rounded=True).only(bounds.low == bounds.high)
    if target.kind == "b":
        bounds = bounds.loosened()
        return Bounds.between((bounds.low > 0) | (bounds.high < 0), (bounds.low != 0) | (bounds.high != 0))
    if target.kind == "f" or (source.is_discrete and source.is_constant):
        low = bounds.low.astype(target)
        high = low if source.is_constant else bounds.high.astype(target)
        return Bounds.between(low, high, bounds.rounded or target.itemsize < 8)
    bounds = bounds.loosened()
    return _in_type(np.trunc(bounds.low.astype(float)), np.trunc(bounds.high.astype(float)), target)


@register(BOUND_RULES, "lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to")
def _compare(operation: Operation) -> Bounds | None:
    name = operation.name.removesuffix("_to")
    if any(fact.bounds is None or fact.range.low.dtype.kind == "c" for fact in operation.inputs):
        return None
    left, right = (fact.range.loosened() for fact in operation.inputs)
    if name in ("gt", "ge"):
        left, right = right, left
    if name in ("lt", "gt"):
        always, never = left.high < right.low, left.low >= right.high
    elif name in ("le", "ge"):
        always, never = left.high <= right.low, left.low > right.high
    else:
        always = (left.low == right.high) & (left.high == right.low)
        never = (left.high < right.low) | (left.low > right.high)
        if name == "ne":
            always, never = never, always
    bounds = Bounds.between(always, ~never)
    if name != operation.name and left.low.dtype.kind == "f":
        # The total order tells -0 from 0.
        signed = (np.signbit(left.low) != np.signbit(right.low)) & (left.low == 0) & (right.low == 0)
        return bounds.only(~signed)
    return bounds


@register(BOUND_RULES, "is_finite")
def _is_finite(operation: Operation) -> Bounds | None:
    (fact,) = operation.inputs
    return Bounds.exactly(np.isfinite(fact.range.low)) if fact.is_constant and not fact.is_rounded else None


@register(BOUND_RULES, "select_n")
def _select(operation: Operation) -> Bounds | None:
    which, *cases = operation.inputs
    if all(case.bounds is None for case in cases):
        return None
    rounded = any(case.is_rounded for case in cases)
    if which.is_constant and which.dtype == np.bool_ and len(cases) == 2:
        if not which.shape:
            return cases[int(which.range.low)].bounds
        if all(case.is_constant for case in cases):
            return Bounds.exactly(np.where(which.range.low, cases[1].range.low, cases[0].range.low), rounded)
    high, low = extremes(operation.dtype)
    for case, mask in zip(cases, possible_cases(which, len(cases)), strict=True):
        low = np.where(mask, np.minimum(low, case.range.low), low)
        high = np.where(mask, np.maximum(high, case.range.high), high)
    return Bounds.between(low, high, rounded)
