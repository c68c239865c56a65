"""The base class of the globalisation methods, and the run of one, which detects when it is slow or has stalled."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from newtonx._support.vectors import norm
from newtonx.errors import InputError, NewtonxError, TooLargeError
from newtonx.nonlinear.context import SolveContext, reciprocal, weighted_ratio
from newtonx.nonlinear.core import NO_STEP, Step
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.methods.newton import Newton
from newtonx.nonlinear.problem import Point

# These thresholds are heuristics. They trade steps wasted on a stalled method against abandoning a slow one.
_STALL_RATIO, _SLOW_RATIO = 0.999, 0.5  # the share of the merit that `patience` steps leave
_MIN_DECREASE = 1e-7  # shrinking steps that reduce the merit by a smaller share approach a local minimum
_CYCLE_RADIUS = 4.0  # iterates that are still within this many steps of where they were are going in a circle
_LONG_DESCENT = 8  # after so many steps in a row down from an overshoot, the rest of its way costs no patience
_TREND = 3  # steps over which the trend of the step lengths is judged
_SHORT = 5e-3  # at this step length, halving the residual takes 140 steps
_SOLVED = 1e-3  # a step that leaves this share of an equation's residual has solved it


class Method(ABC):
    """The base of the values of `method` in `solve`. They are immutable."""

    name: ClassVar[str]

    @abstractmethod
    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield each new point, and return when there is no way on. The caller tests for convergence and stalls."""

    def _runs(self, context: SolveContext, start: Point) -> Iterator["MethodRun"]:
        """Yield the runs to follow from a start. Raise the error that has ended them, if any."""
        yield (run := MethodRun(self, context, start))
        if run.failure is not None:
            raise run.failure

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
        if (latest := self._context.latest_model) and latest.point is point:
            self._model = latest
        elif self._model and self._model.point is not point:
            self._model = None

    def restore(self, point: Point) -> None:
        """Make the model the context's latest, if it is of this point."""
        if self._model and self._model.point is point and self._model is not self._context.latest_model:
            self._context.latest_model, self._model.weights = self._model, None  # the typical sizes have changed


class ActiveSet:
    """Detects the progress of a semismooth Newton method, whose residual need not fall while its active set changes.

    Such a step solves the equation that was worst, and leaves another the worst. Each equation counts only once.
    """

    def __init__(self) -> None:
        self._solved: set[int] = set()

    def has_changed(self, before: Point, after: Point) -> bool:
        """Tell whether a step which has not reduced the largest residual has moved it to another equation."""
        if after.max_norm < _SLOW_RATIO * before.max_norm:
            return False
        worst = int(np.argmax(np.abs(before.residual)))
        if worst in self._solved or not abs(after.residual[worst]) <= _SOLVED * before.max_norm:
            return False
        self._solved.add(worst)
        return True


