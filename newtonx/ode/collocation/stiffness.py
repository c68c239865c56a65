"""Continuation in the stiffness: each rate is reduced until its state is mildly stiff, and then raised in stages.

For e y'' = g(t, y, y') this is continuation in e. A layer then forms where the mesh is already fine.
"""

import math

import numpy as np

from newtonx._support.vectors import UNDERFLOW
from newtonx.ode.collocation.equations import CollocationEquations, JacobianEntries
from newtonx.ode.collocation.scheme import STAGES

# Heuristics, which trade the number of stages against losing the solution between two.
STAGE_TOL = 1e-5
_MILD = 4.0  # the first level
_LAYER_SHARE = 0.01  # of the width of a layer, by which the error of a stage may move it
_MOST_STAGES = 150
_FIRST_GROWTH, _LEAST_GROWTH = 10.0, 1.02  # of the level, from one stage to the next


class StiffnessSchedule:
    """The level of stiffness that no state may exceed in the present stage. It starts from the guess z."""

    def __init__(self, equations: CollocationEquations, z: np.ndarray) -> None:
        self._stiffness = _state_stiffness(equations, z, equations.linearized(z)[1])
        self._highest, self._reached, self._growth = float(self._stiffness.max()), 0.0, _FIRST_GROWTH
        self._level = min(_MILD, self._highest / _FIRST_GROWTH)
        self._stages_left = _MOST_STAGES if 0 < self._highest < math.inf else 0

    @property
    def may_go_on(self) -> bool:
        return self._stages_left > 0

    @property
    def factors(self) -> np.ndarray | None:
        """The factors of the rates, or None once the problem is the user's own."""
        return np.minimum(self._level / self._stiffness, 1.0) if self._level < self._highest else None

    @property
    def tol(self) -> float:
        return float(np.clip(_LAYER_SHARE / self._level, STAGE_TOL**2, STAGE_TOL))

    def retreat(self) -> None:
        """Go back towards the last level that was solved. Give up if there is none, or it is too close."""
        self._growth = math.sqrt(self._growth)
        self._level = self._reached * self._growth
        self._stages_left = self._stages_left - 1 if self._reached and self._growth >= _LEAST_GROWTH else 0

    def advance(self) -> None:
        """Go on from a level that has been solved."""
        self._reached, self._level = self._level, min(self._level * self._growth, self._highest)
        self._growth, self._stages_left = self._level / self._reached, self._stages_left - 1


def _state_stiffness(equations: CollocationEquations, z: np.ndarray, entries: JacobianEntries) -> np.ndarray:
    """Return how many times its own size the terms of its rate would move each state, over the whole interval.

    A state is at least as large as it must be to move another by that one's size, as a slope is beside its function.
    """
    problem, pattern, count = equations.problem, equations.problem.rate.pattern, equations.states
    shares = np.repeat(np.abs(equations.lengths.reshape(-1)), STAGES) / STAGES
    couplings = shares @ np.nan_to_num(np.abs(entries.rates))
    sizes = equations.peaks(z)
    sizes[:count] += not sizes[:count].any()
    moved, needed = problem.times_mass(sizes[:count], absolute=True)[pattern.rows], np.full(len(sizes), np.inf)
    is_coupling = (pattern.rows != pattern.columns) & (pattern.columns < count) & (couplings > 0) & (moved > 0)
    np.minimum.at(needed, pattern.columns[is_coupling], moved[is_coupling] / couplings[is_coupling])
    sizes = np.maximum(sizes, np.where(needed < np.inf, needed, 0.0))
    sizes[sizes == 0] = 1.0
    forcing = shares @ np.abs(problem.rate.values(equations.points(z)[0]))
    moved = problem.times_mass(sizes[:count], absolute=True)
    terms = np.maximum(pattern.multiply(couplings[None], sizes)[0], forcing)
    return np.where(moved > 0, terms / (moved + UNDERFLOW), 0.0)
