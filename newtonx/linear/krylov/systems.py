"""The systems that a method can iterate on: the extended one, and the reduced one inside it."""

from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import norm
from newtonx.linear.krylov.restarts import Operator
from newtonx.linear.matrices.layout import BlockLayout, as_slice
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.matrices.reduced import reduced_jacobian

_MAX_STAGE_IMBALANCE = (  # a heuristic: a stage's row may be this much smaller than a typical output's unweighted
    10.0  # a stage's equation may be this much smaller than a typical output before it is weighted up
)


@dataclass(frozen=True)
class KrylovSystem:
    """A matrix, or its transpose, and its preconditioner, both as operators."""

    multiply: Operator
    precondition: Operator
    matrix: BlockMatrix
    transpose: bool
    is_reduced: bool = False

    @property
    def corner(self) -> tuple[slice, slice]:
        """Where the reduced system's right-hand side and solution lie in the extended one's."""
        outputs, inputs = as_slice(self.matrix.layout.outputs), as_slice(self.matrix.layout.inputs)
        return (inputs, outputs) if self.transpose else (outputs, inputs)

    def reduced(self, precondition: Operator | None = None) -> "KrylovSystem":
        """Return the system of J, through products.

        The inverse of J is a corner of that of the extended Jacobian, and by default so is its preconditioner.
        """
        jacobian, (read, written) = reduced_jacobian(self.matrix), self.corner

        def multiply(vector: np.ndarray) -> np.ndarray:
            is_finite = np.isfinite(vector).all()
            return jacobian.apply(vector[None], self.transpose)[0] if is_finite else np.full(len(vector), np.nan)

        def corner(vector: np.ndarray) -> np.ndarray:
            extended = np.zeros(self.matrix.layout.shape[0])
            extended[read] = vector
            return self.precondition(extended)[written]

        return KrylovSystem(multiply, precondition or corner, self.matrix, self.transpose, is_reduced=True)

    def abs_norm(self, x: np.ndarray) -> float:
        """Return the 2-norm of |A| |x|, for the extended system."""
        return norm(self.matrix.abs_matvec(x, self.transpose))

    def stage_weights(self) -> np.ndarray | None:
        """Return the weights of the rows, or None if they need none."""
        layout = self.matrix.layout
        if self.is_reduced or not layout.stages:
            return None
        return stage_weights(self.matrix.abs_matvec(np.ones(layout.shape[0]), self.transpose), layout, self.transpose)


def stage_weights(sizes: np.ndarray, layout: BlockLayout, transpose: bool = False) -> np.ndarray | None:
    """Return row weights that raise small stage rows towards the outputs' size, or None if all would be 1.

    The residual of a stage whose equations are tiny beside the outputs would pass unseen, and spoil the step.
    """
    given = as_slice(layout.inputs if transpose else layout.outputs)
    weights = np.maximum(np.median(sizes[given]) / _MAX_STAGE_IMBALANCE / np.where(sizes > 0, sizes, np.inf), 1.0)
    weights[given] = 1.0
    return weights if weights.max() > 1 else None
