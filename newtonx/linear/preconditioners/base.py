"""What every preconditioner is: options, then an analysis per pattern, then an approximate inverse per point."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from newtonx.linear.checks.singularity import singular_as_a_whole, structurally_singular
from newtonx.linear.kernels.base import ZeroPivotError
from newtonx.linear.matching.cardinality import DeficientPatternError, perfect_matching
from newtonx.linear.storage.blocks import Pattern
from newtonx.linear.storage.matrix import BlockMatrix, whole_assembly


class Inverse(LinearOperator):
    """An approximate inverse. It is a SciPy operator, so it also serves as `M` in SciPy's solvers.

    Attributes:
        nonzeros: The numbers that it stores.
    """

    def __init__(self, size: int, nonzeros: int) -> None:
        super().__init__(np.float64, (size, size))
        self.nonzeros = nonzeros

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """For a contiguous float64 vector, which is left unchanged."""
        raise NotImplementedError

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self.apply(np.array(vector, dtype=np.float64).reshape(-1), False)

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self.apply(np.array(vector, dtype=np.float64).reshape(-1), True)


# From the numbers on a pattern. Raises `ZeroPivotError` if they have no matching without a zero.
Builder = Callable[[np.ndarray], Inverse]


class Preconditioner(ABC):
    """The base of the preconditioners. Like solvers, they are immutable and equal when their options are."""

    def factor(self, A: Any) -> Any:
        """The approximate inverse of a SciPy sparse or dense matrix, as a `LinearOperator`."""
        matrix = BlockMatrix.from_user(A)
        assembly = whole_assembly(matrix.layout)
        try:
            perfect_matching(assembly.pattern)
            return self._analyze(assembly.pattern)(assembly.data(matrix.values))
        except DeficientPatternError:
            raise structurally_singular(matrix.layout) from None
        except ZeroPivotError:
            raise singular_as_a_whole(matrix) from None

    @abstractmethod
    def _analyze(self, pattern: Pattern) -> Builder:
        """Do all the work that depends on the pattern alone."""
