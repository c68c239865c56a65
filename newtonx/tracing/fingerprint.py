"""Tell whether two functions compute the same thing, from their jaxprs and the data that those capture."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from newtonx.tracing import jaxprs
from newtonx.tracing.function import TracedFunction, trace_function
from newtonx.tracing.identity import identity, of_array
from newtonx.tracing.precision import double_precision

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(function: Callable[..., Any], arguments: Sequence[jax.ShapeDtypeStruct]) -> Hashable:
    """Equal only if the values are equal at all arguments. Custom derivative rules are compared by name alone.

    It is unique if the function cannot be traced, or holds something that cannot be compared.
    """
    if (known := identity(function)) is not None:
        return known, tuple((argument.shape, argument.dtype) for argument in arguments)
    try:
        with double_precision():
            jaxpr, result = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)
        key = _of_jaxpr(jaxpr), jax.tree.structure(result)
        hash(key)
    except Exception:
        return object()
    return key


class Tracer:
    """Traces the functions of one program. Those that turn out the same share all that is compiled for them."""

    def __init__(self) -> None:
        self._known: dict[Hashable, TracedFunction] = {}
        self._held: list[Any] = []  # so that their ids stay their own

    def trace(
        self, function: Callable[..., Any], arguments: Sequence[jax.ShapeDtypeStruct], label: str
    ) -> TracedFunction:
        """Equal jaxprs count only for one and the same function, since they do not show its custom derivatives."""
        signature, known = tuple((argument.shape, argument.dtype) for argument in arguments), identity(function)
        traced = self._known.get((known, signature))
        if traced is None:
            traced = trace_function(function, arguments, label)
            self._held.append(function)
            with contextlib.suppress(TypeError):  # a jaxpr may hold something that cannot be compared
                traced = self._known.setdefault((id(function), _of_jaxpr(traced.jaxpr)), traced)
            if known is not None:
                self._known[known, signature] = traced
        return dataclasses.replace(traced, label=label)


def equation_key(equation: jaxprs.Equation) -> Hashable:
    """Equal only for equations that have the same values and the same derivatives."""
    nested = (inner for jaxpr in jaxprs.inner_jaxprs(equation) for inner in jaxprs.nested_jaxprs(jaxpr))
    for other in (equation, *(other for inner in nested for other in inner.eqns)):
        if other.primitive.name in _CUSTOM_RULES:
            is_jaxs_own = jaxprs.is_jax_file(jaxprs.source_file(jaxprs.called_jaxpr(other)))
            if not is_jaxs_own or jaxprs.custom_root(other):
                return id(equation)
    try:
        hash(key := (equation.primitive.name, _of_params(equation)))
    except TypeError:
        return id(equation)
    return key


def _of_params(equation: jaxprs.Equation) -> Hashable:
    params = equation.params
    if equation.primitive.name in _CUSTOM_RULES:
        called = jaxprs.called_jaxpr(equation)
        params = {"call": called, "source": jaxprs.split_constants(called)[0].debug_info.func_src_info}
    return tuple((name, _of_value(value)) for name, value in params.items())


def _of_jaxpr(jaxpr: jaxprs.Jaxpr) -> Hashable:
    body, constants = jaxprs.split_constants(jaxpr)
    numbers: dict[Any, Hashable] = {variable: place for place, variable in enumerate([*body.constvars, *body.invars])}

    def read(atom: Any) -> Hashable:
        return (of_array(atom.val), atom.aval) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [tuple(variable.aval for variable in numbers), tuple(map(of_array, constants))]
    for equation in body.eqns:
        parts.append((equation.primitive.name, tuple(map(read, equation.invars)), _of_params(equation)))
        numbers.update((variable, (len(parts), place)) for place, variable in enumerate(equation.outvars))
    return (*parts, tuple(map(read, body.outvars)))


def _of_value(value: Any) -> Hashable:
    if jaxprs.is_jaxpr(value):
        return _of_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_of_value, value))
    return of_array(value) if isinstance(value, np.ndarray | jax.Array) else value
