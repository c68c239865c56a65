"""Deuflhard's error-oriented Newton method, which judges a step by the next correction and not by the residual.

Let dx be the correction at x, and dx' = -J^-1 F(x + t dx) the simplified correction, which uses the same factors. The
step of length t is accepted if its contraction |dx'| / |dx| is at most 1 - t / 4, whatever the units of the equations.
After a full step that contracts quickly, dx' is itself the next step: a chord step, which needs no new Jacobian.

Reference: Deuflhard, Newton Methods for Nonlinear Problems, 2004, sections 2.1 and 3.3.
"""

from typing import NamedTuple, Protocol

import numpy as np

from newtonx.nonlinear.core import Step, backtrack
from newtonx.nonlinear.problem import Point


class ErrorModel(Protocol):
    """A system of equations, with the factors of its latest Jacobian and a norm for its unknowns."""

    def moved(self, point: Point, step: np.ndarray) -> Point | None:
        """Return the point after a step, or None if it is outside the domain."""

    def newton_correction(self, point: Point) -> np.ndarray:
        """Factor the Jacobian at a point, and return -J^-1 F."""

    def simplified_correction(self, point: Point) -> np.ndarray:
        """Return -J^-1 F with the factors at hand."""

    def norm(self, change: np.ndarray) -> float:
        """Return the size of a change of the unknowns."""

    def may_be_noise(self, point: Point, correction: np.ndarray) -> bool:
        """Tell whether rounding errors may explain a correction that a full step did not halve. It may alter `norm`."""


class StepLimits(NamedTuple):
    """The limits of one iteration."""

    chord_contraction: float  # up to which the next step keeps the factors
    shortest_step: float  # as a share of the correction; 1 allows no damping
    most_trials: int


class ErrorOrientedNewton:
    """The `Globalisation` from a start at which the model has just given this Newton `correction`.

    Attributes:
        point: The latest iterate.
        correction: The simplified correction there, or Newton's once its Jacobian has been factored.
        contraction: That of the step to the point.
        needs_jacobian: Whether the next step factors a new Jacobian. The goal may overrule it.
    """

    def __init__(self, model: ErrorModel, limits: StepLimits, start: Point, correction: np.ndarray) -> None:
        self._model, self._limits = model, limits
        self.point, self.correction, self.contraction, self.needs_jacobian = start, correction, 0.0, False
        self._trials, self._length, self._shorter = 0, 1.0, 1.0

    def advance(self) -> Step | None:
        """Take a chord step if one is due and is accepted, and otherwise a damped Newton step."""
        if self._trials >= self._limits.most_trials:
            return None
        if self._trials:
            if not self.needs_jacobian and (step := self._attempt(1.0)):
                return step
            self.correction = self._model.newton_correction(self.point)
        found = backtrack(
            self._attempt, min(1.0, 4 * self._length), self._limits.shortest_step, lambda _: self._shorter
        )
        return found[0] if found else None

    def stall(self) -> Point:
        return self.point

    def _attempt(self, length: float) -> Step | None:
        """Move by this share of the correction if that contracts. Otherwise note the length to try next."""
        model, step = self._model, self.correction
        self._trials, self._shorter = self._trials + 1, length / 4
        if (trial := model.moved(self.point, length * step)) is None:
            return None
        correction, is_noise = model.simplified_correction(trial), False
        before, after = model.norm(step), model.norm(correction)
        if length == 1 and after > before / 2:
            is_noise = model.may_be_noise(trial, correction)
            before, after = model.norm(step), model.norm(correction)
        if is_noise or after <= (1 - length / 4) * before:
            self.point, self.correction, self._length = trial, correction, length
            self.contraction = after / before if before else 0.0
            self.needs_jacobian = length < 1 or self.contraction > self._limits.chord_contraction
            return Step(trial, length=length)
        # The best length if F is quadratic, from the part of the correction that the linear model does not predict.
        if (nonlinear := model.norm(correction - (1 - length) * step)) > 0:
            self._shorter = min(max(before * length**2 / (2 * nonlinear), length / 10), length / 2)
        return None
