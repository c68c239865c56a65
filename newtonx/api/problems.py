"""A program as the Newton loops see it: in its inputs alone, or lifted, with the stages as unknowns too."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from newtonx._support.naming import Axis, listed
from newtonx._support.validation import real_array
from newtonx._support.vectors import first_non_finite
from newtonx.errors import EvaluationError, InputError, NonFiniteError
from newtonx.linear.jacobians.form import Derivatives
from newtonx.linear.policy import WaySelector
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.nonlinear.problem import Point
from newtonx.optimize.least_squares.loss import Loss
from newtonx.program.stage_errors import naming_errors
from newtonx.program.stages.implicit import ImplicitStage
from newtonx.program.system import System
from newtonx.program.variables import Values, packed
from newtonx.tracing import double_precision


class ReducedProblem:
    """A program as equations in its inputs alone, divided by `scale`. Each point's state is an `Evaluation`."""

    is_lifted = False

    def __init__(
        self, system: System, data: Values, scale: np.ndarray | None, *, is_fit: bool = False, loss: Loss | None = None
    ) -> None:
        self.system, self._data, self._scale = system, data, scale
        self.is_fit, self.loss = is_fit, loss
        self.jac = system.prepared.get("jac")  # the user's `GivenJacobian`, if there is one
        self.is_scaled = is_fit or scale is not None  # a fit's weights define its minimum
        self.latest_error: EvaluationError | None = None  # that the user's function raised at a trial point
        self._starts_warm = not self.is_lifted and any(isinstance(stage, ImplicitStage) for stage in system.stages)

    @property
    def equation_names(self) -> Axis:
        return self.system.equation_names

    def start(self, x: np.ndarray, guess: Any) -> np.ndarray:
        return x

    def evaluate(self, x: np.ndarray, near: Point | None) -> Point:
        """Evaluate at `x`, and keep any error of the user's function for the final message."""
        try:
            return self._evaluate(x, near)
        except EvaluationError as error:
            self.latest_error = error
            raise

    def columns(self, point: Point) -> np.ndarray:
        return point.x if self.is_lifted else self.system.columns(point.state)

    def _evaluate(self, x: np.ndarray, near: Point | None) -> Point:
        evaluation = self.system.evaluate(x, self._data, near.state if near and self._starts_warm else None)
        residual = evaluation.residual if self._scale is None else self.scaled(evaluation.residual)
        return Point(x, residual if self.loss is None else self.loss.transformed(residual), evaluation)

    def confirm(self, point: Point) -> Point:
        """Evaluate the point again, with every implicit stage started from its declared guess.

        Warm starts may have followed another root of a stage than the one that its guess leads to.
        """
        if not self._starts_warm:
            return point
        try:
            cold = self.evaluate(point.x, None)
        except OUTSIDE_DOMAIN:
            return point  # the guess leads nowhere from here, so the root that was followed is the only candidate
        self._starts_warm = False
        return cold

    @property
    def selector(self) -> WaySelector:
        return (self.jac or self.system.function).selector

    def derivatives(self, point: Point) -> Derivatives:
        weights = None if self._scale is None else 1 / self._scale
        if self.loss is not None:
            weights = self.loss.slopes(self.scaled(point.state.residual)) * (1.0 if weights is None else weights)
        return (self.jac or self.system).derivatives(point.state, weights)

    def scaled(self, residual: np.ndarray) -> np.ndarray:
        """Divide the residual by `scale`, and raise `NonFiniteError` if that overflows."""
        if self._scale is None:
            return residual
        with np.errstate(over="ignore"):
            scaled = residual / self._scale
        if (row := first_non_finite(scaled)) is not None:
            raise NonFiniteError(f"{self.system.equation_names.element(row)} overflows when it is divided by `scale`.")
        return scaled


class LiftedProblem(ReducedProblem):
    """A program whose unknowns and equations are the columns and rows of the extended Jacobian."""

    is_lifted = True

    @property
    def equation_names(self) -> Axis:
        return self.system.layout.rows

    def start(self, x: np.ndarray, guess: Any) -> np.ndarray:
        """Extend `x` by a start for each stage: the user's `guess`, or else the stage's own."""
        values, guesses = self._data | self.system.unknowns.split(x), checked_guesses(self.system, guess)
        with double_precision():
            for stage in self.system.stages:
                with naming_errors(stage.traced.label):
                    stage.assign(values, guesses[stage.unknowns] if stage.unknowns in guesses else stage.guess(values))
        return np.concatenate([x, *(values[stage.unknowns].reshape(-1) for stage in self.system.stages)])

    def _evaluate(self, x: np.ndarray, near: Point | None) -> Point:
        evaluation, defects = self.system.evaluate_lifted(x, self._data)
        return Point(x, np.concatenate([defects, self.scaled(evaluation.residual)]), evaluation)


def checked_guesses(system: System, guess: Any) -> Values:
    """Return the user's guesses by stage variable, checked and at full shape.

    The `values` of an earlier solution will do: its inputs and parameters are passed over.
    """
    if guess is not None and not isinstance(guess, Mapping):
        raise InputError(f"guess must be a dict from the names of stages to arrays, not {type(guess).__name__}.")
    guess = guess or {}
    known = {variable.name for stage in system.stages for variable in (stage.variable, stage.unknowns)}
    others = {*system.parameters, *(variable.name for variable in system.unknowns.inputs)}
    if unknown := [repr(name) for name in guess if name not in known and name not in others]:
        names = listed([repr(stage.variable.name) for stage in system.stages]) or "none"
        raise InputError(f"guess names {listed(unknown)}, but the stages of this program are {names}.")
    guesses = {}
    for stage in system.stages:
        if named := next((v for v in (stage.unknowns, stage.variable) if v.name in guess), None):
            name = named.name
            array = real_array(
                packed(named, guess[name], f"the guess for {name!r}"), f"the guess for {name!r}", copy=False
            )
            if array.shape == stage.variable.shape:  # one state stands for every step
                array = np.broadcast_to(array, stage.unknowns.shape)
            guesses[stage.unknowns] = real_array(array, f"the guess for {name!r}", stage.unknowns.shape)
    return guesses
