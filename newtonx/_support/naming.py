"""Turn positions in a long vector back into the user's own names."""

import bisect
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_MAX_LISTED = 6  # names in a message, before the rest are only counted; a matter of taste


@dataclass(frozen=True)
class Segment:
    """A named array inside a longer vector."""

    name: str
    shape: tuple[int, ...]
    owner: str = ""  # what the array belongs to, where its name does not say

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        return self.owner or self.name

    def element(self, position: int) -> str:
        """Name the element at a flat position, as in `u[3, 4]`."""
        index = ", ".join(str(i) for i in np.unravel_index(position, self.shape))
        name = f"{self.name}[{index}]" if self.shape else self.name
        return f"{name} of {self.owner!r}" if self.owner else name


@dataclass(frozen=True)
class OutputSegment(Segment):
    """A segment of the residual, whose elements are named by their place in F and, if it differs, in their output."""

    start: int = 0
    parts: tuple[Segment, ...] = ()  # the leaves of a pytree

    def element(self, position: int) -> str:
        """Name the element at a flat position, as in `F[7] (flux[2])`."""
        place = f"F[{self.start + position}]"
        if self.parts:
            return f"{place} ({Axis(self.parts).element(position)})"
        if self.name == "F" and len(self.shape) <= 1:
            return place
        return f"{place} ({super().element(position)})"


class Axis:
    """The rows or the columns of a matrix, as segments laid end to end."""

    def __init__(self, segments: Iterable[Segment]) -> None:
        self.segments = tuple(segments)
        self.offsets = (0, *itertools.accumulate(segment.size for segment in self.segments))
        self.size = self.offsets[-1]

    def segment_at(self, position: int) -> Segment:
        return self.segments[self._index_at(position)]

    def element(self, position: int) -> str:
        """Name the element at a position along the whole axis."""
        which = self._index_at(position)
        return self.segments[which].element(position - self.offsets[which])

    def elements(self, positions: Sequence[int] | np.ndarray) -> str:
        """Name the first few positions, and count the rest."""
        return listed([self.element(int(position)) for position in positions[:_MAX_LISTED]], len(positions))

    def _index_at(self, position: int) -> int:
        return bisect.bisect_right(self.offsets, position) - 1


def listed(words: Sequence[str], total: int | None = None) -> str:
    """Join the first few of `total` words as a sentence does: `a, b and c`, or `a, b and 9 more`."""
    hidden = (len(words) if total is None else total) - _MAX_LISTED
    if hidden > 0:
        words = [*words[:_MAX_LISTED], f"{hidden:,} more"]
    return "".join(words) if len(words) < 2 else f"{', '.join(words[:-1])} and {words[-1]}"


def counted(number: int, singular: str, plural: str | None = None) -> str:
    """Return a number with its noun, as in `1 pass` or `1,200 passes`."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def capitalized(phrase: str) -> str:
    return phrase[:1].upper() + phrase[1:]


def aligned(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> Iterator[str]:
    """Yield the lines of a table. The columns numbered in `right` are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = enumerate(zip(row, widths, strict=True))
        yield "  ".join(cell.rjust(width) if i in right else cell.ljust(width) for i, (cell, width) in cells).rstrip()
