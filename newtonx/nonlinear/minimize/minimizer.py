"""Seek a minimum: descend until the gradient has a root, and go on from there if that is a saddle."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.linear.solvers.base import LinearSolver
from newtonx.nonlinear.context import Step, reciprocal
from newtonx.nonlinear.convergence import CORRECTION_RTOL, FULL_ACCURACY, ConvergenceTest, Tolerance, Verdict
from newtonx.nonlinear.driver import StepGenerator
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.minimize.line_search import NewtonLineSearch
from newtonx.nonlinear.minimize.modified_newton import ModifiedNewton
from newtonx.nonlinear.minimize.negative_curvature import examine_curvature
from newtonx.nonlinear.minimize.objective import DescentStep, Iterate, ObjectiveFunction
from newtonx.nonlinear.problem import Bounds, Point
from newtonx.nonlinear.trials import NO_STEP

# The thresholds of this module are heuristics. They bound the work spent on saddles and on unbounded objectives.
GRADIENT_TOLERANCE = 1e-8  # the gradient that a minimisation goes on to if `tol` is left out, where rounding allows

_UNBOUNDED = 1e100  # the squares of larger numbers are near overflow
_DIVERGENCE = 1e20  # a failure this far below the start, relative to the first decrease, counts as unbounded
_MAX_UNCONFIRMED_ESCAPES = 3  # from saddles that only the gradient shows; one that is noise would show them for ever
_SADDLE_CHECKS = (3, 9, 27, 81)  # shifted steps converge only slowly, so a saddle is looked for before it is reached


class _GradientModel:
    """A `LocalModel` of the gradient, for the test of convergence. It uses the Hessian of the latest step."""

    is_singular = False  # the probes along the direction of least curvature tell that
    has_contracted, scatter = False, None

    def __init__(self, line_search: NewtonLineSearch, iterate: Iterate, *, is_fresh: bool) -> None:
        self._line_search, self._iterate, self._is_fresh = line_search, iterate, is_fresh or line_search.hessian is None
        if (latest := line_search.hessian) is not None and (held := iterate.held(latest.scales)) is not None:
            self._is_fresh |= latest.held is None or bool(np.any(held != latest.held))
        self.typical_x = line_search.scaling.typical_x
        self.iterates = {iterate.point: iterate}

    def evaluate(self, point: Point, step: np.ndarray) -> Point | None:
        """Return the point after a step, or None if it is the same point or has no gradient."""
        trial = self.iterates.get(point, self._iterate).moved(step, point)
        if trial is None or not trial.has_gradient:
            return None
        self.iterates[trial.point] = trial
        return trial.point

    def correction(self, residual: np.ndarray) -> np.ndarray | None:
        """Solve with the shifted Hessian for the correction to a gradient. Return None if that fails."""
        line_search = self._line_search
        with contextlib.suppress(*NO_STEP):
            if self._is_fresh and self._iterate.point.residual.any():
                self._is_fresh = False
                line_search.direction(self._iterate)
            if (hessian := line_search.hessian) is not None:
                if not residual.any():
                    return np.zeros_like(residual)
                rhs, shift = -residual / hessian.scales, line_search.shift
                return line_search.newton_solver.solve(hessian, rhs, shift, CORRECTION_RTOL)[0].x / hessian.scales
        return None

    def refreshed(self, point: Point) -> "_GradientModel":
        model = _GradientModel(self._line_search, self.iterates[point], is_fresh=True)
        model.iterates = self.iterates
        return model

    def term_sizes(self, point: Point) -> np.ndarray:
        return self._terms(np.abs(point.x))

    def relative_residual(self, point: Point) -> np.ndarray:
        return point.residual * self._weights

    @cached_property
    def _weights(self) -> np.ndarray:
        return reciprocal(self._terms(self.typical_x) + np.abs(self._iterate.point.residual))

    def _terms(self, sizes: np.ndarray) -> np.ndarray:
        """Estimate |H| sizes, or return zeros if there is no Hessian."""
        with contextlib.suppress(*NO_STEP):
            latest = self._line_search.hessian
            return self._iterate.gradient_terms(sizes, latest.unscaled if latest else None)
        return np.zeros_like(sizes)


class Minimizer:
    """The `Goal` of `minimize`: a local minimum of an objective."""

    def __init__(
        self, objective: ObjectiveFunction, solver: LinearSolver, tolerance: Tolerance, bounds: Bounds | None = None
    ) -> None:
        self._objective, self._newton_solver, self._tolerance = objective, ModifiedNewton(solver), tolerance
        self._bounds, self._unconfirmed_escapes = bounds, 0

    def start(self, x0: np.ndarray) -> Step:
        """Evaluate the objective at x0. The gradient is left as NaN until `steps` computes it."""
        value, state = self._objective.evaluate(x0, None)
        return Step(Point(x0, np.full(len(x0), np.nan), state, value), "", 0.0, 0.0)

    def steps(self, start: Step) -> StepGenerator:
        """Yield line-search steps and escapes from saddles, and return the verdict."""
        assert start.point.value is not None
        iterate = first = Iterate(self._objective, start.point.x, start.point.value, start.point.state, self._bounds)
        line_search = NewtonLineSearch(self._newton_solver, iterate)
        test = ConvergenceTest(self._tolerance, iterate.point)
        descent, first_decrease = DescentStep(iterate, "", 0.0, 0.0), 0.0
        while True:
            iterate, first_decrease = descent.iterate, first_decrease or first.value - descent.iterate.value
            np.maximum(line_search.scaling.typical_x, np.abs(iterate.x), out=line_search.scaling.typical_x)
            test.record(iterate.point)
            if self._bounds is not None:
                test.exempt(first.point, iterate.gradient != iterate.point.residual)
            end: DescentStep | Verdict | None = Verdict(Status.UNBOUNDED)
            try:
                if not (iterate.value < -_UNBOUNDED or max_norm(iterate.x) > _UNBOUNDED):
                    end = self._examine(test, line_search, iterate, is_stalled=False)
            except NO_STEP:
                yield Step(iterate.point, *descent[1:])  # it is the best iterate, even if it has no Hessian
                raise
            point = end.point if isinstance(end, Verdict) and end.point and iterate is not first else iterate.point
            yield Step(point, *descent[1:], is_last=isinstance(end, Verdict))
            end = end or line_search.step(iterate) or self._examine(test, line_search, iterate, is_stalled=True)
            if isinstance(end, DescentStep):
                descent = end
            elif end is None or end.status is not Status.CONVERGED:
                has_diverged = first.value - iterate.value > _DIVERGENCE * max(first_decrease, abs(first.value))
                if has_diverged and iterate.value < 0:
                    return Verdict(Status.UNBOUNDED)
                return end or Verdict(Status.STALLED)
            else:
                return end

    def _examine(
        self, test: ConvergenceTest, line_search: NewtonLineSearch, iterate: Iterate, *, is_stalled: bool
    ) -> DescentStep | Verdict | None:
        """Return a verdict, or a move away from a saddle or a plateau, or None if the gradient has no root here."""
        model = _GradientModel(line_search, iterate, is_fresh=is_stalled)
        is_far = not is_stalled and iterate.point.max_norm > self._tolerance.residual and line_search.is_steep(iterate)
        root = None if is_far else test.examine(model, iterate.point, is_stalled=is_stalled)
        if root is None and not is_stalled:
            if line_search.short_shifted_steps not in _SADDLE_CHECKS:
                return None
            line_search.short_shifted_steps += 1
            early = examine_curvature(iterate, line_search, self._tolerance.accuracy, use_gradient=False)
            return early if isinstance(early, DescentStep) else None
        stationary = model.iterates[root.point] if root and root.point else iterate
        del model
        use_gradient = self._unconfirmed_escapes < _MAX_UNCONFIRMED_ESCAPES
        accuracy = min(max(root.error, FULL_ACCURACY) if root else np.inf, self._tolerance.accuracy)
        end = examine_curvature(stationary, line_search, accuracy, use_gradient=use_gradient)
        if isinstance(end, DescentStep):
            self._unconfirmed_escapes += not end.iterate.value < stationary.value - stationary.noise
            return end
        if end.status is not Status.CONVERGED:
            return end
        return root and replace(root, error=max(root.error, end.error))
