"""Rules for gathers, scatters and dynamic slices, with indices that are constant, bounded or unknown."""

import numpy as np

from newtonx.tracing.sparsity import budget
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval, extremes
from newtonx.tracing.sparsity.index_sets import IndexSets, concatenate, union
from newtonx.tracing.sparsity.interpreter import VALUE_RULES, Operation, dense_sets, register
from newtonx.tracing.sparsity.rules.out_of_bounds import out_of_bounds_seed
from newtonx.tracing.sparsity.rules.rounding import adds_exactly
from newtonx.tracing.sparsity.rules.windows import Windows, gather_windows, mode_of, scatter_windows, slice_windows

# Measured work, in the unit of `newtonx.cost`: for one operation, and for each element that it touches.
_WINDOWS_WORK, _ELEMENT_WORK = 120_000.0, 15.0

_COMBINERS: dict[str, np.ufunc] = {
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}


@register(VALUE_RULES, "gather", "dynamic_slice")
def _read(operation: Operation) -> AbstractValue:
    """Interpret a gather or a dynamic slice."""
    operand, *indices = operation.inputs
    (output,) = operation.outputs
    budget.spend(_WINDOWS_WORK + _ELEMENT_WORK * output.size, output.size)
    if operation.name == "gather":
        windows = gather_windows(operation)
        window_axes = operation.params["dimension_numbers"].offset_dims
        shape = [1 if axis in window_axes else length for axis, length in enumerate(output.shape)]
        (index,) = indices
        by_index = index.index_sets.reduce(index.shape, [len(index.shape) - 1]).broadcast(shape, output.shape)
    else:
        windows = slice_windows(operand, indices, output.shape)
        by_index = dense_sets(indices, output.size)
    parts = [windows.read(operand.index_sets), by_index]
    if mode_of(operation) in ("PROMISE_IN_BOUNDS", "CLIP"):
        parts.append(_seed_outside(out_of_bounds_seed(operation, windows, "reads the nearest element"), windows))
    bounds = _read_bounds(operation, windows) if operation.interpreter.needs_bounds(operation) else None
    return AbstractValue(output.shape, output.dtype, bounds, union(parts))


def _seed_outside(seed: IndexSets, windows: Windows) -> IndexSets:
    """Put a seed on the elements whose window is sure to be out of bounds."""
    return seed.take(np.where(windows.flat(windows.never_inside), 0, -1)) if seed else seed


def _read_bounds(operation: Operation, windows: Windows) -> Interval | None:
    """Bound the result of a gather or a dynamic slice, with its fill value where it may be out of bounds."""
    operand = operation.inputs[0]
    if operand.bounds is None or operand.size == 0:
        return None
    source, shape = operand.bounds, operation.shape
    if windows.is_certain:
        targets = windows.targets.reshape(shape)
        low = np.asarray(source.low.flat[targets])
        high = low if operand.is_constant else np.asarray(source.high.flat[targets])
    else:
        low, high = np.broadcast_to(source.low.min(), shape), np.broadcast_to(source.high.max(), shape)
        if not operand.is_discrete and operand.support() is not None:
            support = windows.read(mask_sets(operand.support())).occupied(low.size).reshape(shape)
            low, high = (np.where(support, end, np.zeros((), operation.dtype)) for end in (low, high))
    if not windows.drops or np.all(windows.always_inside):
        return Interval.between(low, high, source.may_be_nan)
    inside = np.broadcast_to(windows.always_inside, shape)
    if operation.params["fill_value"] is None:
        return Interval.between(low, high, source.may_be_nan).only(inside)
    fill = np.asarray(operation.params["fill_value"]).astype(operation.dtype)
    low = np.where(inside, low, np.where(windows.never_inside, fill, np.minimum(low, fill)))
    high = np.where(inside, high, np.where(windows.never_inside, fill, np.maximum(high, fill)))
    return Interval.between(low, high, source.may_be_nan)


def mask_sets(mask: np.ndarray | None, size: int = 0) -> IndexSets:
    """Return index sets with one seed on a mask, or on all `size` elements, so that a rule can show where it goes."""
    return IndexSets.identity(1).take(np.zeros(size, np.intp) if mask is None else np.where(mask, 0, -1))


@register(VALUE_RULES, "dynamic_update_slice")
def _update_slice(operation: Operation) -> AbstractValue:
    """Interpret a `dynamic_update_slice`."""
    operand, update, *starts = operation.inputs
    _spend_on_writing(operand, update)
    windows = slice_windows(operand, starts, update.shape)
    tracked = _seed_outside(out_of_bounds_seed(operation, windows, "moves the update back inside"), windows)
    update = update.with_sets(union([update.index_sets, tracked, dense_sets(starts, update.size)]))
    return _written(operation, windows, update, replaces=True)


