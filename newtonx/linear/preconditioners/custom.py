"""Adapters for preconditioners that users supply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from newtonx._support.reprs import function_name
from newtonx.errors import InputError
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.preconditioners.base import Builder, Inverse, Preconditioner


@dataclass(frozen=True)
class CustomPreconditioner(Preconditioner):
    """Build your own preconditioner from each new matrix.

    An operator that never changes needs no wrapper: pass it as `preconditioner` itself.

    Args:
        build: From the matrix, a sparse array, to its approximate inverse: a `LinearOperator`, a matrix, a function
            of one vector, or an object with a `solve` method, such as the result of SciPy's `spilu`.

    Raises:
        InputError: `build` is not callable.

    >>> from newtonx.linear import GMRES, CustomPreconditioner
    >>> diagonal = CustomPreconditioner(lambda A: lambda v: v / A.diagonal())
    >>> GMRES(preconditioner=diagonal).solve([[2.0, 0.0], [0.0, 4.0]], [2.0, 2.0]).iterations
    1
    """

    build: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError(f"build must be a function of the matrix, not {type(self.build).__name__}.")

    def __repr__(self) -> str:
        return f"CustomPreconditioner(build={function_name(self.build)})"

    def _analyze(self, pattern: Pattern) -> Builder:
        return lambda data: UsersInverse(self.build(pattern.matrix(data).copy()), pattern.shape[0])


@dataclass(frozen=True, eq=False)
class FixedOperator(Preconditioner):
    """A user's operator that serves for every matrix.

    It acts on the system that is iterated on, which may be the reduced one.
    """

    operator: Any

    def __repr__(self) -> str:
        return f"<{type(self.operator).__name__}>"

    def _analyze(self, pattern: Pattern) -> Builder:
        return lambda _: UsersInverse(self.operator, pattern.shape[0])


def is_operator(value: Any) -> bool:
    """Return whether `value` is a function, a matrix or an object with a `solve` method."""
    return callable(value) or hasattr(value, "solve") or len(getattr(value, "shape", ())) == 2


class UsersInverse(Inverse):
    """A user's operator as an `Inverse`, with its shape and its results checked."""

    def __init__(self, operator: Any, size: int) -> None:
        if not is_operator(operator):
            raise InputError(f"A preconditioner must be an operator, a matrix or a function, not {operator!r:.60}.")
        if tuple(getattr(operator, "shape", (size, size))) != (size, size):
            raise InputError(
                f"The preconditioner has shape {operator.shape}, but the system is {size:,} x {size:,}. For a staged "
                'program that is the extended system, unless the solver has system="reduced".'
            )
        super().__init__(size, int(getattr(operator, "nnz", 0)))
        self._operator = operator

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """Apply the operator to a copy of the vector, and check that the result is real and of the same length."""
        result = np.asarray(self._call(vector.copy(), transpose))
        if result.size != len(vector) or result.dtype.kind not in "fiu":
            raise InputError(
                f"The preconditioner must return {len(vector):,} real numbers, but it returned {result.dtype} of "
                f"shape {result.shape}."
            )
        return np.array(result, dtype=np.float64).reshape(-1)

    def _call(self, vector: np.ndarray, transpose: bool) -> Any:
        """Apply the operator through whichever of `solve`, a call or `@` it offers."""
        operator = self._operator
        if not transpose:
            if hasattr(operator, "solve"):
                return operator.solve(vector)
            return operator(vector) if callable(operator) else operator @ vector
        try:
            return operator.solve(vector, "T") if hasattr(operator, "solve") else operator.T @ vector
        except (AttributeError, NotImplementedError, TypeError) as error:
            raise InputError(
                "A transposed solve needs the preconditioner's transpose. Give it as a LinearOperator with `rmatvec`."
            ) from error
