"""Trace a user's function once, into a form that never needs the Python function again."""

import math
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from newtonx.cost import KernelWork
from newtonx.errors import InputError, NewtonxError, NewtonxWarning
from newtonx.tracing import jaxprs
from newtonx.tracing.capture import hoist_constants, snapshot
from newtonx.tracing.compilation import jit
from newtonx.tracing.failures import tracing_failure
from newtonx.tracing.manual_axes import as_on_one_device, require_no_collectives
from newtonx.tracing.operation_count import operation_count
from newtonx.tracing.precision import double_precision, is_low_precision, warn_of_low_precision
from newtonx.tracing.stale_traces import record_trace

Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A function with one float64 result, as a jaxpr and the arrays it captured.

    Call it, inside `double_precision()`, as `traced(traced.constants, *arguments)`. The constants are an argument so
    that `jit` does not copy them into the executable.
    """

    label: str
    arguments: tuple[jax.ShapeDtypeStruct, ...]
    shape: tuple[int, ...]
    constants: tuple[jax.Array, ...] = field(repr=False)
    widest: int  # elements in the largest array that depends on the arguments, or in the residuals of a scan
    jaxpr: jaxprs.Jaxpr = field(repr=False)
    _made: dict[Hashable, Any] = field(default_factory=dict, repr=False)  # shared by copies with other labels

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return the result of `make`, cached under `key` for all the stages that have this function."""
        if key not in self._made:
            self._made.setdefault(key, make())  # if two threads make it, both get the first result
        return self._made[key]

    def is_first_time(self, event: str) -> bool:
        """Return True once for each stage and event, so that a warning is not repeated."""
        self._made["has warned"] = True
        return self._made.setdefault((event, self.label), token := object()) is token

    @property
    def has_warned(self) -> bool:
        return "has warned" in self._made

    @property
    def work(self) -> KernelWork:
        """The estimated work of one call."""
        return self.once("work", lambda: operation_count(self.jaxpr))

    @cached_property
    def compiled(self) -> Callable[..., jax.Array]:
        """The jitted function, with its constants bound, for calls outside any trace."""
        return partial(self.once("call", lambda: jit(self.__call__)), self.constants)

    def __call__(self, constants: Sequence[jax.Array], *arguments: Any) -> jax.Array:
        typed = [jnp.asarray(value, like.dtype) for value, like in zip(arguments, self.arguments, strict=True)]
        return jnp.asarray(jaxprs.evaluate(self.jaxpr, constants, *typed)[0], jnp.float64)


def trace_function(
    function: Callable[..., Any],
    arguments: Sequence[jax.ShapeDtypeStruct],
    label: str,
    *,
    order: int = 2,
    warn: bool = True,
) -> TracedFunction:
    """Trace `function` afresh, in double precision, with its custom rules for derivatives up to `order`.

    `label` names it in messages, as in "stage 'y'". A part of a function that was traced before need not `warn` again.
    """
    return captured_function(fresh_jaxpr(function, arguments, label, warn=warn), arguments, label, order)


def captured_function(
    jaxpr: jaxprs.Jaxpr, arguments: Sequence[jax.ShapeDtypeStruct], label: str, order: int = 2
) -> TracedFunction:
    """Return a fresh trace with its own copies of the arrays and the derivative rules that it reads."""
    with double_precision(), jaxprs.fresh_caches():
        jaxpr = snapshot(jaxpr, label, order)
    body, constants = jaxprs.split_constants(jaxpr)
    shape = tuple(body.outvars[0].aval.shape)
    widest = max(1, math.prod(shape), _widest(body, [True] * len(arguments))[0])
    return TracedFunction(label, tuple(arguments), shape, tuple(constants), widest, jaxpr)


def fresh_jaxpr(
    function: Callable[..., Any], arguments: Sequence[jax.ShapeDtypeStruct], label: str, *, warn: bool = True
) -> jaxprs.Jaxpr:
    """Return a new jaxpr of `function` in double precision, with one result. It shares its arrays with the user.

    The function runs under the caller's other settings, such as strict promotion.
    """
    result_types: list[np.dtype] = []

    def normalized(*values: jax.Array) -> jax.Array:
        return _as_one_array(function(*values), label, result_types)

    with as_on_one_device(), jaxprs.fresh_caches():
        try:
            jaxpr = _traced_in_float64(normalized, arguments)
        except (NewtonxError, NewtonxWarning):
            raise
        except Exception as error:
            raise tracing_failure(error, label, [argument.shape for argument in arguments]) from error
        record_trace(jaxpr)
        with double_precision():
            jaxpr = _with_own_views(hoist_constants(jaxpr))
    require_no_collectives(jaxpr, label)
    if warn and (narrow := next(filter(is_low_precision, result_types), None)):
        message = f"{label} computes its result in {narrow}, which has fewer digits than float64. Keep it in float64."
        warnings.warn(message, NewtonxWarning, stacklevel=3)
    elif warn:
        warn_of_low_precision(jaxpr, label)
    return jaxpr


