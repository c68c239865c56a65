"""The state that all methods share in one solve: trial points within the bounds, linear models, and scales."""

import contextlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from newtonx._support.vectors import UNDERFLOW, first_non_finite, max_norm, norm
from newtonx.linear.jacobians.form import Use, Way
from newtonx.linear.jacobians.jacobian import Jacobian, Run
from newtonx.linear.solvers.base import LinearSolver
from newtonx.nonlinear.core import NO_STEP, OUTSIDE_DOMAIN
from newtonx.nonlinear.linear_model import LinearModel, SumOfSquares
from newtonx.nonlinear.noise import FLOOR, hidden_terms, last_digits, measured_noise
from newtonx.nonlinear.problem import Bounds, Point, Problem
from newtonx.nonlinear.termination import Tolerance, relative_change

_NEGLIGIBLE = 16 * FLOOR  # a heuristic: a relative change that touches only the last digits
_REWEIGHT_GROWTH = 2.0  # a heuristic: an unknown that outgrows its typical size this much makes the weights stale
# Heuristics for equations that are mostly rounding error.
_POOR = 0.1  # a step that leaves more of the residual prompts a look for them
_NOISY = 1e-9  # noise counts from this share of the terms
_FEW_EQUATIONS = 32  # so few are soon found out by the tests at a stall
_SWEEPS = 3  # a heuristic; each sweep over the Jacobian gives a size to the unknowns next to those that have one


