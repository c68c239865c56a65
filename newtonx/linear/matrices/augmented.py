"""Damped and shifted Newton systems. They are block layouts again, so every solver applies and J is never formed."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from newtonx._support.naming import Axis, Segment
from newtonx.linear.matrices.layout import Block, BlockLayout, Pattern, StageSpan, Values, amended
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis

ADDED_DIAGONAL = "added diagonal"


def with_scaled_outputs(matrix: BlockMatrix, factors: np.ndarray) -> BlockMatrix:
    """Return the matrix with each output's row multiplied by its factor."""
    layout, scaled = matrix.layout, {}
    for block in layout.blocks:
        if block.row >= layout.stage_size:
            own = factors[block.row - layout.stage_size + block.pattern.rows]
            scaled[block.source] = matrix.values[block.source] * own
    return BlockMatrix(layout, amended(matrix.values, scaled))


def without_stages(matrix: BlockMatrix) -> BlockMatrix:
    """Return the same matrix, with every column an input and every row an output."""
    layout = cached_analysis(
        matrix.layout, "unstaged", lambda layout: dataclasses.replace(layout, stages=(), analyses={})
    )
    return BlockMatrix(layout, matrix.values)


def shifted(matrix: BlockMatrix, shift: float | np.ndarray) -> BlockMatrix:
    """Return the extended form of J + diag(shift). A matrix that has an `ADDED_DIAGONAL` already gets this one."""
    size = len(matrix.layout.inputs)

    def shifted_layout(layout: BlockLayout) -> BlockLayout:
        corner = Block(Pattern.identity(size), ADDED_DIAGONAL, layout.stage_size, 0)
        return dataclasses.replace(layout, blocks=(*layout.blocks, corner), analyses={})

    values = amended(matrix.values, {ADDED_DIAGONAL: np.full((1, size), shift)})
    is_prepared = ADDED_DIAGONAL in matrix.values
    return BlockMatrix(
        matrix.layout if is_prepared else cached_analysis(matrix.layout, "shifted", shifted_layout), values
    )


class DampedSystem:
    """The optimality conditions of min |J dx - b|^2 + sum(damping dx^2), in dx, the stages, multipliers and r.

    With A the extended Jacobian, its rows are A (dx, dy) + (0, r) = (0, b), and then A^T (multipliers, r) =
    (damping dx, 0). Its stages are the program's, r, and the program's again in reverse, so it has the plans of any
    other program.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        self._original = matrix.layout
        adjoint = _damped_adjoint(matrix.layout)
        self._layout, self._values = adjoint.layout, adjoint.with_transposes(matrix.values)

    def matrix(self, damping: np.ndarray) -> BlockMatrix:
        """Return the system's matrix for this damping of each input."""
        return BlockMatrix(self._layout, {**self._values, ADDED_DIAGONAL: -damping[None]})

    def rhs(self, b: np.ndarray) -> np.ndarray:
        """Return the system's right-hand side for the target `b` of J dx."""
        rhs = np.zeros((1, self._layout.shape[0]))
        rhs[0, self._original.stage_size : self._original.shape[0]] = b
        return rhs


class AdjointLayout:
    """A layout's rows, then those of its transpose: first for the stages, and last, as the outputs, for the inputs.

    The new unknowns are a multiplier for each row. `curvature` adds blocks, over the original's columns both ways, to
    the transposed rows. The inputs' rows also get the diagonal `ADDED_DIAGONAL`.
    """

    def __init__(self, original: BlockLayout, title: str, curvature: Sequence[Block] = ()) -> None:
        (height, width), inputs, stage_size = original.shape, len(original.inputs), original.stage_size

        def row_for(column: int) -> int:
            return height + (column + stage_size if column < inputs else column - inputs)

        blocks = [*original.blocks, Block(Pattern.identity(inputs), ADDED_DIAGONAL, row_for(0), 0)]
        blocks += [dataclasses.replace(block, row=row_for(block.row)) for block in curvature]
        self._orders: dict[Hashable, np.ndarray] = {}  # in which each transposed source reads the original's entries
        for block in original.blocks:
            places = block.pattern.matrix(np.arange(1, block.pattern.nnz + 1)).T.tocsr()
            source = None if block.source is None else ("transposed", block.source)
            if source is not None:
                self._orders[block.source] = places.data - 1
            corner, strides = (row_for(block.column), width + block.row), (block.column_stride, block.row_stride)
            blocks.append(Block(Pattern(places), source, *corner, block.count, *strides, block.first_step))
        stages, count = list(original.stages), len(original.stages)
        multipliers = [Segment(f"multipliers of {s.label}", s.shape) for s in original.rows.segments[:count]]
        if outputs := original.outputs:
            blocks.append(Block(Pattern.identity(len(outputs)), None, stage_size, width + stage_size))
            stages.append(StageSpan("residual", outputs, _moved(outputs, width), 1, True))
            multipliers.append(Segment("residual", (len(outputs),)))
        for stage in original.stages:
            spans = _moved(stage.rows, height), _moved(stage.rows, width)
            stages.append(StageSpan(f"multipliers of {stage.name}", *spans, stage.steps, stage.explicit))
        split = len(original.columns.segments) - count
        gradients = [Segment(f"gradient for {s.name}", s.shape) for s in original.columns.segments]
        rows = Axis([*original.rows.segments, *gradients[split:], *gradients[:split]])
        self.layout = BlockLayout(
            title, rows, Axis([*original.columns.segments, *multipliers]), tuple(blocks), tuple(stages)
        )

    def with_transposes(self, values: Values) -> dict[Hashable, np.ndarray]:
        """Return `values` together with the entries of the transposed blocks."""
        return {
            **values,
            **{("transposed", key): values[key].take(order, axis=1) for key, order in self._orders.items()},
        }


def damped_layout(layout: BlockLayout) -> BlockLayout:
    """Return the layout of a matrix's `DampedSystem`."""
    return _damped_adjoint(layout).layout


def _damped_adjoint(layout: BlockLayout) -> AdjointLayout:
    return cached_analysis(layout, "damped", lambda _: AdjointLayout(layout, "The damped Newton system"))


def _moved(span: range, by: int) -> range:
    return range(span.start + by, span.stop + by)
