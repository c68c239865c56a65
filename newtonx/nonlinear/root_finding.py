"""Seek a root: run a method, and apply the test of convergence to its iterates."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import max_norm, norm
from newtonx.errors import SingularError
from newtonx.linear.ways.base import DampedFactors
from newtonx.nonlinear.context import SolveContext, Step, reciprocal
from newtonx.nonlinear.convergence import CORRECTION_RTOL, NEARLY_SOLVED, ConvergenceTest, Verdict
from newtonx.nonlinear.driver import StepGenerator
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.linear_model import LinearModel, SumOfSquares
from newtonx.nonlinear.methods.base import Method, Stall
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.trials import NO_STEP

# A heuristic damping, relative to each column, where a singular Jacobian has no Newton correction.
_REGULARISATION = 1e-6


class NewtonModel:
    """A `LocalModel` for the test of convergence. It uses the latest factors, even if they are of another point."""

    def __init__(self, context: SolveContext, point: Point, *, is_fresh: bool = False) -> None:
        self._context, self._point, self._is_fresh = context, point, is_fresh
        self.evaluate = context.evaluate
        self.typical_x = context.typical[: len(point.x)]
        self.iterations, self.is_singular, self.scatter = 0, False, context.scatter
        self.has_contracted = not is_fresh and context.latest_model is not None and context.latest_model.has_contracted

    def correction(self, residual: np.ndarray) -> np.ndarray | None:
        """Return the Newton correction, a damped least-squares one if J is singular, or None if neither exists."""
        with contextlib.suppress(*NO_STEP):
            if not self.is_singular:
                with contextlib.suppress(SingularError):
                    solution = self._model.solve(-residual, rtol=CORRECTION_RTOL)
                    self.iterations += solution.iterations
                    return solution.x
            self.is_singular = True
            return self._regularised.step(residual).x
        return None

    def refreshed(self, point: Point) -> "NewtonModel":
        return type(self)(self._context, point, is_fresh=True)

    def term_sizes(self, point: Point) -> np.ndarray:
        """Return |J| |x|, or zeros if there is no Jacobian."""
        try:
            return self._model.term_sizes(self._context.magnitudes(point))
        except NO_STEP:
            return np.zeros(len(point.residual))

    def relative_residual(self, point: Point) -> np.ndarray:
        return point.residual * self._weights

    @cached_property
    def _model(self) -> LinearModel:
        latest = None if self._is_fresh else self._context.latest_model
        return latest or self._context.model(self._point)

    @cached_property
    def _weights(self) -> np.ndarray:
        """The reciprocal sizes of the equations' terms, or of their residuals if there is no Jacobian."""
        try:
            return self._context.relative_weights(self._model)
        except NO_STEP:
            return reciprocal(np.abs(self._point.residual))

    @cached_property
    def _regularised(self) -> DampedFactors:
        """The factors of a lightly damped system, which stand in for those of a singular Jacobian."""
        merit = SumOfSquares(self._model, self._weights)
        columns = merit.column_norms
        return merit.damped(_REGULARISATION * np.where(columns, columns, 1.0))


class RootFinding:
    """The `Goal` of `solve`: a root of F, sought by one method."""

    def __init__(self, context: SolveContext, method: Method) -> None:
        self.context, self.method = context, method

    def start(self, x0: np.ndarray) -> Step:
        return Step(self.context.problem.evaluate(x0, None), "", 0.0, 0.0)

    def steps(self, start: Step) -> StepGenerator:
        """Yield the method's iterates until one passes the convergence test, and return the verdict.

        A root that holds only with warm starts becomes the start of another run.
        """
        context, self._best = self.context, start.point
        context.typical, context.latest_model = context.magnitudes(start.point), None
        test = ConvergenceTest(context.tolerance, start.point)
        for step in self._iterates(start):
            if isinstance(step, Step):
                test.record(step.point)
            verdict, iterations, is_confirmed = self._examine(test, step)
            if verdict is None or verdict.point is None:
                if isinstance(step, Step):
                    yield step
                    self._best = min(self._best, step.point, key=lambda point: point.norm)
                continue
            if step is start:
                yield replace(start, is_last=verdict.point is start.point)
            if isinstance(step, Stall) or step is start:
                if verdict.point is step.point:
                    return verdict
                step = Step(verdict.point, "refinement", norm(verdict.point.x - step.point.x))
            step = replace(step, point=verdict.point, iterations=step.iterations + iterations, is_last=is_confirmed)
            if not is_confirmed:
                return (yield from self.steps(step))
            yield step
            return verdict
        return Verdict(Status.STALLED_AT_BOUND if self._is_at_bound(self._best) else Status.STALLED)

    def _iterates(self, start: Step) -> Iterator[Step | Stall]:
        """Yield the start, the method's steps and stalls, and last a `Stall` at the best point."""
        yield start
        # A structurally singular system has no isolated root, so a damped method must not be left to find just any.
        self.context.model(start.point).jacobian.require_structural_rank()
        for step in self.method._run(self.context, start.point):
            yield step
        if step.point is not self._best:  # equations that are only noise can hide a root from a merit function
            yield Stall(self._best)

    def _examine(self, test: ConvergenceTest, step: Step | Stall) -> tuple[Verdict | None, int, bool]:
        """Return the verdict, the linear iterations that it took, and whether it holds without warm starts too."""
        is_stalled, tolerance = isinstance(step, Stall), self.context.tolerance
        model = NewtonModel(self.context, step.point, is_fresh=is_stalled)
        verdict = test.examine(model, step.point, is_stalled=is_stalled)
        if verdict is None or verdict.point is None:
            return None, 0, False
        warm, cold = verdict.point, self.context.problem.confirm(verdict.point)
        if cold is warm:
            return verdict, model.iterations, True
        is_same = max_norm(model.relative_residual(cold) - model.relative_residual(warm)) <= NEARLY_SOLVED
        is_lost = tolerance.is_strict and warm.max_norm <= tolerance.residual < cold.max_norm
        return replace(verdict, point=cold), model.iterations, is_same and not is_lost

    def _is_at_bound(self, point: Point) -> bool:
        """Tell whether a bound blocks the descent of the merit function."""
        with contextlib.suppress(*NO_STEP):
            return self.context.bounds is not None and bool(self.context.blocked(self.context.merit(point)).any())
        return False
