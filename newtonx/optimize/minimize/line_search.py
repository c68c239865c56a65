"""One step of a minimisation: a line search on the objective, along Newton's direction."""

import contextlib
import math

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW, dot, max_norm, norm
from newtonx.errors import TooLargeError
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.context import is_negligible
from newtonx.nonlinear.core import NO_STEP, SUFFICIENT_DECREASE, backtrack
from newtonx.nonlinear.termination import NEARLY_SOLVED
from newtonx.optimize.minimize.interior_point import bounded_step
from newtonx.optimize.minimize.modified_newton import ModifiedNewton
from newtonx.optimize.minimize.objective import DescentStep, Iterate
from newtonx.optimize.minimize.scaling import HessianScaling, ScaledHessian

# The thresholds of this module are heuristics, which trade evaluations against giving up on a noisy objective.
_NOISY_INCREASE = 1e-9  # a rise this small may be noise, so the gradient decides
_SHORTEST = 2.0**-60  # of the step, or of x if that is shorter
_PLAIN_HALVING = 2.0**-6  # the length from which it is cut faster
_UNLIMITED_INTERVAL = 25  # every so many steps have no radius, lest short runs of CG crawl as steepest descent does
_SHORT_STEP = 1e-2  # relative to the size of x
_MAX_UNCONFIRMED_STEPS = 30  # that the objective cannot confirm; a gradient that is noise would allow them for ever
_LOOSEST, _TIGHTEST = 1e-2, 1e-8  # relative residuals of an iterative solve
_LOOSEST_MATRIX_FREE = 0.1  # a new point then costs only a few products
_ACTIVE_CHANGES = 4  # steps in a row that change the active bounds, before an interior-point method finds them


