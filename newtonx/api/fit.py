"""The result of a fit, with the covariance of its unknowns."""

import contextlib
import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, cast

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.vectors import EPSILON
from newtonx.api.problems import ReducedProblem
from newtonx.api.solution import Solution, solution_of
from newtonx.derivatives.black_box import BlackBox
from newtonx.errors import InputError, NewtonxError, NewtonxWarning
from newtonx.linear import Auto
from newtonx.linear.jacobians.dense import DenseForm
from newtonx.linear.jacobians.form import Use
from newtonx.linear.jacobians.jacobian import Jacobian, Run
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.matrices.reduced import require_room_for_jacobian
from newtonx.nonlinear.context import SolveContext, reciprocal
from newtonx.nonlinear.core import NO_STEP
from newtonx.nonlinear.driver import Outcome
from newtonx.nonlinear.problem import Point
from newtonx.tracing import outside_any_trace

_MOST_PICKLED_WORK = 1e9  # m n^2 of a covariance that is computed for a pickle; a heuristic, about a second's work
# Singular values below these are errors of the differences: about twenty times their least relative error.
_DIFFERENCE_ERRORS = {"forward": 3e-7, "central": 1e-9}
_COPIES = 4  # of the Jacobian, that its factorisation holds


class _Estimate(NamedTuple):
    """A covariance, its standard errors in the shape of x, and what the user must be told of them."""

    covariance: np.ndarray
    standard_errors: Any
    caveat: str


class _LazyEstimate:
    """An `_Estimate` that is computed on first use. A pickle holds its numbers, and not the user's function."""

    def __init__(self, compute: Callable[[], _Estimate] | None, work: float = 0.0) -> None:
        self._compute, self._work = compute, work
        self._known: _Estimate | None = None

    def get(self) -> _Estimate:
        """Return the estimate, or raise `InputError` if a pickle has left it out."""
        if (compute := self._compute) is not None:
            with outside_any_trace():
                self._known, self._compute = compute(), None
        if self._known is None:
            raise InputError("The covariance was too costly to compute for a pickle. Read it once before pickling.")
        return self._known

    def __getstate__(self) -> dict[str, Any]:
        if self._work <= _MOST_PICKLED_WORK:
            with contextlib.suppress(NewtonxError):
                self.get()
        return vars(self) | {"_compute": None}

    def __deepcopy__(self, memo: Any) -> "_LazyEstimate":
        return self  # it hands out only copies


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """The result of `least_squares`: a `Solution` that also estimates the uncertainty of x, when asked to."""

    _estimate: _LazyEstimate = field(kw_only=True, repr=False)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the flat unknowns, s^2 (J^T J)^-1, as from `scipy.optimize.curve_fit`.

        What the fit does not determine is infinite, and a `NewtonxWarning` says why.
        """
        return self._checked_estimate().covariance.copy()

    @property
    def standard_errors(self) -> Any:
        """The square roots of the covariance's diagonal, shaped like x."""
        return copy.deepcopy(self._checked_estimate().standard_errors)

    def _checked_estimate(self) -> _Estimate:
        estimate = self._estimate.get()
        if estimate.caveat:
            warnings.warn(estimate.caveat, NewtonxWarning, stacklevel=3)
        return estimate


