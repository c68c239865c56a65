"""Which elements of an operand a gather, a scatter or a dynamic slice touches.

All of them match the elements of a *batch* (a gather's result, a scatter's updates) with windows of the operand.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from newtonx.tracing.sparsity import boolean
from newtonx.tracing.sparsity.abstract_values import AbstractValue
from newtonx.tracing.sparsity.index_sets import IndexSets, positions
from newtonx.tracing.sparsity.interpreter import Operation

_MAX_INDEX = 2**62  # beyond any array, yet safe from overflow
_UNBOUNDED = 2**30  # an index this large stands for the range of its type
# Beyond this, uncertain indices are widened to one range that the elements can share; a heuristic that trades tightness
# against memory.
_CANDIDATES_PER_ELEMENT = 16


@dataclass(frozen=True, eq=False)
class Windows:
    """For each element of the batch, the box of the operand that it may touch, once starts are clamped."""

    operand_shape: tuple[int, ...]
    batch_shape: tuple[int, ...]
    low: list[np.ndarray]  # for each axis of the operand; these broadcast to the batch, as do the masks
    high: list[np.ndarray]
    always_inside: np.ndarray
    never_inside: np.ndarray
    overrun: tuple[int, int] | None  # an index that is sure to be out of range, and the length of its axis
    drops: bool  # whether a window out of range is skipped rather than clamped
    starts: dict[int, tuple[np.ndarray, np.ndarray]]  # their ranges before clamping, by axis

    @property
    def may_overrun(self) -> bool:
        """Whether an index is bounded, as a loop's counter is, and yet not sure to be in range."""
        ends = (end for pair in self.starts.values() for end in pair)
        return not np.all(self.always_inside) and all(np.all(np.abs(end / _UNBOUNDED) < 1) for end in ends)

    @property
    def is_certain(self) -> bool:
        """Whether each element of the batch touches one known element, or is known to touch none."""
        decided = not self.drops or bool(np.all(self.always_inside | self.never_inside))
        return decided and not self._uncertain_axes

    @cached_property
    def targets(self) -> np.ndarray:
        """The first element of each box, or -1 where the window is skipped."""
        return self._position(self.low)

    def flat(self, array: np.ndarray) -> np.ndarray:
        return (array if array.shape == self.batch_shape else np.broadcast_to(array, self.batch_shape)).ravel()

    def read(self, operand: IndexSets) -> IndexSets:
        """Return what each element of the batch may take from the operand."""
        if not operand or not self._uncertain_axes:
            return operand.take(self.targets)
        if (pairs := self._candidates()) is not None:
            return operand.link(pairs[0], pairs[1], len(self.targets))
        batch_lanes, operand_lanes = self._lanes()
        reached = np.flatnonzero(operand_lanes >= 0)
        return operand.link(operand_lanes[reached], reached, len(operand_lanes)).take(batch_lanes)

    def write(self, batch: IndexSets) -> IndexSets:
        """Return what each element of the operand may take from the batch."""
        size = math.prod(self.operand_shape)
        if not batch:
            return batch
        if (pairs := self._candidates()) is not None:
            return batch.link(pairs[1], pairs[0], size)
        batch_lanes, operand_lanes = self._lanes()
        kept = np.flatnonzero(batch_lanes >= 0)
        return batch.link(batch_lanes[kept], kept, size).take(operand_lanes)

    def surely_written(self) -> np.ndarray:
        """Return the elements of the operand that are touched whatever the indices turn out to be."""
        sure = self.always_inside | (not self.drops)
        for axis in self._uncertain_axes:
            sure = sure & (self.low[axis] == self.high[axis])
        written = np.zeros(math.prod(self.operand_shape), bool)
        written[self.targets[self.flat(np.asarray(sure)) & (self.targets >= 0)]] = True
        return written

    @cached_property
    def _uncertain_axes(self) -> list[int]:
        ends = enumerate(zip(self.low, self.high, strict=True))
        return [axis for axis, (low, high) in ends if low is not high and np.any(low != high)]

    def _stride(self, axis: int) -> int:
        return math.prod(self.operand_shape[axis + 1 :])

    def _position(self, coordinates: Sequence[np.ndarray | int]) -> np.ndarray:
        position = sum(coordinate * self._stride(axis) for axis, coordinate in enumerate(coordinates))
        skipped = (self.never_inside & self.drops) | (0 in self.operand_shape)
        return self.flat(np.where(skipped, -1, position))

    def _candidates(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return every pair of a batch element and an operand element that it may touch, unless they are too many."""
        elements = np.flatnonzero(self.targets >= 0)
        targets = self.targets[elements]
        budget = _CANDIDATES_PER_ELEMENT * (len(self.targets) + math.prod(self.operand_shape))
        for axis in self._uncertain_axes:
            widths = self.flat(np.asarray(self.high[axis] - self.low[axis] + 1))[elements]
            if widths.sum() > budget:
                return None
            boolean.require_entries(widths.sum())
            offsets = boolean.ranges(np.zeros_like(widths), widths)
            elements, targets = np.repeat(elements, widths), np.repeat(targets, widths) + offsets * self._stride(axis)
        return elements, targets

    def _lanes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a label for the elements of batch and operand that ignores the uncertain axes; -1 if never touched."""
        shape, axes = self.operand_shape, self._uncertain_axes
        lanes = positions(shape)[tuple(slice(1 if axis in axes else None) for axis in range(len(shape)))]
        box = tuple(
            slice(self.low[axis].min(), self.high[axis].max() + 1) if axis in axes else slice(None)
            for axis in range(len(shape))
        )
        operand_lanes = np.full(shape, -1)
        operand_lanes[box] = lanes
        return self._position([0 if axis in axes else low for axis, low in enumerate(self.low)]), operand_lanes.ravel()


def mode_of(operation: Operation) -> str:
    """Return the name of a gather's or a scatter's mode. Dynamic slices clamp unasked, as a promising gather does."""
    mode = operation.params.get("mode")
    return "PROMISE_IN_BOUNDS" if mode is None else mode.name


def slice_windows(operand: AbstractValue, starts: Sequence[AbstractValue], sizes: tuple[int, ...]) -> Windows:
    """Return the window of a dynamic slice or update."""
    ranges = {axis: _index_range(start) for axis, start in enumerate(starts)}
    return _windows(operand.shape, sizes, ranges, dict(enumerate(range(len(sizes)))), sizes, drops=False)


def gather_windows(operation: Operation) -> Windows:
    """Return the windows that a gather reads."""
    numbers = operation.params["dimension_numbers"]
    return _indexed_windows(
        operation,
        operation.shape,
        window_axes=numbers.offset_dims,
        collapsed=numbers.collapsed_slice_dims,
        indexed=numbers.start_index_map,
        batching=dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
        drops=mode_of(operation) == "FILL_OR_DROP",
    )


def scatter_windows(operation: Operation, drops: bool) -> Windows:
    """Return the windows that a scatter writes."""
    numbers = operation.params["dimension_numbers"]
    return _indexed_windows(
        operation,
        operation.inputs[2].shape,
        window_axes=numbers.update_window_dims,
        collapsed=numbers.inserted_window_dims,
        indexed=numbers.scatter_dims_to_operand_dims,
        batching=dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)),
        drops=drops,
    )


