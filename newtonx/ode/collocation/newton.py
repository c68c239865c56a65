"""Solve the collocation equations on one mesh by the error-oriented Newton method."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.errors import AccuracyError, EvaluationError, NonFiniteError, SingularError, TooLargeError
from newtonx.linear import Auto, LinearSolver
from newtonx.nonlinear.core import Step, converge
from newtonx.nonlinear.error_oriented import ErrorOrientedNewton, StepLimits
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import Verdict
from newtonx.ode.collocation.banded import BandedLayout, CondensedFactors
from newtonx.ode.collocation.equations import CollocationEquations, JacobianEntries
from newtonx.ode.collocation.scheme import STAGES
from newtonx.ode.collocation.sparse import SparseFactors, SparseLayout
from newtonx.ode.outcome import Failure, ShootingStatus

Factors = CondensedFactors | SparseFactors

# Heuristics.
NOISE_MARGIN = 30.0  # times one sample of the rounding errors
_LIMITS = StepLimits(chord_contraction=0.05, shortest_step=1e-6, most_trials=160)
_MOST_JACOBIANS = 40
_SHARE_OF_TOL = 0.03
_NEAR = 1e-3  # a relative correction from which rounding errors may be the reason why it does not shrink
_MOST_BANDED_WIDTH = 24  # states and parameters in all the pieces; a sparse Jacobian gains from there
_SPARSE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """Where Newton's method ended on one mesh. It has no `factors` if it is exact, or after some failures."""

    equations: CollocationEquations
    z: np.ndarray
    correction: np.ndarray | None = None  # the last, which bounds the distance from the root
    last: Point | None = None  # the iterate before that correction
    factors: Factors | None = None
    entries: JacobianEntries | None = None
    failure: Failure | None = None
    jacobians: int = 0

    @cached_property
    def rounding(self) -> np.ndarray:
        """A sample of the effect of rounding errors on each unknown."""
        if self.factors is None or self.last is None:
            return np.zeros_like(self.z)
        return _rounding(self.equations, self.factors, self.last)


def jacobian_layout(equations: CollocationEquations, solver: LinearSolver | None) -> BandedLayout | SparseLayout:
    """Return the banded layout if the user has named no solver and dense blocks are cheap, and else the sparse one."""
    pattern, pieces = equations.problem.rate.pattern, len(equations.firsts)
    is_sparse = len(pattern.rows) < _SPARSE_SHARE * np.prod(pattern.shape) or pieces > STAGES
    if solver is None and not (is_sparse and pieces * pattern.shape[1] > _MOST_BANDED_WIDTH):
        return BandedLayout(equations)
    return SparseLayout(equations, solver or Auto())


def solve_on_mesh(
    equations: CollocationEquations, z: np.ndarray, tol: float, floors: np.ndarray, solver: LinearSolver | None
) -> DiscreteSolution:
    """Iterate from z until the correction is well within `tol`. For each state, a change below its floor is ignored."""
    model = _MeshModel(equations, z, floors, solver)
    try:
        residual, entries = equations.linearized(z)
        if not residual.any():  # exact, though it may be one of a family
            return DiscreteSolution(equations, z, 0 * z, entries=_finite(entries))
        start = Point(z, residual, None)
        newton = ErrorOrientedNewton(model, _LIMITS, start, model.newton_correction(start, entries))
        verdict = converge(_MeshGoal(model, newton, tol), start)
        point, correction = newton.point, newton.correction
        failure = None if verdict and verdict.status is Status.CONVERGED else model.failure(point, correction)
        z = point.x if failure else point.x + correction
        return DiscreteSolution(equations, z, correction, point, model.factors, model.entries, failure, model.jacobians)
    except SingularError as error:
        index = ", or the system's index may be above 1" * (equations.problem.stated.mass is not None)
        reason = f"{error} The solution may not be isolated{index}."
        failure = Failure(ShootingStatus.SINGULAR, reason, shooting_may_help=True)
    except TooLargeError as error:
        failure = Failure(ShootingStatus.MESH_LIMIT, str(error))
    except (AccuracyError, EvaluationError, NonFiniteError) as error:
        failure = Failure(ShootingStatus.NOT_CONVERGED, str(error), shooting_may_help=True)
    return DiscreteSolution(equations, model.z, failure=failure, jacobians=model.jacobians)


