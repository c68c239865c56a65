"""Tell whether a linear operation treats each element of a mesh or a network on its own.

The elements of a tangent lie along its longest axis. A poor guess only costs passes, since every operation is checked.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from newtonx.derivatives.local.tangents import ELEMENTWISE_LINEAR, width
from newtonx.tracing.jaxprs import Equation
from newtonx.tracing.splitting.graph import Node, Value

Axes = list[int | None]


def element_axis(value: Value) -> int | None:
    return int(np.argmax(value.aval.shape)) if value.size > 1 else None


def operand_axes(node: Node) -> Axes | None:
    """Return the element axis of each operand, or None for one that all elements share.

    The whole result is None if the operation moves or mixes tangents between elements.
    """
    axis = element_axis(node.outputs[0])
    if axis is None or any(element_axis(output) != axis for output in node.outputs):
        return None
    axes = axes_behind(node, axis)
    if axes is None:
        return None
    count = node.outputs[0].aval.shape[axis]
    for value, own in zip(node.inputs, axes, strict=True):
        if own is not None and value.aval.shape[own] != count:
            return None
        if value.varies and (own is None or own != element_axis(value)):
            return None
    return axes


def free_axes(node: Node, side: int) -> list[int]:
    """Return the axes of one factor of a `dot_general` that are neither contracted nor batched."""
    contracted, batched = node.equation.params["dimension_numbers"]
    return _others(len(node.inputs[side].aval.shape), (*contracted[side], *batched[side]))


def in_whole_array(value: Value, axis: int | None, count: int, own: Any) -> tuple[Any, int]:
    """Return where some real numbers of the first element lie among all `count`, and how far on those of the next."""
    stride = math.prod(value.aval.shape[0 if axis is None else axis + 1 :]) * width(value)
    return own // stride * stride * count + own % stride, stride


def resized(shape: Sequence[int], axis: int | None, count: int) -> tuple[int, ...]:
    return tuple(count if other == axis else length for other, length in enumerate(shape))


def for_fewer_elements(node: Node, axes: Axes, count: int) -> Equation:
    """Return the equation of an operation that keeps the elements apart, with the sizes of `count` of them."""
    params = dict(node.equation.params)
    for name in params.keys() & {"shape", "new_sizes", "limit_indices"}:
        params[name] = resized(params[name], element_axis(node.outputs[0]), count)
    if "slice_sizes" in params and params["slice_sizes"][axes[0]] > 1:
        params["slice_sizes"] = resized(params["slice_sizes"], axes[0], count)
    return node.equation.replace(params=params)


def axes_behind(node: Node, axis: int) -> Axes | None:
    """Return the axis of each operand that becomes this axis of the result. The caller compares their lengths."""
    name, params = node.name, node.equation.params
    shapes, shape = [value.aval.shape for value in node.inputs], node.outputs[0].aval.shape
    if name in ELEMENTWISE_LINEAR:
        return [axis if own and own[axis] > 1 else None for own in shapes]
    if name == "broadcast_in_dim":
        dimensions = list(params["broadcast_dimensions"])
        return [dimensions.index(axis)] if axis in dimensions else None
    if name == "reshape":
        own = element_axis(node.inputs[0])
        is_kept = params["dimensions"] is None and math.prod(shapes[0][:own]) == math.prod(shape[:axis])
        return [own] if is_kept else None
    if name in ("squeeze", "reduce_sum", "unstack"):
        removed = [params["axis"]] if name == "unstack" else params["dimensions" if name == "squeeze" else "axes"]
        return [_others(len(shapes[0]), removed)[axis]]
    if name == "transpose":
        return [params["permutation"][axis]]
    if name == "stack":
        return None if axis == params["axis"] else [axis - (axis > params["axis"])] * len(shapes)
    if name == "dot_general":
        batched = params["dimension_numbers"][1]
        pairs: list[Axes] = [[left, right] for left, right in zip(*batched, strict=True)]
        pairs += [[own, None] for own in free_axes(node, 0)]
        pairs += [[None, own] for own in free_axes(node, 1)]
        return pairs[axis]
    if name == "gather":
        return _through_gather(node, axis)
    if name.startswith("scatter"):
        return _through_scatter(node, axis)
    is_mixed = {
        "pad": lambda: any(params["padding_config"][axis]),
        "rev": lambda: axis in params["dimensions"],
        "cumsum": lambda: axis == params["axis"],
        "triangular_solve": lambda: axis >= len(shape) - 2,
        "concatenate": lambda: axis == params["dimension"],
        "split": lambda: axis == params["axis"],
    }.get(name, lambda: name not in ("slice", "tile", "dynamic_slice", "dynamic_update_slice"))()
    return None if is_mixed else [axis if own else None for own in shapes]


def _through_gather(node: Node, axis: int) -> Axes | None:
    """Follow an axis of a gather's result that is taken whole, or that the operand and the indices share."""
    numbers = node.equation.params["dimension_numbers"]
    if axis in numbers.offset_dims:
        rank = len(node.inputs[0].aval.shape)
        sliced = _others(rank, (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims))
        own = sliced[numbers.offset_dims.index(axis)]
        return None if own in numbers.start_index_map else [own, None]
    of_indices = _others(len(node.outputs[0].aval.shape), numbers.offset_dims).index(axis)
    shared = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    return [shared[of_indices], of_indices] if of_indices in shared else None


def _through_scatter(node: Node, axis: int) -> Axes | None:
    """Follow an axis of a scatter's result that is updated whole, or that the operand and the indices share."""
    numbers = node.equation.params["dimension_numbers"]
    if axis in numbers.operand_batching_dims:
        of_indices = numbers.scatter_indices_batching_dims[numbers.operand_batching_dims.index(axis)]
        return [axis, of_indices, _others(len(node.inputs[2].aval.shape), numbers.update_window_dims)[of_indices]]
    if axis in numbers.inserted_window_dims or axis in numbers.scatter_dims_to_operand_dims:
        return None
    windowed = _others(len(node.inputs[0].aval.shape), (*numbers.inserted_window_dims, *numbers.operand_batching_dims))
    return [axis, None, numbers.update_window_dims[windowed.index(axis)]]


def _others(rank: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]
