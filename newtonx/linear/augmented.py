"""Damped and shifted Newton systems. They are block layouts again, so every solver applies and J is never formed."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from newtonx.linear.blocks import Block, BlockLayout, Pattern, StageSpan
from newtonx.linear.matrix import BlockMatrix, once
from newtonx.naming import Axis, Segment

_DIAGONAL = "added diagonal"


def with_scaled_outputs(matrix: BlockMatrix, factors: np.ndarray) -> BlockMatrix:
    layout, values = matrix.layout, dict(matrix.values)
    for block in layout.blocks:
        if block.row >= layout.stage_size:
            values[block.source] = values[block.source] * factors[block.row - layout.stage_size + block.pattern.rows]
    return BlockMatrix(layout, values)


def without_stages(matrix: BlockMatrix) -> BlockMatrix:
    """The same matrix, with every column an input and every row an output."""
    layout = once(matrix.layout, "unstaged", lambda layout: dataclasses.replace(layout, stages=(), analyses={}))
    return BlockMatrix(layout, matrix.values)


def shifted(matrix: BlockMatrix, shift: float) -> BlockMatrix:
    """The extended form of J + shift I."""
    size = len(matrix.layout.inputs)

    def shifted_layout(layout: BlockLayout) -> BlockLayout:
        corner = Block(Pattern.identity(size), _DIAGONAL, layout.stage_size, 0)
        return dataclasses.replace(layout, blocks=(*layout.blocks, corner), analyses={})

    values = {**matrix.values, _DIAGONAL: np.full((1, size), shift)}
    return BlockMatrix(once(matrix.layout, "shifted", shifted_layout), values)


class DampedSystem:
    """The optimality conditions of min |J dx - b|^2 + sum(damping dx^2), in dx, the stages, multipliers and r.

    With A the extended Jacobian, its rows are A (dx, dy) + (0, r) = (0, b), and then A^T (multipliers, r) =
    (damping dx, 0). Its stages are the program's, r, and the program's again in reverse, so it has the plans of any
    other program.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        self._original = matrix.layout
        self._layout, mirrored = once(matrix.layout, "damped", _damped_layout)
        self._values = dict(matrix.values)
        self._values.update((key, matrix.values[key[1]][:, order]) for key, order in mirrored.items())

    def matrix(self, damping: np.ndarray) -> BlockMatrix:
        return BlockMatrix(self._layout, {**self._values, _DIAGONAL: -damping[None]})

    def rhs(self, b: np.ndarray) -> np.ndarray:
        rhs = np.zeros((1, self._layout.shape[0]))
        rhs[0, self._original.stage_size : self._original.shape[0]] = b
        return rhs


def _damped_layout(layout: BlockLayout) -> tuple[BlockLayout, dict[tuple[str, Hashable], np.ndarray]]:
    """The layout, and for each transposed source the order in which it reads the original's entries."""
    (height, width), inputs, stage_size = layout.shape, len(layout.inputs), layout.stage_size
    count, outputs = len(layout.stages), len(layout.outputs)
    blocks = [*layout.blocks, Block(Pattern.identity(outputs), None, stage_size, width + stage_size)]
    blocks.append(Block(Pattern.identity(inputs), _DIAGONAL, height + stage_size, 0))
    orders: dict[tuple[str, Hashable], np.ndarray] = {}
    for block in layout.blocks:
        places = block.pattern.matrix(np.arange(1, block.pattern.nnz + 1)).T.tocsr()
        source = None if block.source is None else ("transposed", block.source)
        if source is not None:
            orders[source] = places.data - 1
        # The inputs' rows go last, as the outputs of this system.
        row = height + (block.column + stage_size if block.column < inputs else block.column - inputs)
        strides = block.column_stride, block.row_stride
        blocks.append(Block(Pattern(places), source, row, width + block.row, block.count, *strides, block.first_step))

    def moved(span: range, by: int) -> range:
        return range(span.start + by, span.stop + by)

    stages = [*layout.stages, StageSpan("residual", layout.outputs, moved(layout.outputs, width), 1, True)]
    for stage in layout.stages:
        places = moved(stage.rows, height), moved(stage.rows, width)
        stages.append(StageSpan(f"multipliers of {stage.name}", *places, stage.steps, stage.explicit))
    split = len(layout.columns.segments) - count
    gradients = [Segment(f"gradient for {s.name}", s.shape) for s in layout.columns.segments]
    multipliers = [Segment(f"multipliers of {s.label}", s.shape) for s in layout.rows.segments[:count]]
    rows = Axis([*layout.rows.segments, *gradients[split:], *gradients[:split]])
    columns = Axis([*layout.columns.segments, *multipliers, Segment("residual", (outputs,))])
    return BlockLayout("The damped Newton system", rows, columns, tuple(blocks), tuple(stages)), orders
