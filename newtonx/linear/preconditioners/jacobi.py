"""The diagonal as a preconditioner."""

from dataclasses import dataclass

import numpy as np

from newtonx.errors import PreconditionerError
from newtonx.linear.checks.symmetry import diagonal_entries
from newtonx.linear.preconditioners.arrangement import Arrangement, Arranger
from newtonx.linear.preconditioners.base import Builder, Inverse, Preconditioner
from newtonx.linear.storage.blocks import Pattern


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