def _indexed_windows(
    operation: Operation,
    batch_shape: tuple[int, ...],
    *,
    window_axes: Sequence[int],
    collapsed: Sequence[int],
    indexed: Sequence[int],
    batching: dict[int, int],
    drops: bool,
) -> Windows:
    """Return the windows of a gather or a scatter, from its dimension numbers and the bounds of its indices."""
    operand, indices = operation.inputs[:2]
    sliced = [axis for axis in range(len(operand.shape)) if axis not in collapsed and axis not in batching]
    follows = dict(zip(sliced, window_axes, strict=True))
    sizes = [batch_shape[follows[axis]] if axis in follows else 1 for axis in range(len(operand.shape))]
    index_axes = [axis for axis in range(len(batch_shape)) if axis not in window_axes]
    follows.update({axis: index_axes[index_axis] for axis, index_axis in batching.items()})

    shape = [1 if axis in window_axes else length for axis, length in enumerate(batch_shape)]
    low, high = _index_range(indices)
    ranges = {}
    for component, axis in enumerate(indexed):
        start = low[..., component].reshape(shape)
        ranges[axis] = (start, start if low is high else high[..., component].reshape(shape))
    return _windows(operand.shape, batch_shape, ranges, follows, sizes, drops)


def _index_range(index: AbstractValue) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of each index, as signed integers."""

    def signed(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(values, _MAX_INDEX) if values.dtype == np.uint64 else values, np.intp)

    low = signed(index.range.low)
    return low, low if index.is_constant else signed(index.range.high)


def _windows(
    operand_shape: tuple[int, ...],
    batch_shape: tuple[int, ...],
    starts: dict[int, tuple[np.ndarray, np.ndarray]],
    follows: dict[int, int],
    sizes: Sequence[int],
    drops: bool,
) -> Windows:
    """Build the windows, with their starts clamped to the operand.

    `starts` has the range of the start on each indexed axis, and `follows` the batch axis that runs along each.
    """
    lows, highs, overrun = [], [], None
    always_inside, never_inside = np.asarray(True), np.asarray(False)
    for axis, length in enumerate(operand_shape):
        offset = np.zeros((), np.intp)
        if axis in follows:
            offset = positions([count if other == follows[axis] else 1 for other, count in enumerate(batch_shape)])
        low = high = offset
        if axis in starts:
            (first, final), last = starts[axis], length - sizes[axis]
            outside = (final < 0) | (first > last)
            always_inside, never_inside = always_inside & (first >= 0) & (final <= last), never_inside | outside
            if overrun is None and outside.any():
                index = int(first[outside][0])
                overrun = (index + sizes[axis] - 1 if index > last else int(final[outside][0]), length)
            low = np.minimum(np.maximum(first, 0), last) + offset
            high = low if first is final else np.minimum(np.maximum(final, 0), last) + offset
        lows.append(low)
        highs.append(high)
    masks = np.asarray(always_inside), np.asarray(never_inside)
    return Windows(operand_shape, batch_shape, lows, highs, *masks, overrun, drops, starts)
