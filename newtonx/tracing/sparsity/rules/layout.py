"""Rules for primitives that only move elements. One NumPy function for each moves bounds and index sets alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval, flat_sets
from newtonx.tracing.sparsity.index_sets import IndexSets, Term
from newtonx.tracing.sparsity.interpreter import BOUND_RULES, SET_RULES, VALUE_RULES, Operation, register


def _broadcast(operation: Operation, array: np.ndarray) -> np.ndarray:
    """Apply `broadcast_in_dim` in NumPy."""
    dimensions = operation.params["broadcast_dimensions"]
    shape = [1] * len(operation.shape)
    for length, axis in zip(array.shape, dimensions, strict=True):
        shape[axis] = length
    return np.broadcast_to(array.transpose(np.argsort(dimensions)).reshape(shape), operation.shape)


def _reshape(operation: Operation, array: np.ndarray) -> np.ndarray:
    order = operation.params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(operation.shape)


def _slice(operation: Operation, array: np.ndarray) -> np.ndarray:
    params = operation.params
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(operation: Operation, array: np.ndarray, filler: np.ndarray) -> np.ndarray:
    """Apply `pad` in NumPy, with its interior and negative padding."""
    sources, targets = [], []
    for (before, _, between), length, padded in zip(
        operation.params["padding_config"], array.shape, operation.shape, strict=True
    ):
        # Negative padding cuts elements off.
        stride = between + 1
        first = max(0, -(before // stride))
        count = max(0, min(length, -((before - padded) // stride)) - first)
        start = before + first * stride
        sources.append(slice(first, first + count))
        targets.append(slice(start, start + count * stride, stride))
    result = np.full(operation.shape, filler)
    result[tuple(targets)] = array[tuple(sources)]
    return result


def _split(operation: Operation, array: np.ndarray) -> list[np.ndarray]:
    return np.split(array, np.cumsum(operation.params["sizes"])[:-1], operation.params["axis"])


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda operation, *arrays: np.concatenate(arrays, operation.params["dimension"]),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda operation, array: np.flip(array, tuple(operation.params["dimensions"])),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda operation, array: array.reshape(operation.shape),
    "stack": lambda operation, *arrays: np.stack(arrays, operation.params["axis"]),
    "tile": lambda operation, array: np.tile(array, operation.params["reps"]),
    "transpose": lambda operation, array: array.transpose(operation.params["permutation"]),
    "unstack": lambda operation, array: list(np.moveaxis(array, operation.params["axis"], 0)),
}


def _move(operation: Operation, arrays: list[np.ndarray]) -> list[np.ndarray]:
    moved = _MOVES[operation.name](operation, *arrays)
    return [np.asarray(array) for array in (moved if isinstance(moved, list) else [moved])]


@register(SET_RULES, *_MOVES)
def _move_sets(operation: Operation) -> list[IndexSets]:
    """Move index sets, by applying the primitive to the index of each term."""
    ends = np.cumsum([value.size for value in operation.inputs])
    results: list[list[Term]] = [[] for _ in operation.wanted]
    for term in flat_sets(operation.inputs).terms:
        indices = [
            term.index[end - value.size : end].reshape(value.shape)
            for value, end in zip(operation.inputs, ends, strict=True)
        ]
        for terms, index in zip(results, _move(operation, indices), strict=True):
            if index.max(initial=-1) >= 0:
                terms.append(Term(term.table, index.ravel()))
    return [IndexSets(tuple(terms)) for terms in results]


@register(BOUND_RULES, *_MOVES)
def _move_bounds(operation: Operation) -> list[Interval | None]:
    """Move bounds, by applying the primitive to both ends."""
    if all(value.bounds is None for value in operation.inputs):
        return [None] * len(operation.wanted)
    may_be_nan = any(value.may_be_nan for value in operation.inputs)
    lows = _move(operation, [value.range.low for value in operation.inputs])
    if operation.has_constant_inputs:
        return [Interval.exactly(low, may_be_nan) for low in lows]
    highs = _move(operation, [value.range.high for value in operation.inputs])
    return [Interval.between(low, high, may_be_nan) for low, high in zip(lows, highs, strict=True)]


@register(BOUND_RULES, "iota")
def _iota(operation: Operation) -> Interval:
    """Return the constant value of an `iota`."""
    axis = operation.params["dimension"]
    along = [length if other == axis else 1 for other, length in enumerate(operation.shape)]
    counts = np.arange(operation.shape[axis]).astype(operation.dtype)
    return Interval.exactly(np.broadcast_to(counts.reshape(along), operation.shape))


# `stop_gradient` has done its work by now: it made the tangent zero when the derivative was traced.
@register(VALUE_RULES, "copy", "device_put", "name", "optimization_barrier", "stage", "stop_gradient")
@register(VALUE_RULES, "layout_constraint", "pvary", "reshard", "sharding_constraint")
def _identity(operation: Operation) -> list[AbstractValue]:
    return list(operation.inputs)
