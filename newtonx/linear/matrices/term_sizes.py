"""The size of each equation's terms in a block matrix, and that matrix with scaled rows.

Merit functions, trust regions and damping are measured in these sizes, so a change of units changes no iterate.
"""

import dataclasses
from collections.abc import Hashable

import numpy as np

from newtonx._support.vectors import UNDERFLOW
from newtonx.linear.matrices.block_products import BlockProduct, DenseProduct
from newtonx.linear.matrices.layout import Block, BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis


class TermSizes:
    """Measures each equation's terms as |J| s, for sizes s of all the columns of the extended Jacobian.

    An explicit stage counts with the size of its own terms, since its value may be a small difference of large ones.
    """

    def __init__(self, matrix: BlockMatrix, is_lifted: bool) -> None:
        layout = matrix.layout
        self._height, self._first_row = layout.shape[0], 0 if is_lifted else layout.stage_size
        self._stages = [stage for stage in layout.stages if stage.explicit and stage.steps == 1 and not is_lifted]
        self._products: list[BlockProduct | DenseProduct]
        if self._first_row:
            spans = [[stage.rows for stage in self._stages], [layout.outputs]]
            self._products = [BlockProduct(_blocks_in(layout, rows), matrix.values) for rows in spans if rows]
        else:
            self._products = [matrix.product]

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        if self._stages:
            terms, sizes = self._abs_product(self._products[0], sizes), sizes.copy()
            for stage in self._stages:
                sizes[stage.columns.start : stage.columns.stop] = terms[stage.rows.start : stage.rows.stop]
        return np.minimum(self._abs_product(self._products[-1], sizes)[self._first_row :], 1 / UNDERFLOW)

    def _abs_product(self, product: BlockProduct | DenseProduct, sizes: np.ndarray) -> np.ndarray:
        """Return |A| sizes, for the blocks A of a product."""
        terms = np.zeros((1, self._height))
        product.subtract(np.array(sizes[None]), np.zeros_like(terms), False, terms)
        return terms[0]


def _blocks_in(layout: BlockLayout, spans: list[range]) -> list[Block]:
    """Return the blocks that start in these ranges of rows."""

    def find(layout: BlockLayout) -> list[Block]:
        return [block for block in layout.blocks if any(block.row in rows for rows in spans)]

    return cached_analysis(layout, ("blocks in", *spans), find)


def with_scaled_rows(matrix: BlockMatrix, factors: np.ndarray) -> BlockMatrix:
    """Return a matrix that has no stages, with each row multiplied by its factor."""

    def with_own_sources(layout: BlockLayout) -> BlockLayout:
        blocks = [dataclasses.replace(b, source=k, first_step=0, entries=None) for k, b in enumerate(layout.blocks)]
        return dataclasses.replace(layout, blocks=tuple(blocks), analyses={})

    values: dict[Hashable, np.ndarray] = {}
    for source, block in enumerate(matrix.layout.blocks):
        rows = block.row + block.row_stride * np.arange(block.count)[:, None] + block.pattern.rows
        values[source] = factors[rows] if block.source is None else factors[rows] * block.data(matrix.values)
    return BlockMatrix(cached_analysis(matrix.layout, "scaled rows", with_own_sources), values)
