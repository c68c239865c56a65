"""Show XLA's compilations on the terminal's status line, if this package asked for them."""

import threading
import traceback
from typing import Any

import jax

from newtonx._support.progress import is_watched, status_line

_COMPILATION = "/jax/core/compile/backend_compile_duration"  # JAX reports its start as a scalar, then its duration
_thread = threading.local()


def watch_compilations() -> None:
    """Listen to JAX's compilations, if there is a terminal to show them on."""
    if is_watched():
        jax.monitoring.register_scalar_listener(_started)
        jax.monitoring.register_event_duration_secs_listener(_ended)


def _started(event: str, value: float, **details: Any) -> None:
    if event == _COMPILATION and is_watched():
        modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
        if any(name.startswith("newtonx.") and name != __name__ for name in modules):
            _thread.is_waiting = True
            status_line.begin("compiling the function and its derivatives with XLA")


def _ended(event: str, duration_secs: float, **details: Any) -> None:
    if event == _COMPILATION and vars(_thread).pop("is_waiting", False):
        status_line.end()
