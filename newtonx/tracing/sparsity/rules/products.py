"""Rules for matrix products and convolutions. A known zero in one factor cuts the dependence on the other."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from newtonx.tracing.sparsity import boolean, budget
from newtonx.tracing.sparsity.abstract_values import Interval, zero_outside
from newtonx.tracing.sparsity.index_sets import EMPTY_SETS, IndexSets, concatenate, positions, union
from newtonx.tracing.sparsity.interpreter import (
    BOUND_RULES,
    SET_RULES,
    Operation,
    constant_fold,
    register,
    run_primitive,
)
from newtonx.tracing.sparsity.numpy_primitives import grouped_axes
from newtonx.tracing.sparsity.rules.indexing import mask_sets
from newtonx.tracing.sparsity.rules.reductions import window_taps
from newtonx.tracing.sparsity.rules.rounding import ROUNDING_WORK, widened

_PAIRS_AT_ONCE = 10**7  # a heuristic that keeps each temporary index array near 80 MB
_PAIR_WORK = 15.0  # measured, for each multiplication that is listed, in the unit of `newtonx.cost`


def _through_dot(operation: Operation, side: int, sets: IndexSets) -> IndexSets:
    """Return the product's dependence through the factor on one side."""
    contracted, batched = operation.params["dimension_numbers"]
    own = grouped_axes(positions(operation.inputs[side].shape), batched[side], contracted[side])
    other = operation.inputs[1 - side]
    batches, own_free, _ = own.shape
    if (support := other.support()) is None:
        lanes = sets.take(own).reduce(own.shape, [2])
        other_free = math.prod(operation.shape) // (batches * own_free)
        if side == 0:
            return lanes.broadcast((batches, own_free, 1), (batches, own_free, other_free))
        return lanes.broadcast((batches, 1, own_free), (batches, other_free, own_free))

    support = grouped_axes(support, batched[1 - side], contracted[1 - side])
    other_free = support.shape[1]
    nonzeros = int(np.count_nonzero(support))
    budget.spend(_PAIR_WORK * nonzeros * own_free, min(nonzeros * own_free, _PAIRS_AT_ONCE) + 3 * nonzeros)
    batch, free, inner = np.nonzero(support)
    pieces, sizes = [], []
    step = max(1, _PAIRS_AT_ONCE // max(1, len(batch)))
    for start in range(0, own_free, step):
        sources = own[:, start : start + step].transpose(1, 0, 2)[:, batch, inner]
        targets = (np.arange(len(sources))[:, None] * batches + batch) * other_free + free
        sizes.append(len(sources) * batches * other_free)
        pieces.append(sets.link(targets, sources, sizes[-1]))
        boolean.require_entries(sum(term.table.nnz for piece in pieces for term in piece.terms))
    order = (1, 0, 2) if side == 0 else (1, 2, 0)
    return concatenate(pieces, sizes).move(lambda index: index.reshape(own_free, batches, other_free).transpose(order))


def _through_convolution(operation: Operation, side: int, sets: IndexSets) -> IndexSets:
    """Return the convolution's dependence through the image (side 0) or the kernel (side 1)."""
    params = operation.params
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    shapes = (operation.shape, operation.inputs[0].shape, operation.inputs[1].shape)
    result_shape, image_shape, kernel_shape = shapes

    def offsets(array: int, axis: int, coordinates: np.ndarray) -> np.ndarray:
        return np.ravel(coordinates) * math.prod(shapes[array][axis + 1 :])

    # Each multiplication joins one element each of result, image and kernel. Their positions are sums over the axes.
    batches, features, depth = result_shape[result_axes[0]], result_shape[result_axes[1]], kernel_shape[kernel_axes[1]]
    batch, feature, channel = np.indices((batches, features, depth))
    image_batch = feature // (features // params["batch_group_count"]) * batches + batch
    image_channel = feature // (features // params["feature_group_count"]) * depth + channel
    factors = [
        (
            offsets(0, result_axes[0], batch) + offsets(0, result_axes[1], feature),
            offsets(1, image_axes[0], image_batch) + offsets(1, image_axes[1], image_channel),
            offsets(2, kernel_axes[0], feature) + offsets(2, kernel_axes[1], channel),
        )
    ]
    for place, axes in enumerate(zip(result_axes[2:], image_axes[2:], kernel_axes[2:], strict=True)):
        windows, elements, taps = window_taps(
            image_shape[axes[1]],
            result_shape[axes[0]],
            kernel_shape[axes[2]],
            stride=params["window_strides"][place],
            before=params["padding"][place][0],
            base_dilation=params["lhs_dilation"][place],
            window_dilation=params["rhs_dilation"][place],
        )
        factors.append((offsets(0, axes[0], windows), offsets(1, axes[1], elements), offsets(2, axes[2], taps)))
    boolean.require_entries(pairs := math.prod(len(factor[0]) for factor in factors))
    budget.spend(_PAIR_WORK * pairs)

    def joined(array: int) -> np.ndarray:
        return reduce(np.add.outer, (factor[array] for factor in factors)).ravel()

    support = operation.inputs[1 - side].support()
    kept = slice(None) if support is None else support.ravel()[joined(2 - side)]
    return sets.link(joined(0)[kept], joined(1 + side)[kept], math.prod(result_shape))


_THROUGH: dict[str, Callable[[Operation, int, IndexSets], IndexSets]] = {
    "dot_general": _through_dot,
    "conv_general_dilated": _through_convolution,
}


def _through(operation: Operation, side: int, sets: IndexSets) -> IndexSets:
    return _THROUGH[operation.name](operation, side, sets) if sets and math.prod(operation.shape) else EMPTY_SETS


@register(SET_RULES, *_THROUGH)
def _product_sets(operation: Operation) -> IndexSets:
    return union(_through(operation, side, value.index_sets) for side, value in enumerate(operation.inputs))


def _product_of_intervals(operation: Operation) -> Interval:
    """Bound a product in midpoint-radius form: the radius is |A| rad(B) + rad(A) |B|, plus rounding errors."""

    def product(*factors: np.ndarray) -> np.ndarray:
        return run_primitive(operation, factors)[0]

    operation.spend(ROUNDING_WORK)
    left, right = ranges = [value.range for value in operation.inputs]
    sizes, may_be_nan = [each.magnitude for each in ranges], left.may_be_nan or right.may_be_nan
    middle, size = product(*(each.low + (each.high - each.low) / 2 for each in ranges)), product(*sizes)
    is_whole = operation.has_constant_inputs and all(np.all(each == np.rint(each)) for each in sizes)
    if is_whole and np.all(size < 2.0**53):  # float64 holds every partial sum exactly
        return Interval.exactly(middle, may_be_nan)
    radius = product(sizes[0], (right.high - right.low) / 2) + product((left.high - left.low) / 2, sizes[1])
    terms = product(*((each != 0).astype(float) for each in sizes))
    # A sum of n products errs by about n epsilons of `size`. The factor 4 is a margin for the midpoints and radii.
    return widened(middle - radius, middle + radius, 4 * (terms + 1) * size, terms == 0, may_be_nan)


def _reached(operation: Operation, side: int, support: np.ndarray) -> np.ndarray:
    """Return which elements of a product may be nonzero, given the `support` of the factor on one side."""
    if operation.name != "dot_general" or operation.dtype != np.float64:
        return _through(operation, side, mask_sets(support)).occupied(math.prod(operation.shape))
    other = operation.inputs[1 - side].support()
    other = np.ones(operation.inputs[1 - side].shape) if other is None else other
    factors = [support.astype(float), other.astype(float)]
    return run_primitive(operation, factors[::-1] if side else factors)[0] != 0


@register(BOUND_RULES, *_THROUGH)
def _product_bounds(operation: Operation) -> Interval | None:
    """Bound a product: exactly for constant integers, by intervals for bounded floats, or else by its zeros."""
    if operation.has_constant_inputs and operation.dtype.kind in "biu":
        return constant_fold(operation)[0]
    is_real = all(value.bounds is not None and value.dtype == np.float64 for value in operation.inputs)
    is_finite = is_real and all(np.isfinite(value.range.magnitude).all() for value in operation.inputs)
    if is_finite and operation.dtype == np.float64:
        return _product_of_intervals(operation)
    for side, value in enumerate(operation.inputs):
        if (support := value.support()) is not None:
            reached = _reached(operation, side, support)
            return None if reached.all() else zero_outside(reached.reshape(operation.shape), operation.dtype)
    return None
