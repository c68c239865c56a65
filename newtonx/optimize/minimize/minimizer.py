"""Seek a minimum: descend until the gradient has a root, and go on from there if that is a saddle."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.linear.solvers.base import LinearSolver
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.core import NO_STEP, Step, StepGenerator, iterate
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.problem import Bounds, Point
from newtonx.nonlinear.termination import CORRECTION_RTOL, FULL_ACCURACY, RootTest, Tolerance, Verdict
from newtonx.optimize.minimize.line_search import NewtonLineSearch
from newtonx.optimize.minimize.modified_newton import ModifiedNewton
from newtonx.optimize.minimize.negative_curvature import examine_curvature
from newtonx.optimize.minimize.objective import DescentStep, Iterate, ObjectiveFunction

# The thresholds of this module are heuristics. They bound the work spent on saddles and on unbounded objectives.
GRADIENT_TOLERANCE = 1e-8  # the gradient that a minimisation goes on to if `tol` is left out, where rounding allows

_UNBOUNDED = 1e100  # the squares of larger numbers are near overflow
_DIVERGENCE = 1e20  # a failure this far below the start, relative to the first decrease, counts as unbounded
_MAX_UNCONFIRMED_ESCAPES = 3  # from saddles that only the gradient shows; one that is noise would show them for ever
_SADDLE_CHECKS = (3, 9, 27, 81)  # shifted steps converge only slowly, so a saddle is looked for before it is reached


class _GradientModel:
    """A `LocalModel` of the gradient, for the termination test. It uses the Hessian of the latest step."""

    is_singular = False  # the probes along the direction of least curvature tell that
    is_factored, has_contracted, noise = True, False, None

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
    """The `Goal` of `minimize`, a local minimum of an objective, and its one `Globalisation`."""

    def __init__(
        self, objective: ObjectiveFunction, solver: LinearSolver, tolerance: Tolerance, bounds: Bounds | None = None
    ) -> None:
        self._objective, self._newton_solver, self._tolerance = objective, ModifiedNewton(solver), tolerance
        self._bounds, self._unconfirmed_escapes = bounds, 0

    def start(self, x0: np.ndarray) -> Step:
        """Evaluate the objective at x0. The gradient is left as NaN until `steps` computes it."""
        value, state = self._objective.evaluate(x0, None)
        return Step(Point(x0, np.full(len(x0), np.nan), state, value), length=0.0)

    def steps(self, start: Step) -> StepGenerator:
        """Compute the gradient at the start, and iterate from there."""
        point = start.point
        assert point.value is not None
        self._iterate = self._first = Iterate(self._objective, point.x, point.value, point.state, self._bounds)
        self._line_search, self._first_decrease = NewtonLineSearch(self._newton_solver, self._first), 0.0
        self._test = RootTest(self._tolerance, self._first.point)
        return (yield from iterate(self, replace(start, point=self._first.point)))

    def globalisations(self, start: Point) -> list["Minimizer"]:
        return [self]

    def advance(self) -> Step | None:
        descent = self._line_search.step(self._iterate)
        return descent and self._moved(descent)

    def stall(self) -> Point:
        return self._iterate.point

    def examine(self, step: Step, is_stalled: bool) -> Verdict | Step | None:
        """Test the latest iterate. A step away from a saddle or a plateau is a new start."""
        current, scaling = self._iterate, self._line_search.scaling
        if not is_stalled:
            np.maximum(scaling.typical_x, np.abs(current.x), out=scaling.typical_x)
            self._test.record(current.point)
            if self._bounds is not None:
                self._test.exempt(current.gradient != current.point.residual)
        if current.value < -_UNBOUNDED or max_norm(current.x) > _UNBOUNDED:
            return Verdict(Status.UNBOUNDED)
        end = self._examine(self._test, self._line_search, current, is_stalled=is_stalled)
        if isinstance(end, DescentStep):
            return self._moved(end)
        return end if end is None or end.status is Status.CONVERGED else self.failure(end)

    def failure(self, verdict: Verdict | None = None) -> Verdict:
        """Return the verdict of a failure, which is that the objective is unbounded if it has fallen vastly."""
        first, last = self._first.value, self._iterate.value
        has_diverged = last < 0 and first - last > _DIVERGENCE * max(self._first_decrease, abs(first))
        return Verdict(Status.UNBOUNDED) if has_diverged else verdict or Verdict(Status.STALLED)

    def _moved(self, descent: DescentStep) -> Step:
        self._iterate = descent.iterate
        self._first_decrease = self._first_decrease or self._first.value - descent.iterate.value
        return Step(descent.iterate.point, *descent[1:])

    def _examine(
        self, test: RootTest, line_search: NewtonLineSearch, iterate: Iterate, *, is_stalled: bool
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
