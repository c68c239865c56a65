"""Make sure that Ctrl-C ends the command.

Python raises `KeyboardInterrupt` wherever the main thread happens to be. In a callback of the garbage collector (JAX
has one), of the import system or of LLVM it is discarded, and an extension module turns it into another error.
"""

import _thread
import signal
import sys
import threading
import time

_DELAY = 0.01  # seconds for the main thread to leave the callback that discarded the interrupt; a heuristic


class Interrupts:
    """A context that records Ctrl-C, and raises it again whenever it is dropped before `acknowledge` is called."""

    def __init__(self) -> None:
        self.was_pressed = self._is_pending = False
        # A handler of the caller's own is left alone, and so is a signal that the shell told us to ignore.
        is_main = threading.current_thread() is threading.main_thread()
        self._is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def __enter__(self) -> "Interrupts":
        if self._is_ours:
            self._hook, sys.unraisablehook = sys.unraisablehook, self._report_discarded
            signal.signal(signal.SIGINT, self._raise)
        return self

    def __exit__(self, *_: object) -> None:
        self.acknowledge()
        if self._is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            sys.unraisablehook = self._hook

    def acknowledge(self) -> None:
        """Mark the interrupt as handled, so that it is not raised again while the command writes its output."""
        self._is_pending = False

    def _raise(self, *_: object) -> None:
        self.was_pressed = self._is_pending = True
        raise _Interrupt(self)

    def _repeat(self) -> None:
        """Interrupt the main thread again after a short delay, unless the interrupt was acknowledged meanwhile."""
        time.sleep(_DELAY)
        if self._is_pending:
            _thread.interrupt_main()

    def _report_discarded(self, report: "sys.UnraisableHookArgs") -> None:
        """Pass unraisable exceptions other than our interrupt on to the previous hook."""
        if not isinstance(report.exc_value, _Interrupt):
            self._hook(report)


class _Interrupt(KeyboardInterrupt):
    """A `KeyboardInterrupt` that schedules another if it is destroyed before being acknowledged."""

    def __init__(self, owner: Interrupts) -> None:
        super().__init__()
        self._owner = owner

    def __del__(self) -> None:
        if self._owner._is_pending:
            _thread.start_new_thread(self._owner._repeat, ())  # `threading` takes locks that this thread may hold
