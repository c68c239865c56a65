"""Call NumPy code on the host from inside compiled JAX code.

Numbers travel as 32-bit words: outside double precision, as on a callback's thread, JAX rounds float64 to float32, but
leaves integers alone. A lane is one member of a batch of `vmap`.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.errors import AccuracyError, SingularError
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import LinearSolver, analyze, factorize
from newtonx.tracing import jaxprs


def to_words(array: Any) -> Any:
    """Reinterpret the floats of a NumPy or JAX array as uint32, along a new last axis."""
    if isinstance(array, np.ndarray):
        return np.array(array, order="C")[..., None].view(np.uint32)
    return jax.lax.bitcast_convert_type(array, jnp.uint32).reshape(*array.shape, array.dtype.itemsize // 4)


def from_words(words: jax.Array, dtype: Any = np.float64) -> jax.Array:
    return jax.lax.bitcast_convert_type(words, dtype).reshape(words.shape[:-1])


def call_on_host(
    function: Callable[..., np.ndarray],
    size: int,
    arrays: Sequence[Any],
    *,
    is_wanted: jax.Array | None = None,
    stacked: Sequence[Any] = (),
    dtype: Any = np.float64,
) -> jax.Array:
    """Run `map_lanes` on the host from compiled code, with operands and a result of type `dtype`.

    Each `vmap` adds an axis of lanes, before any that `is_wanted` has. By default every lane is wanted.

    The function may call JAX. That can deadlock inside a callback, since the caller's computation holds threads of the
    same pool, and places in the same queue. So its kernels run on a second CPU client, which has threads of its own.
    """
    operands = [to_words(jnp.asarray(array, dtype)) for array in (*arrays, *stacked)]
    count, rank = len(arrays), operands[0].ndim

    def callback(words: list[Any], mask: Any) -> np.ndarray:
        given = [np.ascontiguousarray(part).view(dtype)[..., 0] for part in words]
        wanted = np.ones((1,) * (words[0].ndim - rank), bool) if mask is None else np.asarray(mask)
        with jaxprs.outside_any_trace(), jax.default_device(jaxprs.second_cpu_device()):
            results = map_lanes(function, size, given[:count], wanted, given[count:])
        return to_words(results.astype(dtype, copy=False))

    lanes = () if is_wanted is None else is_wanted.shape
    like = jax.ShapeDtypeStruct((*lanes, size, operands[0].shape[-1]), np.uint32)
    # An operand that the lanes share gets an axis of length 1, and is not copied for each.
    return from_words(jax.pure_callback(callback, like, operands, is_wanted, vmap_method="expand_dims"), dtype)


def map_lanes(
    function: Callable[..., np.ndarray],
    size: int,
    arrays: Sequence[np.ndarray],
    is_wanted: np.ndarray,
    stacked: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """Return the vector `function(*arrays, *stacked)` of this `size` for each lane that `is_wanted`, or else NaN.

    The first `is_wanted.ndim` axes of every array number the lanes, and broadcast. The function gets float64 copies of
    one lane of `arrays`. Lanes that differ only in `stacked` share a call, in which those arrays and the result keep
    the axes of these lanes.
    """
    axes = is_wanted.ndim
    calls = np.broadcast_shapes(is_wanted.shape, *(array.shape[:axes] for array in arrays))
    lanes = np.broadcast_shapes(calls, *(array.shape[:axes] for array in stacked))
    arrays = [np.broadcast_to(array, calls + array.shape[axes:]) for array in arrays]
    stacked = [np.broadcast_to(array, lanes + array.shape[axes:]) for array in stacked]
    results = np.full((*lanes, size), np.nan)
    for call in map(tuple, np.argwhere(np.broadcast_to(is_wanted, calls))):
        served = tuple(slice(None) if length == 1 else i for i, length in zip(call, calls, strict=True))
        own = [np.array(array[call], np.float64) for array in arrays]
        results[served] = function(*own, *(array[served] for array in stacked))
    return results


class HostSolver:
    """A sparse linear solver that compiled code calls on the host.

    Call it with the entries of each of `sources`, and a right-hand side. A failure gives NaN. Under `vmap`, right-hand
    sides that share a matrix share its factors.
    """

    def __init__(self, solver: LinearSolver, layout: BlockLayout, sources: Sequence[Hashable]) -> None:
        analyze(solver, layout)  # a structural fault is raised now, with its names
        self._solver, self._layout, self._sources = solver, layout, sources

    def __call__(self, entries: Sequence[jax.Array], rhs: jax.Array, transpose: bool) -> jax.Array:
        return call_on_host(partial(self._solve, transpose), len(rhs), entries, stacked=[rhs])

    def _solve(self, transpose: bool, *arrays: np.ndarray) -> np.ndarray:
        """Solve with one matrix, for the right-hand sides along the last axis of the last array."""
        *entries, rhs = arrays
        x, is_finite = np.full(rhs.shape, np.nan), np.isfinite(rhs).all(axis=-1)
        if is_finite.any() and all(np.isfinite(part).all() for part in entries):
            matrix = BlockMatrix(self._layout, dict(zip(self._sources, entries, strict=True)))
            with contextlib.suppress(SingularError, AccuracyError):
                x[is_finite] = factorize(self._solver, matrix).solve(rhs[is_finite], transpose).x
        return x
