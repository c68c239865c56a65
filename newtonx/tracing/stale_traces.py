"""Free the traces that JAX has cached under `fresh_caches`, which no later call can use.

JAX keeps them for as long as the traced function lives, with every array that they captured. It has no public way to
drop only these, so this reads its register of caches.
"""

import importlib
from collections import Counter
from typing import Any

from newtonx._trace_context import TraceNumber
from newtonx.tracing import jaxprs

_MOST_BYTES = 12e6  # of stale traces; a search of JAX's caches then takes a thousandth of the time of making them
_BYTES_PER_EQUATION = 2000  # measured, with the keys of the caches
# A function loses the user's own traces along with ours. Those of `jax.numpy` are small, so they go only when many.
_MOST_LIBRARY_TRACES = 100

_bytes = 0.0  # added since the last search; threads may race, which only delays the next one


def record_trace(jaxpr: jaxprs.Jaxpr) -> None:
    """Count the memory of a fresh trace, and free the stale ones if they have become too large."""
    global _bytes
    for inner in jaxprs.nested_jaxprs(jaxpr):
        arrays = jaxprs.split_constants(inner)[1]
        _bytes += _BYTES_PER_EQUATION * len(inner.eqns) + sum(getattr(array, "nbytes", 0) for array in arrays)
    if _bytes > _MOST_BYTES:
        _bytes = 0.0
        for cache in list(importlib.import_module("jax._src.util")._caches):
            if hasattr(cache, "evict_weakref"):
                _free_stale_traces(cache)


def _free_stale_traces(cache: Any) -> None:
    """Evict the functions that have stale traces from one cache, whose keys are (weak reference, context, ...)."""
    counts = Counter(key[0] for key in cache.cache_keys() if TraceNumber in map(type, key[1] or ()))
    for reference, count in counts.items():
        function = reference() if callable(reference) else None  # some caches hold several references in one key
        is_library = str(getattr(function, "__module__", "")).startswith("jax.")
        if function is not None and (count >= _MOST_LIBRARY_TRACES or not is_library):
            cache.evict_weakref(function)
