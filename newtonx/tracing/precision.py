"""Double precision inside a scope, and warnings about digits that are lost all the same."""

import warnings
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from newtonx.errors import NewtonxWarning
from newtonx.tracing import jaxprs


def double_precision() -> AbstractContextManager[Any]:
    """Return a scope in which JAX computes in float64. No global setting changes."""
    return jax.enable_x64(True)


def is_low_precision(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.inexact)) and jnp.finfo(dtype).bits < 64


def warn_of_low_precision(jaxpr: jaxprs.Jaxpr, label: str) -> None:
    """Warn, once, if the function captures or computes numbers in less than float64."""
    if message := _captured_warning(jaxpr) or _computed_warning(jaxpr):
        warnings.warn(f"{label} {message}", NewtonxWarning, stacklevel=4)


def _captured_warning(jaxpr: jaxprs.Jaxpr) -> str | None:
    """Return the warning about a captured array of less than float64, if there is one."""
    for inner in jaxprs.nested_jaxprs(jaxpr):
        body, arrays = jaxprs.split_constants(inner)
        # The caller of a transformation has chosen the precision of the values that it traces.
        traced = [v for v, array in zip(body.constvars, arrays, strict=False) if isinstance(array, jax.core.Tracer)]
        captured = [variable for variable in body.constvars if variable not in traced]
        # JAX's own code has float32 literals too, but only such as 0, 1/2 and 1.
        captured += [atom for equation in inner.eqns for atom in equation.invars if _is_rounded_literal(atom)]
        for variable in captured:
            if is_low_precision(variable.aval.dtype):
                return (
                    f"captures a {variable.aval.dtype} array of shape {variable.aval.shape}, which has lost the digits "
                    "that float64 would keep. Build it with NumPy in float64, or inside the function: outside it, "
                    "jax.numpy makes float32 arrays unless jax_enable_x64 is set."
                )
    return None


def _is_rounded_literal(atom: Any) -> bool:
    """Return whether an operand is a low-precision literal that has probably lost digits.

    A heuristic: multiples of 1/256, such as 0, 1/2 and 1, are taken to be meant exactly.
    """
    dtype = getattr(atom.aval, "dtype", bool)
    if not isinstance(atom, Literal) or not is_low_precision(dtype):
        return False
    value = np.asarray(atom.val).astype(complex)
    return bool(np.all(np.isfinite(value)) and np.any(np.round(value * 256) != value * 256))


def _computed_warning(jaxpr: jaxprs.Jaxpr) -> str | None:
    """Return the warning about a conversion to less than float64, if there is one."""
    for equation in jaxprs.nested_equations(jaxpr):
        if equation.primitive.name == "convert_element_type":
            before, after = map(jaxprs.abstract, (equation.invars[0], equation.outvars[0]))
            narrows = jnp.issubdtype(before.dtype, jnp.inexact) and is_low_precision(after.dtype)
            if narrows and not isinstance(equation.invars[0], Literal) and not before.weak_type:
                return (
                    f"computes in {after.dtype}, so its result has fewer digits than float64. "
                    f"Remove the conversion to {after.dtype}, or the array of that type that causes it."
                )
    return None
