"""The Levenberg-Marquardt method."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from newtonx.arrays import norm, positive_number
from newtonx.errors import SingularError
from newtonx.linear.solver import LinearSolution
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.model import Model, gain
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.search import Search, Step

_LEAST, _MOST = 1e-30, 1e20  # damping
_FROZEN = 1e40  # the damping of an unknown that a bound holds
_NOISE = 1e-13  # a gain this small cannot be measured
_MEMORY = 0.25  # the scale of a column may shrink this much after a good step
_GOOD = 0.75
_SPELL = 25  # steps


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """Minimise |J dx + F|^2 + damping |D dx|^2, in extended form. It copes with singular Jacobians and with bounds.

    D follows the norms of the columns of J, or is 1 / `x_scale` if that is given. While progress is slow, it
    alternates with a multiple of the identity.

    Args:
        damping: Its first value.

    Reference: Madsen, Nielsen and Tingleff, Methods for Non-Linear Least Squares Problems, 2004, section 3.2.

    >>> import newtonx as nx
    >>> nx.solve(lambda x: [x[0] ** 2, x[1]], [0, 1], method=nx.LevenbergMarquardt()).success
    True
    """

    damping: float = 1e-3

    name = "Levenberg-Marquardt"

    def __post_init__(self) -> None:
        positive_number(self.damping, "damping")

    def _steps(self, search: Search, start: Point) -> Iterator[Step]:
        point, damping, weights = start, self.damping, np.zeros(len(start.x))
        is_even, mark = False, start.norm
        for count in itertools.count(1):
            if count % _SPELL == 0:  # each way of scaling has problems on which it crawls
                is_even, mark = is_even != (point.norm > mark / 2 and search.x_scale is None), point.norm
            model, growth = search.model(point), 2.0
            weights = np.maximum(column_weights(search, model), weights)
            while True:
                even = np.full(len(weights), np.exp(np.log(weights).mean())) if is_even else weights
                step = bounded_step(search, model, even, damping)
                trial = search.move(point, step.x) if step else None
                if step and trial and (expected := model.predicted_gain(trial.x - point.x)) > 0:
                    actual = gain(point, trial)
                    if actual > 1e-4 * expected or trial.largest <= search.tol:
                        weights = weights * _MEMORY if actual > _GOOD * expected else weights
                        damping *= max(0.1, 1 - (2 * min(actual / expected, 1.0) - 1) ** 3)
                        break
                    if max(expected, -actual) < _NOISE and growth == 2:  # the model knows more than |F| can show
                        damping *= 2
                        break
                damping, growth = damping * growth, growth * 2
                if damping > _MOST:
                    return
            yield Step(trial, self.name, norm(step.x), 1.0, step.iterations, step.notes)
            point, damping = trial, max(damping * min(trial.norm / point.norm * 10, 1.0), _LEAST)


def column_weights(search: Search, model: Model) -> np.ndarray:
    norms = model.column_norms
    if search.x_scale is not None:
        return ((norms * search.x_scale).max() or 1.0) / search.x_scale
    return np.where(norms > 1e-100 * norms.max(), norms, norms.max() or 1.0)


def bounded_step(search: Search, model: Model, weights: np.ndarray, damping: float) -> LinearSolution | None:
    """The damped step in the unknowns that no bound holds. None if it needs more damping."""
    blocked = search.blocked(model)
    try:
        step = model.damped_step(np.clip(np.where(blocked, _FROZEN, damping) * weights**2, 1e-290, 1e290))
    except SingularError:
        return None
    step.x[blocked] = 0.0
    return step
