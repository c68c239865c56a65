"""What every method is: options, and a generator of steps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from newtonx.arrays import norm
from newtonx.errors import InputError
from newtonx.nonlinear.direction import Newton
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.search import Search, Step

_STALLED = 0.999
_SETTLED = 1e-7


class Method(ABC):
    """The base of the values of `method` in `solve`. They are immutable."""

    name: ClassVar[str]

    @abstractmethod
    def _steps(self, search: Search, start: Point) -> Iterator[Step]:
        """Yield each new point, and return when there is no way on. The caller tests for convergence."""

    def _run(self, search: Search, start: Point) -> Iterator[Step]:
        """The steps, until they stall."""
        return _watched(self, search, start)

    def _patience(self) -> int:
        """The steps that may pass with hardly any progress."""
        return 15


@dataclass(frozen=True)
class NewtonMethod(Method):
    direction: Newton = field(default=Newton())

    def __post_init__(self) -> None:
        if not isinstance(self.direction, Newton):
            raise InputError(f"direction must be a Newton(...), not {self.direction!r}.")


class Progress:
    """The lowest residual so far, after each step of one run."""

    def __init__(self, start: Point, patience: int) -> None:
        self.lowest = [start.norm]
        self._patience = patience

    def record(self, point: Point) -> None:
        self.lowest.append(min(point.norm, self.lowest[-1]))

    def is_slower_than(self, share: float) -> bool:
        return len(self.lowest) > self._patience and not self.lowest[-1] < share * self.lowest[-1 - self._patience]


def _watched(method: Method, search: Search, start: Point) -> Iterator[Step]:
    progress = Progress(start, method._patience())
    previous, last_move = start, 0.0
    for step in method._steps(search, start):
        yield step
        progress.record(step.point)
        if progress.is_slower_than(_STALLED):
            return
        # Steps that shrink and gain next to nothing are closing in on a minimum that is no root.
        moved = norm(step.point.x - previous.x)
        if 0 <= 1 - step.point.norm / previous.norm < _SETTLED and moved < last_move:
            return
        previous, last_move = step.point, moved
