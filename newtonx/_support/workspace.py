"""Aligned work arrays, and a second thread. Both matter where a step is only a few passes over memory."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

_ALIGNMENT = 64  # JAX shares a buffer with NumPy, instead of copying it, only when it is aligned like this
_MIN_ALIGNED = 2000  # elements; a heuristic, below which aligning costs more than JAX's copy
_MIN_THREADED = 200_000  # elements; a heuristic, below which the hand-over to a thread costs more than it saves

Result = TypeVar("Result")


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """Return an uninitialised float64 array. A large one is aligned, so that JAX can use it without a copy."""
    size = math.prod(shape)
    if size < _MIN_ALIGNED:
        return np.empty(shape)
    buffer = np.empty(size + _ALIGNMENT // 8)
    start = -buffer.ctypes.data % _ALIGNMENT // 8
    return buffer[start : start + size].reshape(shape)


def copied(array: np.ndarray) -> np.ndarray:
    """Return a float64 copy of an array, in memory from `empty`."""
    result = empty(array.shape)
    copy_into(result, array)
    return result


def copy_into(target: np.ndarray, source: np.ndarray, *, negate: bool = False) -> None:
    """Copy `source`, or its negative, into `target`. A large copy is latency-bound, so it uses two threads."""
    if target.size < _MIN_THREADED or source.shape != target.shape:
        target[...] = -source if negate else source
        return
    axis = int(np.argmax(target.shape))
    target, source = np.moveaxis(target, axis, 0), np.moveaxis(source, axis, 0)
    move: Callable[[np.ndarray, np.ndarray], object] = np.negative if negate else lambda old, new: np.copyto(new, old)
    in_halves(lambda start, stop: move(source[start:stop], target[start:stop]), len(target), target.size)


def in_halves(
    work: Callable[[int, int], Result], count: int, elements: float, middle: Callable[[], int] | None = None
) -> list[Result]:
    """Call `work(start, stop)` over `range(count)`, on two threads if `elements` is large, and list the results.

    `work` must release the GIL. `middle` says where to divide a range whose work is uneven.
    """
    if elements < _MIN_THREADED or count < 2 or (executor := _executor(os.getpid())) is None:
        return [work(0, count)]
    split = middle() if middle else count // 2
    try:
        second = executor.submit(work, split, count)
    except RuntimeError:  # the main thread has ended, after which an executor takes no work
        return [work(0, count)]
    try:
        first = work(0, split)
    finally:
        is_unstarted = second.cancel()  # the other core is busy, so waiting would be slower
        result = None if is_unstarted else second.result()
    return [first, work(split, count) if is_unstarted else result]  # type: ignore[list-item]


@functools.cache
def _executor(process: int) -> ThreadPoolExecutor | None:
    """Return the executor of the second thread, or None if only one may run.

    It is cached by process id, since a fork does not inherit threads.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(1, "newtonx") if cores > 1 and os.environ.get("OMP_NUM_THREADS") != "1" else None
