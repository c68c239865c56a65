"""Decorators that compile loops with Numba, with a disk cache that tolerates damage."""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, cached on disk. Division follows IEEE rules, so callers check for NaN themselves."""
    options.update(nogil=True, error_model="numpy")
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # Numba found no writable cache directory
        dispatcher._cache = _OptionalCache(function)  # as cache=True sets Numba's own
    return cast(Function, dispatcher)


def compiled_with_reassociation(function: Function) -> Function:
    """Compile, letting sums be reordered and so vectorised. NaN and infinity keep their meaning."""
    return compiled(function, fastmath={"reassoc"})


def compiled_with_fma(function: Function) -> Function:
    """Compile with fused multiply-add instructions, which shorten the dependency chain of a recurrence."""
    return compiled(function, fastmath={"contract"})


class _OptionalCache(caching.FunctionCache):
    """Numba's disk cache, except that a fault in it only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached machine code, or None if it cannot be loaded."""
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle fails in many ways
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


class _CheckedFiles:
    """Cache files that store each entry with its key and a checksum.

    Damaged or misfiled machine code would crash the process.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: Any) -> Any:
        """Return the entry for `key`, or None if it is missing or damaged, or belongs to another key."""
        checksum, payload = self._files.load(key) or (None, b"")
        if checksum != zlib.crc32(payload):
            return None
        stored_key, entry = pickle.loads(payload)
        return entry if stored_key == key else None

    def save(self, key: Any, entry: Any) -> None:
        """Store an entry with its key and checksum."""
        payload = serialize.dumps((key, entry))
        try:
            self._files.save(key, (zlib.crc32(payload), payload))
        except Exception:  # saving reads the index first, so a damaged one must be replaced
            self._files.flush()
            self._files.save(key, (zlib.crc32(payload), payload))
