"""Decorators that compile loops with Numba, with a disk cache that tolerates damage.

A process that only solves tiny problems compiles nothing: the kernels that it needs run as Python.
"""

import contextlib
import functools
import pickle
import threading
import time
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, registry, serialize
from numba.core.runtime import rtsys

from newtonx._support.progress import waiting_for

Function = TypeVar("Function", bound=Callable[..., Any])

# Measured: Python takes about a microsecond for each element, and Numba 0.3 s to load its first kernel from disk.
_PYTHON_ELEMENTS = 300_000
_CALL_ELEMENTS = 20  # the fixed cost of one call in Python, in elements


class _SolveClock:
    """A clock for timing solvers, which stands still while Numba compiles or loads a kernel."""

    def __init__(self) -> None:
        self.listener: Callable[[bool], object] = lambda is_stopped: None  # told when it stops and when it goes on
        self._lock, self._compiling, self._stopped_at, self._lost = threading.Lock(), 0, 0.0, 0.0

    def __call__(self) -> float:
        with self._lock:
            return (self._stopped_at if self._compiling else time.perf_counter()) - self._lost

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Stop the clock inside the block. Blocks may overlap, on several threads."""
        with self._lock:
            self._compiling += 1
            if self._compiling == 1:
                self._stopped_at = time.perf_counter()
                self.listener(True)
        try:
            yield
        finally:
            with self._lock:
                self._compiling -= 1
                if not self._compiling:
                    self.listener(False)
                    self._lost += time.perf_counter() - self._stopped_at


solve_clock = _SolveClock()


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, cached on disk. Division follows IEEE rules, so callers check for NaN themselves."""
    if numba.config.DISABLE_JIT:
        return function
    options.update(nopython=True, nogil=True, error_model="numpy")
    kernel = _Dispatcher(function, locals={}, targetoptions=options)
    with contextlib.suppress(RuntimeError, OSError):  # Numba found no writable cache directory
        kernel._cache = _OptionalCache(function)  # as cache=True sets Numba's own
    return cast(Function, kernel)


def python_if_tiny(kernel: Function, most_elements: int = 2000) -> Function:
    """Let a compiled kernel run as Python on arguments with at most `most_elements`, a heuristic.

    That ends once the process needs any machine code, or has spent as much in Python as loading some would cost. What
    is on disk plays no part. The kernel and those it calls must mean the same in Python, with no integer overflow.
    """
    cast(_Dispatcher, kernel).most_elements = most_elements
    return kernel


def compiled_with_reassociation(function: Function) -> Function:
    """Compile, letting sums be reordered and so vectorised. NaN and infinity keep their meaning."""
    return compiled(function, fastmath={"reassoc"})


def compiled_with_fma(function: Function) -> Function:
    """Compile with fused multiply-add instructions, which shorten the dependency chain of a recurrence."""
    return compiled(function, fastmath={"contract"})


class _Dispatcher(registry.CPUDispatcher):
    """Numba's dispatcher. It comes here only for arguments that it has no machine code for."""

    most_elements = -1
    python_elements_left = _PYTHON_ELEMENTS  # for all kernels; a race of threads only changes when compiling starts

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        """Return the function that Numba is to call with these arguments."""
        if _Dispatcher.python_elements_left > 0 and (elements := _element_count(args)) <= self.most_elements:
            _Dispatcher.python_elements_left -= elements + _CALL_ELEMENTS
            return self.run_as_python
        _Dispatcher.python_elements_left = 0
        with waiting_for("compiling its own loops with Numba, to be kept for later runs"), solve_clock.stopped():
            return super()._compile_for_args(*args, **kws)

    def run_as_python(self, *args: Any) -> Any:
        """Run uncompiled. As from machine code, there are no warnings, and scalars come back as Python's own."""
        with np.errstate(all="ignore"):
            return _python_scalars(self._python_function(*args))

    @functools.cached_property
    def _python_function(self) -> Callable[..., Any]:
        """The function, with the kernels that it calls uncompiled too."""
        code, scope = self.py_func.__code__, self.py_func.__globals__
        called = {
            name: scope[name]._python_function for name in code.co_names if isinstance(scope.get(name), _Dispatcher)
        }
        return types.FunctionType(code, scope | called)


def _element_count(value: Any) -> int:
    return sum(map(_element_count, value)) if isinstance(value, tuple) else getattr(value, "size", 0)


def _python_scalars(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_python_scalars, value))
    return value.item() if isinstance(value, np.generic) else value


class _OptionalCache(caching.FunctionCache):
    """Numba's disk cache, except that a fault in it only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached machine code, or None if it cannot be loaded.

        Numba's own method first imports its whole compiler, for 0.3 s and 35 MB. Numerical code needs only the runtime.
        """
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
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
