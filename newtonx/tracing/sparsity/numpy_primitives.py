"""NumPy versions of JAX primitives, so that folding constants compiles nothing.

Each takes an equation and its operands, and returns None for a case that it leaves to XLA. Results may round otherwise
than XLA's, within the margins of `rules/rounding.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy  # which loads `scipy.special` on first use

from newtonx.tracing.jaxprs import Equation


def grouped_axes(array: np.ndarray, batched: Sequence[int], contracted: Sequence[int]) -> np.ndarray:
    """Return a factor of `dot_general` with the three axes (batch, free, contracted)."""
    free = [axis for axis in range(array.ndim) if axis not in (*batched, *contracted)]
    groups = (batched, free, contracted)
    lengths = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(lengths)


def _dot(equation: Equation, *factors: np.ndarray) -> np.ndarray | None:
    if any(factor.dtype != np.float64 for factor in factors):
        return None
    contracted, batched = equation.params["dimension_numbers"]
    left, right = map(grouped_axes, factors, batched, contracted)
    return (left @ right.swapaxes(1, 2)).reshape(equation.outvars[0].aval.shape)  # type: ignore[attr-defined]


def _complex(_: Equation, real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    result = np.empty(np.broadcast_shapes(real.shape, imaginary.shape), complex)
    result.real, result.imag = real, imaginary  # a product with 1j would make NaN of an infinity
    return result


def _of_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *values: function(*values) if values[0].dtype.kind == "f" else None


_SAME_NAME = "abs add cbrt cos cosh exp exp2 expm1 log log1p sin sinh sqrt square tan tanh".split()  # noqa: SIM905
_REAL_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("cos", "sin", "sinh", "tan", "tan2", "tanh")},
    "add_any": np.add,
    "div": np.divide,
    "erf": lambda value: scipy.special.erf(value),
    "erfc": lambda value: scipy.special.erfc(value),
    "logistic": lambda value: scipy.special.expit(value),
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "rem": np.fmod,
    "rsqrt": lambda value: 1 / np.sqrt(value),
    "sub": np.subtract,
}

NUMPY_PRIMITIVES: dict[str, Callable[..., Any]] = {
    **{name: _of_floats(function) for name, function in _REAL_FUNCTIONS.items()},
    "complex": _complex,
    "conj": lambda _, value: np.conj(value),
    "dot_general": _dot,
    "imag": lambda _, value: value.imag,
    "integer_pow": lambda equation, value: value ** float(equation.params["y"]) if value.dtype.kind == "f" else None,
    "real": lambda _, value: value.real,
}
