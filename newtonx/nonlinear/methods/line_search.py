"""Newton's method with backtracking."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from newtonx._support.validation import one_of
from newtonx._support.vectors import norm
from newtonx.nonlinear.context import SolveContext, Step, is_negligible, reciprocal
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.methods.base import NewtonMethod
from newtonx.nonlinear.methods.newton import NewtonDirection
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import MOST_HALVINGS, NO_STEP, SUFFICIENT_DECREASE

_CLEAR_PROGRESS = 0.1  # a heuristic: either merit accepts a step that leaves this share of the residual
_INEXACT_HALVINGS = 3  # a heuristic: halvings before a loose or stale direction is solved again
_FAR_BEYOND = 2.0  # times an unknown's typical size; the growth at which the context weighs the equations anew


@dataclass(frozen=True)
class LineSearch(NewtonMethod):
    """Halve Newton's step until it makes progress.

    To spare evaluations, a search may start at a length predicted from the last step, and halve or double from there.

    Args:
        direction: A `Newton`.
        merit: "residual" wants |F| to fall. "natural" wants |J^-1 F| to fall, with J from before the step. That takes
            a solve for each trial, but no scaling of the equations can mislead it. Unless `scale` is given, "residual"
            also refuses a trial that more than doubles an unknown and raises |J^-1 F|, if that solve is cheap.

    Raises:
        InputError: If `direction` is not a `Newton`, or `merit` is neither of these.

    Reference: Deuflhard, Newton Methods for Nonlinear Problems, 2004, sections 3.2 and 3.3.

    >>> import jax.numpy as jnp, newtonx as nx
    >>> nx.solve(jnp.arctan, 2, method=nx.LineSearch()).history[1].step_length
    0.5
    """

    merit: str = field(default="residual", kw_only=True)

    name = "line search"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.merit, "merit", ("residual", "natural"))

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield backtracked Newton steps until the line search fails."""
        direction, point = NewtonDirection(self.direction, context), start
        name = self.name if self.merit == "residual" else "natural line search"
        last = None
        while step := backtrack(context, direction, point, name, self.merit == "natural", last):
            yield step
            last = _DampedStep(step.point.x - point.x, step.length) if step.length < 1 else None
            point = step.point


@dataclass(frozen=True)
class _DampedStep:
    """The change in x by a shortened step, and its share of the full step."""

    move: np.ndarray
    length: float


def backtrack(
    context: SolveContext,
    direction: NewtonDirection,
    point: Point,
    name: str,
    natural: bool,
    last: _DampedStep | None = None,
) -> Step | None:
    """Halve Newton's step from a point until the merit function falls enough. Return None if it never does.

    `last` is the step that led to the point, if it had to be shortened.
    """
    for exact in (False, True):
        newton = direction.compute(point, exact=exact)
        assert direction.model is not None
        line = _Line(context, direction.model, point, newton.x, natural)
        most = 0 if line.is_negligible else MOST_HALVINGS if direction.is_exact else _INEXACT_HALVINGS
        if found := line.search(most, last):
            step = Step(found.point, name, norm(newton.x), 0.5**found.halvings, newton.iterations, newton.notes)
            return direction.continued(step)
        if direction.is_exact:
            break
    return None


@dataclass(frozen=True)
class _Accepted:
    """A trial point that makes progress, with the weights of the equations by which it was judged."""

    point: Point
    halvings: int
    weights: np.ndarray | None


class _Line:
    """The trial points along one Newton step, at lengths 1, 1/2, 1/4 and so on."""

    def __init__(
        self, context: SolveContext, model: LinearModel, point: Point, step: np.ndarray, natural: bool
    ) -> None:
        self._context, self._model, self._point, self._step, self._natural = context, model, point, step, natural
        self.is_negligible = is_negligible(step, point.x)
        self._tried: set[int] = set()

    def search(self, most: int, last: _DampedStep | None) -> _Accepted | None:
        """Return a trial that makes progress while one twice as long does not, or None if none does.

        The search starts at a predicted length, which spares most evaluations, and above all those far outside the
        region where F is meaningful.
        """
        if last is None and (found := self._try(0)):
            return found
        first = min(self._predicted_halvings(last), most)
        found = next(filter(None, map(self._try, [*range(first, most + 1), *range(first)])), None)
        while found and found.halvings and (longer := self._try(found.halvings - 1)):
            found = longer
        self._model.weights = found.weights if found else None
        return found

    def _predicted_halvings(self, last: _DampedStep | None) -> int:
        """Return the halvings after which x moves about as far as it last did, or else by its own typical size."""
        units = reciprocal(self._context.typical[: len(self._step)])
        relative = np.abs(units * self._step)
        if last is None:
            excess = float(np.median(relative))  # not the largest, since some unknowns are small only by chance
        else:
            excess = norm(relative) / (norm(units * last.move) or np.inf)
            if excess * last.length >= 2:  # Newton's step grows towards a singular J, which only a long step can cross
                return 0
        return int(np.log2(excess)) if 1 < excess < np.inf else 0

    def _try(self, halvings: int) -> _Accepted | None:
        """Evaluate a length that has not been tried, and return its point if that makes progress."""
        if halvings in self._tried:
            return None
        if self._tried:
            self._model.weights = None  # they may have been found for an earlier trial
        self._tried.add(halvings)
        trial = self._context.move(self._point, 0.5**halvings * self._step)
        if trial is None or not self._makes_progress(trial, 0.5**halvings):
            return None
        return _Accepted(trial, halvings, self._model.weights)

    def _makes_progress(self, trial: Point, length: float) -> bool:
        """Tell whether the merit function falls enough at a trial point."""
        context = self._context
        reduction = context.reduction(self._model, self._point, trial)
        if reduction <= _CLEAR_PROGRESS:
            return True
        if self.is_negligible:
            return reduction < 0.9
        if self._natural:
            return self._contracts(trial, reciprocal(context.unknown_sizes(self._point, trial)), 1 - length / 4)
        return reduction < 1 - SUFFICIENT_DECREASE * length and not self._overshoots(trial)

    def _overshoots(self, trial: Point) -> bool:
        """Tell whether a trial takes an unknown far beyond its typical size, and fails the natural monotonicity test.

        The weights of the equations grow lighter with the unknowns, so such a trial can lower the merit function and
        yet be further from the root. Unknowns that have only been zero have no size to judge by.
        """
        context, typical = self._context, self._context.typical[: len(trial.x)]
        has_size = typical > 0
        if context.problem.is_scaled or not self._model.is_factored:
            return False
        if not (has_size & (np.abs(trial.x) > _FAR_BEYOND * typical)).any():
            return False
        try:
            return not self._contracts(trial, has_size * reciprocal(context.unknown_sizes(self._point, trial)), 1.0)
        except NO_STEP:
            return False

    def _contracts(self, trial: Point, units: np.ndarray, share: float) -> bool:
        """Tell whether the simplified Newton correction at a trial point is at most this share of the full step."""
        return norm(units * self._model.solve(trial.residual).x) <= share * norm(units * self._step)
