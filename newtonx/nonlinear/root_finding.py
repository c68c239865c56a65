"""Seek a root: follow a method, and apply the termination test to its iterates."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import max_norm, norm
from newtonx.errors import SingularError
from newtonx.linear.jacobians.form import DampedFactors
from newtonx.nonlinear.context import SolveContext, reciprocal
from newtonx.nonlinear.core import NO_STEP, Globalisation, Step, StepGenerator, iterate
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.linear_model import LinearModel, SumOfSquares
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.methods.pseudo_transient import PseudoTransient
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.singular_roots import is_one_of_a_family
from newtonx.nonlinear.termination import CORRECTION_RTOL, NEARLY_SOLVED, RootTest, Verdict

# A heuristic damping, relative to each column, where a singular Jacobian has no Newton correction.
_REGULARISATION = 1e-6


class NewtonModel:
    """A `LocalModel` for the termination test. It uses the latest factors, even if they are of another point."""

    def __init__(self, context: SolveContext, point: Point, *, is_fresh: bool = False) -> None:
        self._context, self._point, self._is_fresh = context, point, is_fresh
        self.evaluate = context.evaluate
        self.typical_x = context.typical[: len(point.x)]
        self.iterations, self.is_singular, self.noise = 0, False, context.noise
        self.has_contracted = not is_fresh and context.latest_model is not None and context.latest_model.has_contracted
        self._terms: tuple[Point, np.ndarray] | None = None

    @property
    def is_factored(self) -> bool:
        with contextlib.suppress(*NO_STEP):
            return self._model.is_factored
        return True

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
        if self._terms is None or self._terms[0] is not point:
            try:
                self._terms = point, self._model.term_sizes(self._context.magnitudes(point))
            except NO_STEP:
                return np.zeros(len(point.residual))
        return self._terms[1]

    def relative_residual(self, point: Point) -> np.ndarray:
        return point.residual * self.weights

    @cached_property
    def weights(self) -> np.ndarray:
        """The reciprocal sizes of the equations' terms, or of the residuals of those that have none."""
        weights = np.zeros(len(self._point.residual))
        with contextlib.suppress(*NO_STEP):
            weights = self._context.relative_weights(self._model)
        return weights if weights.all() else np.where(weights, weights, reciprocal(np.abs(self._point.residual)))

    @cached_property
    def _model(self) -> LinearModel:
        latest = None if self._is_fresh else self._context.latest_model
        return latest or self._context.model(self._point)

    @cached_property
    def _regularised(self) -> DampedFactors:
        """The factors of a lightly damped system, which stand in for those of a singular Jacobian."""
        merit = SumOfSquares(self._model, self.weights)
        columns = merit.column_norms
        return merit.damped(_REGULARISATION * np.where(columns, columns, 1.0))


class _StalledAt:
    """A `Globalisation` that takes no step, so that a point gets the tests of a stall."""

    def __init__(self, point: Point) -> None:
        self._point = point

    def advance(self) -> None:
        return None

    def stall(self) -> Point:
        return self._point


class RootFinding:
    """The `Goal` of `solve`: a root of F, sought by one method."""

    _test: RootTest
    _best: Point  # of the least residual
    _tested: Point  # the latest

    def __init__(self, context: SolveContext, method: Method) -> None:
        self.context, self.method = context, method

    def start(self, x0: np.ndarray) -> Step:
        return Step(self.context.problem.evaluate(x0, None), length=0.0)

    def steps(self, start: Step) -> StepGenerator:
        self._begin(start.point)
        return iterate(self, start)

    def globalisations(self, start: Point) -> Iterator[Globalisation]:
        """Yield the method's runs, and last a stall at the point of the least residual."""
        if not start.residual.any():
            return
        # A structurally singular system has no isolated root, so a damped method must not be left to find just any.
        self.context.model(start).jacobian.require_structural_rank()
        yield from self.method._runs(self.context, start)
        if self._tested is not self._best:  # equations that are only noise can hide a root from a merit function
            yield _StalledAt(self._best)

    def examine(self, step: Step, is_stalled: bool) -> Verdict | Step | None:
        """Apply the termination test. A root that holds only with warm starts becomes a new start."""
        point, tolerance = step.point, self.context.tolerance
        if not is_stalled:
            self._test.record(point)
        self._tested, self._best = point, point if point.norm < self._best.norm else self._best
        model = NewtonModel(self.context, point, is_fresh=is_stalled)
        if point.max_norm:
            _ = model.weights  # which the test needs, and which forms the first Jacobian
        verdict = self._test.examine(model, point, is_stalled=is_stalled)
        if verdict is None or (warm := verdict.point) is None:
            return None
        if (cold := self.context.problem.confirm(warm)) is not warm:
            is_same = max_norm(model.relative_residual(cold) - model.relative_residual(warm)) <= NEARLY_SOLVED
            if not is_same or (tolerance.is_strict and warm.max_norm <= tolerance.residual < cold.max_norm):
                self._begin(cold)
                return Step(cold, "refinement", norm(cold.x - point.x))
        # A user who follows the dynamics has said which of many roots is meant.
        may_be_any = model.is_singular and not isinstance(self.method, PseudoTransient)
        if may_be_any and is_one_of_a_family(model.evaluate, model.correction, cold, model.typical_x, model.weights):
            verdict = replace(verdict, is_isolated=False)
        return replace(verdict, point=cold, iterations=model.iterations)

    def failure(self) -> Verdict:
        """Return the verdict when every run has stalled, which says whether a bound blocks the descent."""
        if not self._best.residual.any():
            return Verdict(
                Status.STALLED, detail="F is zero here only because it has decayed below what float64 holds."
            )
        with contextlib.suppress(*NO_STEP):
            if self.context.bounds is not None and self.context.blocked(self.context.merit(self._best)).any():
                return Verdict(Status.STALLED_AT_BOUND)
        return Verdict(Status.STALLED)

    def _begin(self, start: Point) -> None:
        context, self._best, self._tested = self.context, start, start
        context.typical, context.latest_model = context.magnitudes(start), None
        self._test = RootTest(context.tolerance, start)
