"""Work inside `shard_map`, where the type of an array also lists the manual axes of the mesh along which it varies.

Each device solves its own problem, by code that is cached and that the host runs too. So that code must hold no trace
of the mesh, and only the primitives that call it say how their results vary.
"""

import contextlib
import gc
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax._src import config
from jax.extend.core import find_top_trace

from newtonx.errors import TracingError
from newtonx.tracing.jaxprs import Jaxpr


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Return a scope in which new arrays have the types that they would have outside `shard_map`."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), config._check_vma(False):
        yield


@contextlib.contextmanager
def as_on_one_device() -> Iterator[None]:
    """Return a scope in which a function is traced as outside `shard_map`, even if it closes over varying arrays.

    JAX cannot convert what a function closes over, so the enclosing tracers have plain types while the scope lasts.
    """
    if not is_in_shard_map():
        yield
        return
    traces = [find_top_trace(())]
    while (parent := getattr(traces[-1], "parent_trace", None)) is not None:
        traces.append(parent)
    tracers: list[Any] = [item for item in gc.get_referrers(*traces) if isinstance(item, jax.core.Tracer)]
    typed = [(tracer, tracer.aval) for tracer in tracers if isinstance(tracer.aval, jax.core.ShapedArray)]
    try:
        with without_mesh():
            for tracer, aval in typed:
                tracer.aval = jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)
            yield
    finally:
        for tracer, aval in typed:
            tracer.aval = aval


def require_no_collectives(jaxpr: Jaxpr, label: str) -> None:
    """Raise `TracingError` if a function names a manual axis. Devices take unequal numbers of steps, and would hang."""
    for effect in jaxpr.effects:
        if (axis := getattr(effect, "name", None)) in jax.sharding.get_abstract_mesh().manual_axes:
            raise TracingError(
                f"Inside shard_map each device solves its own problem, so {label} cannot use the axis {axis!r}. Call "
                "psum, axis_index and the like outside the function, or solve outside shard_map."
            )


def varying_alike(arrays: Sequence[Any]) -> list[Any]:
    """Mark arrays as varying along every axis that one of them does, so that `grad` sums over the devices there."""
    if not is_in_shard_map():
        return list(arrays)
    own = [jax.typeof(array).mat.varying for array in arrays]
    lacking = [tuple(frozenset().union(*own) - axes) for axes in own]
    return [jax.lax.pcast(a, axes, to="varying") if axes else a for a, axes in zip(arrays, lacking, strict=True)]


def result_type(shape: tuple[int, ...], dtype: Any, operands: Sequence[Any]) -> jax.core.ShapedArray:
    """Return the type of a primitive's result, which varies as its operands do."""
    first = operands[0]
    if not first.mat.varying:
        return jax.core.ShapedArray(shape, dtype)
    return jax.core.ShapedArray(shape, dtype, sharding=first.sharding.update(spec=jax.P()), manual_axis_type=first.mat)
