"""Rules for reductions, cumulative and windowed operations, sorts and transforms.

A *lane* is the set of elements that differ only along the axes on which the primitive works.
"""

import math
from collections.abc import Sequence

import numpy as np

from newtonx.tracing.sparsity import boolean, budget
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval, zero_outside
from newtonx.tracing.sparsity.index_sets import SORT_WORK, IndexSets, Term, positions, union
from newtonx.tracing.sparsity.interpreter import BOUND_RULES, SET_RULES, Operation, constant_fold, dense_sets, register
from newtonx.tracing.sparsity.rules.rounding import adds_exactly, widened

_PREFIX_WORK = 20.0  # measured, for each entry of a cumulative union, in the unit of `newtonx.cost`
_ORDER_REDUCTIONS = {"reduce_max": np.max, "reduce_min": np.min, "reduce_or": np.any, "reduce_and": np.all}


@register(SET_RULES, "reduce_sum", "reduce_prod", "reduce_xor", "argmax", "argmin", *_ORDER_REDUCTIONS)
def _reduce(operation: Operation) -> IndexSets:
    (operand,) = operation.inputs
    return operand.index_sets.reduce(operand.shape, operation.params["axes"])


@register(BOUND_RULES, *_ORDER_REDUCTIONS)
def _extreme_bounds(operation: Operation) -> Interval | None:
    """Bound a maximum, a minimum, `any` or `all`, by reducing both ends."""
    (operand,) = operation.inputs
    kind = operation.dtype.kind
    bitwise = operation.name in ("reduce_or", "reduce_and") and kind != "b"
    if operand.bounds is None or operand.size == 0 or bitwise or not np.all(operand.range.is_bounded()):
        return constant_fold(operation)[0]
    function, axes = _ORDER_REDUCTIONS[operation.name], tuple(operation.params["axes"])
    bounds = operand.bounds
    return Interval.between(function(bounds.low, axes), function(bounds.high, axes), bounds.may_be_nan)  # type: ignore[operator]


@register(BOUND_RULES, "reduce_sum", "cumsum")
def _sum_bounds(operation: Operation) -> Interval | None:
    """Bound a sum or a cumulative sum, with its rounding errors and without overflow."""
    (operand,) = operation.inputs
    if operand.bounds is None:
        return None

    def add_up(values: np.ndarray) -> np.ndarray:
        """Apply the primitive in NumPy."""
        if operation.name == "reduce_sum":
            return np.asarray(values.sum(tuple(operation.params["axes"]), values.dtype))
        axis = operation.params["axis"]
        if operation.params["reverse"]:
            return np.flip(np.flip(values, axis).cumsum(axis, values.dtype), axis)
        return values.cumsum(axis, values.dtype)

    low, high = operand.bounds.low, operand.bounds.high
    if operand.is_constant and (operand.is_discrete or (operation.dtype.kind == "f" and adds_exactly(low))):
        return Interval.exactly(add_up(low), operand.may_be_nan)
    if operand.is_discrete:
        # Half the range of the type is a margin for the rounding of this estimate.
        reach = add_up(np.maximum(np.abs(low.astype(float)), np.abs(high.astype(float))))
        return Interval.between(add_up(low), add_up(high)).only(reach < np.iinfo(operation.dtype).max / 2)
    if operation.dtype.kind == "f" and np.all(np.isfinite(magnitude := operand.bounds.magnitude)):
        size = add_up(magnitude)  # in any order, a sum of n terms errs by less than n epsilons of this
        count = operand.size // max(size.size, 1) if operation.name == "reduce_sum" else operand.size
        return widened(add_up(low), add_up(high), 2 * count * size, size == 0, operand.may_be_nan)
    support = operand.support()
    return None if support is None else zero_outside(add_up(support), operation.dtype)


def _positions_up_to(length: int, output: AbstractValue) -> Interval:
    return Interval.between(np.zeros(output.shape, output.dtype), np.full(output.shape, length - 1, output.dtype))


@register(BOUND_RULES, "argmax", "argmin")
def _position_bounds(operation: Operation) -> Interval:
    length = operation.inputs[0].shape[operation.params["axes"][0]]
    return constant_fold(operation)[0] or _positions_up_to(length, operation.outputs[0])


@register(BOUND_RULES, "top_k")
def _top_bounds(operation: Operation) -> list[Interval | None]:
    values, places = constant_fold(operation)
    length = operation.inputs[0].shape[operation.params.get("axis", -1)]
    return [values, places or _positions_up_to(length, operation.outputs[1])]


@register(BOUND_RULES, "sort")
def _sort_bounds(operation: Operation) -> list[Interval | None]:
    """Bound the results of a sort: exactly for constants, or else, for integers, by the range of each lane."""
    axis, results = operation.params["dimension"], constant_fold(operation)
    for place, value in enumerate(operation.inputs):
        if results[place] is None and value.is_discrete and value.size:
            ends = value.range.low.min(axis, keepdims=True), value.range.high.max(axis, keepdims=True)
            low, high = (np.broadcast_to(end, value.shape) for end in ends)
            results[place] = Interval.between(low, high)
    return results


