"""Solve the collocation equations on one mesh by a damped Newton method.

A step must shorten the next correction, which does not depend on the units of the equations. A mesh takes only a few
steps of under a millisecond each, so the general driver of `solve`, with its history and its tests, would cost most.

Reference: Deuflhard, Newton Methods for Nonlinear Problems, section 3.3.
"""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.errors import AccuracyError, EvaluationError, NonFiniteError, SingularError, TooLargeError
from newtonx.linear import Auto, LinearSolver
from newtonx.ode.collocation.banded import BandedLayout, CondensedFactors
from newtonx.ode.collocation.equations import CollocationEquations, JacobianEntries
from newtonx.ode.collocation.scheme import STAGES
from newtonx.ode.collocation.sparse import SparseFactors, SparseLayout
from newtonx.ode.outcome import Failure, ShootingStatus

Factors = CondensedFactors | SparseFactors

# Heuristics.
NOISE_MARGIN = 30.0  # times one sample of the rounding errors
_MOST_JACOBIANS, _MOST_TRIALS = 40, 160
_LEAST_DAMPING = 1e-6
_CHORD_CONTRACTION = 0.05  # up to which the next step keeps the factors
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
    last: tuple[np.ndarray, np.ndarray] | None = None  # the iterate before that correction, and its residual
    factors: Factors | None = None
    entries: JacobianEntries | None = None
    failure: Failure | None = None
    jacobians: int = 0

    @cached_property
    def rounding(self) -> np.ndarray:
        """A sample of the effect of rounding errors on each unknown."""
        if self.factors is None or self.last is None:
            return np.zeros_like(self.z)
        return _rounding(self.equations, self.factors, *self.last)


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
    newton = _DampedNewton(equations, z, tol, floors)
    try:
        return newton.run(jacobian_layout(equations, solver))
    except SingularError as error:
        index = ", or the system's index may be above 1" * (equations.problem.stated.mass is not None)
        reason = f"{error} The solution may not be isolated{index}."
        failure = Failure(ShootingStatus.SINGULAR, reason, shooting_may_help=True)
    except TooLargeError as error:
        failure = Failure(ShootingStatus.MESH_LIMIT, str(error))
    except (AccuracyError, EvaluationError, NonFiniteError) as error:
        failure = Failure(ShootingStatus.NOT_CONVERGED, str(error), shooting_may_help=True)
    return DiscreteSolution(equations, newton.z, failure=failure, jacobians=newton.jacobians)


