"""Compile a JAX function and its derivatives for a batch of points.

The batch has one size, so no mesh compiles anything. The function's numbers are data, so neither do other numbers.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.cache import BoundedCache
from newtonx.compression import compress
from newtonx.ode.collocation.functions import JacobianPattern, PointFunction
from newtonx.ode.problem import PointLayout
from newtonx.program.stage_errors import naming_errors
from newtonx.tracing import (
    TracedFunction,
    double_precision,
    find_dependence,
    fingerprint,
    jaxprs,
    outside_any_trace,
    trace_function,
)
from newtonx.tracing.compilation import jit
from newtonx.tracing.fingerprint import is_straight_line, straight_line_key
from newtonx.tracing.function import captured_function, fresh_jaxpr
from newtonx.tracing.parameters import ParametrizedFunction, real_parameter
from newtonx.tracing.sparsity.dependence import Modes, find_modes
from newtonx.tracing.trees import is_traced

# Heuristics.
_MOST_POINTS, _BATCH_WORK = 512, 2e5  # a batch takes about as long as its call, in the unit of `newtonx.cost`
_MOST_DENSE_STATES = 16  # up to which a pattern would save less than its detection costs
_LARGE_DATA = 4096  # elements from which an array is copied for JAX once, and not at each call
_SHIFT = 0.01  # of a value in `stop_gradient`, to see whether the result depends on it

_CACHE: BoundedCache[Any] = BoundedCache(128)  # a heuristic; a problem has about eight entries


@contextlib.contextmanager
def kernel_scope() -> Iterator[None]:
    """Return the scope in which to call the kernels.

    They run on the second CPU client, which spares each call a hand-over to another thread and is safe in a callback.
    """
    with outside_any_trace(), double_precision(), jax.default_device(jaxprs.second_cpu_device()):
        yield


def jax_functions(
    functions: Mapping[PointLayout, Callable[..., Any]], leaves: Sequence[Any], sources: Sequence[Any]
) -> list["CompiledFunction"]:
    """Trace functions of a point's arguments and then `leaves` afresh, and return them with their compiled code.

    `sources` are the user's functions inside them. Their code only tells which kind of trace to try first.
    """
    codes = [getattr(getattr(source, "func", source), "__code__", type(source)) for source in sources]
    hints: dict[str, bool] = _CACHE.get_or_make((*functions, *codes), dict)
    quick = _quick_key(functions, leaves) if hints.get("is straight") else None
    if quick is None or (found := _CACHE.get(quick)) is None:
        found, is_straight = [], True
        for layout, function in functions.items():
            signature = layout.signature(leaves)
            jaxpr = fresh_jaxpr(function, signature, f"the function {layout.name}")
            found.append(_kernels_and_numbers(jaxpr, layout, signature))
            is_straight &= is_straight_line(jaxpr) and not is_traced(found[-1][1])
        if is_straight and (quick := quick if hints else _quick_key(functions, leaves)):
            _CACHE.add(quick, found)
        hints["is straight"] = is_straight
    return [CompiledFunction(kernels, [*leaves, *numbers]) for kernels, numbers in found]


def _quick_key(functions: Mapping[PointLayout, Callable[..., Any]], leaves: Sequence[Any]) -> Hashable | None:
    signatures = [layout.signature(leaves) for layout in functions]

    def together(*arguments: Any) -> list[Any]:
        remaining = iter(arguments)
        pairs = zip(functions.values(), signatures, strict=True)
        return [function(*itertools.islice(remaining, len(signature))) for function, signature in pairs]

    key = straight_line_key(together, list(itertools.chain(*signatures)))
    return key and (*functions, key)


def _kernels_and_numbers(
    jaxpr: jaxprs.Jaxpr, layout: PointLayout, signature: list[jax.ShapeDtypeStruct]
) -> tuple["_Kernels", list[Any]]:
    """Return the kernels of a trace with its numbers as further arguments, and those numbers."""
    label = f"the function {layout.name}"

    def parametrized() -> tuple[_Kernels, list[Any]]:
        general = ParametrizedFunction(jaxpr)
        values = list(map(real_parameter, general.values))
        with outside_any_trace():
            traced = trace_function(general, [*signature, *map(_real_like, values)], label, warn=False)
        return _CACHE.get_or_make((layout, "general", fingerprint(traced)), lambda: _Kernels(traced, layout)), values

    if is_traced(list(jaxprs.split_constants(jaxpr)[1])):
        return parametrized()
    with outside_any_trace():
        key = layout, "exact", fingerprint(captured_function(jaxpr, signature, label))
    return _CACHE.get_or_make(key, parametrized)


class CompiledFunction(PointFunction):
    """Kernels, with the `data` that the function takes after a point's arguments. Call it in `kernel_scope`."""

    def __init__(self, kernels: "_Kernels", data: Sequence[Any]) -> None:
        self._kernels, self.data, self.layout, self.size = kernels, data, kernels.layout, kernels.size

    @cached_property
    def pattern(self) -> JacobianPattern:
        return self._kernels.pattern

    def with_data(self, data: Sequence[Any]) -> "CompiledFunction":
        return CompiledFunction(self._kernels, data)

    def depends_on_stopped_values(self, points: np.ndarray, sizes: np.ndarray, rtol: float) -> bool:
        """Tell whether shifting the values in `stop_gradient` changes a result by more than `rtol` of its terms.

        That of `softmax` or `logsumexp` does not change, since the maximum that they subtract cancels.
        """
        if "stop_gradient" not in jaxprs.primitive_names(self._kernels.traced.jaxpr):
            return False
        values, entries = self.linearized(points, sizes)
        terms = np.abs(values) + self.pattern.multiply(np.nan_to_num(np.abs(entries)), sizes)
        return not np.all(np.abs(self._by_rows(self._kernels.shifted_values, points) - values) <= rtol * terms)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._by_rows(self._kernels.values, points)

    def linearized(self, points: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = self._by_rows(self._kernels.linearized, points)
        return both[:, : self.size], both[:, self.size :]

    def tangent(
        self, points: np.ndarray, offsets: np.ndarray, varied: tuple[int, ...], changes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the change of the results at each point, for `offsets` of its unknowns and `changes` of the data."""
        return self._by_rows(self._kernels.tangent(varied), np.hstack([points, offsets]), list(changes))

    def data_cotangent(self, points: np.ndarray, varied: tuple[int, ...], weights: np.ndarray) -> np.ndarray:
        """Return the gradient of the weighted sum of all the results by the `varied` items, as one vector."""
        kernel, batch = self._kernels.cotangent(varied), self._kernels.batch
        padded = np.concatenate([weights, np.zeros((-len(points) % batch, self.size))])
        starts = range(0, len(points), batch)
        return np.sum([self._call(kernel, points[i : i + batch], padded[i : i + batch]) for i in starts], axis=0)

    @cached_property
    def _arguments(self) -> list[Any]:
        data = [jax.device_put(array) if array.size > _LARGE_DATA else array for array in self.data]
        return [self._kernels.constants, data]

    def _by_rows(self, kernel: Callable[..., jax.Array], points: np.ndarray, *shared: Any) -> np.ndarray:
        batch = self._kernels.batch
        parts = [self._call(kernel, points[i : i + batch], *shared) for i in range(0, len(points), batch)]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts))[: len(points)]

    def _call(self, kernel: Callable[..., jax.Array], points: np.ndarray, *others: Any) -> np.ndarray:
        """Run a kernel on at most one batch. It is filled with a real point, since the function may raise elsewhere."""
        if len(points) < self._kernels.batch:
            given, points = points, np.empty((self._kernels.batch, points.shape[1]))
            points[: len(given)], points[len(given) :] = given, given[-1]
        with naming_errors(self._kernels.traced.label):
            return np.asarray(kernel(*self._arguments, points, *others))


class _Kernels:
    """The compiled forms of one traced function. Each takes its constants, its data and a batch of points."""

    def __init__(self, traced: TracedFunction, layout: PointLayout) -> None:
        self.traced, self.layout, self.size = traced, layout, int(np.prod(traced.shape))
        work = max(traced.work.arithmetic, traced.widest)
        self.batch = int(np.clip(_BATCH_WORK / work, 1, _MOST_POINTS)) if layout.has_time else 1
        self._jit = partial(jit, optimize=self.batch * work > _BATCH_WORK / 100)
        self.values = self._jit(self._values)
        self.tangent = lru_cache(lambda varied: self._jit(partial(self._tangent, varied)))
        self.cotangent = lru_cache(lambda varied: self._jit(partial(self._cotangent, varied)))

    @cached_property
    def constants(self) -> Any:
        return jax.device_put(self.traced.constants, jaxprs.second_cpu_device())

    @cached_property
    def pattern(self) -> JacobianPattern:
        patterns = getattr(self._modes, "patterns", None)
        whole = None if patterns is None else sp.hstack(patterns, format="csr")
        return JacobianPattern((self.size, self.layout.width), whole)

    @cached_property
    def linearized(self) -> Callable[..., jax.Array]:
        """The kernel that returns the results and then the entries of the Jacobian, in a row for each point."""
        pattern, is_forward = self.pattern, self._modes.forward
        seeded, read = (pattern.columns, pattern.rows) if is_forward else (pattern.rows, pattern.columns)
        if pattern.is_dense:
            seeds = np.eye(pattern.shape[is_forward])
        else:
            shape = pattern.shape if is_forward else pattern.shape[::-1]
            matrix = sp.csr_array((np.ones(len(read), bool), (read, seeded)), shape=shape)
            seeds = compress(matrix, "columns").forward_seed.T
            seeds = seeds if len(seeds) else np.zeros((1, matrix.shape[1]))
        passes = seeds.argmax(axis=0)[seeded]

        def at_point(constants: Any, data: Any, point: jax.Array) -> jax.Array:
            time, unknowns = point[: self.layout.has_time], point[self.layout.has_time :]
            function = partial(self._call, constants, data, time)
            if is_forward:
                value, products = jax.vmap(lambda seed: jax.jvp(function, (unknowns,), (seed,)), 0, (None, 0))(seeds)
            else:
                value, pull_back = jax.vjp(function, unknowns)
                products = jax.vmap(pull_back)(seeds)[0]
            if pattern.is_dense:
                return jnp.concatenate([value, (products.T if is_forward else products).reshape(-1)])
            return jnp.concatenate([value, products[passes, read]])

        return self._jit(jax.vmap(at_point, (None, None, 0)))

    @cached_property
    def shifted_values(self) -> Callable[..., jax.Array]:
        """The kernel `values`, with a shift in place of each `stop_gradient`."""
        traced = replace(self.traced, jaxpr=_with_stopped_values_shifted(self.traced.jaxpr), _made={})
        return _Kernels(traced, self.layout).values

    @cached_property
    def _modes(self) -> Modes:
        """The modes of AD that work, with the patterns too if the function is large."""
        unknowns = range(self.layout.has_time, self.layout.has_time + len(self.layout.sizes))
        return (find_modes if self.size <= _MOST_DENSE_STATES else find_dependence)(self.traced, unknowns)

    def _call(self, constants: Any, data: Any, time: Any, unknowns: Any) -> jax.Array:
        return self.traced(constants, *time, *self.layout.split(unknowns), *data).reshape(-1)

    def _values(self, constants: Any, data: Any, points: jax.Array) -> jax.Array:
        first = int(self.layout.has_time)
        return jax.vmap(partial(self._call, constants, data))(points[:, :first], points[:, first:])

    def _tangent(self, varied: tuple[int, ...], constants: Any, data: Any, rows: Any, changes: Any) -> jax.Array:
        times, unknowns, offsets = jnp.split(rows, [int(self.layout.has_time), rows.shape[1] - self.layout.width], 1)

        def function(unknowns: jax.Array, *own: jax.Array) -> jax.Array:
            at_rows = jaxprs.restricted(
                lambda *data: jax.vmap(partial(self._call, constants, data))(times, unknowns), varied, data
            )
            return at_rows(*own)

        at, tangents = (unknowns, *(data[place] for place in varied)), (offsets, *changes)
        if self._modes.forward:
            return jax.jvp(function, at, tangents)[1]
        value, pull_back = jax.vjp(function, *at)
        return jax.linear_transpose(pull_back, value)(tangents)[0]

    def _cotangent(self, varied: tuple[int, ...], constants: Any, data: Any, points: Any, weights: Any) -> jax.Array:
        function = jaxprs.restricted(lambda *data: self._values(constants, data, points), varied, data)
        at = [data[place] for place in varied]
        if self._modes.reverse:
            parts = jax.vjp(function, *at)[1](weights)
        else:
            parts = jax.jacfwd(lambda *own: jnp.vdot(function(*own), weights), range(len(at)))(*at)
        return jnp.concatenate([part.reshape(-1) for part in parts])


def _with_stopped_values_shifted(item: Any) -> Any:
    """Return a jaxpr, or a parameter of an equation, in which each `stop_gradient` slightly changes its operand."""
    if type(item) is tuple:
        return tuple(map(_with_stopped_values_shifted, item))
    if not jaxprs.is_jaxpr(item):
        return item

    def shifted(equation: jaxprs.Equation) -> jaxprs.Equation:
        if equation.primitive.name != "stop_gradient":
            return equation.replace(params={k: _with_stopped_values_shifted(v) for k, v in equation.params.items()})
        shift = jax.jit(lambda x: (x + _SHIFT * (1 + abs(x))).astype(x.dtype))
        (call,) = jax.make_jaxpr(shift)(*map(jaxprs.abstract, equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    body, constants = jaxprs.split_constants(item)
    return jaxprs.rebuild(item, list(map(shifted, body.eqns)), body.outvars, constants)


def _real_like(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, np.float64)