@dataclass(eq=False, repr=False)
class SolveContext:
    """The problem, linear solver, tolerances and scales of one solve, with its latest linear model.

    Attributes:
        typical: The largest magnitude that each input has had in the current method's run, and each stage too if the
            solve starts in the sparse way.
        noise: The rounding errors that were measured in each equation, if they hide the progress of any.
    """

    problem: Problem
    solver: LinearSolver
    tolerance: Tolerance
    bounds: Bounds | None = None
    x_scale: np.ndarray | None = None
    typical: np.ndarray = field(default_factory=lambda: np.empty(0))
    use: Use = Use.ROOT
    latest_model: LinearModel | None = None
    noise: np.ndarray | None = None
    _hidden_terms: np.ndarray | float = 0.0
    _poor_point: Point | None = None
    _poor_points: int = 0

    @cached_property
    def run(self) -> Run:
        return Run(self.problem.selector, self.solver, self.use, is_lifted=self.problem.is_lifted)

    @cached_property
    def _sizes_stages(self) -> bool:
        return bool(self.problem.selector.function.stage_size) and self.run.first_way() is Way.SPARSE

    def evaluate(self, point: Point, step: np.ndarray) -> Point | None:
        """Return the point after a step, clipped to the bounds, or None if it is the same or outside the domain."""
        x = point.x + step if self.bounds is None else np.clip(point.x + step, self.bounds.lower, self.bounds.upper)
        if first_non_finite(x) is not None or np.array_equal(x, point.x):
            return None
        try:
            return self.problem.evaluate(x, point)
        except OUTSIDE_DOMAIN:
            return None

    def move(self, point: Point, step: np.ndarray) -> Point | None:
        """Return the point that `evaluate` does, but None if it was clipped to where there is no Jacobian."""
        trial = self.evaluate(point, step)
        if trial and self.bounds and trial.residual.any() and not np.array_equal(trial.x, point.x + step):
            try:  # a bound is often where a derivative is infinite, as that of sqrt is at 0
                self.model(trial)
            except NO_STEP:
                return None
        return trial

    def model(self, point: Point) -> LinearModel:
        """Return the linear model at a point. Only the latest one is kept."""
        if self.latest_model is None or self.latest_model.point is not point:
            self.latest_model = None  # frees its factors first
            self.latest_model = self.new_model(point)
        return self.latest_model

    def new_model(self, point: Point) -> LinearModel:
        return LinearModel(point, Jacobian(self.problem.derivatives(point), self.run))

    def blocked(self, merit: SumOfSquares) -> np.ndarray:
        """Tell which unknowns lie on a bound beyond which the merit function falls."""
        if self.bounds is None:
            return np.zeros(len(merit.point.x), bool)
        return self.bounds.blocked(merit.point.x, -merit.gradient)

    def magnitudes(self, point: Point) -> np.ndarray:
        """Return the magnitude of each input, and of each stage that has a typical size."""
        return np.abs(self.problem.columns(point) if self._sizes_stages else point.x)

    def relative_weights(self, model: LinearModel, trial: Point | None = None) -> np.ndarray:
        """Return the reciprocal of the size of each equation's terms, at the typical sizes of the unknowns.

        They are found once for each model, and again for a trial point that lies far beyond those sizes.
        """
        sizes = self.typical
        if trial is not None and ((moved := self.magnitudes(trial)) > _REWEIGHT_GROWTH * sizes).any():
            sizes, model.weights = np.maximum(sizes, moved), None
        if model.weights is None:
            terms = model.term_sizes(sizes, is_rough=True) + np.abs(model.point.residual)
            model.weights = reciprocal(terms if self.noise is None else np.maximum(terms, self._hidden_terms))
        return model.weights

    def weights(self, model: LinearModel, trial: Point | None = None) -> np.ndarray | None:
        """Return each equation's weight in a merit function, or None if the user's `scale` is to hold."""
        return None if self.problem.is_scaled else self.relative_weights(model, trial)

    def merit(self, point: Point) -> SumOfSquares:
        """Return the weighted sum of squares at a point."""
        model = self.model(point)
        return SumOfSquares(model, self.weights(model))

    def reduction(self, model: LinearModel, point: Point, trial: Point) -> float:
        """Return the norm of the weighted residual at `trial`, over that at `point`."""
        ratio = weighted_ratio(self.weights(model, trial), trial, point)
        if ratio > _POOR and self._finds_noisy_equations(model, point, trial):
            return weighted_ratio(self.weights(model, trial), trial, point)
        return ratio

    def _finds_noisy_equations(self, model: LinearModel, point: Point, trial: Point) -> bool:
        """Measure the noise of F, and tell whether it outweighs some equations' terms. They then get new weights.

        It is measured at the first, second, fourth, eighth and so on of the points from which a step was poor.
        """
        if len(point.residual) <= _FEW_EQUATIONS or point is self._poor_point:
            return False
        self._poor_point, self._poor_points = point, self._poor_points + 1
        if self._poor_points.bit_count() > 1:
            return False
        # Rounding noise vanishes at x = 0, so it is measured at the trial point. It is kept if that then passes.
        weights = self.relative_weights(model)
        at = point if point.x.any() else trial
        noise = measured_noise(self.evaluate, at, last_digits(at.x, 0), _NEGLIGIBLE * reciprocal(weights))
        if not max_norm(noise * weights) > _NOISY:
            return False
        noise = noise if self.noise is None else np.maximum(noise, self.noise)
        hidden = hidden_terms(noise)
        if not point.x.any() and not weighted_ratio(weights / np.maximum(weights * hidden, 1.0), trial, point) < 1:
            self._poor_point, self._poor_points = None, 0
            return False
        self.noise, self._hidden_terms, model.weights = noise, hidden, None
        return True

    def estimate_sizes(self, start: Point) -> None:
        """Give a better typical size to the unknowns that start at zero, or are small only by chance.

        That is the size of their Newton step, or if it is less, the size at which they would matter in their equations.
        """
        model, step = self.model(start), np.full(len(self.typical), np.inf)
        with contextlib.suppress(*NO_STEP):
            step = np.abs(model.extended_step(len(step)))
            self.typical[:] = np.where(self.typical, self.typical, step)
        inputs = self.typical[: len(start.x)]
        for sweep in range(_SWEEPS):
            if not sweep or not inputs.all():
                model.weights = None
                sizes = reciprocal(model.column_norms(self.relative_weights(model)))
                limit = np.where(inputs, np.nan_to_num(step[: len(inputs)], posinf=0.0), np.inf)
                np.maximum(inputs, np.minimum(sizes, limit), out=inputs)
        model.weights = None

    def unknown_sizes(self, point: Point, trial: Point | None = None) -> np.ndarray:
        """Return the unit in which each unknown's steps are measured: `x_scale`, or else its typical size."""
        if self.x_scale is not None:
            return self.x_scale
        sizes = np.maximum(self.typical[: len(point.x)], np.abs((trial or point).x))
        return np.where(sizes, sizes, 1.0)  # nothing is known of an unknown that is zero and has no effect


def reciprocal(sizes: np.ndarray) -> np.ndarray:
    """Return 1 / sizes, with 0 where there is no size."""
    return np.divide(1.0, sizes, out=np.zeros(sizes.shape), where=sizes > UNDERFLOW)


def weighted_ratio(weights: np.ndarray | None, point: Point, reference: Point) -> float:
    """Return the norm of a point's weighted residual, over that of a reference point."""
    if weights is None:
        after, before = point.norm, reference.norm
    else:
        after, before = norm(weights * point.residual), norm(weights * reference.residual)
    return after / before if before else np.inf


def is_negligible(step: np.ndarray, x: np.ndarray) -> bool:
    """Tell whether a step changes every unknown only in its last digits."""
    return max_norm(relative_change(step, x)) <= _NEGLIGIBLE
