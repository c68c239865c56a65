"""Show how far a branch has come."""

from typing import TextIO

from newtonx._support.naming import counted
from newtonx.continuation.special_points import PointKind

_CELLS = 24
_INTERVAL = 10  # points between the lines of a log


class ProgressBar:
    """A bar for the place of the parameter in its span, which moves back after a fold.

    On a terminal it is one line that is redrawn. Elsewhere a line is written for every tenth point. Either way each
    special point, and the last, keeps a line.
    """

    def __init__(self, stream: TextIO, name: str, span: tuple[float, float]) -> None:
        self._stream, self._name, self._span = stream, name, span
        self._is_terminal, self._count, self._width, self._unfinished = stream.isatty(), 0, 0, ""

    def __call__(self, kind: PointKind, value: float) -> None:
        first, last = self._span
        self._count += 1
        share = (value - first) / (last - first)
        filled = round(_CELLS * share) if 0 <= share <= 1 else 0  # an infinite span has no share
        line = f"[{'#' * filled:{_CELLS}}] {counted(self._count, 'point')}, {self._name} = {value:.10g}"
        self._unfinished = line if kind is PointKind.REGULAR else f"{line}: {kind}"
        if kind is not PointKind.REGULAR or (not self._is_terminal and self._count % _INTERVAL == 1):
            self.finish_line()
        elif self._is_terminal:
            self._write("")

    def finish_line(self) -> None:
        """Keep the latest point's line."""
        if self._unfinished:
            self._write("\n")
            self._unfinished, self._width = "", 0

    def _write(self, end: str) -> None:
        start = "\r" if self._is_terminal else ""
        print(f"{start}{self._unfinished:{self._width or 1}}", end=end, file=self._stream, flush=True)
        self._width = len(self._unfinished)
