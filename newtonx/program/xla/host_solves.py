"""Run a whole solve on the host, from inside compiled code.

Such a solve calls JAX, which can deadlock inside a callback: the caller's computation holds threads of the same pool,
and places in the same queue. So its kernels run on a second CPU client, which has threads of its own.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.program.xla.callbacks import from_words, to_words
from newtonx.tracing import jaxprs


def call_on_host(function: Callable[..., np.ndarray], size: int, is_wanted: Any, arrays: Sequence[Any]) -> jax.Array:
    """Return `function(*arrays)`, a float64 vector of this size, or NaN where it is not wanted.

    The function takes and returns NumPy arrays of float64. Under `vmap` it is called for each lane that `is_wanted`.
    """
    callback = functools.partial(_each_lane, function, size)
    words = [to_words(jnp.asarray(array, jnp.float64)) for array in arrays]
    like = jax.ShapeDtypeStruct((size, 2), np.uint32)
    return from_words(jax.pure_callback(callback, like, jnp.asarray(is_wanted), *words, vmap_method="expand_dims"))


def _each_lane(function: Callable[..., np.ndarray], size: int, is_wanted: Any, *words: Any) -> np.ndarray:
    """Call the function for each lane. Every `vmap` adds an axis in front, of length 1 to what the lanes share."""
    wanted, arrays = np.asarray(is_wanted), [np.ascontiguousarray(part).view(np.float64)[..., 0] for part in words]
    lanes = np.broadcast_shapes(wanted.shape, *(array.shape[: wanted.ndim] for array in arrays))
    arrays = [np.broadcast_to(array, lanes + array.shape[wanted.ndim :]) for array in arrays]
    results = np.full((*lanes, size), np.nan)
    with jaxprs.outside_any_trace(), jax.default_device(jaxprs.second_cpu_device()):
        for lane in map(tuple, np.argwhere(np.broadcast_to(wanted, lanes))):
            results[lane] = function(*(np.array(array[lane]) for array in arrays))
    return results[..., None].view(np.uint32)