class _MeshModel:
    """The `ErrorModel` of the equations on one mesh. `z` is the point of its latest Jacobian."""

    factors: Factors

    def __init__(
        self, equations: CollocationEquations, z: np.ndarray, floors: np.ndarray, solver: LinearSolver | None
    ) -> None:
        self._equations, self._solver, self.z, self.jacobians = equations, solver, z, 0
        self._noise, self._error = equations.by_state(floors), ""

    @cached_property
    def _layout(self) -> BandedLayout | SparseLayout:
        return jacobian_layout(self._equations, self._solver)

    def moved(self, point: Point, step: np.ndarray) -> Point | None:
        z = point.x + step
        try:
            residual = self._equations.residual(z)
        except EvaluationError as error:
            self._error = f" {error}"
            return None
        return Point(z, residual, None) if np.isfinite(residual).all() else None

    def newton_correction(self, point: Point, entries: JacobianEntries | None = None) -> np.ndarray:
        """Factor the Jacobian, whose `entries` may be known, set the weights of the norm, and return -J^-1 F."""
        equations, self.z = self._equations, point.x
        self.entries = _finite(entries or equations.linearized(point.x)[1])
        self.jacobians += 1
        self.factors = self._layout.factor(self.entries)
        if not np.isfinite(step := self.simplified_correction(point)).all():
            raise SingularError("The linearised equations are singular.")
        # A state that is still about zero has no size of its own, and may grow by terms of second order.
        peaks = np.maximum(equations.peaks(point.x), equations.peaks(point.x + step))
        self._weights = equations.by_state(1 / (np.maximum(peaks, min(peaks.max(), 1.0)) + UNDERFLOW))
        return step

    def simplified_correction(self, point: Point) -> np.ndarray:
        return self.factors.solve(-point.residual)

    def may_be_noise(self, point: Point, correction: np.ndarray) -> bool:
        """Near the root, measure the effect of rounding errors, which `norm` then leaves out."""
        if self.norm(correction) < _NEAR:
            measured = NOISE_MARGIN * self._equations.peaks(_rounding(self._equations, self.factors, point))
            self._noise = np.maximum(self._noise, self._equations.by_state(measured))
        return self.norm(correction) == 0

    def norm(self, change: np.ndarray) -> float:
        """Return the root mean square of the relative changes, beyond the noise."""
        relative = np.maximum(np.abs(change) - self._noise, 0.0) * self._weights
        return float(np.sqrt(np.einsum("i,i", relative, relative) / len(change)))

    def is_within(self, tol: float, z: np.ndarray, change: np.ndarray) -> bool:
        """Tell whether |change| <= tol (unit + |z|) + noise. A state's unit is its largest value, up to 1."""
        units = self._equations.by_state(np.minimum(self._equations.peaks(z), 1.0))
        return bool((np.abs(change) <= tol * (units + np.abs(z)) + self._noise).all())

    def failure(self, point: Point, correction: np.ndarray) -> Failure:
        """Return why the iteration has stopped short of a root."""
        if self.norm(correction) <= NOISE_MARGIN * self.norm(_rounding(self._equations, self.factors, point)):
            return Failure(
                ShootingStatus.SINGULAR,
                "The linearised equations are singular to working precision, so the solution is not isolated or is "
                "extremely sensitive to the data.",
            )
        t = self._equations.time_of(int(np.argmax(np.abs(correction) * self._weights)))
        place = "in p" if t is None else f"near t = {t:.6g}"
        reason = (
            f"Newton's method did not converge, and its correction is largest {place}. The problem may have no "
            f"solution; otherwise give a better guess.{self._error}"
        )
        return Failure(ShootingStatus.NOT_CONVERGED, reason, shooting_may_help=True)


class _MeshGoal:
    """The `Goal` on one mesh."""

    def __init__(self, model: _MeshModel, newton: ErrorOrientedNewton, tol: float) -> None:
        self._model, self._newton, self._start, self._tol = model, newton, newton.point, _SHARE_OF_TOL * tol

    def globalisations(self, start: Point) -> list[ErrorOrientedNewton]:
        return [self._newton]

    def examine(self, step: Step, is_stalled: bool) -> Verdict | None:
        """Accept z if it is exact, or if a full step to it has halved the correction and that is well within `tol`."""
        model, newton, point = self._model, self._newton, step.point
        if is_stalled or point is self._start:
            return None
        has_contracted = step.length == 1 and newton.contraction <= 0.5
        if (has_contracted and model.is_within(self._tol, point.x, newton.correction)) or not point.residual.any():
            return Verdict(Status.CONVERGED)
        return Verdict(Status.STEP_LIMIT) if newton.needs_jacobian and model.jacobians >= _MOST_JACOBIANS else None


def _rounding(equations: CollocationEquations, factors: Factors, point: Point) -> np.ndarray:
    """Return a sample of the effect of rounding errors on each unknown."""
    with contextlib.suppress(AccuracyError, EvaluationError, SingularError):
        return np.abs(factors.solve(equations.rounding_sample(point.x, point.residual)))
    return EPSILON * np.abs(point.x)


def _finite(entries: JacobianEntries) -> JacobianEntries:
    """Replace derivatives that do not exist, such as that of a square root at 0, by zeros. Steps are tested anyway."""
    if np.isfinite(entries.rates).all() and np.isfinite(entries.conditions).all():
        return entries
    rates, conditions = (np.where(np.isfinite(part), part, 0.0) for part in (entries.rates, entries.conditions))
    return replace(entries, rates=rates, conditions=conditions)
