"""The watchdog technique: a non-monotone method that takes full Newton steps and can return to its best point."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from newtonx._support.validation import whole_number
from newtonx._support.vectors import norm
from newtonx.nonlinear.context import SolveContext, is_negligible, weighted_ratio
from newtonx.nonlinear.core import NO_STEP, Step, backtrack
from newtonx.nonlinear.methods.base import ActiveSet, KeptModel, NewtonMethod
from newtonx.nonlinear.methods.line_search import damped_step
from newtonx.nonlinear.methods.newton import NewtonDirection
from newtonx.nonlinear.problem import Point

# A heuristic: a step that leaves less than this share of the residual is recovering from an overshoot.
_CONVERGING = 0.7


@dataclass(frozen=True)
class Watchdog(NewtonMethod):
    """Take full steps even if the residual rises, which gets out of valleys that trap a line search.

    Args:
        direction: A `Newton`.
        patience: After this many steps with neither a new best point nor a sharp fall, return to the best point and
            search along its line.

    Raises:
        InputError: If `direction` is not a `Newton`, or `patience` is not a positive integer.

    Reference: Chamberlain, Powell, Lemarechal and Pedersen, The watchdog technique, 1982.

    >>> import jax.numpy as jnp, newtonx as nx
    >>> nx.solve(jnp.arctan, 2, method=nx.Watchdog()).success
    True
    """

    patience: int = field(default=20, kw_only=True)

    name = "watchdog"

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.patience, "patience", 1)

    def _patience(self) -> int:
        return 2 * self.patience + 10

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield full steps, and backtrack from the best point when patience runs out or no full step exists."""
        direction, point, best, idle = NewtonDirection(self.direction, context), start, start, 0
        best_weights, best_model, active_set = None, KeptModel(context), ActiveSet()
        while True:
            step = self._full_step(context, direction, point) if idle < self.patience else None
            if step is None:
                best_model.restore(best)
                if (step := damped_step(context, direction, best, direction.compute(best), self.name)) is None:
                    return
                step = step if point is best else replace(step, notes=("returned to the best point", *step.notes))
            assert direction.model is not None
            weights = context.weights(direction.model, step.point)
            best_weights = weights if point is best else best_weights
            is_converging = weighted_ratio(weights, step.point, point) < _CONVERGING
            idle += not (is_converging or active_set.has_changed(point, step.point))
            point = step.point
            if weighted_ratio(best_weights, point, best) < 1:
                best, idle = point, 0
            best_model.keep(best)
            yield step

    def _full_step(self, context: SolveContext, direction: NewtonDirection, point: Point) -> Step | None:
        """Return Newton's step whatever its merit, or None if it is negligible or cannot be taken."""
        try:
            newton = direction.compute(point)
        except NO_STEP:
            return None
        if is_negligible(newton.x, point.x):
            return None
        # It is shortened only to stay inside the domain.
        found = backtrack(lambda length: context.move(point, length * newton.x))
        return found and Step(found[0], self.name, norm(newton.x), found[1], newton.iterations, newton.notes)
