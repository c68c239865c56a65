"""The base class of the globalisation methods, and the monitor that detects when one is slow or has stalled."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from newtonx._support.vectors import norm
from newtonx.errors import InputError
from newtonx.nonlinear.context import SolveContext, Step, reciprocal, weighted_ratio
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.methods.newton import Newton
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import NO_STEP

# These thresholds are heuristics. They trade steps wasted on a stalled method against abandoning a slow one.
_STALL_RATIO = 0.999  # a run has stalled if this share of the merit is left after `patience` steps
_MIN_DECREASE = 1e-7  # shrinking steps that reduce the merit by a smaller share approach a local minimum
_CYCLE_RADIUS = 4.0  # iterates that are still within this many steps of where they were are going in a circle
_LONG_DESCENT = 8  # after so many steps in a row down from an overshoot, the rest of its way costs no patience
_TREND = 4  # steps over which the trend of the step lengths is judged
_SHORT = 1e-3  # at this step length, halving the residual takes 700 steps


@dataclass(frozen=True)
class Stall:
    """A signal that a method can do no more. It holds the best point, which may be a root to within noise."""

    point: Point


class Method(ABC):
    """The base of the values of `method` in `solve`. They are immutable."""

    name: ClassVar[str]
    _takes_full_steps: ClassVar[bool] = False  # whether it is sure to follow Newton's method while the merit falls

    @abstractmethod
    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield each new point, and return when there is no way on. The caller tests for convergence."""

    def _run(
        self, context: SolveContext, start: Point, progress: "ProgressMonitor | None" = None
    ) -> Iterator[Step | Stall]:
        """Yield the steps until they stall, and then a `Stall`."""
        progress, steps = progress or ProgressMonitor(context, start, self._patience()), self._steps(context, start)
        while not progress.has_stalled():
            context.typical = progress.typical  # another method may have run in between
            try:
                step = next(steps, None)
            except NO_STEP:
                yield progress.stall()
                raise
            if step is None:
                break
            progress.record(step)
            yield step
        yield progress.stall()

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


class KeptModel:
    """Holds the linear model of a point that a solve may return to, so that it is not computed and factored again."""

    def __init__(self, context: SolveContext) -> None:
        self._context = context
        self._model: LinearModel | None = None

    def keep(self, point: Point) -> None:
        """Hold the model of this point if it is at hand, and release that of any other."""
        models = (self._context.latest_model, self._model)
        self._model = next((model for model in models if model and model.point is point), None)

    def restore(self, point: Point) -> None:
        """Make the model the context's latest, if it is of this point."""
        if self._model and self._model.point is point and self._model is not self._context.latest_model:
            self._context.latest_model, self._model.weights = self._model, None  # the typical sizes have changed


class ProgressMonitor:
    """A record of one run's best point and its merit, from which a stall is detected.

    `lowest` holds the best merit after each counted step, as a share of the merit of the start. `typical` is the
    context's `typical` for this run.
    """

    def __init__(self, context: SolveContext, start: Point, patience: int) -> None:
        self.best, self.lowest, self.typical = start, [1.0], context.magnitudes(start)
        self._best_model = KeptModel(context)
        self._lengths: list[float] = []
        self._context, self._patience, self._spare_steps = context, patience, patience
        self._previous, self._last_move, self._is_settling = start, np.zeros(1), False
        self._checkpoint, self._descents = (start, 1.0), 0

    def record(self, step: Step) -> None:
        """Update the typical sizes, the best point and the histories of merits and lengths with a new iterate."""
        context, point = self._context, step.point
        np.maximum(self.typical, context.magnitudes(point), out=self.typical)
        self._lengths.append(step.length)
        weights = context.weights(context.latest_model or context.model(point))
        ratio = weighted_ratio(weights, point, self.best)
        change = ratio if self._previous is self.best else weighted_ratio(weights, point, self._previous)
        self.best = point if ratio < 1 else self.best
        self._best_model.keep(self.best)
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
            is_shrinking = norm(units * move) < norm(units * self._last_move)
            self._is_settling = is_shrinking and step.length < 2 * self._lengths[-2]  # a first step never shrinks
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
        """Tell whether the last `patience` steps have left this share of the merit, with no sign of recovery."""
        return self._has_left(share, self._patience) and not self._is_recovering()

    def is_crawling(self) -> bool:
        """Tell whether the latest steps are very short, grow no longer, and gain as little as their lengths suggest."""
        lengths = self._lengths[-_TREND:]
        return self._has_left(1 - _TREND * _SHORT, _TREND) and max(lengths) < _SHORT and lengths[-1] <= lengths[0]

    def has_stalled(self) -> bool:
        return self._is_settling or self.is_slower_than(_STALL_RATIO)

    def stall(self) -> Stall:
        """Return the signal that ends the run, and restore the model with which its point will be tested."""
        self._best_model.restore(self.best)
        return Stall(self.best)

    def _has_left(self, share: float, steps: int) -> bool:
        """Tell whether so many of the latest steps have left at least this share of the merit."""
        return len(self.lowest) > steps and not self.lowest[-1] < share * self.lowest[-1 - steps]

    def _is_recovering(self) -> bool:
        """Tell whether the step lengths have doubled within `_TREND` steps. They cannot go on doing so for long."""
        return max(self._lengths[-_TREND:]) >= 2 * max(self._lengths[-2 * _TREND : -_TREND], default=np.inf)
