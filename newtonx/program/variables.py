"""The handles that declarations return."""

import math
from typing import Any, NoReturn

import jax
import numpy as np

from newtonx._support.naming import Segment
from newtonx.errors import InputError
from newtonx.program.pytrees.structure import Structure

# The array that each variable has at one point.
Values = dict["Variable", np.ndarray]


class Variable:
    """A named array of a program. It holds no numbers: pass it to a later stage to have that stage read it.

    Attributes:
        name: The name that it was declared with, and its key in `values`.
        shape: Its shape. For a pytree or a complex array, that of the real array which packs it.
        size: Its number of elements.
        trajectory: For the result of `repeat`, the variable that holds every state. Any other raises `InputError`.

    Example:
        >>> import newtonx as nx
        >>> nx.Program().input("x", (2, 3)).size
        6
    """

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        *,
        varies: bool,
        dtype: Any = np.float64,
        is_hidden: bool = False,
        structure: Structure | None = None,
    ) -> None:
        self.name = name
        self.shape = shape
        self._varies = varies  # false for parameters and constants, which have no columns in the Jacobian
        self._dtype = dtype
        self._is_hidden = is_hidden  # true for the numbers that a plain function captured
        self._structure = structure  # unless it is one array of floats
        self._trajectory: Variable | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def trajectory(self) -> "Variable":
        """The states z_1 to z_steps of a repeated stage, one row for each step."""
        if self._trajectory is None:
            raise _NoTrajectoryError(f"{self.name!r} has no trajectory, because it was not declared with `repeat`.")
        return self._trajectory

    def __repr__(self) -> str:
        return f"Variable({self.name!r}, shape={self.shape})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Variable":
        return self  # the copy of a program shares its variables

    def _refuse_arithmetic(self, *_: Any, **__: Any) -> NoReturn:
        """Raise an error that explains how to compute with a variable."""
        raise InputError(
            f"The variable {self.name!r} holds no numbers. List it after the function of a stage, as in "
            f"p.explicit(name, function, {self.name}), and compute with the array that the function receives."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse_arithmetic
    __pow__ = __rpow__ = __matmul__ = __rmatmul__ = __neg__ = __getitem__ = __array__ = _refuse_arithmetic


class _NoTrajectoryError(InputError, AttributeError):
    """A variable has no trajectory. It is an `AttributeError` too, so that `hasattr` works."""


def segment_of(variable: Variable) -> Segment:
    structure = variable._structure
    return Segment(variable.name, variable.shape) if structure is None else structure.segment(variable.name)


def packed(variable: Variable, value: Any, role: str) -> Any:
    """Return the user's value for a variable as its packed array. A plain array is returned unchecked."""
    structure = variable._structure
    if structure is None or structure.is_array or (structure.is_joinable and isinstance(value, np.ndarray | jax.Array)):
        return value
    return structure.pack(value, role)


def shown(variable: Variable, array: Any) -> Any:
    """Return a copy of a variable's array, in the structure that the user knows."""
    return array.copy() if variable._structure is None else variable._structure.shown(array.copy())


def signature_of(variable: Variable, *, one_row: bool = False) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.shape[one_row:], variable._dtype)
