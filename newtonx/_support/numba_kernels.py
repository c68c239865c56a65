"""Decorators that compile loops with Numba, with a disk cache that tolerates damage.

A process that only solves tiny problems compiles nothing: the kernels that it needs run as Python.
"""

import contextlib
import functools
import operator
import threading
import time
import types
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import CompilerBase
from numba.extending import is_jitted, typeof_impl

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
    options.update(nogil=True, error_model="numpy")

    class CachingCompiler(CompilerBase):
        """The pipeline that Numba calls for argument types that it has no machine code for."""

        def compile_extra(self, _: Any) -> Any:
            _TinyKernel.python_elements_left = 0
            with waiting_for("compiling its own loops with Numba, to be kept for later runs"), solve_clock.stopped():
                kernel = _cached_kernel(function, options, self.state.args, self.state.targetctx.codegen())
            owners.append(kernel)
            return kernel.overloads[self.state.args]._replace(metadata=None)  # Numba refuses to time a result twice

    owners: list[Any] = []  # machine code is unloaded with the dispatcher that made it
    return cast(Function, numba.njit(pipeline_class=CachingCompiler, **options)(function))


def compiled_with_reassociation(function: Function) -> Function:
    """Compile, letting sums be reordered and so vectorised. NaN and infinity keep their meaning."""
    return compiled(function, fastmath={"reassoc"})


def compiled_with_fma(function: Function) -> Function:
    """Compile with fused multiply-add instructions, which shorten the dependency chain of a recurrence."""
    return compiled(function, fastmath={"contract"})


def _cached_kernel(function: Any, options: dict[str, Any], signature: tuple[Any, ...], codegen: Any) -> Any:
    """Return a dispatcher with machine code for one signature. A fault in the disk cache only costs a compilation.

    Numba would run damaged machine code, and crash. So its files are loaded only if they match a stored checksum.
    """
    # Processes that compile at once can overwrite each other's files, so each signature and processor has its own.
    tag = f"{function.__name__}_{zlib.crc32(repr((signature, codegen.magic_tuple())).encode()):08x}"
    renamed = types.FunctionType(function.__code__, function.__globals__, None, None, function.__closure__)
    renamed.__qualname__, renamed.__defaults__ = tag, function.__defaults__
    with contextlib.suppress(RuntimeError, OSError):  # there is no cache directory, or it cannot be written
        kernel = numba.njit(cache=True, **options)(renamed)
        folder, files = Path(kernel.stats.cache_path), f"*.{tag}-*.nb[ic]"
        record = folder / f"{tag}.crc"
        if not record.exists() or record.read_bytes() != _checksum(folder, files):
            for path in folder.glob(files):
                path.unlink(missing_ok=True)
        kernel.compile(signature)
        if kernel.stats.cache_misses:
            record.write_bytes(_checksum(folder, files))
        return kernel
    kernel = numba.njit(**options)(renamed)
    kernel.compile(signature)
    return kernel


def _checksum(folder: Path, files: str) -> bytes:
    return b"%08x" % zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob(files))))


def python_if_tiny(kernel: Function, most_elements: int = 2000) -> Function:
    """Let a compiled kernel run as Python on arguments with at most `most_elements`, a heuristic.

    That ends once the process needs any machine code, or has spent as much in Python as loading some would cost. What
    is on disk plays no part. The kernel and those it calls must mean the same in Python, with no integer overflow.
    """
    return cast(Function, _TinyKernel(kernel, most_elements)) if is_jitted(kernel) else kernel


class _TinyKernel:
    """A kernel that runs as Python at first, and as machine code from some call on."""

    python_elements_left = _PYTHON_ELEMENTS  # for all kernels; a race of threads only changes when compiling starts
    __call__ = property(operator.attrgetter("_run"))  # unlike a method, this adds no Python call to the machine code

    def __init__(self, kernel: Any, most_elements: int) -> None:
        self.kernel, self.py_func, self._most_elements = kernel, kernel.py_func, most_elements
        self._run = self._choose_and_run

    def _choose_and_run(self, *args: Any) -> Any:
        if _TinyKernel.python_elements_left > 0 and (elements := _element_count(args)) <= self._most_elements:
            _TinyKernel.python_elements_left -= elements + _CALL_ELEMENTS
            return self.run_as_python(*args)
        self._run = self.kernel
        return self.kernel(*args)

    def run_as_python(self, *args: Any) -> Any:
        """Run uncompiled. As from machine code, there are no warnings, and scalars come back as Python's own."""
        with np.errstate(all="ignore"):
            return _python_scalars(_uncompiled(self.py_func)(*args))


@typeof_impl.register(_TinyKernel)
def _typeof_tiny_kernel(value: _TinyKernel, context: Any) -> Any:
    """Let other kernels call it."""
    return typeof_impl(value.kernel, context)


@functools.cache
def _uncompiled(function: Any) -> Callable[..., Any]:
    """Return a copy of a function that calls the Python source of other kernels."""
    code, scope = function.__code__, function.__globals__
    called = {name: _uncompiled(scope[name].py_func) for name in code.co_names if hasattr(scope.get(name), "py_func")}
    return types.FunctionType(code, scope | called)


def _element_count(value: Any) -> int:
    return sum(map(_element_count, value)) if isinstance(value, tuple) else getattr(value, "size", 0)


def _python_scalars(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_python_scalars, value))
    return value.item() if isinstance(value, np.generic) else value
