"""Call a NumPy function that has its own first derivatives, under any of JAX's transformations.

A callback alone has no derivative, and a `custom_vjp` no forward mode. So the function, its tangent and its cotangent
are three modes of one primitive, of which the last two are each other's transposes.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from newtonx.compiled.callbacks import call_on_host, map_lanes
from newtonx.errors import InputError
from newtonx.tracing.manual_axes import result_type, varying_alike

_host_p = Primitive("newtonx_on_host")
_TRANSPOSES = {"tangent": "cotangent", "cotangent": "tangent"}


class HostFunction(Protocol):
    """A function from float64 arrays to a vector of length `size`, with its products J v and J^T w.

    J is the Jacobian by the arrays numbered `varied`, which are flattened and joined into one vector.
    """

    name: str
    size: int

    def value(self, arrays: list[np.ndarray]) -> np.ndarray: ...

    def tangent(self, arrays: list[np.ndarray], varied: tuple[int, ...], change: np.ndarray) -> np.ndarray: ...

    def cotangent(self, arrays: list[np.ndarray], varied: tuple[int, ...], weights: np.ndarray) -> np.ndarray: ...


def call_with_derivatives(function: HostFunction, arrays: Sequence[Any], lanes: int = 0) -> jax.Array:
    """Return the function's value in the caller's precision. The first `lanes` axes of each array are a batch."""
    operands = varying_alike([jnp.asarray(array, float) for array in arrays])
    return _host_p.bind(*operands, function=function, mode="value", varied=(), lanes=lanes)


@_host_p.def_abstract_eval
def _abstract_result(*operands: Any, **params: Any) -> Any:
    first = operands[0]
    return result_type((*first.shape[: params["lanes"]], _result_size(*operands, **params)), first.dtype, operands)


def _result_size(*operands: Any, function: HostFunction, mode: str, varied: tuple[int, ...], lanes: int) -> int:
    return sum(math.prod(operands[i].shape[lanes:]) for i in varied) if mode == "cotangent" else function.size


def _one_lane(*arrays: np.ndarray, function: HostFunction, mode: str, varied: tuple[int, ...], lanes: int) -> Any:
    if mode == "value":
        return function.value(list(arrays))
    return getattr(function, mode)(list(arrays[:-1]), varied, arrays[-1])


@_host_p.def_impl
def _at_once(*operands: Any, **params: Any) -> jax.Array:
    """Call the function directly, which compiles nothing and lets its exceptions through."""
    arrays, every_lane = list(map(np.asarray, operands)), np.ones(operands[0].shape[: params["lanes"]], bool)
    results = map_lanes(partial(_one_lane, **params), _result_size(*operands, **params), arrays, every_lane)
    return jnp.asarray(results.astype(operands[0].dtype))


def _by_callback(*operands: jax.Array, **params: Any) -> jax.Array:
    size, every_lane = _result_size(*operands, **params), jnp.ones(operands[0].shape[: params["lanes"]], bool)
    return call_on_host(partial(_one_lane, **params), size, operands, is_wanted=every_lane, dtype=operands[0].dtype)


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
