"""The extended Hessian: the Jacobian of the stages' equations and of the Lagrangian's gradient (Embaye, 2014, 4.18).

Its rows are ordered so that it is an extended Jacobian again. The multipliers are further stages, and the Jacobian that
it stands for is the Hessian H. So every solver applies to it, and H is never formed.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from newtonx._support.naming import Axis
from newtonx.linear.matrices.augmented import ADDED_DIAGONAL, AdjointLayout
from newtonx.linear.matrices.layout import Block, BlockLayout, Values
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.matrices.reduced import reduced_jacobian


def hessian_layout(jacobian: BlockLayout, curvature: Sequence[Block]) -> AdjointLayout:
    """Return the layout of the extended Hessian.

    `curvature` is the Lagrangian's Hessian, whose rows and columns are both the columns of `jacobian`.
    """
    rows = Axis(jacobian.rows.segments[: len(jacobian.stages)])
    blocks = tuple(block for block in jacobian.blocks if block.row < jacobian.stage_size)
    return AdjointLayout(dataclasses.replace(jacobian, rows=rows, blocks=blocks, analyses={}), "The Hessian", curvature)


class ExtendedHessian:
    """The Hessian H at one point, as a block `matrix` whose reduced Jacobian it is."""

    def __init__(self, layout: AdjointLayout, values: Values) -> None:
        no_shift = np.zeros((1, len(layout.layout.inputs)))
        self.matrix = BlockMatrix(layout.layout, {**layout.with_transposes(values), ADDED_DIAGONAL: no_shift})

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """Return H v for each row v, by a sweep forward through the stages and one backward."""
        return reduced_jacobian(self.matrix).apply(vectors, False)
