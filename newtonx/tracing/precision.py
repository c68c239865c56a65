"""The scope in which our own JAX code runs in float64, and warnings about digits that are lost all the same."""

import warnings
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import config
from jax.extend.core import Literal

from newtonx.errors import NewtonxWarning
from newtonx.tracing import jaxprs
from newtonx.tracing.manual_axes import is_in_shard_map, without_mesh

# JAX's defaults, on which our code relies: it broadcasts, mixes types, tries points that give NaN, and passes in NumPy.
_DEFAULTS: tuple[tuple[Any, Any], ...] = (
    (config.numpy_rank_promotion, "allow"),
    (config.numpy_dtype_promotion, "standard"),
    (config.debug_nans, False),
    (config.debug_infs, False),
    (config.check_tracer_leaks, False),
    (config.disable_jit, False),
    (config.transfer_guard_host_to_device, None),
)


def double_precision() -> AbstractContextManager[Any]:
    """Return a scope in which JAX computes in float64, with its default settings, and as outside `shard_map`.

    No global setting changes. Use it at once in a `with`, on the thread that computes: a callback's inherits no scope.
    """
    scopes = []
    for setting, default in _DEFAULTS:
        if setting.value != default:
            scopes.append(setting(default))
    if is_in_shard_map():
        scopes.append(without_mesh())
    if not scopes:
        return jax.enable_x64(True)
    stack = ExitStack()
    for scope in (*scopes, jax.enable_x64(True)):
        stack.enter_context(scope)
    return stack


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
