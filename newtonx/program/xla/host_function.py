"""Call a NumPy function that has its own first derivatives, under any of JAX's transformations.

A callback alone has no derivative, and a `custom_vjp` no forward mode. So the function, its tangent and its cotangent
are three modes of one primitive, of which the last two are each other's transposes.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from newtonx.errors import InputError
from newtonx.tracing.manual_axes import result_type, varying_alike

_host_p = Primitive("newtonx_on_host")
_TRANSPOSES = {"tangent": "cotangent", "cotangent": "tangent"}


class HostFunction(Protocol):
    """A function of float64 arrays with a vector of `size` as its result. Those that are `varied` form one vector."""

    name: str
    size: int

    def value(self, arrays: list[np.ndarray]) -> np.ndarray: ...

    def tangent(self, arrays: list[np.ndarray], varied: tuple[int, ...], change: np.ndarray) -> np.ndarray: ...

    def cotangent(self, arrays: list[np.ndarray], varied: tuple[int, ...], weights: np.ndarray) -> np.ndarray: ...


def call_with_derivatives(function: HostFunction, arrays: Sequence[Any], lanes: int = 0) -> jax.Array:
    """Return the function's value in the caller's precision. The arrays share `lanes` first axes, of a batch."""
    operands = varying_alike([jnp.asarray(array, float) for array in arrays])
    return _host_p.bind(*operands, function=function, mode="value", varied=(), lanes=lanes)


@_host_p.def_abstract_eval
def _abstract_result(*operands: Any, **params: Any) -> Any:
    like = _result_type(*operands, **params)
    return result_type(like.shape, like.dtype, operands)


def _result_type(*operands: Any, function: HostFunction, mode: str, varied: tuple[int, ...], lanes: int) -> Any:
    size = sum(math.prod(operands[i].shape[lanes:]) for i in varied) if mode == "cotangent" else function.size
    return jax.ShapeDtypeStruct((*operands[0].shape[:lanes], size), operands[0].dtype)


def _each_lane(operands: Sequence[np.ndarray], **params: Any) -> np.ndarray:
    like, function, mode = _result_type(*operands, **params), params["function"], params["mode"]
    result = np.empty(like.shape, like.dtype)
    for lane in np.ndindex(like.shape[:-1]):
        arrays = [np.array(operand[lane], np.float64) for operand in operands]
        arguments = [arrays] if mode == "value" else [arrays[:-1], params["varied"], arrays[-1]]
        result[lane] = getattr(function, mode)(*arguments)
    return result


@_host_p.def_impl
def _at_once(*operands: Any, **params: Any) -> jax.Array:
    return jnp.asarray(_each_lane([np.asarray(operand) for operand in operands], **params))


def _by_callback(*operands: jax.Array, **params: Any) -> jax.Array:
    """Call back with the bits of the numbers, since JAX may round float64 to float32 on the callback's thread."""
    like, shapes = _result_type(*operands, **params), [operand.shape for operand in operands]
    as_words = functools.partial(jax.lax.bitcast_convert_type, new_dtype=jnp.uint32)
    words = jax.eval_shape(as_words, like)

    def callback(*parts: Any) -> np.ndarray:
        arrays = [np.array(part).reshape(-1).view(like.dtype).reshape(s) for part, s in zip(parts, shapes, strict=True)]
        return _each_lane(arrays, **params).view(np.uint32).reshape(words.shape)

    return jax.lax.bitcast_convert_type(jax.pure_callback(callback, words, *map(as_words, operands)), like.dtype)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[jax.Array, jax.Array]:
    varied = tuple(place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    result = _host_p.bind(*operands, **params)
    if params["mode"] == "value":
        change = jnp.concatenate([tangents[place].reshape(*result.shape[:-1], -1) for place in varied], axis=-1)
        return result, _host_p.bind(*operands, change, **params | {"mode": "tangent", "varied": varied})
    if varied != (len(operands) - 1,):
        raise InputError(
            f"{params['function'].name} has first derivatives only. For second ones, take differences of its gradient."
        )
    return result, _host_p.bind(*operands[:-1], tangents[-1], **params)


def _transpose(cotangent: Any, *operands: Any, mode: str, **params: Any) -> list[Any]:
    transposed = _host_p.bind(*operands[:-1], ad.instantiate_zeros(cotangent), mode=_TRANSPOSES[mode], **params)
    return [None] * (len(operands) - 1) + [transposed]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, lanes: int, **params: Any) -> tuple[jax.Array, int]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    batched = [
        jnp.broadcast_to(operand, (size, *operand.shape)) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return _host_p.bind(*batched, lanes=lanes + 1, **params), 0


mlir.register_lowering(_host_p, mlir.lower_fun(_by_callback, multiple_results=False))
ad.primitive_jvps[_host_p] = _jvp
ad.primitive_transposes[_host_p] = _transpose
batching.primitive_batchers[_host_p] = _batch
