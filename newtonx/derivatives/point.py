"""The derivatives of a function at one point, each computed when a way asks for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from newtonx.derivatives.products import CompiledDerivatives
from newtonx.linear.jacobians.form import Product
from newtonx.linear.matrices.augmented import with_scaled_outputs
from newtonx.linear.matrices.matrix import BlockMatrix


@dataclass
class PointDerivatives:
    """The `Derivatives` of a function at `x`, with each row multiplied by its weight if there are `weights`."""

    x: np.ndarray
    kernels: Callable[[], CompiledDerivatives]
    operands: Callable[[], Sequence[Any]]
    differentiate: Callable[[], BlockMatrix]
    columns: Callable[[], np.ndarray]
    weights: np.ndarray | None = None
    matrix: BlockMatrix | None = None  # the extended Jacobian, once it is known

    def products(self) -> Product:
        product, weights = self.kernels().products(self.x, self.operands()), self.weights
        if weights is None:
            return product
        return lambda rows, transpose: product(weights * rows, True) if transpose else weights * product(rows, False)

    def dense(self) -> np.ndarray:
        array = self.kernels().dense(self.x, self.operands())
        return array if self.weights is None else self.weights[:, None] * array

    def sparse(self) -> BlockMatrix:
        if self.matrix is None:
            matrix = self.differentiate()
            self.matrix = matrix if self.weights is None else with_scaled_outputs(matrix, self.weights)
        return self.matrix
