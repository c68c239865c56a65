"""Ignore a library's warnings in one thread."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _ThisThread:
    """A stand-in for a warning filter's pattern, which matches every message of the thread that made it."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextlib.contextmanager
def ignored_warnings() -> Iterator[None]:
    """Ignore all warnings of the current thread inside the block, by adding one filter and removing it again.

    `warnings.catch_warnings` restores all filters as it found them, so on two threads it can keep one for good.
    """
    pattern = _ThisThread()
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", pattern, Warning, None, 0))
    try:
        yield
    finally:
        pattern.thread = None  # another thread's `catch_warnings` may hold a copy
        with contextlib.suppress(ValueError):
            filters.remove(entry)
