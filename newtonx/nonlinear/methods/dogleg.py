"""Powell's dogleg trust region."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from newtonx._support.validation import positive_number
from newtonx._support.vectors import norm
from newtonx.errors import SingularError
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.context import SolveContext, is_negligible
from newtonx.nonlinear.core import Step
from newtonx.nonlinear.methods.base import NewtonMethod
from newtonx.nonlinear.methods.newton import NewtonDirection
from newtonx.nonlinear.problem import Point

# These thresholds are heuristics, of the kind that every trust-region method has.
# Actual over predicted reduction: to accept a step, to shrink the radius, and to enlarge it.
_ACCEPTED, _POOR, _GOOD = 1e-4, 0.1, 0.5
_MOST_TRIALS = 30  # at one point; each failure at least halves the radius
_REGULARISATION = 1e-5  # the damping for a singular Jacobian, relative to the largest column


@dataclass(frozen=True)
class Dogleg(NewtonMethod):
    """Bend the step towards steepest descent, within a region where the linear model can be trusted.

    Args:
        direction: A `Newton`. At a singular Jacobian a lightly damped step takes its place.
        radius: The first radius, in units of `x_scale` or else of each unknown's own size. By default the norm of the
            start, or 1 if that is larger.

    Raises:
        InputError: If `direction` is not a `Newton`, or `radius` is not a positive number.

    Reference: Powell, A hybrid method for nonlinear equations, 1970.

    >>> import newtonx as nx
    >>> nx.solve(lambda x: x**3 - 8, 1, method=nx.Dogleg()).success
    True
    """

    radius: float | None = field(default=None, kw_only=True)

    name = "dogleg"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None:
            positive_number(self.radius, "radius")

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield dogleg steps, and adapt the radius to the ratio of actual to predicted reduction."""
        direction, point = NewtonDirection(self.direction, context), start
        context.estimate_sizes(start)
        radius = self.radius or max(norm(start.x / context.unknown_sizes(start)), 1.0)
        while True:
            newton, merit = _newton_point(context, direction, point), context.merit(point)
            scales = context.unknown_sizes(point)
            full, cauchy = newton.x / scales, np.where(context.blocked(merit), 0.0, -merit.gradient * scales)
            if slope := norm(cauchy):
                response = norm(merit.multiply(cauchy / slope * scales))
                cauchy = cauchy / slope * (merit.norm / response * slope / response if response else radius)
            for _ in range(_MOST_TRIALS):
                scaled = _dogleg_point(cauchy, full, radius)
                trial = context.move(point, scaled * scales)
                predicted = merit.predicted_gain(trial.x - point.x) if trial else 0.0
                ratio = merit.gain(trial) / predicted if trial and predicted > 0 else 0.0
                if ratio < _POOR:
                    radius = norm(scaled) / (2 if ratio > 0 else 4)
                elif ratio > _GOOD:
                    radius = max(radius, 2 * norm(scaled))
                if trial and ratio > _ACCEPTED:
                    break
                if is_negligible(newton.x, point.x) and direction.is_exact:
                    return
            else:
                return
            size = norm(newton.x)
            yield Step(trial, self.name, size, norm(trial.x - point.x) / size, newton.iterations, newton.notes)
            point = trial


def _newton_point(context: SolveContext, direction: NewtonDirection, point: Point) -> LinearSolution:
    """Return Newton's step, or a lightly damped one if the Jacobian is singular."""
    try:
        return direction.compute(point)
    except SingularError:
        merit, scales = context.merit(point), context.unknown_sizes(point)
        if not merit.gradient.any():
            raise
        direction.is_exact = False
        return merit.damped(_REGULARISATION * (merit.column_norms * scales).max() / scales).step(point.residual)


def _dogleg_point(cauchy_point: np.ndarray, newton_point: np.ndarray, radius: float) -> np.ndarray:
    """Return where the path from 0 through the Cauchy point to the Newton point ends or leaves the trust region."""
    if norm(newton_point) <= radius:
        return newton_point
    if norm(cauchy_point) >= radius:
        return cauchy_point * (radius / norm(cauchy_point))
    along, inside = (newton_point - cauchy_point) / norm(newton_point - cauchy_point), cauchy_point / radius
    lead = float(np.sum(along * inside))
    return cauchy_point + radius * (np.sqrt(lead**2 + 1 - norm(inside) ** 2) - lead) * along
