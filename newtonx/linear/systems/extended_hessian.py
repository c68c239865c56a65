"""The extended Hessian: the Jacobian of the stages' equations and of the Lagrangian's gradient (Embaye, 2014, 4.18).

Its rows are ordered so that it is an extended Jacobian again. The multipliers are further stages, and the Jacobian that
it stands for is the Hessian H. So every solver applies to it, and H is never formed.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from newtonx._support.naming import Axis
from newtonx.linear.solvers.base import LinearSolution, LinearSolver, factorize, solve_reduced
from newtonx.linear.storage.blocks import Block, BlockLayout, Values
from newtonx.linear.storage.matrix import BlockMatrix
from newtonx.linear.systems.augmented import ADDED_DIAGONAL, AdjointLayout
from newtonx.linear.systems.reduced import reduced_jacobian


def hessian_layout(jacobian: BlockLayout, curvature: Sequence[Block]) -> AdjointLayout:
    """Return the layout of the extended Hessian.

    `curvature` is the Lagrangian's Hessian, whose rows and columns are both the columns of `jacobian`.
    """
    rows = Axis(jacobian.rows.segments[: len(jacobian.stages)])
    blocks = tuple(block for block in jacobian.blocks if block.row < jacobian.stage_size)
    return AdjointLayout(dataclasses.replace(jacobian, rows=rows, blocks=blocks, analyses={}), "The Hessian", curvature)


class ExtendedHessian:
    """The Hessian H at one point, held in extended form for products and shifted solves."""

    def __init__(self, layout: AdjointLayout, values: Values) -> None:
        self._layout, self._values = layout.layout, layout.with_transposes(values)
        self.size = len(self._layout.inputs)
        self.entries = sum(block.nnz for block in self._layout.blocks)
        self._unshifted = self._matrix(0.0)

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """Return H v for each row v, by a sweep forward through the stages and one backward."""
        return reduced_jacobian(self._unshifted).apply(vectors, False)

    def factor(self, shifts: np.ndarray, solver: LinearSolver) -> Callable[[np.ndarray], LinearSolution]:
        """Factor H + diag(shifts), and return a function that solves with it."""
        solve = factorize(solver, self._matrix(shifts)).solve
        return lambda rhs: solve_reduced(self._layout, solve, rhs[None], False, shape=lambda x: x[0])

    def _matrix(self, shift: float | np.ndarray) -> BlockMatrix:
        return BlockMatrix(self._layout, {**self._values, ADDED_DIAGONAL: np.full((1, self.size), shift)})
