"""Tell whether two functions compute the same thing, from their jaxprs and the data that those capture."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from newtonx.tracing import jaxprs
from newtonx.tracing.precision import double_precision

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(function: Callable[..., Any], arguments: Sequence[jax.ShapeDtypeStruct]) -> Hashable:
    """Equal only if the values are equal at all arguments. Custom derivative rules are compared by name alone.

    It is unique if the function cannot be traced, or holds something that cannot be compared.
    """
    try:
        with double_precision():
            jaxpr, result = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)
        key = _of_jaxpr(jaxpr), jax.tree.structure(result)
        hash(key)
    except Exception:
        return object()
    return key


def _of_jaxpr(jaxpr: jaxprs.Jaxpr) -> Hashable:
    body, constants = jaxprs.split_constants(jaxpr)
    numbers: dict[Any, Hashable] = {variable: place for place, variable in enumerate([*body.constvars, *body.invars])}

    def read(atom: Any) -> Hashable:
        return (_of_array(atom.val), atom.aval) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [tuple(variable.aval for variable in numbers), tuple(map(_of_array, constants))]
    for equation in body.eqns:
        name, params = equation.primitive.name, equation.params
        if name in _CUSTOM_RULES:
            called = jaxprs.called_jaxpr(equation)
            params = {"call": called, "source": jaxprs.split_constants(called)[0].debug_info.func_src_info}
        parts.append((name, tuple(map(read, equation.invars)), tuple((k, _of_value(v)) for k, v in params.items())))
        numbers.update((variable, (len(parts), place)) for place, variable in enumerate(equation.outvars))
    return (*parts, tuple(map(read, body.outvars)))


def _of_value(value: Any) -> Hashable:
    if jaxprs.is_jaxpr(value):
        return _of_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_of_value, value))
    return _of_array(value) if isinstance(value, np.ndarray | jax.Array) else value


def _of_array(value: Any) -> Hashable:
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.blake2b(data).digest()
