"""Newton's method with backtracking."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from newtonx._support.validation import one_of
from newtonx._support.vectors import norm
from newtonx.nonlinear.context import SolveContext, Step, is_negligible, reciprocal
from newtonx.nonlinear.methods.base import NewtonMethod
from newtonx.nonlinear.methods.newton import NewtonDirection
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import MOST_HALVINGS, SUFFICIENT_DECREASE

_CLEAR_PROGRESS = 0.1  # a heuristic: either merit accepts a step that leaves this share of the residual
_INEXACT_HALVINGS = 3  # a heuristic: halvings before a loose or stale direction is solved again


@dataclass(frozen=True)
class LineSearch(NewtonMethod):
    """Halve Newton's step until it makes progress.

    Args:
        direction: A `Newton`.
        merit: "residual" wants |F| to fall. "natural" wants |J^-1 F| to fall, with J from before the step. That takes
            a solve for each trial, but no scaling of the equations can mislead it.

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
        while step := backtrack(context, direction, point, name, self.merit == "natural"):
            yield step
            point = step.point


def backtrack(context: SolveContext, direction: NewtonDirection, point: Point, name: str, natural: bool) -> Step | None:
    """Halve Newton's step from a point until the merit function falls enough. Return None if it never does."""
    for exact in (False, True):
        newton = direction.compute(point, exact=exact)
        model, negligible = direction.model, is_negligible(newton.x, point.x)
        assert model is not None
        halvings = 0 if negligible else MOST_HALVINGS if direction.is_exact else _INEXACT_HALVINGS
        for length in (0.5**k for k in range(halvings + 1)):
            trial = context.move(point, length * newton.x)
            if trial is None:
                continue
            reduction = context.reduction(model, point, trial)
            if reduction <= _CLEAR_PROGRESS:
                is_better = True
            elif natural and not negligible:
                weights = reciprocal(context.unknown_sizes(point, trial))
                before, after = (norm(weights * step) for step in (newton.x, model.solve(trial.residual).x))
                is_better = after <= (1 - length / 4) * before
            else:
                is_better = reduction < 1 - (0.1 if negligible else SUFFICIENT_DECREASE * length)
            if is_better:
                return Step(trial, name, norm(newton.x), length, newton.iterations, newton.notes)
        if direction.is_exact:
            break
    return None
