"""What every compression method returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx.arrays import entry_rows
from newtonx.compression.coloring import color_count
from newtonx.errors import InputError
from newtonx.memory import require_memory


@dataclass(frozen=True, eq=False)
class Side:
    """The passes in one direction, and where each entry that they determine is read."""

    colors: np.ndarray  # the pass that seeds each column (forward) or row (reverse), or -1
    entries: np.ndarray  # positions in the pattern's CSR order
    entry_passes: np.ndarray
    entry_positions: np.ndarray  # within the product of that pass

    @cached_property
    def passes(self) -> int:
        return color_count(self.colors)

    def seed(self) -> np.ndarray:
        size = len(self.colors)
        require_memory(8.0 * size * self.passes, f"A {size:,} x {self.passes:,} seed matrix", 'Try method "auto".')
        return (self.colors[:, None] == np.arange(self.passes)).astype(np.float64)


class Compression:
    """Seeds whose products with a matrix of known pattern determine the whole matrix.

    Attributes:
        pattern: The boolean sparse array that was compressed.
        passes: The number of products needed: the widths of `forward_seed` and `reverse_seed` together.
    """

    def __init__(self, pattern: sp.csr_array, column_colors: np.ndarray, row_colors: np.ndarray, by_reverse: Any):
        self.pattern = pattern
        by_reverse = np.broadcast_to(by_reverse, pattern.nnz)
        rows, columns = entry_rows(pattern.indptr), pattern.indices
        forward, reverse = np.flatnonzero(~by_reverse), np.flatnonzero(by_reverse)
        self.forward = Side(column_colors, forward, column_colors[columns[forward]], rows[forward])
        self.reverse = Side(row_colors, reverse, row_colors[rows[reverse]], columns[reverse])
        self.passes = self.forward.passes + self.reverse.passes

    @cached_property
    def forward_seed(self) -> np.ndarray:
        """The n x p matrix to multiply from the right."""
        return self.forward.seed()

    @cached_property
    def reverse_seed(self) -> np.ndarray:
        """The m x q matrix whose transpose multiplies from the left."""
        return self.reverse.seed()

    def recover(self, forward: Any = None, reverse: Any = None) -> sp.csr_array:
        """Rebuild A from `A @ forward_seed` and `reverse_seed.T @ A`. A side with no passes may be left out."""
        height, width = self.pattern.shape
        forward = _products(forward, "A @ forward_seed", (height, self.forward.passes))
        reverse = _products(reverse, "reverse_seed.T @ A", (self.reverse.passes, width))
        values = np.empty(self.pattern.nnz)
        values[self.forward.entries] = forward[self.forward.entry_positions, self.forward.entry_passes]
        values[self.reverse.entries] = reverse[self.reverse.entry_passes, self.reverse.entry_positions]
        return sp.csr_array((values, self.pattern.indices.copy(), self.pattern.indptr.copy()), shape=(height, width))

    def __repr__(self) -> str:
        height, width = self.pattern.shape
        return f"Compression({height} x {width}, {self.forward.passes} forward + {self.reverse.passes} reverse passes)"


def _products(given: Any, name: str, shape: tuple[int, int]) -> np.ndarray:
    if given is None and 0 in shape:
        return np.zeros(shape)
    products = given.toarray() if sp.issparse(given) else np.asarray(given)
    if products.shape != shape or products.dtype.kind not in "biuf":
        found = "it is missing" if given is None else f"it is {products.dtype} of shape {products.shape}"
        raise InputError(f"{name} must be a real array of shape {shape}, but {found}.")
    return products
