"""Compute a Jacobian block from the products of its parts: on the host, or in a form that can be traced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.validation import entry_rows
from newtonx._support.workspace import copied
from newtonx.compression import Compression
from newtonx.compression.graphs import transpose_permutation
from newtonx.cost import XLA_CALL
from newtonx.derivatives.local.assembly import add_on_host, add_traced
from newtonx.derivatives.local.chain import Chain
from newtonx.derivatives.seeded import SeededBlock, of_one_argument, take
from newtonx.tracing import TracedFunction, cached_property, double_precision, outside_any_trace
from newtonx.tracing.compilation import jit


class LocalBlock:
    """The passes of local differentiation, in place of a `SeededBlock`. The colouring is made only if it is needed."""

    reverse_passes = 0

    def __init__(self, traced: TracedFunction, chain: Chain, color: Callable[[], Compression]) -> None:
        self._traced, self._chain, self._color = traced, chain, color
        self.passes = self.forward_passes = max((part.passes for part in chain.parts), default=0)
        self.work, self.is_constant = chain.work, chain.graph.is_constant
        self.is_compiled = False  # whether `at` has been called
        self._kernel = jit(self._for_the_host, optimize=chain.work > XLA_CALL)  # or else the call itself takes longer
        self._mirror = None
        if chain.is_symmetric:
            pattern = chain.pattern
            is_upper = entry_rows(pattern.indptr) <= pattern.indices
            self._mirror = np.where(is_upper, np.arange(pattern.nnz), transpose_permutation(pattern)).astype(np.int32)

    @cached_property
    def compression(self) -> Compression:
        """The colouring of the whole block."""
        return self._color()

    @cached_property
    def colored(self) -> SeededBlock:
        """The passes through the whole function."""
        with outside_any_trace(), double_precision():
            return SeededBlock(self.compression, self._traced.widest)

    @cached_property
    def arrays(self) -> Any:
        """The constant entries and the index maps, which a kernel takes as an argument and passes to `entries`."""
        if self._chain.has_masks:
            return self.colored.arrays
        derivatives = self._chain.derivatives.values()
        own = [(d.matrix.data if d.matrix.data.any() else None, [s.maps for s in d.summands]) for d in derivatives]
        with outside_any_trace(), double_precision():
            return jax.device_put((own, self._mirror))

    def at(self, arguments: Sequence[Any], sign: float = 1.0) -> np.ndarray:
        """Return the entries of sign times the Jacobian at a point, in CSR order. Call it in double precision."""
        parts, known = self._chain.parts, dict[Any, np.ndarray]()
        with np.errstate(all="ignore"):  # the caller looks for entries that are not finite
            computed = self._kernel(self._traced.constants, list(arguments)) if parts else []
            products = {part: part.products_on_host(np.asarray(computed.pop(0))) for part in parts}
            for value, derivative in self._chain.derivatives.items():
                entries = known[value] = copied(derivative.matrix.data)
                for summand in derivative.summands:
                    add_on_host(entries, summand.maps, products[summand.part], known.get(summand.inner))
        entries = entries if self._mirror is None else entries.take(self._mirror)
        if sign != 1:
            entries *= sign
        entries.flags.writeable = False  # as XLA's results are, so that Numba compiles their readers only once
        self.is_compiled = True
        return entries

    def entries(self, arrays: Any, constants: Any, arguments: Sequence[Any], sign: float) -> jax.Array:
        """Return the same as `at`, in a form that can be traced."""
        chain, known = self._chain, dict[Any, jax.Array]()
        if chain.has_masks:  # compiled code could not turn to the colouring when an entry is not finite
            function = of_one_argument(self._traced, constants, arguments, chain.graph.position)
            return self.colored.entries(arrays, function, arguments[chain.graph.position], sign)
        coefficients, (own, mirror) = chain.coefficients(constants, arguments), arrays
        products = {part: part.products(coefficients) for part in chain.parts}
        for (value, derivative), (constant, all_maps) in zip(chain.derivatives.items(), own, strict=True):
            pairs = zip(all_maps, derivative.summands, strict=True)
            terms = [(maps, products[summand.part], known.get(summand.inner)) for maps, summand in pairs]
            entries = jnp.zeros(derivative.matrix.nnz) if constant is None else jnp.asarray(constant)
            entries = known[value] = add_traced(entries, terms) if terms else entries
        return sign * (entries if mirror is None else take(entries, mirror))

    def _for_the_host(self, constants: Any, arguments: Sequence[Any]) -> list[jax.Array]:
        coefficients = self._chain.coefficients(constants, arguments)
        return [part.for_the_host(coefficients) for part in self._chain.parts]