@register(SET_RULES, "sort", "top_k", "fft")
def _mix_lanes(operation: Operation) -> list[IndexSets]:
    """Make each result of a sort or a transform depend on its whole lane."""
    shape = operation.inputs[0].shape
    if operation.name == "fft":
        axes = list(range(len(shape) - len(operation.params["fft_lengths"]), len(shape)))
    else:
        axes = [operation.params.get("dimension", operation.params.get("axis", -1)) % len(shape)]
    mixed = union(value.index_sets for value in operation.inputs).mix(shape, axes, operation.shape)
    return [mixed] * len(operation.wanted)


@register(SET_RULES, "cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
def _cumulative(operation: Operation) -> IndexSets:
    params = operation.params
    return accumulate(operation.inputs[0].index_sets, operation.shape, params["axis"], params["reverse"])


def accumulate(sets: IndexSets, shape: Sequence[int], axis: int, reverse: bool) -> IndexSets:
    """Return the cumulative union of index sets along an axis."""
    if not sets:
        return sets
    order = np.moveaxis(positions(shape), axis, -1)[..., :: -1 if reverse else 1].ravel()
    restore = np.empty_like(order)
    restore[order] = np.arange(len(order))
    return union(_accumulate_lanes(term, shape[axis]) for term in sets.take(order).terms).take(restore)


def _accumulate_lanes(term: Term, length: int) -> IndexSets:
    """Return the cumulative union of one term, within consecutive lanes of `length` elements."""
    size, width = len(term.index), term.table.shape[1]
    repeated = np.concatenate([[False], term.index[1:] == term.index[:-1]]) & (np.arange(size) % length > 0)
    elements, seeds = boolean.pairs(boolean.select_rows(term.table, np.where(repeated, -1, term.index)))
    # Each seed counts from its first appearance in a lane, so every row is a prefix of the lane's first appearances.
    budget.spend(SORT_WORK * len(seeds))
    first = np.sort(np.unique(elements // length * width + seeds, return_index=True)[1])
    gains = np.bincount(elements[first], minlength=size).reshape(-1, length)
    lengths = gains.cumsum(axis=1)
    changes = np.flatnonzero(gains)
    starts = (np.cumsum(lengths[:, -1]) - lengths[:, -1])[changes // length]
    boolean.require_entries(total := lengths.ravel()[changes].sum(), len(changes))
    budget.spend(_PREFIX_WORK * total)
    columns = seeds[first][boolean.ranges(starts, lengths.ravel()[changes])]
    index = np.where(lengths.ravel() > 0, np.cumsum(gains.ravel() > 0) - 1, -1)
    return IndexSets((Term(boolean.from_lengths(lengths.ravel()[changes], columns, width), index),))


def window_taps(
    length: int, count: int, window: int, *, stride: int, before: int, base_dilation: int, window_dilation: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, along one axis, the triples of a window, an element that it covers, and the tap that does so."""
    boolean.require_entries(count * window)
    places = np.arange(count)[:, None] * stride + np.arange(window) * window_dilation - before
    windows, taps = np.nonzero((places >= 0) & (places % base_dilation == 0) & (places // base_dilation < length))
    return windows, places[windows, taps] // base_dilation, taps


def _through_windows(
    operation: Operation, sets: IndexSets, fine: Sequence[int], coarse: Sequence[int], pool: bool
) -> IndexSets:
    """Pool an array of shape `fine` into windows of shape `coarse`, or spread the windows back."""
    params, ones = operation.params, [1] * len(fine)
    shape = list(fine if pool else coarse)
    for axis in range(len(fine)):
        windows, elements, _ = window_taps(
            fine[axis],
            coarse[axis],
            params["window_dimensions"][axis],
            stride=params["window_strides"][axis],
            before=params["padding"][axis][0],
            base_dilation=params.get("base_dilation", ones)[axis],
            window_dilation=params.get("window_dilation", ones)[axis],
        )
        sources = positions(shape)
        boolean.require_entries(len(windows) * (sources.size // max(1, shape[axis])))
        shape[axis] = coarse[axis] if pool else fine[axis]
        to, origin = (windows, elements) if pool else (elements, windows)
        sets = sets.link(positions(shape).take(to, axis), sources.take(origin, axis), math.prod(shape))
    return sets


@register(SET_RULES, "reduce_window_sum", "reduce_window_max", "reduce_window_min", "select_and_gather_add")
def _pool(operation: Operation) -> IndexSets:
    operand = operation.inputs[0]
    return _through_windows(operation, operand.index_sets, operand.shape, operation.shape, pool=True)


@register(SET_RULES, "reduce", "reduce_window")
def _variadic_reduce(operation: Operation) -> list[IndexSets]:
    """Make each result of a reduction of several operands depend on all of them, and on the initial values."""
    count, shape = len(operation.wanted), operation.inputs[0].shape
    operands = union(value.index_sets for value in operation.inputs[:count])
    if operation.name == "reduce":
        reduced = operands.reduce(shape, operation.params["dimensions"])
    else:
        reduced = _through_windows(operation, operands, shape, operation.shape, pool=True)
    return [union([reduced, dense_sets(operation.inputs[count:], math.prod(operation.shape))])] * count


@register(SET_RULES, "select_and_scatter_add")
def _unpool(operation: Operation) -> IndexSets:
    source = operation.inputs[0]
    return _through_windows(operation, source.index_sets, operation.shape, source.shape, pool=False)
