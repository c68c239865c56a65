"""The one Newton iteration of roots, implicit stages, branches, collocation, fits and minima, and its line search.

Its parts are a direction, a globalisation and a termination test. The globalisation holds the direction, and turns it
into the next iterate. The `Goal` supplies the globalisations, and tests each iterate.
"""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from newtonx._support.vectors import norm
from newtonx.errors import AccuracyError, EvaluationError, NonFiniteError, SingularError, StageError
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import Verdict

# What evaluating a trial point raises when the point lies outside the function's domain.
OUTSIDE_DOMAIN = (NonFiniteError, StageError, SingularError, AccuracyError, EvaluationError)
# What is raised when no step can be computed at a point.
NO_STEP = (SingularError, NonFiniteError, AccuracyError, EvaluationError)

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, as in Dennis and Schnabel
MOST_HALVINGS = 40  # a heuristic: the shortest step is 2^-40, or about 1e-12, of the full one

Accepted = TypeVar("Accepted")


@dataclass(frozen=True)
class Step:
    """A point that a method has moved to."""

    point: Point
    method: str = ""
    norm: float = 0.0  # of the step before any shortening
    length: float = 1.0
    iterations: int = 0
    notes: tuple[str, ...] = ()
    is_last: bool = False  # whether the solve has reached its verdict here


class Globalisation(Protocol):
    """A sequence of iterates from one start, which makes progress even far from a solution."""

    def advance(self) -> Step | None:
        """Return the next iterate, or None if it has stalled or gives way to another."""

    def stall(self) -> Point | None:
        """Return its best point after it has stalled, or None if there is nothing to test."""


class Goal(Protocol):
    """The kind of solution that is sought, with the means to it."""

    def globalisations(self, start: Point) -> Iterable[Globalisation]:
        """Yield the globalisations to follow from a start. Each is asked for when the last has ended."""

    def examine(self, step: Step, is_stalled: bool) -> Verdict | Step | None:
        """Test an iterate. Return a verdict, a new start, or None to go on. A stall allows dearer tests."""


StepGenerator = Generator[Step, None, Verdict | None]


def iterate(goal: Goal, start: Step) -> StepGenerator:
    """Yield the start and each iterate, after its test. Return the verdict, or None if every globalisation fails."""
    step, is_stalled = start, False
    waiting, current = iter(goal.globalisations(start.point)), None
    while True:
        try:
            end = goal.examine(step, is_stalled)
        except NO_STEP:
            yield from [step] * (not is_stalled)  # it may be the best iterate, even if it has no Jacobian
            raise
        if isinstance(end, Verdict):
            yield from _last_steps(step, end, step is start, is_stalled)
            return end
        if not is_stalled:
            yield step
        if end is not None:
            step, is_stalled, waiting, current = end, False, iter(goal.globalisations(end.point)), None
            continue
        following = None
        while following is None:
            if (current := current or next(waiting, None)) is None:
                return None
            following = current.advance()
            if is_stalled := following is None:
                best, current = current.stall(), None
                following = None if best is None else Step(best)
        step = following


def _last_steps(step: Step, verdict: Verdict, is_start: bool, is_stalled: bool) -> list[Step]:
    """Return the steps that end the history. The test may have improved the point, but the start keeps its own row."""
    point = verdict.point or step.point
    if not (is_start or is_stalled):
        return [replace(step, point=point, iterations=step.iterations + verdict.iterations, is_last=True)]
    own = [replace(step, is_last=point is step.point)] * is_start
    refined = Step(point, "refinement", norm(point.x - step.point.x), iterations=verdict.iterations, is_last=True)
    return own + [refined] * (point is not step.point)


def converge(goal: Goal, start: Point) -> Verdict | None:
    """Iterate to the end, for an inner solve that keeps no history."""
    steps = iterate(goal, Step(start))
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def backtrack(
    attempt: Callable[[float], Accepted | None],
    length: float = 1.0,
    shortest: float = 0.5**MOST_HALVINGS,
    shorten: Callable[[float], float] = lambda length: length / 2,
) -> tuple[Accepted, float] | None:
    """Shorten a step until `attempt` accepts its length. Return what that gave and the length, or None."""
    while length >= shortest:
        if (accepted := attempt(length)) is not None:
            return accepted, length
        length = shorten(length)
    return None