def fit_of(problem: ReducedProblem, context: SolveContext, start: np.ndarray, outcome: Outcome) -> Fit:
    """Build the `Fit` from the driver's outcome."""
    solution, point, bounds = solution_of(problem, start, context.tolerance, outcome), outcome.point, context.bounds
    unknowns, height, width = problem.system.unknowns, problem.system.equation_count, len(start)
    jacobian = _jacobian_at(problem, context, point) if solution.success and point and height > width else None
    reason = (
        f"it has {counted(height, 'equation')} for {counted(width, 'unknown')}" if solution.success else "it failed"
    )

    def compute() -> _Estimate:
        """Compute the covariance, and word its caveats."""
        require_room_for_jacobian(max(height, width), unknowns.axis, _COPIES)
        if jacobian is None or point is None:
            errors = unknowns.shaped(_filled(width))
            return _Estimate(_filled(width, width), errors, f"The fit has no covariance, since {reason}.")
        matrix, caveats = jacobian(), []
        if problem.loss is not None:
            residual = problem.scaled(point.state.residual)
            matrix = (
                matrix
                * (problem.loss.covariance_weights(residual) * reciprocal(problem.loss.slopes(residual)))[:, None]
            )
        covariance, errors = _covariance(matrix, point.norm, _derivative_error(problem))
        if len(lost := np.flatnonzero(np.isinf(errors))):
            caveats.append(
                f"The fit is rank-deficient: the data do not determine {unknowns.axis.elements(lost)}, whose "
                "standard errors are infinite. Remove or fix an unknown."
            )
        if bounds and len(held := np.flatnonzero((point.x <= bounds.lower) | (point.x >= bounds.upper))):
            caveats.append(
                f"A bound is active for {unknowns.axis.elements(held)}. The covariance takes no account of bounds, "
                "so it gives no confidence intervals here."
            )
        return _Estimate(covariance, unknowns.shaped(errors), " ".join(caveats))

    shared = {own.name: getattr(solution, own.name) for own in fields(Solution)}
    return Fit(**shared, _estimate=_LazyEstimate(compute, max(height, width) * width**2))


def _filled(*shape: int) -> np.ndarray:
    return np.full(shape, np.inf)


def _jacobian_at(problem: ReducedProblem, context: SolveContext, point: Point) -> Callable[[], np.ndarray]:
    """Return a function that gives the dense Jacobian at a point, and keeps no factors alive.

    A black box is differentiated now, as a rule by the last step already, since its data may be changed later.
    """
    system, latest = problem.system, context.latest_model
    if (latest and latest.point is point) or any(stage.is_black_box for stage in (*system.stages, *system.outputs)):
        with contextlib.suppress(*NO_STEP):
            form = context.model(point).jacobian.form
            if isinstance(form, DenseForm):
                return form.dense().view
            if isinstance(form, SparseForm):
                return SparseForm(form.matrix, form.solver).dense
            if problem.jac is not None:
                return form.dense
    return lambda: Jacobian(problem.derivatives(point), Run(problem.selector, Auto(), Use.FIT)).apply(
        lambda J: J.dense()
    )


def _derivative_error(problem: ReducedProblem) -> float:
    """Return the relative error that differences leave in the Jacobian, or zero without them."""
    stages = () if problem.jac else (*problem.system.stages, *problem.system.outputs)
    boxes = [cast(BlackBox, stage.traced) for stage in stages if stage.is_black_box]
    return max((_DIFFERENCE_ERRORS.get(box.derivative, 0.0) ** box.precision for box in boxes), default=0.0)


def _covariance(jacobian: np.ndarray, residual_norm: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance and the standard errors, from the SVD of J with columns of unit length.

    An unknown that has a part in the numerical null space gets infinite ones. The rest do not depend on that space.
    """
    height, scales = len(jacobian), reciprocal(np.hypot.reduce(np.abs(jacobian), axis=0))
    _, values, vectors = np.linalg.svd(np.linalg.qr(jacobian * scales, mode="r"))
    least = max(EPSILON * max(height, 32), error) * values[0]  # curve_fit's threshold, with a floor for small fits
    rank = int(np.count_nonzero(values > least))
    # Errors in J turn the null space by about their size over the gap. The limits are heuristics.
    turn = np.clip(least / values[rank - 1], 1e-8, 1e-3) if rank else 0.0
    is_lost = np.linalg.norm(vectors[rank:], axis=0) > turn
    factor, sizes = vectors[:rank].T / values[:rank], scales * (residual_norm / np.sqrt(height - rank))
    with np.errstate(over="ignore"):
        covariance, errors = factor @ factor.T * np.outer(sizes, sizes), np.linalg.norm(factor, axis=1) * sizes
    covariance[is_lost] = covariance[:, is_lost] = errors[is_lost] = np.inf
    return covariance, errors
