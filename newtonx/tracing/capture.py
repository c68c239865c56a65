"""Copy the arrays that a function captured, and hoist them so that they are not compiled into the code."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from newtonx.errors import TracingError
from newtonx.tracing import jaxprs
from newtonx.tracing.custom_rules import Recording, capture_rules, has_custom_rule, trace_derivative
from newtonx.tracing.jaxprs import Jaxpr
from newtonx.tracing.sparsity.abstract_values import is_subnormal


def hoist_constants(jaxpr: Jaxpr) -> Jaxpr:
    """Return an equivalent jaxpr that owns the constants of the jitted functions it calls.

    Those of a jitted function inside a loop or a branch stay where they are.
    """
    if not any(map(_hides_constants, jaxpr.eqns)):
        return jaxpr
    return jax.make_jaxpr(lambda *arguments: _inline(jaxpr, arguments))(*jaxprs.input_types(jaxpr))


def snapshot(jaxpr: Jaxpr, label: str, order: int) -> Jaxpr:
    """Copy a jaxpr with every array in it, and capture its derivative rules up to `order`."""
    recording = Recording(lambda part, order: _copy(part, label, recording, order))
    copied = recording.snapshot(jaxpr, order)
    derivative: Jaxpr | None = copied
    while derivative is not None and any(wanted <= order for wanted in recording.orders_to_trace):
        derivative, order = trace_derivative(derivative), order - 1
    recording.is_open = False
    return copied


def _copy(jaxpr: Jaxpr, label: str, recording: Recording, order: int) -> Jaxpr:
    """Copy a jaxpr and those inside it, with private arrays and captured rules."""
    copies: dict[tuple[int, int], Any] = {}

    def copy(item: Any, order: int) -> Any:
        """Copy the jaxprs and array literals in a parameter or an operand."""
        if isinstance(item, tuple) and any(map(jaxprs.is_jaxpr, item)):
            return getattr(item, "_make", tuple)(copy(part, order) for part in item)
        if jaxprs.is_jaxpr(item):
            if (id(item), order) not in copies:
                copies[id(item), order] = copy_jaxpr(item, order)
            return copies[id(item), order]
        if isinstance(item, Literal) and not np.isscalar(item.val):
            return Literal(np.array(item.val, subok=True), item.aval)
        return item

    def copy_equation(equation: jaxprs.Equation, order: int) -> jaxprs.Equation:
        """Copy one equation. Code under a custom rule is never differentiated, so its order is 0."""
        inner_order = 0 if has_custom_rule(equation) else order
        params = {name: copy(value, inner_order) for name, value in equation.params.items()}
        operands = [copy(atom, order) for atom in equation.invars]
        return capture_rules(equation.replace(invars=operands, params=params), recording, order)

    def copy_jaxpr(original: Jaxpr, order: int) -> Jaxpr:
        """Copy the constants, equations and outputs of one jaxpr."""
        body, constants = jaxprs.split_constants(original)
        with jaxprs.outside_any_trace():
            arrays = [_copy_array(array, label) for array in constants]
        equations = [copy_equation(equation, order) for equation in body.eqns]
        return jaxprs.rebuild(original, equations, [copy(atom, order) for atom in body.outvars], arrays)

    return copy_jaxpr(jaxpr, order)


def _copy_array(array: Any, label: str) -> jax.Array:
    """Return a device copy of a captured array, which the user can no longer change."""
    if isinstance(array, jax.core.Tracer):
        raise TracingError(
            f"{label} captures a value that an enclosing jit, grad or vmap is tracing. Declare it as a parameter of "
            "a program, or give a plain function to `solve`, `least_squares` or `minimize`; the other entry points "
            "work only outside such transformations. A custom derivative rule must take such a value as an argument."
        )
    if isinstance(array, jax.Array) and (not isinstance(array.dtype, np.dtype) or array.weak_type):
        return jax.device_put(array, may_alias=False)
    # Even a JAX array may share its memory with the NumPy array it was made from.
    copied = np.array(array)
    # XLA flushes these at run time but not when it folds constants, so two kernels could take different branches.
    copied[is_subnormal(copied)] = 0
    return jax.device_put(copied)


def _hides_constants(equation: jaxprs.Equation) -> bool:
    """Return whether the equation calls a jitted function that holds constants of its own."""
    if equation.primitive.name != "jit":
        return False
    body, constants = jaxprs.split_constants(jaxprs.called_jaxpr(equation))
    return bool(constants) or any(map(_hides_constants, body.eqns))


def _inline(jaxpr: Jaxpr, arguments: Sequence[Any]) -> list[Any]:
    """Run a jaxpr, and inline the jitted functions that hold constants."""

    def apply(equation: jaxprs.Equation, operands: list[Any]) -> list[Any]:
        if _hides_constants(equation):
            return _inline(jaxprs.called_jaxpr(equation), operands)
        return jaxprs.bind(equation, operands)

    return jaxprs.interpret(jaxpr, jaxprs.split_constants(jaxpr)[1], arguments, lambda literal: literal.val, apply)
