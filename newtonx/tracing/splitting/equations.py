"""Primitives whose result is dense in their operands, but satisfies sparse equations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from newtonx.tracing import jaxprs
from newtonx.tracing.jaxprs import Equation


class ImplicitForm(NamedTuple):
    what: str
    unknowns: int  # this many leading outputs; the others carry no derivative
    reads: Sequence[int]  # the operands that `residuals` takes
    residuals: Callable[[list[Any], list[Any]], Sequence[Any]]  # of the unknowns and those operands


def implicit_form(equation: Equation) -> ImplicitForm | None:
    if root := jaxprs.custom_root(equation):
        return ImplicitForm("root", *root)
    define = _FORMS.get(equation.primitive.name)
    return define(equation) if define else None


def calls_a_solver(jaxpr: jaxprs.Jaxpr) -> bool:
    """Whether it holds a solve whose code is given apart from its equations, and so may not match them."""
    return any(
        e.primitive.name == "custom_linear_solve" or jaxprs.custom_root(e) for e in jaxprs.nested_equations(jaxpr)
    )


def _linear_solve(equation: Equation) -> ImplicitForm:
    lengths, product = equation.params["const_lengths"], jaxprs.as_function(equation.params["jaxprs"].matvec)
    right = range(sum(lengths), len(equation.invars))

    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        images = product(*operands[: lengths.matvec], *unknowns)
        return [image - b for image, b in zip(images, operands[lengths.matvec :], strict=False)]

    return ImplicitForm("linear solve", len(right), [*range(lengths.matvec), *right], residuals)


def _tridiagonal_solve(equation: Equation) -> ImplicitForm:
    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        (y,), (lower, diagonal, upper) = unknowns, (band[..., None] for band in operands[:3])
        before, after = (_shifted(y, y.ndim - 2, backward, 0.0) for backward in (False, True))
        return [lower * before + diagonal * y + upper * after - operands[3]]

    return ImplicitForm("linear solve", 1, range(4), residuals)


def _triangular_solve(equation: Equation) -> ImplicitForm:
    params = equation.params

    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        (y,), (matrix, right), is_unit = unknowns, operands, params["unit_diagonal"]
        triangle = jnp.tril(matrix, -is_unit) if params["lower"] else jnp.triu(matrix, int(is_unit))
        triangle = jnp.swapaxes(triangle, -1, -2) if params["transpose_a"] else triangle
        image = triangle @ y if params["left_side"] else y @ triangle
        return [(image + y if is_unit else image) - right]

    return ImplicitForm("linear solve", 1, range(2), residuals)


def _running(what: str, combine: Callable[[Any, Any], Any], neutral: float, equation: Equation) -> ImplicitForm:
    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        before = _shifted(unknowns[0], equation.params["axis"], equation.params["reverse"], neutral)
        return [unknowns[0] - combine(before, operands[0])]

    return ImplicitForm(what, 1, [0], residuals)


def _shifted(array: jax.Array, axis: int, backward: bool, fill: float) -> jax.Array:
    """Each element takes the value of the one before it, or after it."""
    widths = [(0, 0, 0)] * array.ndim
    widths[axis] = (-1, 1, 0) if backward else (1, -1, 0)
    return jax.lax.pad(array, jnp.asarray(fill, array.dtype), widths)


_FORMS: dict[str, Callable[[Equation], ImplicitForm]] = {
    "custom_linear_solve": _linear_solve,
    "tridiagonal_solve": _tridiagonal_solve,
    "triangular_solve": _triangular_solve,
    "cumsum": functools.partial(_running, "running sum", jnp.add, 0.0),
    "cumprod": functools.partial(_running, "running product", jnp.multiply, 1.0),
}
