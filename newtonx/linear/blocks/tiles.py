"""Cut a layout into the groups of rows and columns that a plan may move about."""

import bisect
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from newtonx._support.naming import Axis
from newtonx.linear.matrices.layout import Block, BlockLayout, StageSpan

# The blocks in each pair of a row group and a column group. Pairs with no entry are left out.
Tiles = dict[tuple[range, range], list[Block]]

Key = TypeVar("Key")


def stage_groups(stage: StageSpan) -> list[tuple[range, range]]:
    """Return the rows and columns of a stage's first step, its middle steps and its last step.

    The ends are separate groups because other stages connect to them.
    """
    cuts = sorted({0, 1, stage.steps - 1, stage.steps})
    spans = [slice(start * stage.step_size, stop * stage.step_size) for start, stop in itertools.pairwise(cuts)]
    return [(stage.rows[span], stage.columns[span]) for span in spans]


def cut(layout: BlockLayout) -> tuple[list[range], list[range], Tiles]:
    """Return the groups of rows, the groups of columns, and the blocks in each pair of them."""
    pairs = [pair for stage in layout.stages for pair in stage_groups(stage)]
    rows = [pair[0] for pair in pairs] + _segments(layout.rows, layout.outputs)
    columns = _segments(layout.columns, layout.inputs) + sorted((pair[1] for pair in pairs), key=lambda c: c.start)
    tiles: Tiles = {}
    for block in layout.blocks:
        for row, column in itertools.product(_overlapping(rows, block.rows), _overlapping(columns, block.columns)):
            if part := block.within(row, column):
                tiles.setdefault((row, column), []).append(part)
    return rows, columns, tiles


def among(tiles: Tiles, rows: Collection[range], columns: Collection[range]) -> Tiles:
    """Return the tiles that lie in the given groups of rows and columns."""
    rows, columns = set(rows), set(columns)
    return {(row, column): blocks for (row, column), blocks in tiles.items() if row in rows and column in columns}


def flattened(tiles: Mapping[Key, list[Block]]) -> list[Block]:
    return [block for blocks in tiles.values() for block in blocks]


def without(groups: Sequence[range], removed: Collection[range]) -> list[range]:
    removed = set(removed)
    return [group for group in groups if group not in removed]


def _segments(axis: Axis, span: range) -> list[range]:
    """Return the ranges of the axis's non-empty segments that start in `span`."""
    return [range(start, stop) for start, stop in itertools.pairwise(axis.offsets) if start < stop and start in span]


def _overlapping(groups: Sequence[range], span: range) -> Sequence[range]:
    """Return those of the sorted groups that overlap `span`."""
    first = bisect.bisect_right(groups, span.start, key=lambda group: group.stop)
    return groups[first : bisect.bisect_left(groups, span.stop, key=lambda group: group.start)]
