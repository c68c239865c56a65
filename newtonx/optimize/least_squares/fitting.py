"""Seek a least-squares fit: run Levenberg-Marquardt, and decide whether it has reached a minimum.

As for a root, each unknown is judged by its own correction, which here is the Gauss-Newton step.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW, max_norm, norm
from newtonx.nonlinear.context import SolveContext, reciprocal
from newtonx.nonlinear.core import Globalisation, Step, StepGenerator, iterate
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.linear_model import LinearModel, relative_gain
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.noise import FLOOR
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import RootTest, Verdict, relative_change, relative_error
from newtonx.optimize.least_squares.gauss_newton import GaussNewtonModel
from newtonx.optimize.least_squares.negative_curvature import negative_curvature
from newtonx.optimize.probing import LineProbe, ProbeSample

# The thresholds of this module are heuristics. Looser ones save steps, and risk taking a slow descent for a minimum.
_MOST_UNMEASURABLE = 20  # steps in a row whose gain is within rounding errors
_STATIONARY = 1e-6  # the cosine between F and a column of J at a stall; the square of less is lost in |F|^2
_DIVERGENCE = 1e4  # an unknown that has grown this much is checked for a valley that leads to infinity
_MOST_REFINEMENTS = 4  # undamped steps after a stall; each costs a Jacobian and a factorisation
_NOISY = 1e-3  # the largest relative correction that the function's own noise may leave


class _FitSteps:
    """The `Globalisation` of a fit: a method's steps, until too many in a row gain only rounding errors.

    Attributes:
        is_slowing: Whether the last step was short enough for the test of a minimum to be worth its factorisation.
    """

    def __init__(self, context: SolveContext, method: Method, start: Point, accuracy: float) -> None:
        self._context, self._steps, self._accuracy = context, method._steps(context, start), accuracy
        self.last, self.is_slowing, self._unmeasurable = Step(start), True, 0

    def advance(self) -> Step | None:
        """Return the method's next step, or None."""
        if self._unmeasurable == _MOST_UNMEASURABLE or (step := next(self._steps, None)) is None:
            return None
        before, self.last = self.last.point, step
        self._unmeasurable = 0 if _has_gained(self._context, before, step.point) else self._unmeasurable + 1
        change = max_norm(relative_change(step.point.x - before.x, self._context.typical[: len(before.x)]))
        self.is_slowing = bool(self._unmeasurable) or change <= np.sqrt(self._accuracy)
        return step

    def stall(self) -> Point:
        return self.last.point