def _traced_in_float64(function: Callable[..., jax.Array], arguments: Sequence[jax.ShapeDtypeStruct]) -> jaxprs.Jaxpr:
    """Trace a function with x64 on. If the caller has it off, strict promotion lets its 32 bits meet our 64."""
    has_x64, mixes_widths = jax.enable_x64.value, False

    def attempt(*values: jax.Array) -> jax.Array | None:
        nonlocal mixes_widths
        try:
            return function(*values)
        except jax.dtypes.TypePromotionError as error:  # caught here, since JAX never frees a trace that raises
            mixes_widths = not has_x64 and len(set(re.findall(r"'([a-z]+)\d*'", str(error)))) == 1
            if not mixes_widths:
                raise
            return None

    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(attempt)(*arguments)
        if not mixes_widths:
            return jaxpr
        with jax.numpy_dtype_promotion("standard"):
            return jax.make_jaxpr(function)(*arguments)


def _with_own_views(jaxpr: jaxprs.Jaxpr) -> jaxprs.Jaxpr:
    """Let go of the views that JAX made of NumPy's arrays.

    While one lives, JAX takes its array for float64 even with x64 off, and a jitted call that is given it fails.
    """
    body, arrays = jaxprs.split_constants(jaxpr)
    own = [np.asarray(a) if isinstance(a, np.ndarray) and not getattr(a, "weak_type", False) else a for a in arrays]
    return jaxprs.rebuild(jaxpr, body.eqns, body.outvars, own) if own else jaxpr


def _as_one_array(result: Any, label: str, types: list[np.dtype]) -> jax.Array:
    """Join the items of a result in float64, and add the types they had to `types`."""
    if isinstance(result, np.ndarray) and result.dtype == object:
        result = result.tolist()
    if isinstance(result, (list, tuple)):
        items = [_as_one_array(item, label, types) for item in result]
        if len({item.shape for item in items}) > 1:
            return jnp.concatenate([item.ravel() for item in items])
        return jnp.stack(items) if items else jnp.zeros(0)
    if result is None:
        raise InputError(f"{label} returned None. Is a `return` missing?")
    dtype = np.dtype(type(result)) if isinstance(result, (int, float, complex)) else getattr(result, "dtype", None)
    is_array = isinstance(result, (jax.Array, np.ndarray)) or np.isscalar(result)
    if not is_array or dtype is None or not (jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_):
        raise InputError(
            f"{label} returned a {type(result).__name__}, but must return a real array, a number, or a list of them."
        )
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise InputError(f"{label} returned complex numbers. Return the real and imaginary parts: [z.real, z.imag].")
    types.append(dtype)
    return jnp.asarray(result, jnp.float64)


def _widest(jaxpr: jaxprs.Jaxpr, varying_inputs: Sequence[bool]) -> tuple[int, int]:
    """Return the size of the largest varying array, and of the largest that an enclosing loop would stack."""
    body = jaxprs.split_constants(jaxpr)[0]
    varying = {variable for variable, varies in zip(body.invars, varying_inputs, strict=True) if varies}
    widest, made = max(map(_size, varying), default=0), 0
    for equation in body.eqns:
        operands = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if not any(operands):
            continue
        varying.update(equation.outvars)
        made = max(made, *map(_size, equation.outvars), 0)
        for inner in jaxprs.inner_jaxprs(equation):
            inputs = _varying_inputs(equation, operands, len(jaxprs.split_constants(inner)[0].invars))
            inner_widest, inner_made = _widest(inner, inputs)
            repeats = equation.params["length"] if equation.primitive.name == "scan" else 1
            widest, made = max(widest, inner_widest), max(made, inner_made * repeats)
        if equation.primitive.name in ("bcoo_dot_general", "bcsr_dot_general"):
            # One product per stored entry is formed before they are summed.
            made = max(made, _size(equation.invars[0]))
    return max(widest, made), made


def _varying_inputs(equation: jaxprs.Equation, operands: list[bool], count: int) -> list[bool]:
    """Return which of the `count` inputs of an equation's inner jaxpr vary, given which of its operands do."""
    name = equation.primitive.name
    if name == "scan":
        constants, carried = jaxprs.scan_counts(equation)
        return operands[:constants] + [True] * carried + operands[constants + carried :]
    if name == "cond":
        return operands[1:]
    return operands if count == len(operands) and name != "while" else [True] * count


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
