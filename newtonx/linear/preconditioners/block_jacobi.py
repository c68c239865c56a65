"""Block Jacobi, with one block for the unknowns of each node of a mesh."""

import numpy as np
import scipy.sparse as sp

from newtonx.errors import PreconditionerError
from newtonx.linear.preconditioners.base import Builder, Inverse
from newtonx.linear.storage.blocks import Pattern
from newtonx.linear.storage.nodes import find_nodes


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