@register(VALUE_RULES, "scatter", *_COMBINERS)
def _scatter(operation: Operation) -> AbstractValue:
    """Interpret a scatter that replaces elements or combines them with its updates."""
    operand, indices, updates = operation.inputs
    _spend_on_writing(operand, updates)
    mode = mode_of(operation)
    windows = scatter_windows(operation, drops=mode != "CLIP")
    replaces = operation.name == "scatter" and operation.params["update_jaxpr"] is None
    result = _written(operation, windows, updates, replaces)
    parts = [result.index_sets, indices.index_sets.spread(operand.size)]
    if mode == "PROMISE_IN_BOUNDS" and not np.all(windows.always_inside):
        # A broken promise drops the update, but the transposed gather clamps: cover both modes of AD.
        parts.append(scatter_windows(operation, drops=False).write(updates.index_sets))
    if mode != "CLIP" and windows.overrun is not None and not _drops_only_zeros(operation, windows):
        parts.append(out_of_bounds_seed(operation, windows, "drops the update").spread(operand.size))
    return result.with_sets(union(parts))


def _spend_on_writing(operand: AbstractValue, updates: AbstractValue) -> None:
    elements = operand.size + updates.size
    budget.spend(2 * _WINDOWS_WORK + _ELEMENT_WORK * elements, elements)


def _drops_only_zeros(operation: Operation, windows: Windows) -> bool:
    support = operation.inputs[2].support()
    adds = operation.name in ("scatter-add", "scatter-sub")
    return adds and support is not None and not np.any(support & windows.never_inside)


def _written(operation: Operation, windows: Windows, updates: AbstractValue, replaces: bool) -> AbstractValue:
    """Return the operand after the updates. Where several replace one element, XLA may keep any, so all count."""
    operand = operation.inputs[0]
    if replaces and updates.size == 1 and windows.is_certain and windows.targets[0] >= 0:
        # The common step of a loop that fills an array needs no union.
        sets = concatenate([operand.index_sets, updates.index_sets], [operand.size, 1]).move(
            lambda index: _with_last_moved(index, windows.targets[0])
        )
    else:
        kept = operand.index_sets.keep(~windows.surely_written() if replaces and operand.index_sets else None)
        sets = union([kept, windows.write(updates.index_sets)])
    bounds = None
    if operation.interpreter.needs_bounds(operation) and (operand.bounds or (replaces and updates.bounds)):
        bounds = (_replaced_bounds if replaces else _combined_bounds)(operation, windows, updates)
    return AbstractValue(operand.shape, operand.dtype, bounds, sets)


def _with_last_moved(index: np.ndarray, target: int) -> np.ndarray:
    moved = index[:-1].copy()
    moved[target] = index[-1]
    return moved


def _replaced_bounds(operation: Operation, windows: Windows, updates: AbstractValue) -> Interval:
    """Bound an operand after updates that replace its elements."""
    before, new = operation.inputs[0].range, updates.range
    low, high = before.low.flatten(), before.high.flatten()
    written = windows.surely_written()
    high[written], low[written] = extremes(operation.dtype)
    if windows.is_certain:
        kept = windows.targets >= 0
        np.minimum.at(low, windows.targets[kept], new.low.ravel()[kept])
        np.maximum.at(high, windows.targets[kept], new.high.ravel()[kept])
    elif updates.size:
        touched = windows.write(mask_sets(None, updates.size)).occupied(low.size)
        low[touched], high[touched] = np.minimum(low[touched], new.low.min()), np.maximum(high[touched], new.high.max())
    may_be_nan = before.may_be_nan or new.may_be_nan
    return Interval.between(low.reshape(operation.shape), high.reshape(operation.shape), may_be_nan)


def _combined_bounds(operation: Operation, windows: Windows, updates: AbstractValue) -> Interval:
    """Bound an operand after updates that combine with it: exactly if possible, or else where it is untouched."""
    operand = operation.inputs[0]
    if operation.name in _COMBINERS and operand.is_constant and updates.is_constant and windows.is_certain:
        values, kept = operand.range.low.flatten(), windows.targets >= 0
        _COMBINERS[operation.name].at(values, windows.targets[kept], updates.range.low.ravel()[kept])
        terms = np.append(operand.range.low, updates.range.low)
        is_sum = operation.name in ("scatter-add", "scatter-sub") and operation.dtype.kind == "f"
        if operand.is_discrete or operation.name in ("scatter-max", "scatter-min") or (is_sum and adds_exactly(terms)):
            return Interval.exactly(values.reshape(operand.shape), operand.may_be_nan or updates.may_be_nan)
    changing = updates.support() if operation.name in ("scatter-add", "scatter-sub") else None
    touched = windows.write(mask_sets(changing, updates.size)).occupied(operand.size)
    before, may_be_nan = operand.range, operand.may_be_nan or updates.may_be_nan
    return Interval.between(before.low, before.high, may_be_nan).only(~touched.reshape(operand.shape))
