"""Newton's method for a minimum: go downhill until the gradient vanishes, and on from there if that is a saddle."""

from typing import Any

import numpy as np

from newtonx.arrays import largest
from newtonx.errors import AccuracyError, NonFiniteError, SingularError
from newtonx.linear.solver import LinearSolver
from newtonx.nonlinear.backtracking import OUTSIDE_DOMAIN
from newtonx.nonlinear.downhill import Downhill
from newtonx.nonlinear.hessian_directions import Directions
from newtonx.nonlinear.history import Iteration, Status
from newtonx.nonlinear.landscape import Landscape, Move, Place
from newtonx.nonlinear.loop import Outcome, Report, failure_status
from newtonx.nonlinear.saddles import way_down

_ENDLESS = 1e100
_RUNAWAY = 1e20  # a search that fails this far below its start was falling without end


class Minimizer:
    def __init__(self, landscape: Landscape, solver: LinearSolver, tol: float) -> None:
        self._landscape, self._directions, self._tol = landscape, Directions(solver), tol

    def run(self, x0: np.ndarray, max_steps: int, report: Report, outcome: Outcome) -> None:
        try:
            place = Place(self._landscape, x0, *self._landscape.evaluate(x0, None))
        except OUTSIDE_DOMAIN as error:
            outcome.status = Status.NON_FINITE_START if isinstance(error, NonFiniteError) else Status.STAGE_FAILED
            outcome.cause = error
            return
        details: dict[str, Any] = {}
        abyss = -_RUNAWAY * max(abs(place.value), 1.0)
        try:
            downhill = Downhill(self._directions, self._tol, place.point.norm)
            while True:
                outcome.point, count = place.point, len(outcome.history)
                sizes: dict[str, Any] = {"max_residual": place.point.largest, "residual_norm": place.point.norm}
                outcome.history.append(row := Iteration(step=count, value=place.value, **sizes, **details))
                limit = Status.STEP_LIMIT if count >= max_steps else None
                limit = Status.STOPPED if report(row, place.point) else limit
                if isinstance(following := self._following(place, downhill, limit), Status):
                    is_lost = place.value < abyss and following in (Status.STALLED, Status.STEP_LIMIT)
                    outcome.status = Status.UNBOUNDED if is_lost else following
                    return
                place, details = following
        except (SingularError, NonFiniteError, AccuracyError) as error:
            outcome.status, outcome.cause = failure_status(error), error

    @np.errstate(all="ignore")
    def _following(self, place: Place, downhill: Downhill, limit: Status | None) -> Move | Status:
        if place.value < -_ENDLESS or largest(place.x) > _ENDLESS:
            return Status.UNBOUNDED
        if place.point.largest > self._tol:
            return limit or downhill.step(place)
        move = way_down(place, self._directions, self._tol)
        return Status.CONVERGED if move is None else limit or move
