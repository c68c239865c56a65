"""The diagonal as a preconditioner, or its blocks for the unknowns of each node of a mesh."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from newtonx.errors import PreconditionerError
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.nodes import find_nodes
from newtonx.linear.matrices.symmetry import diagonal_entries
from newtonx.linear.preconditioners.arrangement import Arrangement, Arranger
from newtonx.linear.preconditioners.base import Builder, Inverse, Preconditioner


@dataclass(frozen=True)
class Jacobi(Preconditioner):
    """Divide by the diagonal, after rows are matched to columns. It takes no options.

    Reference: Saad, Iterative Methods for Sparse Linear Systems, second edition, section 10.2.

    >>> from newtonx.linear import Jacobi
    >>> Jacobi().factor([[0.0, 2.0], [4.0, 1.0]]) @ [1.0, 1.0]
    array([0.25, 0.5 ])
    """

    def _analyze(self, pattern: Pattern) -> Builder:
        arranger = Arranger(pattern)
        return lambda data: _Reciprocals(arranger.arrange(data)[0], data)


def analyze_diagonal(pattern: Pattern) -> Builder:
    """Prepare division by the diagonal as it stands, for a matrix that is mostly dominant and so needs no matching."""
    entries = diagonal_entries(pattern)

    def build(data: np.ndarray) -> Inverse:
        if entries.min() < 0 or not (diagonal := data[entries]).all():
            raise PreconditionerError("The diagonal holds a zero.")
        return _Diagonal(diagonal)

    return build


class _Diagonal(Inverse):
    """The inverse of a diagonal."""

    def __init__(self, diagonal: np.ndarray) -> None:
        super().__init__(len(diagonal), len(diagonal))
        self._reciprocals = 1 / diagonal

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        return vector * self._reciprocals


class _Reciprocals(Inverse):
    """The inverse of the matched diagonal."""

    def __init__(self, arrangement: Arrangement, data: np.ndarray) -> None:
        super().__init__(len(arrangement.rows), len(arrangement.rows))
        self._reciprocals = 1 / data[arrangement.sources[arrangement.diagonal]]
        self._orders = arrangement.rows, arrangement.columns

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """Divide by the diagonal, and permute between rows and columns."""
        read, written = self._orders[::-1] if transpose else self._orders
        result = np.empty(len(vector))
        result[written] = vector[read] * self._reciprocals
        return result


def analyze_block_jacobi(pattern: Pattern) -> Builder:
    """Return the builder for a pattern with a full diagonal."""
    nodes = find_nodes(pattern)
    rows = np.concatenate([np.repeat(group, group.shape[1]) for group in nodes])
    columns = np.concatenate([np.tile(group, group.shape[1]).ravel() for group in nodes])
    sources = pattern.matrix(np.arange(pattern.nnz, dtype=np.int32))[rows, columns]
    ends = np.cumsum([group.size * group.shape[1] for group in nodes])

    def build(data: np.ndarray) -> Inverse:
        parts = zip(np.split(data[sources], ends[:-1]), (group.shape[1] for group in nodes), strict=True)
        try:
            inverses = [
                np.linalg.inv(part.reshape(-1, size, size)).ravel() if size > 1 else 1 / part for part, size in parts
            ]
        except np.linalg.LinAlgError as error:
            raise PreconditionerError("The diagonal block of a node is singular.") from error
        return _BlockInverses(sp.csr_array((np.concatenate(inverses), (rows, columns)), shape=pattern.shape))

    return build


class _BlockInverses(Inverse):
    """The inverses of the nodes' diagonal blocks, as one sparse matrix."""

    def __init__(self, matrix: sp.csr_array) -> None:
        super().__init__(matrix.shape[0], matrix.nnz)
        self._matrices = matrix, matrix.T

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        return self._matrices[transpose] @ vector
