"""The base class of the globalisation methods, and the monitor that detects when one has stalled."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from newtonx._support.vectors import norm
from newtonx.errors import InputError
from newtonx.nonlinear.context import SolveContext, Step, reciprocal, weighted_ratio
from newtonx.nonlinear.methods.newton import Newton
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import NO_STEP

# These thresholds are heuristics. They trade steps wasted on a stalled method against abandoning a slow one.
_STALL_RATIO = 0.999  # a run has stalled if this share of the merit is left after `patience` steps
_MIN_DECREASE = 1e-7  # shrinking steps that reduce the merit by a smaller share approach a local minimum
_CYCLE_RADIUS = 4.0  # iterates that are still within this many steps of where they were are going in a circle
_LONG_DESCENT = 8  # after so many steps in a row down from an overshoot, the rest of its way costs no patience


@dataclass(frozen=True)
class Stall:
    """A signal that a method can do no more. It holds the best point, which may be a root to within noise."""

    point: Point


class Method(ABC):
    """The base of the values of `method` in `solve`. They are immutable."""

    name: ClassVar[str]

    @abstractmethod
    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield each new point, and return when there is no way on. The caller tests for convergence."""

    def _run(
        self, context: SolveContext, start: Point, progress: "ProgressMonitor | None" = None
    ) -> Iterator[Step | Stall]:
        """Yield the steps until they stall, and then a `Stall`."""
        progress, steps = progress or ProgressMonitor(context, start, self._patience()), self._steps(context, start)
        typical = context.magnitudes(start)
        while not progress.has_stalled():
            context.typical = typical  # another method may have run in between
            try:
                step = next(steps, None)
            except NO_STEP:
                yield Stall(progress.best)
                raise
            if step is None:
                break
            np.maximum(typical, context.magnitudes(step.point), out=typical)
            progress.record(step.point)
            yield step
        yield Stall(progress.best)

    def _patience(self) -> int:
        """Return the number of steps that may pass with hardly any progress."""
        return 15


@dataclass(frozen=True)
class NewtonMethod(Method):
    """The base of the methods that take a `Newton` direction."""

    direction: Newton = field(default=Newton())

    def __post_init__(self) -> None:
        if not isinstance(self.direction, Newton):
            raise InputError(f"direction must be a Newton(...), not {self.direction!r}.")


class ProgressMonitor:
    """A record of one run's best point and its merit, from which a stall is detected.

    `lowest` holds the best merit after each counted step, as a share of the merit of the start.
    """

    def __init__(self, context: SolveContext, start: Point, patience: int) -> None:
        self.best, self.lowest = start, [1.0]
        self._context, self._patience, self._spare_steps = context, patience, patience
        self._previous, self._last_move, self._is_settling = start, np.zeros(1), False
        self._checkpoint, self._descents = (start, 1.0), 0

    def record(self, point: Point) -> None:
        """Update the best point and the history of merits with a new iterate."""
        context = self._context
        weights = context.weights(context.latest_model or context.model(point))
        ratio = weighted_ratio(weights, point, self.best)
        change = ratio if self._previous is self.best else weighted_ratio(weights, point, self._previous)
        self.best = point if ratio < 1 else self.best
        self._descents = self._descents + 1 if ratio >= 1 and change < 0.5 else 0
        if self._descents > _LONG_DESCENT and self._spare_steps:
            self._spare_steps -= 1
        else:
            self.lowest.append(self.lowest[-1] * min(ratio, 1.0))
            if len(self.lowest) % self._patience == 0:
                self._discount_cycle(point, weights)
        # Steps that shrink and gain next to nothing are closing in on a minimum that is no root.
        move, self._is_settling = point.x - self._previous.x, 0 <= 1 - change < _MIN_DECREASE
        if self._is_settling:
            units = reciprocal(context.typical[: len(move)])
            self._is_settling = norm(units * move) < norm(units * self._last_move)
        self._previous, self._last_move = point, move

    def _discount_cycle(self, point: Point, weights: np.ndarray | None) -> None:
        """Take back the progress since the last checkpoint if the iterates are cycling.

        The weights change from step to step, so each step of a cycle can pass for progress.
        """
        (earlier, level), units = self._checkpoint, reciprocal(self._context.typical[: len(point.x)])
        if norm(units * (point.x - earlier.x)) < _CYCLE_RADIUS * norm(units * (point.x - self._previous.x)):
            self.lowest[-1] = max(self.lowest[-1], level * min(weighted_ratio(weights, self.best, earlier), 1.0))
        self._checkpoint = self.best, self.lowest[-1]

    def is_slower_than(self, share: float) -> bool:
        """Tell whether the last `patience` steps have left at least this share of the merit."""
        return len(self.lowest) > self._patience and not self.lowest[-1] < share * self.lowest[-1 - self._patience]

    def has_stalled(self) -> bool:
        return self._is_settling or self.is_slower_than(_STALL_RATIO)
