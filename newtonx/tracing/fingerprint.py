"""Cache keys for traced functions, from their jaxprs, their derivative rules and the data that those capture."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from newtonx.tracing import jaxprs
from newtonx.tracing.custom_rules import rule_contents
from newtonx.tracing.equinox_keys import comparable_params
from newtonx.tracing.function import TracedFunction, trace_function
from newtonx.tracing.precision import double_precision


def fingerprint(traced: TracedFunction) -> Hashable:
    """Return a cache key for a fresh trace. Functions with equal keys have the same values and derivatives.

    The key is unique if the jaxpr holds something that cannot be compared.
    """

    def make() -> Hashable:
        try:
            hash(key := _KeyBuilder().of_jaxpr(traced.jaxpr))
        except TypeError:
            return object()
        return key

    return traced.once("fingerprint", make)


def straight_line_key(function: Callable[..., Any], arguments: Sequence[jax.ShapeDtypeStruct]) -> Hashable | None:
    """Return a cache key for a function with no loop, branch or custom rule, in a third of the time of a fresh trace.

    With `jit` switched off none of its traces can be out of date, and JAX's other caches can stay. But a `scan` is then
    unrolled, so ask only for code that `is_straight_line` before. The result is None if a fresh trace is needed.
    """
    structures = []

    def flat(*values: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*values))
        structures.append(structure)
        return leaves

    try:
        with double_precision(), jaxprs.lasting_caches(), jax.disable_jit():
            jaxpr, constants = jaxprs.trace_lightly(flat, arguments)
        if any(any(jaxprs.inner_jaxprs(equation)) or not jaxprs.is_made_by(equation, flat) for equation in jaxpr.eqns):
            return None
        hash(key := (_KeyBuilder().of_jaxpr(jaxpr), *map(_of_array, constants), *structures))
    except Exception:  # the fresh trace will explain it
        return None
    return key


def is_straight_line(jaxpr: jaxprs.Jaxpr) -> bool:
    """Tell whether a trace holds nothing but plain operations and jitted calls of such."""
    return all(e.primitive.name == "jit" or not any(jaxprs.inner_jaxprs(e)) for e in jaxprs.nested_equations(jaxpr))


class Tracer:
    """Traces the functions of one program, so that equal functions share their analysis and compiled code."""

    def __init__(self) -> None:
        self._known: dict[Hashable, TracedFunction] = {}

    def trace(
        self, function: Callable[..., Any], arguments: Sequence[jax.ShapeDtypeStruct], label: str, *, warn: bool = True
    ) -> TracedFunction:
        """Trace a function. If an equal one was traced before, return that under the new label."""
        traced = trace_function(function, arguments, label, warn=warn)
        return dataclasses.replace(self._known.setdefault(fingerprint(traced), traced), label=label)


def equation_key(equation: jaxprs.Equation) -> Hashable:
    """Return a cache key. Equations with equal keys have the same values and derivatives."""
    try:
        hash(key := _KeyBuilder().of_equation(equation))
    except TypeError:
        return id(equation)
    return key


class _KeyBuilder:
    """Builds cache keys, and visits a jaxpr that is called many times only once."""

    def __init__(self) -> None:
        self._seen: dict[int, Hashable] = {}

    def of_equation(self, equation: jaxprs.Equation) -> Hashable:
        return equation.primitive, self._of_value(list(comparable_params(rule_contents(equation)).items()))

    def of_jaxpr(self, jaxpr: jaxprs.Jaxpr) -> Hashable:
        """Return a key made of a jaxpr's types, constants and equations, with its variables numbered in order."""
        if id(jaxpr) in self._seen:
            return self._seen[id(jaxpr)]
        body, constants = jaxprs.split_constants(jaxpr)
        types = tuple(variable.aval for variable in (*body.constvars, *body.invars))
        parts: list[Hashable] = [types, tuple(map(_of_array, constants))]

        def apply(equation: jaxprs.Equation, operands: list[Hashable]) -> list[Hashable]:
            parts.append((self.of_equation(equation), tuple(operands)))
            return [(len(parts), place) for place in range(len(equation.outvars))]

        numbers: Sequence[Hashable] = range(len(types))
        count = len(body.constvars)
        outputs = jaxprs.interpret(body, numbers[:count], numbers[count:], lambda v: (_of_array(v.val), v.aval), apply)
        return self._seen.setdefault(id(jaxpr), (*parts, tuple(outputs)))

    def _of_value(self, value: Any) -> Hashable:
        """Return a key for one parameter of an equation."""
        if jaxprs.is_jaxpr(value):
            return self.of_jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._of_value, value))
        return _of_array(value) if isinstance(value, np.ndarray | jax.Array) else value


def _of_array(value: Any) -> Hashable:
    """Return a key made of an array's type, shape and data. Data longer than 32 bytes is hashed."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_array(jax.random.key_data(value))
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.blake2b(data).digest()
