"""Keep a computation in float64 inside a caller's transformations, whatever settings of JAX the caller uses.

`double_precision()` alone is not enough: `grad`, `vmap` and compilation visit the traced code after the scope ends.
So the function is one primitive, and each transformation wraps it in another.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from newtonx.tracing.jaxprs import restricted
from newtonx.tracing.manual_axes import result_type, varying_alike
from newtonx.tracing.precision import double_precision

_x64_p = Primitive("newtonx_in_double_precision")
_x64_p.multiple_results = True


class InDoublePrecision:
    """A function of arrays that runs in float64 under any transformation, and returns one array.

    The caller's precision must be able to hold the types of the arguments and the result.
    """

    def __init__(self, function: Callable[..., jax.Array]) -> None:
        self._body = _JittedFunction(lambda *arguments: [function(*arguments)])

    def __call__(self, *arguments: Any) -> jax.Array:
        return _bind(*arguments, body=self._body)[0]


class _JittedFunction:
    """A jitted function with its transformations cached, so that each is traced and compiled once."""

    def __init__(self, function: Callable[..., list[jax.Array]]) -> None:
        self.function = jax.jit(function)
        self.tangent = functools.cache(self._tangent)
        self.transposed = functools.cache(self._transposed)
        self.batched = functools.cache(self._batched)

    def _tangent(self, varied: tuple[int, ...]) -> "_JittedFunction":
        """Return the JVP, a function of the arguments and then the tangents of those that are `varied`."""

        def tangent(*both: Any) -> list[jax.Array]:
            arguments, tangents = both[: -len(varied)], both[-len(varied) :]
            function = restricted(self.function, varied, arguments)
            return jax.jvp(function, tuple(arguments[i] for i in varied), tangents)[1]

        return _JittedFunction(tangent)

    def _transposed(self, linear: tuple[int, ...], count: int) -> "_JittedFunction":
        """Return the transpose in the `linear` arguments, a function of `count` arguments and then the cotangents."""

        def transposed(*both: Any) -> list[jax.Array]:
            arguments, cotangents = both[:count], list(both[count:])
            function = restricted(self.function, linear, arguments)
            point = [arguments[i] for i in linear]
            try:
                return list(jax.vjp(function, *point)[1](cotangents))
            except NotImplementedError:  # the tangent of a `custom_vjp` can be transposed, but not differentiated
                return list(jax.linear_transpose(function, *point)(cotangents))

        return _JittedFunction(transposed)

    def _batched(self, axes: tuple[int | None, ...]) -> "_JittedFunction":
        return _JittedFunction(jax.vmap(self.function, axes))


def _bind(*arguments: Any, body: _JittedFunction) -> list[jax.Array]:
    return _x64_p.bind(*varying_alike(arguments), body=body)


@_x64_p.def_impl
def _run(*arguments: Any, body: _JittedFunction) -> list[jax.Array]:
    with double_precision():
        return body.function(*arguments)


@_x64_p.def_abstract_eval
def _shapes(*arguments: Any, body: _JittedFunction) -> list[Any]:
    with double_precision():
        results = jax.eval_shape(body.function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments))
    return [result_type(result.shape, result.dtype, arguments) for result in results]


def _lower(context: Any, *arguments: Any, body: _JittedFunction) -> Any:
    with double_precision():
        plain = [jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in]
        return mlir.lower_fun(body.function, multiple_results=True)(context.replace(avals_in=plain), *arguments)


def _jvp(arguments: Sequence[Any], tangents: Sequence[Any], *, body: _JittedFunction) -> Any:
    varied = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    results = _bind(*arguments, body=body)
    return results, _bind(*arguments, *(tangents[i] for i in varied), body=body.tangent(varied))


def _transpose(cotangents: Sequence[Any], *arguments: Any, body: _JittedFunction) -> list[Any]:
    """Transpose the primitive, with zeros in place of its linear arguments."""
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(arguments)
    linear = tuple(i for i, argument in enumerate(arguments) if ad.is_undefined_primal(argument))
    known = [jnp.zeros(a.aval.shape, a.aval.dtype) if i in linear else a for i, a in enumerate(arguments)]
    results = _bind(*known, *map(ad.instantiate_zeros, cotangents), body=body.transposed(linear, len(known)))
    return [results[linear.index(i)] if i in linear else None for i in range(len(known))]


def _batch(arguments: Sequence[Any], axes: Sequence[int | None], *, body: _JittedFunction) -> Any:
    results = _bind(*arguments, body=body.batched(tuple(axes)))
    return results, [0] * len(results)


mlir.register_lowering(_x64_p, _lower)
ad.primitive_jvps[_x64_p] = _jvp
ad.primitive_transposes[_x64_p] = _transpose
batching.primitive_batchers[_x64_p] = _batch
