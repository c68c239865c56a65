"""Take the arrays that a function captured out of the user's hands, and out of the compiled code."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from newtonx.errors import TracingError
from newtonx.tracing import jaxprs
from newtonx.tracing.jaxprs import Jaxpr


def hoist_constants(jaxpr: Jaxpr) -> Jaxpr:
    """An equivalent jaxpr that owns the constants of the jitted functions it calls.

    Those of a jitted function inside a loop or a branch stay where they are.
    """
    if not any(map(_hides_constants, jaxpr.eqns)):
        return jaxpr
    inputs = jaxprs.split_constants(jaxpr)[0].invars
    return jax.make_jaxpr(lambda *arguments: _inline(jaxpr, arguments))(*map(jaxprs.abstract, inputs))


def snapshot(jaxpr: Jaxpr, label: str) -> Jaxpr:
    """The same jaxpr with a private copy of every array in it, at any depth."""
    copies: dict[int, Any] = {}

    def copy(item: Any) -> Any:
        if isinstance(item, tuple) and any(map(jaxprs.is_jaxpr, item)):
            return getattr(item, "_make", tuple)(map(copy, item))
        if jaxprs.is_jaxpr(item):
            if id(item) not in copies:
                copies[id(item)] = copy_jaxpr(item)
            return copies[id(item)]
        if isinstance(item, Literal) and not np.isscalar(item.val):
            return Literal(np.array(item.val), item.aval)
        return item

    def copy_jaxpr(original: Jaxpr) -> Jaxpr:
        body, constants = jaxprs.split_constants(original)
        equations = [
            equation.replace(
                invars=[copy(atom) for atom in equation.invars],
                params={name: copy(value) for name, value in equation.params.items()},
            )
            for equation in body.eqns
        ]
        outputs = [copy(atom) for atom in body.outvars]
        return jaxprs.rebuild(original, equations, outputs, [_copy_array(array, label) for array in constants])

    with jax.ensure_compile_time_eval():
        return copy_jaxpr(jaxpr)


def _copy_array(array: Any, label: str) -> jax.Array:
    if isinstance(array, jax.core.Tracer):
        raise TracingError(
            f"{label} captures a value that an enclosing jit, grad or vmap is tracing. Declare it as a parameter."
        )
    if isinstance(array, jax.Array) and (array.weak_type or not isinstance(array.dtype, np.dtype)):
        return jnp.copy(array)
    # Even a JAX array may share its memory with the NumPy array it was made from.
    return jax.device_put(np.array(array))


def _hides_constants(equation: jaxprs.Equation) -> bool:
    if equation.primitive.name != "jit":
        return False
    body, constants = jaxprs.split_constants(jaxprs.called_jaxpr(equation))
    return bool(constants) or any(map(_hides_constants, body.eqns))


def _inline(jaxpr: Jaxpr, arguments: Sequence[Any]) -> list[Any]:
    body, constants = jaxprs.split_constants(jaxpr)
    values = dict(zip([*body.constvars, *body.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in body.eqns:
        operands = [read(atom) for atom in equation.invars]
        if _hides_constants(equation):
            results = _inline(jaxprs.called_jaxpr(equation), operands)
        else:
            results = jaxprs.bind(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in body.outvars]
