"""Write primitives whose result is dense in their operands, such as solves, as sparse implicit equations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from newtonx.tracing import jaxprs
from newtonx.tracing.jaxprs import Equation


class ImplicitForm(NamedTuple):
    """The equations residuals(unknowns, operands) = 0 that the result of a primitive satisfies."""

    what: str
    unknowns: int  # this many leading outputs; the others carry no derivative
    reads: Sequence[int]  # the operands that `residuals` takes
    residuals: Callable[[list[Any], list[Any]], Sequence[Any]]  # of the unknowns and those operands


def implicit_form(equation: Equation) -> ImplicitForm | None:
    """Return the implicit form of an equation, or None if its primitive has none."""
    if root := jaxprs.custom_root(equation):
        return ImplicitForm("root", *root)
    define = _FORMS.get(equation.primitive.name)
    return define(equation) if define else None


def calls_a_solver(jaxpr: jaxprs.Jaxpr) -> bool:
    """Return whether a jaxpr holds a solve whose code is given apart from its equations, and may not match them."""
    return any(
        e.primitive.name == "custom_linear_solve" or jaxprs.custom_root(e) for e in jaxprs.nested_equations(jaxpr)
    )


def _linear_solve(equation: Equation) -> ImplicitForm:
    """Return the equations A y - b = 0 of a `custom_linear_solve`."""
    lengths, product = equation.params["const_lengths"], jaxprs.as_function(equation.params["jaxprs"].matvec)
    right = range(sum(lengths), len(equation.invars))

    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        images = product(*operands[: lengths.matvec], *unknowns)
        return [image - b for image, b in zip(images, operands[lengths.matvec :], strict=False)]

    return ImplicitForm("linear solve", len(right), [*range(lengths.matvec), *right], residuals)


def _tridiagonal_solve(equation: Equation) -> ImplicitForm:
    """Return the equations T y - b = 0, with T given by its three diagonals."""

    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        (y,), (lower, diagonal, upper) = unknowns, (band[..., None] for band in operands[:3])
        before, after = (_shifted(y, y.ndim - 2, backward, 0.0) for backward in (False, True))
        return [lower * before + diagonal * y + upper * after - operands[3]]

    return ImplicitForm("linear solve", 1, range(4), residuals)


def _triangular_solve(equation: Equation) -> ImplicitForm:
    """Return the equations T y - b = 0 or y T - b = 0 of a triangular solve."""
    params = equation.params

    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        """Return the residual, from only the triangle that the solve reads."""
        (y,), (matrix, right), is_unit = unknowns, operands, params["unit_diagonal"]
        triangle = jnp.tril(matrix, -is_unit) if params["lower"] else jnp.triu(matrix, int(is_unit))
        triangle = jnp.swapaxes(triangle, -1, -2) if params["transpose_a"] else triangle
        image = triangle @ y if params["left_side"] else y @ triangle
        return [(image + y if is_unit else image) - right]

    return ImplicitForm("linear solve", 1, range(2), residuals)


def _running(what: str, combine: Callable[[Any, Any], Any], neutral: float, equation: Equation) -> ImplicitForm:
    """Return the recurrence y[i] = combine(y[i - 1], x[i]) of a cumulative sum or product."""

    def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        before = _shifted(unknowns[0], equation.params["axis"], equation.params["reverse"], neutral)
        return [unknowns[0] - combine(before, operands[0])]

    return ImplicitForm(what, 1, [0], residuals)


def _shifted(array: jax.Array, axis: int, backward: bool, fill: float) -> jax.Array:
    """Shift an array by one place along an axis, and put `fill` in the place left free."""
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