class _DampedNewton:
    """The state of the iteration."""

    def __init__(self, equations: CollocationEquations, z: np.ndarray, tol: float, floors: np.ndarray) -> None:
        self._equations, self.z, self._tol, self.jacobians = equations, z, tol, 0
        self._noise = equations.by_state(floors)
        self._trials, self._damping, self._error = 0, 1.0, ""

    def run(self, layout: BandedLayout | SparseLayout) -> DiscreteSolution:
        """Take a damped step from each Jacobian, and then chord steps while they contract quickly."""
        equations = self._equations
        while True:
            self._residual, entries = equations.linearized(self.z)
            if not self._residual.any():  # exact, though it may be one of a family
                return DiscreteSolution(equations, self.z, 0 * self.z, entries=entries, jacobians=self.jacobians)
            self.jacobians += 1
            self._factors = layout.factor(entries := _finite(entries))
            self._step = self._factors.solve(-self._residual)
            if not np.isfinite(self._step).all():
                raise SingularError("The linearised equations are singular.")
            # A state that is still about zero has no size of its own, and may grow by terms of second order.
            peaks = np.maximum(equations.peaks(self.z), equations.peaks(self.z + self._step))
            self._weights = equations.by_state(1 / (np.maximum(peaks, min(peaks.max(), 1.0)) + UNDERFLOW))
            contraction, is_converged = self._damped_step(), False
            while contraction is not None and self._damping == 1 and self._trials < _MOST_TRIALS:
                if (
                    is_converged := contraction <= 0.5 and self._is_small(self._step)
                ) or contraction > _CHORD_CONTRACTION:
                    break
                if (contraction := self._trial()) is None:
                    contraction = 1.0
            if is_converged or contraction is None or self.jacobians == _MOST_JACOBIANS or self._trials >= _MOST_TRIALS:
                z, failure = (self.z + self._step, None) if is_converged else (self.z, self._failure())
                last = self.z, self._residual
                return DiscreteSolution(equations, z, self._step, last, self._factors, entries, failure, self.jacobians)

    def _damped_step(self) -> float | None:
        """Shorten the step until it is accepted, and return its contraction, or None if it becomes too short."""
        self._damping = min(1.0, 4 * self._damping)
        while self._damping >= _LEAST_DAMPING:
            if (contraction := self._trial()) is not None:
                return contraction
            self._damping = self._shorter
        return None

    def _trial(self) -> float | None:
        """Try the damped step. If the correction after it is shorter, move there and return the ratio of the two."""
        self._trials += 1
        damping, step, self._shorter = self._damping, self._step, self._damping / 4
        trial = self.z + damping * step
        try:
            residual = self._equations.residual(trial)
        except EvaluationError as error:
            self._error = f" {error}"
            return None
        if not np.isfinite(residual).all():
            return None
        correction = self._factors.solve(-residual)
        before, after = self._norm(step), self._norm(correction)
        if after > before / 2 and damping == 1 and after < _NEAR:
            measured = NOISE_MARGIN * self._equations.peaks(_rounding(self._equations, self._factors, trial, residual))
            self._noise = np.maximum(self._noise, self._equations.by_state(measured))
            before, after = self._norm(step), self._norm(correction)
        if after <= (1 - damping / 4) * before:
            self.z, self._residual, self._step = trial, residual, correction
            return after / before if after else 0.0
        nonlinear = self._norm(correction - (1 - damping) * step)
        if nonlinear > 0:
            self._shorter = min(max(before * damping**2 / (2 * nonlinear), damping / 10), damping / 2)
        return None

    def _norm(self, change: np.ndarray) -> float:
        """Return the root mean square of the relative changes, beyond the noise."""
        relative = np.maximum(np.abs(change) - self._noise, 0.0) * self._weights
        return float(np.sqrt(np.einsum("i,i", relative, relative) / len(change)))

    def _is_small(self, change: np.ndarray) -> bool:
        units = self._equations.by_state(np.minimum(self._equations.peaks(self.z), 1.0))
        return bool((np.abs(change) <= _SHARE_OF_TOL * self._tol * (units + np.abs(self.z)) + self._noise).all())

    def _failure(self) -> Failure:
        """Return why the iteration has stopped short of a root."""
        noise = NOISE_MARGIN * self._norm(_rounding(self._equations, self._factors, self.z, self._residual))
        if self._norm(self._step) <= noise:
            return Failure(
                ShootingStatus.SINGULAR,
                "The linearised equations are singular to working precision, so the solution is not isolated or is "
                "extremely sensitive to the data.",
            )
        t = self._equations.time_of(int(np.argmax(np.abs(self._step) * self._weights)))
        place = "in p" if t is None else f"near t = {t:.6g}"
        reason = (
            f"Newton's method did not converge, and its correction is largest {place}. The problem may have no "
            f"solution; otherwise give a better guess.{self._error}"
        )
        return Failure(ShootingStatus.NOT_CONVERGED, reason, shooting_may_help=True)


def _rounding(equations: CollocationEquations, factors: Factors, z: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return a sample of the effect of rounding errors on each unknown."""
    with contextlib.suppress(AccuracyError, EvaluationError, SingularError):
        return np.abs(factors.solve(equations.rounding_sample(z, residual)))
    return EPSILON * np.abs(z)


def _finite(entries: JacobianEntries) -> JacobianEntries:
    """Replace derivatives that do not exist, such as that of a square root at 0, by zeros. Steps are tested anyway."""
    if np.isfinite(entries.rates).all() and np.isfinite(entries.conditions).all():
        return entries
    rates, conditions = (np.where(np.isfinite(part), part, 0.0) for part in (entries.rates, entries.conditions))
    return replace(entries, rates=rates, conditions=conditions)
