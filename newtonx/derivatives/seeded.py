"""Push the seeds of one block through a function, inside a compiled kernel, and pick out the entries."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.arrays import largest_element
from newtonx.compiled import compiled
from newtonx.compression import Compression, Side
from newtonx.tracing import TracedFunction
from newtonx.workspace import empty, in_halves

# Seeds and steps are batched until one intermediate array holds this many elements (128 MB).
BATCH_ELEMENTS = 1 << 24
_MOST_WASTE = 3  # products for each entry

Function = Callable[[jax.Array], jax.Array]


def of_one_argument(traced: TracedFunction, constants: Any, arguments: Sequence[Any], position: int) -> Function:
    """The flattened result as a function of one argument, with the others held fixed."""
    return lambda value: traced(constants, *arguments[:position], value, *arguments[position + 1 :]).reshape(-1)


class SeededBlock:
    """A compression in the form that a kernel needs.

    `arrays` goes to the kernel as an argument. Captured as constants, the index maps would slow down compilation.
    """

    def __init__(self, compression: Compression, widest: int) -> None:
        height, width = compression.pattern.shape
        self.forward_passes, self.reverse_passes = compression.forward.passes, compression.reverse.passes
        self.passes = compression.passes
        self._chunk = max(1, BATCH_ELEMENTS // max(widest, height, width))
        order = None
        if self.forward_passes and self.reverse_passes:
            order = np.argsort(
                np.concatenate([compression.forward.entries, compression.reverse.entries]), kind="stable"
            )
        sides = self._side_arrays(compression.forward, height), self._side_arrays(compression.reverse, width)
        # XLA's gather is several times slower than a compiled loop, so a large result is better picked on the host.
        is_lean = (
            order is None
            and self.passes <= self._chunk
            and self.passes * max(height, width) <= _MOST_WASTE * compression.pattern.nnz
        )
        self.host_places = sides[bool(self.reverse_passes)][1] if is_lean else None
        self.arrays = jax.device_put((*sides, None if order is None else order.astype(np.int32)))

    def entries(self, arrays: Any, function: Function, point: jax.Array, sign: float) -> jax.Array:
        """The entries of sign times the Jacobian of `function` at `point`, in CSR order."""
        forward, reverse, order = arrays
        parts = []
        if self.forward_passes:

            def push(seed: jax.Array) -> jax.Array:
                return jax.jvp(function, (point,), (seed.reshape(point.shape),))[1]

            parts.append(self._read(push, forward, self.forward_passes, point.size, sign))
        if self.reverse_passes:
            value, pullback = jax.vjp(function, point)

            def pull(seed: jax.Array) -> jax.Array:
                return pullback(seed)[0].reshape(-1)

            parts.append(self._read(pull, reverse, self.reverse_passes, value.size, sign))
        return parts[0] if order is None else _take(jnp.concatenate(parts), order)

    def without_picking(self) -> Any:
        """The `arrays` with which `entries` returns all the products, for `pick`."""
        return (*((colors, None, None) for colors, _, _ in self.arrays[:2]), None)

    def pick(self, products: np.ndarray) -> tuple[np.ndarray, bool]:
        """The entries from the products of each step, and whether they are all finite."""
        assert self.host_places is not None
        places, entries = self.host_places.view(np.uint32), empty((len(products), len(self.host_places)))
        if len(products) > 1:
            halves = in_halves(lambda a, b: _pick(products[a:b], places, entries[a:b]), len(products), entries.size)
        else:
            halves = [_pick(products, places, entries)]
        entries.flags.writeable = False
        return entries, all(halves)

    def _side_arrays(self, side: Side, length: int) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]:
        """Colours, each entry's place among a chunk's products, and its chunk. None stands for the trivial case."""
        chunks, passes = np.divmod(side.entry_passes, self._chunk)
        places = (passes * length + side.entry_positions).astype(np.int32)
        is_chunked = side.passes > self._chunk
        in_order = len(places) == side.passes * length and np.array_equal(places, np.arange(len(places)))
        return (
            side.colors if side.colors.any() else None,
            None if in_order and not is_chunked else places,
            chunks.astype(np.int32) if is_chunked else None,
        )

    def _read(self, product: Function, arrays: Any, passes: int, seed_length: int, sign: float) -> jax.Array:
        colors, places, chunks = arrays

        def products(first: Any, count: int) -> jax.Array:
            if colors is None:
                return product(jnp.full(seed_length, sign))
            seeds = jnp.where(colors == first + jnp.arange(count, dtype=jnp.int32)[:, None], sign, 0.0)
            return jax.vmap(product)(seeds.astype(jnp.float64)).reshape(-1)

        if chunks is None:
            return products(0, passes) if places is None else _take(products(0, passes), places)

        def read_chunk(chunk: jax.Array, entries: jax.Array) -> jax.Array:
            return jnp.where(chunks == chunk, _take(products(chunk * self._chunk, self._chunk), places), entries)

        return jax.lax.fori_loop(0, -(-passes // self._chunk), read_chunk, jnp.zeros(len(places)))


def _take(values: jax.Array, places: jax.Array) -> jax.Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@compiled
def _pick(products: np.ndarray, places: np.ndarray, entries: np.ndarray) -> bool:
    is_finite = True
    for step in range(len(products)):
        source, target = products[step], entries[step]
        for i in range(len(places)):
            target[i] = source[places[i]]
        is_finite &= largest_element(target) < np.inf
    return is_finite
