"""The interfaces of a preconditioner: its options, a builder for each pattern, and an inverse for each matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from newtonx.linear.direct.kernel import ZeroPivotError
from newtonx.linear.direct.singularity import singular_as_a_whole, structurally_singular
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.matrix import BlockMatrix, whole_assembly
from newtonx.linear.orderings.maximum_matching import DeficientPatternError, perfect_matching


class Inverse(LinearOperator):
    """An approximate inverse. It is a SciPy operator, so it also serves as `M` in SciPy's solvers.

    Attributes:
        nonzeros: The numbers that it stores.
    """

    def __init__(self, size: int, nonzeros: int) -> None:
        super().__init__(np.float64, (size, size))
        self.nonzeros = nonzeros

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """Return the inverse, or its transpose, times a contiguous float64 vector, which is left unchanged."""
        raise NotImplementedError

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self.apply(np.array(vector, dtype=np.float64).reshape(-1), False)

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self.apply(np.array(vector, dtype=np.float64).reshape(-1), True)


# Builds the inverse from the values on a pattern. Raises `ZeroPivotError` if every matching has a zero.
Builder = Callable[[np.ndarray], Inverse]


class Preconditioner(ABC):
    """The base of the preconditioners. Like solvers, they are immutable and equal when their options are."""

    def factor(self, A: Any) -> Inverse:
        """Build the approximate inverse of a matrix.

        Args:
            A: A square, real matrix, sparse or dense.

        Returns:
            A SciPy `LinearOperator`, which can serve as `M` in SciPy's solvers. Its `nonzeros` counts what it stores.

        Raises:
            InputError: `A` is not a square, real matrix.
            NonFiniteError: `A` holds a NaN or an infinity.
            SingularError: No order of the rows gives a diagonal without a zero.
            PreconditionerError: The preconditioner overflowed or could not be built.
            TooLargeError: The fill would not fit in memory.

        >>> from newtonx.linear import ILU
        >>> (ILU().factor([[4.0, 1.0], [2.0, 3.0]]) @ [5.0, 5.0]).round(12)
        array([1., 1.])
        """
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
