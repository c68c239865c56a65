"""Newton's method with backtracking."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from newtonx._support.validation import one_of
from newtonx._support.vectors import norm
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.context import SolveContext, is_negligible, reciprocal
from newtonx.nonlinear.core import MOST_HALVINGS, NO_STEP, SUFFICIENT_DECREASE, Step, backtrack
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.methods.base import NewtonMethod
from newtonx.nonlinear.methods.newton import NewtonDirection
from newtonx.nonlinear.problem import Point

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
        last, is_natural = None, self.merit == "natural"
        while step := damped_step(context, direction, point, direction.compute(point), name, is_natural, last):
            yield step
            last = _DampedStep(step.point.x - point.x, step.length) if step.length < 1 else None
            point = step.point


@dataclass(frozen=True)
class _DampedStep:
    """The change in x by a shortened step, and its share of the full step."""

    move: np.ndarray
    length: float


def damped_step(
    context: SolveContext,
    direction: NewtonDirection,
    point: Point,
    newton: LinearSolution,
    name: str,
    natural: bool = False,
    last: _DampedStep | None = None,
) -> Step | None:
    """Halve Newton's step from a point until the merit function falls enough. Return None if it never does.

    A loose or stale `newton` that fails is solved again exactly. `last` is the step that led to the point, if it had to
    be shortened.
    """
    while True:
        assert direction.model is not None
        line = _Line(context, direction.model, point, newton.x, natural)
        most = 0 if line.is_negligible else MOST_HALVINGS if direction.is_exact else _INEXACT_HALVINGS
        if found := line.search(0.5**most, last):
            return direction.continued(Step(found[0], name, norm(newton.x), found[1], newton.iterations, newton.notes))
        if direction.is_exact:
            return None
        newton = direction.compute(point, exact=True)


class _Line:
    """The trial points along one Newton step, at lengths 1, 1/2, 1/4 and so on."""

    def __init__(
        self, context: SolveContext, model: LinearModel, point: Point, step: np.ndarray, natural: bool
    ) -> None:
        self._context, self._model, self._point, self._step, self._natural = context, model, point, step, natural
        self.is_negligible = is_negligible(step, point.x)
        self._weights: dict[float, np.ndarray | None] = {}  # by which the trial of each length was judged

    def search(self, shortest: float, last: _DampedStep | None) -> tuple[Point, float] | None:
        """Return a trial that makes progress while one twice as long does not, with its length, or else None.

        The search starts at a predicted length, which spares most evaluations, and above all those far outside the
        region where F is meaningful.
        """
        if last is None and (trial := self._attempt(1.0)):
            return trial, 1.0
        first = max(0.5 ** self._predicted_halvings(last), shortest)
        found = backtrack(self._attempt, first, shortest) or backtrack(self._attempt, 1.0, first)
        while found and found[1] < 1 and (longer := self._attempt(2 * found[1])):
            found = longer, 2 * found[1]
        self._model.weights = self._weights[found[1]] if found else None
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

    def _attempt(self, length: float) -> Point | None:
        """Evaluate a length that has not been tried, and return its point if that makes progress."""
        if length in self._weights:
            return None
        if self._weights:
            self._model.weights = None  # they may have been found for an earlier trial
        trial = self._context.move(self._point, length * self._step)
        is_accepted = trial is not None and self._makes_progress(trial, length)
        self._weights[length] = self._model.weights if is_accepted else None
        return trial if is_accepted else None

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