class NewtonLineSearch:
    """A line search along the modified Newton direction, with the scaling and damping that it carries between steps.

    Attributes:
        hessian: The scaled Hessian of the latest step, which keeps its factors.
        shift: The shift of that step.
        short_shifted_steps: The short steps in a row that negative curvature has shifted, as on the way to a saddle.
    """

    def __init__(self, newton_solver: ModifiedNewton, start: Iterate) -> None:
        self.newton_solver, self.scaling = newton_solver, HessianScaling(start.x)
        self.hessian: ScaledHessian | None = None
        self.shift, self.short_shifted_steps = 0.0, 0
        self._first_gradient, self._damping, self._unconfirmed_steps = start.point.residual, 0.0, 0
        self._radius, self._products, self._steps = math.inf, math.inf, 0
        self._active, self._active_changes, self._patience = start.is_on_bound, 0, _ACTIVE_CHANGES

    def direction(self, iterate: Iterate, damping: float = 0.0, radius: float = math.inf) -> LinearSolution:
        """Return Newton's direction in scaled unknowns, shifted by at least the damping, and more if it must be.

        Conjugate gradients stop beyond the radius.
        """
        self.hessian = None  # frees its factors first
        self.hessian = hessian = self.scaling.scaled(
            iterate, products=self._products if radius < math.inf else math.inf
        )
        gradient = iterate.point.residual / hessian.scales
        max_length = self.scaling.max_length(hessian, iterate.point.residual)
        progress = norm(gradient) / max(norm(self._first_gradient / hessian.scales), norm(gradient), 1e-300)
        is_loose = hessian.unscaled.is_matrix_free and radius < math.inf
        rtol = max(min(_LOOSEST_MATRIX_FREE, math.sqrt(progress)) if is_loose else min(_LOOSEST, progress), _TIGHTEST)
        step, self.shift = self.newton_solver.newton(hessian, gradient, damping, max_length, rtol, radius)
        self._products = step.iterations
        return step

    def step(self, iterate: Iterate) -> DescentStep | None:
        """Return the next point, or None if there is no lower one along Newton's direction."""
        if not iterate.point.residual.any():
            return None
        self._steps += 1
        scaled = self.direction(iterate, self._damping, self._radius if self._steps % _UNLIMITED_INTERVAL else math.inf)
        assert self.hessian is not None
        step, size = scaled.x / self.hessian.scales, norm(scaled.x)
        excess = size / self.scaling.max_length(self.hessian, iterate.point.residual)
        if (held := self.hessian.held) is not None:
            if interior := self._interior_point_step(iterate, self.hessian, max_norm(scaled.x), excess):
                return interior
            # Held unknowns take a gradient step, which ends on their bounds (Bertsekas, 1982).
            step = np.where(held, -iterate.point.residual / self.hessian.scales**2, step)
        if (found := self._search(iterate, step, self.hessian.scales, excess)) is None:
            was_limited, self._radius = self._radius < math.inf, math.inf
            return self.step(iterate) if was_limited else None
        trial, length = found
        is_short_shifted = self.shift > self._damping and length * excess < _SHORT_STEP
        self.short_shifted_steps = self.short_shifted_steps + 1 if is_short_shifted else 0
        # A step that had to be cut short was dominated by its part of least curvature, which damping holds back.
        # CG comes to that part last, so there a radius does the same, and saves iterations.
        curvature = -dot(step, iterate.point.residual) / size / size
        is_shifted = self.shift > 1e-3 * curvature
        if self.newton_solver.has_iterated:
            self._damping, self._radius = 0.0, length * size if length < 1 else max(self._radius, 2 * length * size)
        else:
            self._damping = curvature / math.sqrt(length) if length < 0.05 else self._damping / 10 * is_shifted
            self._radius = math.inf
        notes = (f"shifted by {self.shift:.2g}",) * bool(self.shift) + scaled.notes
        return DescentStep(trial, "Newton", norm(step), length, scaled.iterations, notes)

    def _interior_point_step(
        self, iterate: Iterate, hessian: ScaledHessian, length: float, excess: float
    ) -> DescentStep | None:
        """Step to the model's minimum within the bounds, if the active bounds keep changing. Otherwise return None."""
        is_changed, self._active = not np.array_equal(self._active, iterate.is_on_bound), iterate.is_on_bound
        self._active_changes = self._active_changes + 1 if is_changed else 0
        if self._active_changes < self._patience or (bounds := iterate.bounds) is None:
            return None
        self._active_changes, scales, self._patience = 0, hessian.scales, 2 * self._patience
        lower, upper = (bounds.lower - iterate.x) * scales, (bounds.upper - iterate.x) * scales
        with contextlib.suppress(*NO_STEP, TooLargeError):
            step = bounded_step(hessian, self.shift, iterate.gradient / scales, lower, upper, length)
            if step is None or not dot(step := step / scales, iterate.gradient) < 0:
                return None
            if found := self._search(iterate, step, scales, excess):
                self._patience = _ACTIVE_CHANGES if found[1] >= 1 else self._patience
                return DescentStep(found[0], "Newton", norm(step), found[1], 0, ("bounds by an interior-point method",))
        return None

    def is_steep(self, iterate: Iterate) -> bool:
        """Tell whether the gradient is far above its rounding errors, by a bound on its terms that needs no product."""
        if self.hessian is None:
            return False
        scales = self.hessian.scales  # the scaled rows have about unit length
        return max_norm(iterate.point.residual / scales) > NEARLY_SOLVED * norm(scales * self.scaling.typical_x)

    def _search(
        self, iterate: Iterate, step: np.ndarray, scales: np.ndarray, excess: float
    ) -> tuple[Iterate, float] | None:
        """Shorten or lengthen a step, which is `excess` times as long as x, until the objective falls enough."""
        slope, may_be_short = dot(step, iterate.point.residual), False

        def attempt(length: float) -> tuple[Iterate, float] | None:
            """Return the point at this length or a longer one, with its length, if that makes progress."""
            if (trial := iterate.moved(length * step)) is None:
                return None
            rise, taken, predicted = trial.value - iterate.value, length * step, length * slope
            if iterate.bounds is not None:  # the projection bends the path
                taken = trial.x - iterate.x
                predicted = dot(taken, iterate.gradient)
            if rise <= SUFFICIENT_DECREASE * predicted and rise < 0:
                # A full Newton step on a quadratic falls by half the slope, so a larger fall invites a longer one.
                if may_be_short or (length == 1 and (self.shift or rise < 0.6 * predicted)):
                    trial, factor = iterate.extrapolate(trial, length * step)
                    length *= factor
                return (trial, length) if trial.has_gradient else None
            if length == 1 and _reduces_gradient(trial, iterate, scales):
                return trial, length
            if self._unconfirmed_steps < _MAX_UNCONFIRMED_STEPS and _slopes_show_decrease(iterate, trial, taken):
                self._unconfirmed_steps += 1
                return trial, length
            return None

        def shorten(length: float) -> float:
            """Halve the length. Where there is next to no curvature it is far too long, so then halve its exponent."""
            nonlocal may_be_short
            shortened = math.sqrt(length / excess)
            may_be_short = length <= _PLAIN_HALVING and shortened < length / 2
            return shortened if may_be_short else length / 2

        shortest = 1.0 if is_negligible(step, iterate.x) else max(_SHORTEST / max(excess, 1.0), UNDERFLOW)
        found = backtrack(attempt, 1.0, shortest, shorten)
        return found and found[0]


def _reduces_gradient(trial: Iterate, iterate: Iterate, scales: np.ndarray) -> bool:
    """Tell whether a step shrinks the gradient while the objective rises by no more than noise.

    Near a minimum the objective changes by less than its rounding errors, and only the gradient shows progress.
    """
    rounding = 64 * EPSILON * norm(scales * iterate.x) ** 2  # of terms that cancel in the objective
    if not (trial.value - iterate.value <= max(_NOISY_INCREASE * abs(iterate.value), rounding) and trial.has_gradient):
        return False
    return norm(trial.point.residual / scales) < 0.9 * norm(iterate.point.residual / scales)


def _slopes_show_decrease(iterate: Iterate, trial: Iterate, step: np.ndarray) -> bool:
    """Tell whether the slopes at both ends of a step show a decrease that a large constant hides in the values."""
    before = dot(step, iterate.point.residual)
    is_measurable = max(trial.value - iterate.value, -before) > iterate.noise
    if is_measurable or is_negligible(step, iterate.x) or not trial.has_gradient:
        return False
    return dot(step, trial.point.residual) < -0.9 * before
