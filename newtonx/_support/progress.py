"""Tell a user at a terminal what a long wait is for, in one line that is erased afterwards."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

from newtonx._support import ranks

# Heuristics, in seconds. They decide only what is shown.
_QUIET = 2.0  # a shorter wait needs no explanation
_PAUSE = 1.0  # compilations that follow each other more closely are one wait


def is_watched() -> bool:
    """Return whether this process reports to a terminal."""
    try:
        return sys.stderr.isatty() and ranks.is_reporting_rank()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


class _StatusLine:
    """The line on stderr. Compilations that are nested, or on several threads, share it."""

    def __init__(self) -> None:
        self._lock, self._running, self._width = threading.Lock(), 0, 0
        self._timer: threading.Timer | None = None
        self._began = self._ended = -math.inf

    def begin(self, text: str) -> None:
        """Note that a compilation starts, and show `text` once the wait is long."""
        with self._lock:
            self._running += 1
            if self._running == 1:
                now = time.monotonic()
                self._began = now if now - self._ended > _PAUSE else self._began
                self._timer = threading.Timer(self._began + _QUIET - now, self._show, [f"newtonx: {text} ..."])
                self._timer.daemon = True
                with contextlib.suppress(RuntimeError):  # no thread can be started
                    self._timer.start()

    def end(self) -> None:
        """Note that a compilation has ended, and erase the line after the last one."""
        with self._lock:
            self._running -= 1
            if not self._running and self._timer:
                self._timer.cancel()
                if self._width:
                    _write("\r" + " " * self._width + "\r")
                self._timer, self._width, self._ended = None, 0, time.monotonic()

    def _show(self, text: str) -> None:
        with self._lock:
            if threading.current_thread() is self._timer:
                self._width = len(text)
                _write("\r" + text)


status_line = _StatusLine()


@contextlib.contextmanager
def waiting_for(text: str) -> Iterator[None]:
    """Show `text` on a terminal while the block runs, if the wait becomes long."""
    if is_shown := is_watched():
        status_line.begin(text)
    try:
        yield
    finally:
        if is_shown:
            status_line.end()


def _write(text: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # the terminal has gone
        sys.stderr.write(text)
        sys.stderr.flush()