class Fitting:
    """The `Goal` of `least_squares`: a local minimum of |F|^2."""

    def __init__(self, context: SolveContext, method: Method, gtol: float) -> None:
        self.context, self._method, self._gtol = context, method, gtol

    def start(self, x0: np.ndarray) -> Step:
        return Step(self.context.problem.evaluate(x0, None), length=0.0)

    def steps(self, start: Step) -> StepGenerator:
        context, self._start, self._first = self.context, start.point, start.point
        context.typical = context.magnitudes(start.point)
        self._test = RootTest(replace(context.tolerance, is_strict=False), start.point)
        return iterate(self, start)

    def globalisations(self, start: Point) -> Iterator[Globalisation]:
        self._descent = _FitSteps(self.context, self._method, start, max(self._gtol, self.context.tolerance.accuracy))
        yield self._descent

    def examine(self, step: Step, is_stalled: bool) -> Verdict | Step | None:
        """Test for a root, since a fit may be exact, and for a minimum.

        The method restarts from a lower point beside a saddle, and after a stall if it had made progress.
        """
        context, point = self.context, step.point
        if is_stalled:
            end = self._at_stall(point)
            if end is None and _has_gained(context, self._first, point):
                self._first = point
                return replace(self._descent.last, notes=("restarted with fresh scales",))  # old ones may hold x back
        else:
            np.maximum(context.typical, context.magnitudes(point), out=context.typical)
            self._test.record(point)
            is_slowing = point is self._first or self._descent.is_slowing
            end = self._at_root(point) or (self._at_minimum(point) if is_slowing else None)
        if not isinstance(end, Point):
            return end
        self._first = end
        return Step(end, "least curvature", norm(end.x - point.x))

    def failure(self) -> Verdict:
        return Verdict(Status.STALLED)

    def _at_root(self, point: Point, *, is_stalled: bool = False) -> Verdict | None:
        model = GaussNewtonModel(self.context, point, is_fresh=is_stalled)
        return self._test.examine(model, point, is_stalled=is_stalled)

    def _at_minimum(self, point: Point) -> Verdict | Point | None:
        """Test a point by its Gauss-Newton step. Return a lower point if it passes but is no minimum."""
        model = GaussNewtonModel(self.context, point, is_fresh=True)
        if not point.norm or (step := model.correction(point.residual)) is None:
            return None
        is_within_tol = point.max_norm <= self.context.tolerance.residual
        accuracy = max(self._gtol, self.context.tolerance.accuracy if is_within_tol else 0.0)
        is_settled = np.all(np.abs(step) <= accuracy * np.maximum(np.abs(point.x), model.residual_scale))
        is_settled &= is_within_tol or norm(model.merit.multiply(step)) <= self._gtol * point.norm
        if is_settled or max_norm(relative_change(step, point.x)) <= 16 * EPSILON:
            return self._second_order(model, relative_error(step, point.x))
        return None

    def _at_stall(self, point: Point) -> Verdict | Point | None:
        """Test a point that no step improves. It may be a minimum within noise, or one where J loses rank."""
        if not point.norm:  # and yet no root, so F has only decayed to zero
            return Verdict(Status.PLATEAU, detail="The residual decays towards zero, but x does not settle.")
        model = GaussNewtonModel(self.context, point, is_fresh=True)
        step = model.correction(point.residual)
        if step is not None and self._is_lost_in_noise(model, step):
            return self._second_order(*self._refined(model, step))
        merit = model.merit
        coordinate_steps = np.abs(merit.gradient) * reciprocal(merit.column_norms) ** 2 * merit.norm
        is_stationary = coordinate_steps <= _STATIONARY * model.residual_scale + FLOOR * np.abs(point.x)
        if verdict := self._at_root(point, is_stalled=True):
            return verdict
        if step is None or not np.all(is_stationary | model.is_weak | model.is_held):
            return None
        end = self._second_order(model, EPSILON, step)
        # Where J has full rank, a large Gauss-Newton step shows a valley too narrow to follow, and not a minimum.
        is_claimed = isinstance(end, Verdict) and end.status is Status.CONVERGED
        return None if is_claimed and not model.is_nearly_null(step, _NOISY) else end

    def _refined(self, model: GaussNewtonModel, step: np.ndarray) -> tuple[GaussNewtonModel, float]:
        """Take Gauss-Newton steps while they shrink fast, which |F| is too noisy to confirm. Also return the error."""
        weights = reciprocal(model.typical_x)
        for _ in range(_MOST_REFINEMENTS):
            if (trial := self.context.evaluate(model.merit.point, step)) is None or not trial.norm:
                break
            there = GaussNewtonModel(self.context, trial, is_fresh=True)
            following = there.correction(trial.residual)
            if following is None or not norm(weights * following) <= norm(weights * step) / 10:
                break
            model, step = there, following
        return model, relative_error(step, model.merit.point.x)

    def _is_lost_in_noise(self, model: GaussNewtonModel, step: np.ndarray) -> bool:
        """Tell whether a step is tiny beside the distance over which F is linear. Then only noise can defeat it."""
        point = model.merit.point
        if not np.all(np.abs(step) <= _NOISY * np.maximum(model.typical_x, model.residual_scale * ~model.is_weak)):
            return False

        def is_linear(length: float) -> bool:
            """Tell whether F follows its linear model, within a quarter, over this multiple of the step."""
            trial = self.context.evaluate(point, length * step)
            if trial is None:
                return False
            predicted = model.merit.multiply(trial.x - point.x)
            return norm(trial.residual - point.residual - predicted) <= norm(predicted) / 4

        return any(is_linear(length) and is_linear(-length) for length in (1e2, 1e4, 1e6))

    def _second_order(self, model: GaussNewtonModel, error: float, flat: np.ndarray | None = None) -> Verdict | Point:
        """Check a stationary point to second order. Return a lower point if it is a saddle, or else the verdict.

        `flat` is a direction in which J is nearly singular.
        """
        merit, point = model.merit, model.merit.point

        def change(step: np.ndarray) -> ProbeSample[Point] | None:
            """Return the rise of |F|^2 after a step, in units of its rounding error."""
            trial = self.context.evaluate(point, step)
            if trial is None:
                return None
            rounding = _gain_noise(self.context, merit.model, point, trial) + UNDERFLOW
            return ProbeSample(trial, -merit.gain(trial) / rounding)

        probe = LineProbe(change, point.x, model.typical_x, max(self._gtol, error, FLOOR))
        for line in probe.lines_in(model.is_weak):
            probe.search(line)
        if flat is not None:
            probe.search(flat)
        if probe.lower is None and model.factors:
            direction = negative_curvature(self.context, merit, model.factors)
            if direction is not None:
                probe.search(direction, _NOISY * merit.norm * reciprocal(merit.column_norms))
        if probe.lower is not None:
            return probe.lower
        if (diverged := self._diverged_unknown(model)) is not None:
            detail = "The fit has run off to where the data no longer determine {unknown}."
            return Verdict(Status.PLATEAU, point, detail=detail, unknown=diverged)
        if probe.plateau is not None:
            detail = "The sum of squares no longer changes with {unknown}."
            return Verdict(Status.PLATEAU, point, detail=detail, unknown=probe.plateau)
        if model.is_weak.all() and not probe.has_risen:
            return Verdict(Status.PLATEAU, point, detail="The sum of squares changes with no unknown.")
        error = error if flat is None else probe.error
        return Verdict(Status.CONVERGED, point, math.inf if model.is_singular else error)

    def _diverged_unknown(self, model: GaussNewtonModel) -> int | None:
        """Return an unknown that has grown vastly along a valley which has become level, if there is one."""
        start, x = self._start, model.merit.point.x
        has_grown = (np.abs(x) > _DIVERGENCE * np.abs(start.x)) & (start.x != 0)
        if not has_grown.any() or not (has_grown := has_grown & model.undetermined).any():
            return None
        has_grown &= ~GaussNewtonModel(self.context, start, is_fresh=True).undetermined
        return int(np.argmax(has_grown)) if has_grown.any() else None


def _has_gained(context: SolveContext, before: Point, after: Point) -> bool:
    """Tell whether |F|^2 has fallen by more than its rounding errors."""
    if after.norm < (1 - _STATIONARY) * before.norm:
        return True
    gain = relative_gain(before.residual, before.norm, after.residual - before.residual)
    return gain > _gain_noise(context, context.latest_model or context.model(before), before, after)


def _gain_noise(context: SolveContext, model: LinearModel, before: Point, after: Point) -> float:
    """Return the share of |F|^2 that rounding errors could change, in those equations that a step has changed."""
    sizes = np.maximum(context.magnitudes(before), context.magnitudes(after))
    residual, scale = np.abs(before.residual), before.norm + UNDERFLOW
    errors = 16 * EPSILON * (model.term_sizes(sizes) + residual) * (after.residual != before.residual) / scale
    return float(np.sum(errors * (2 * residual / scale + errors)))