class MethodRun:
    """The `Globalisation` that follows one method from one start, until it stalls or, if it `gives_way`, is slow.

    Attributes:
        best: The iterate of the lowest merit.
        lowest: That merit after each step that counts against its patience, as a share of the merit of the start.
        failure: The error that has ended the run, if any.
        notes: What the next step has to report, before its own notes.
    """

    def __init__(self, method: Method, context: SolveContext, start: Point, patience: int | None = None) -> None:
        self.method, self.best, self.lowest = method, start, [1.0]
        self.failure: NewtonxError | None = None
        self.notes: tuple[str, ...] = ()
        self.gives_way = self.has_stalled = False
        self._context, self._steps, self._typical = context, method._steps(context, start), context.magnitudes(start)
        self._patience = self._spare_steps = patience or method._patience()
        self._best_model, self._active_set, self._lengths = KeptModel(context), ActiveSet(), list[float]()
        self._previous, self._last_move, self._checkpoint, self._descents = start, np.zeros(1), (start, 1.0), 0

    @property
    def steps(self) -> int:
        return len(self._lengths)

    def advance(self) -> Step | None:
        """Return the method's next step, or None if it has stalled or gives way."""
        may_give_way = self.gives_way and len(self.lowest) > _TREND
        if self.has_stalled or (may_give_way and (self._is_slower_than(_SLOW_RATIO) or self.has_collapsed())):
            return None
        self._context.typical = self._typical  # another method may have run in between
        try:
            step = next(self._steps, None)
            self.has_stalled = step is None or self._is_stall_after(step)
        except (*NO_STEP, TooLargeError) as error:
            step, self.failure, self.has_stalled = None, error, True
        if step and self.notes:
            step, self.notes = replace(step, notes=(*self.notes, *step.notes)), ()
        return step

    def stall(self) -> Point | None:
        """Return the best point after a stall, and restore the model with which it will be tested."""
        if not self.has_stalled or isinstance(self.failure, TooLargeError):
            return None
        self._context.typical = self._typical
        self._best_model.restore(self.best)
        self._best_model, self._steps = KeptModel(self._context), iter(())  # which frees the factors that they hold
        return self.best

    def _is_stall_after(self, step: Step) -> bool:
        """Record a new iterate, and tell whether the run has stalled there."""
        context, point, previous = self._context, step.point, self._previous
        np.maximum(self._typical, context.magnitudes(point), out=self._typical)
        self._lengths.append(step.length)
        weights = context.weights(context.latest_model or context.model(point))
        ratio = weighted_ratio(weights, point, self.best)
        change = ratio if previous is self.best else weighted_ratio(weights, point, previous)
        self.best = point if ratio < 1 else self.best
        self._best_model.keep(self.best)
        self._descents = self._descents + 1 if ratio >= 1 and change < _SLOW_RATIO else 0
        if self._descents > _LONG_DESCENT and self._spare_steps:
            self._spare_steps -= 1
        elif not (step.length == 1 and self._active_set.has_changed(previous, point)):
            self.lowest.append(self.lowest[-1] * min(ratio, 1.0))
            if len(self.lowest) % self._patience == 0:
                self._discount_cycle(point, weights)
        # Steps that shrink and gain next to nothing are closing in on a minimum that is no root.
        move, is_settling = point.x - previous.x, 0 <= 1 - change < _MIN_DECREASE
        if is_settling:
            units = reciprocal(self._typical[: len(move)])
            is_shrinking = norm(units * move) < norm(units * self._last_move)
            is_settling = is_shrinking and step.length < 2 * self._lengths[-2]  # a first step never shrinks
        self._previous, self._last_move = point, move
        return is_settling or self._is_slower_than(_STALL_RATIO)

    def _discount_cycle(self, point: Point, weights: np.ndarray | None) -> None:
        """Take back the progress since the last checkpoint if the iterates are cycling.

        The weights change from step to step, so each step of a cycle can pass for progress.
        """
        (earlier, level), units = self._checkpoint, reciprocal(self._typical[: len(point.x)])
        if norm(units * (point.x - earlier.x)) < _CYCLE_RADIUS * norm(units * (point.x - self._previous.x)):
            self.lowest[-1] = max(self.lowest[-1], level * min(weighted_ratio(weights, self.best, earlier), 1.0))
        self._checkpoint = self.best, self.lowest[-1]

    def _is_slower_than(self, share: float) -> bool:
        """Tell whether the last `patience` steps have left this share of the merit, and their lengths do not grow."""
        earlier = max(self._lengths[-2 * _TREND : -_TREND], default=np.inf)
        return self._has_left(share, self._patience) and max(self._lengths[-_TREND:]) < 2 * earlier

    def has_collapsed(self) -> bool:
        """Tell whether the latest steps are short, grow no longer, and gain as little as their lengths suggest."""
        lengths = self._lengths[-_TREND:]
        return self._has_left(1 - _TREND * _SHORT, _TREND) and max(lengths) < _SHORT and lengths[-1] <= lengths[0]

    def _has_left(self, share: float, steps: int) -> bool:
        """Tell whether so many of the latest steps have left at least this share of the merit."""
        return len(self.lowest) > steps and not self.lowest[-1] < share * self.lowest[-1 - steps]
