"""A matrix with the numbers of one point: block-sparse, or dense."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Segment
from newtonx._support.validation import sparse_matrix
from newtonx._support.vectors import first_non_finite
from newtonx.errors import InputError, NonFiniteError
from newtonx.linear.matrices.assembly import Assembly
from newtonx.linear.matrices.block_products import BlockProduct, DenseProduct
from newtonx.linear.matrices.layout import Block, BlockLayout, PackedValues, Pattern, Selection, Values

Result = TypeVar("Result")


def cached_analysis(layout: BlockLayout, key: Hashable, analyse: Callable[[BlockLayout], Result]) -> Result:
    """Return `analyse(layout)`, which is computed once and kept on the layout under `key`."""
    analysis = layout.analyses.get(key)
    if analysis is None:
        analysis = layout.analyses.setdefault(key, analyse(layout))  # threads that race all get the first one
    return analysis


def whole_assembly(layout: BlockLayout) -> Assembly:
    """Return the cached assembly of all the blocks of a layout into one sparse matrix."""

    def assemble(layout: BlockLayout) -> Assembly:
        rows, columns = (Selection([range(n)]) for n in layout.shape)
        remedy = "BlockSubstitution() may do without it." if layout.stages else ""
        return Assembly(layout.blocks, rows, columns, remedy)

    return cached_analysis(layout, "assembly", assemble)


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A block-sparse matrix: a layout, and the entries of its blocks at one point."""

    layout: BlockLayout
    values: Values
    derived: dict[str, Any] = field(default_factory=dict, repr=False)  # what is computed from these numbers

    @classmethod
    def from_user(cls, matrix: Any) -> "BlockMatrix":
        """Check and copy a square SciPy or NumPy matrix."""
        copy = sparse_matrix(matrix, "A")
        if copy.shape[0] != copy.shape[1] or not copy.shape[0]:
            raise InputError(f"A must be square and not empty, but it has shape {copy.shape}.")
        pattern = Pattern(copy)
        if (entry := first_non_finite(copy.data)) is not None:
            position = f"A[{pattern.rows[entry]}, {pattern.columns[entry]}]"
            raise NonFiniteError(f"{position} is {copy.data[entry]}; every value must be finite.")
        layout = BlockLayout.single("The matrix", pattern, Segment("A", copy.shape[:1]), Segment("x", copy.shape[1:]))
        return cls(layout, {0: copy.data[None]})

    @cached_property
    def product(self) -> BlockProduct | DenseProduct:
        """The blocks with their entries, prepared for products with vectors."""
        if not isinstance(self.values, PackedValues) or len(self.layout.blocks) == 1:
            return BlockProduct(self.layout.blocks, self.values)
        # On a small matrix, one call for all the blocks is worth assembling them.
        assembly = whole_assembly(self.layout)
        whole = cached_analysis(self.layout, "whole block", lambda _: [Block(assembly.pattern, 0)])
        return BlockProduct(whole, {0: assembly.data(self.values)[None]})

    def assembled(self) -> sp.csr_array:
        """Return a SciPy copy. Entries of the pattern that are zero at this point are stored."""
        assembly = whole_assembly(self.layout)
        return assembly.pattern.matrix(assembly.data(self.values)).copy()

    def multiply(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """Return A x, or A^T x, for one vector."""
        negated = np.zeros((1, len(x)))
        self.product.subtract(x[None], negated, transpose)
        return -negated[0]

    def abs_matvec(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """Return |A| |x|, or |A^T| |x|, for one vector."""
        sizes = np.zeros((1, len(x)))
        self.product.subtract(np.array(x[None]), np.zeros_like(sizes), transpose, sizes)
        return sizes[0]


class DenseMatrix(BlockMatrix):
    """A matrix that is one array, `values[0]`. Its layout holds only the names of its rows and columns."""

    @cached_property
    def product(self) -> DenseProduct:
        return DenseProduct(self.values[0])

    def assembled(self) -> sp.csr_array:
        return sp.csr_array(self.values[0])
