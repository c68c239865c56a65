"""Push the seeds of one block through a function, inside a compiled kernel, and gather its entries."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.memory import require_memory
from newtonx._support.numba_kernels import compiled
from newtonx._support.vectors import first_non_finite, max_abs
from newtonx._support.workspace import empty, in_halves
from newtonx.compression import Compression
from newtonx.compression.seeds import Seeds
from newtonx.tracing import TracedFunction

# Seeds and steps are batched until one intermediate array holds this many elements (128 MB). It is a heuristic
# that trades memory against the number of batches.
BATCH_ELEMENTS = 1 << 24
_MOST_WASTE = 3  # a heuristic: the most products for each entry that are worth copying to the host

Function = Callable[[jax.Array], jax.Array]


def of_one_argument(traced: TracedFunction, constants: Any, arguments: Sequence[Any], position: int) -> Function:
    """Return the flattened result as a function of one argument, with the others held fixed."""
    return lambda value: traced(constants, *arguments[:position], value, *arguments[position + 1 :]).reshape(-1)


class _SeedArrays(NamedTuple):
    """The seeds of one mode of AD, and where their products hold the entries. None stands for the trivial case."""

    groups: Any
    mixing: Any  # a row for each pass, and a last column of zeros for the group -1
    places: Any = None  # of each entry among the products of a chunk of passes
    chunks: Any = None


class SeededBlock:
    """A compression in the form that a kernel needs.

    `arrays` goes to the kernel as an argument. Captured as constants, the index maps would slow down compilation.
    """

    def __init__(self, compression: Compression, widest: int) -> None:
        (height, width), recovery = compression.pattern.shape, compression._recovery
        self.compression, self._recovery = compression, recovery
        self.forward_passes, self.reverse_passes = compression._forward.passes, compression._reverse.passes
        self.passes = self.forward_passes + self.reverse_passes
        self._chunk = max(1, BATCH_ELEMENTS // max(widest, height, width))
        self._seeds = jax.device_put((_seed_arrays(compression._forward), _seed_arrays(compression._reverse)))
        ahead, behind = self.forward_passes * height, self.reverse_passes * width
        places = recovery.places
        if not recovery.is_direct:
            remedy = f'Replace the compression method "{compression.method}" by "auto".'
            require_memory(16.0 * (ahead + behind), f"The products of {self.passes:,} passes", remedy)
            self.is_gathered_on_host = True
            sweep = recovery.targets, recovery.sources, recovery.weights
            self.arrays = (*self._seeds, *jax.device_put((places, sweep)))
            return
        by_reverse = places >= ahead
        forward = self._with_places(self._seeds[0], places[~by_reverse], self.forward_passes, height)
        reverse = self._with_places(self._seeds[1], places[by_reverse] - ahead, self.reverse_passes, width)
        order = None
        if self.forward_passes and self.reverse_passes:
            order = np.argsort(np.argsort(by_reverse, kind="stable")).astype(np.int32)
        self.arrays = jax.device_put((forward, reverse, order, None))
        # XLA's gather is several times slower than a compiled loop, so a large result is better picked on the host.
        self._host_places = (reverse if self.reverse_passes else forward).places
        self.is_gathered_on_host = (
            order is None
            and self._host_places is not None
            and self.passes <= self._chunk
            and self.passes * max(height, width) <= _MOST_WASTE * compression.pattern.nnz
        )

    def entries(self, arrays: Any, function: Function, point: jax.Array, sign: float) -> jax.Array:
        """Return the entries of sign times the Jacobian of `function` at `point`, in CSR order."""
        forward, reverse, order, sweep = arrays
        parts = []
        if self.forward_passes:

            def push(seed: jax.Array) -> jax.Array:
                return jax.jvp(function, (point,), (seed.reshape(point.shape),))[1]

            parts.append(self._entries_of_mode(push, forward, self.forward_passes, point.size, sign))
        if self.reverse_passes:
            value, pullback = jax.vjp(function, point)

            def pull(seed: jax.Array) -> jax.Array:
                return pullback(seed)[0].reshape(-1)

            parts.append(self._entries_of_mode(pull, reverse, self.reverse_passes, value.size, sign))
        work = parts[0] if len(parts) == 1 else jnp.concatenate(parts)
        if sweep is not None:
            work = _substitute(jnp.pad(work, (0, self._recovery.scratch)), *sweep)
        return work if order is None else take(work, order)

    def without_gather(self) -> Any:
        """Return the `arrays` with which `entries` gives all the products, for `gather`."""
        return (*self._seeds, None, None)

    def gather(self, products: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the entries from the products of each step, and whether they are all finite."""
        if not self._recovery.is_direct:
            entries = np.ascontiguousarray(self._recovery.entries(products))
            return entries, first_non_finite(entries) is None
        places, entries = self._host_places.view(np.uint32), empty((len(products), len(self._host_places)))
        if len(products) > 1:
            halves = in_halves(lambda a, b: _gather(products[a:b], places, entries[a:b]), len(products), entries.size)
        else:
            halves = [_gather(products, places, entries)]
        entries.flags.writeable = False
        return entries, all(halves)

    def _with_places(self, side: _SeedArrays, places: np.ndarray, passes: int, length: int) -> _SeedArrays:
        """Add to the seeds where each entry lies among the products, unless the products are the entries in order."""
        if passes > self._chunk:
            chunks, places = np.divmod(places, self._chunk * length)
            return side._replace(places=places.astype(np.int32), chunks=chunks.astype(np.int32))
        in_order = len(places) == passes * length and np.array_equal(places, np.arange(len(places)))
        return side if in_order else side._replace(places=places.astype(np.int32))

    def _entries_of_mode(
        self, product: Function, side: _SeedArrays, passes: int, seed_length: int, sign: float
    ) -> jax.Array:
        """Apply `product` to the seeds of one mode, a chunk of passes at a time, and gather the entries."""
        groups, mixing, places, chunks = side

        def of_pass(number: jax.Array) -> jax.Array:
            if mixing is None:
                return product(jnp.where(groups == number, sign, 0.0).astype(jnp.float64))
            return product(sign * mixing[jnp.minimum(number, passes - 1), groups])

        def products(first: Any, count: int) -> jax.Array:
            """Return the products of `count` passes from `first` on, end to end."""
            if groups is None:
                return product(jnp.full(seed_length, sign))
            numbers = first + jnp.arange(count, dtype=jnp.int32)
            if count > self._chunk:
                return jax.lax.map(of_pass, numbers, batch_size=self._chunk).reshape(-1)
            return jax.vmap(of_pass)(numbers).reshape(-1)

        if chunks is None:
            return products(0, passes) if places is None else take(products(0, passes), places)

        def read_chunk(chunk: jax.Array, entries: jax.Array) -> jax.Array:
            return jnp.where(chunks == chunk, take(products(chunk * self._chunk, self._chunk), places), entries)

        return jax.lax.fori_loop(0, -(-passes // self._chunk), read_chunk, jnp.zeros(len(places)))


def _seed_arrays(seeds: Seeds) -> _SeedArrays:
    if seeds.mixing is None:
        return _SeedArrays(seeds.groups if seeds.groups.any() else None, None)
    return _SeedArrays(seeds.groups, np.pad(seeds.mixing.T, ((0, 0), (0, 1))))


def _substitute(work: jax.Array, targets: jax.Array, sources: jax.Array, weights: jax.Array) -> jax.Array:
    """Recover entries by substitution: subtract `weights` times `sources` from `targets`, in order."""

    def subtract(step: jax.Array, work: jax.Array) -> jax.Array:
        target = targets[step]
        return jax.lax.dynamic_update_index_in_dim(work, work[target] - weights[step] * work[sources[step]], target, 0)

    return jax.lax.fori_loop(0, len(targets), subtract, work)


def take(values: jax.Array, places: jax.Array) -> jax.Array:
    """Gather by indices that are known to be in range."""
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@compiled
def _gather(products: np.ndarray, places: np.ndarray, entries: np.ndarray) -> bool:
    """Copy each step's products at `places` into `entries`, and return whether they are all finite."""
    is_finite = True
    for step in range(len(products)):
        source, target = products[step], entries[step]
        for i in range(len(places)):
            target[i] = source[places[i]]
        is_finite &= max_abs(target) < np.inf
    return is_finite
