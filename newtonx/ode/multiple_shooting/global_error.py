"""Correct a solved path for the errors of its steps, check its conditions, and estimate the error that is left."""

import math
from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.errors import SingularError
from newtonx.linear import LinearSolver
from newtonx.ode.failures import FailureGuard
from newtonx.ode.multiple_shooting.brackets import NEGLIGIBLE
from newtonx.ode.multiple_shooting.equations import ShootingEquations
from newtonx.ode.multiple_shooting.local_error import LocalErrors, local_errors
from newtonx.ode.multiple_shooting.path import Path
from newtonx.ode.multiple_shooting.programs import Programs

_UNIT_ROUNDOFF = np.finfo(float).eps / 2
_MOST_CORRECTIONS = 4  # chord steps; a heuristic limit, since each costs an evaluation and a solve
_NEARLY_LINEAR = 0.01  # by Kantorovich's theorem a root is near if a step departs from the linear model by under 1/4


@dataclass(frozen=True, eq=False)
class GlobalError:
    """The global error estimate of a path, and its parts.

    Errors are measured as `tol` is: each relative to 1 plus the size of its own state or parameter.
    """

    path: Path  # corrected
    total: float  # the estimate, which includes the next three
    newton: float  # the change that the given path needed to meet its boundary and continuity conditions
    uncertainty: float  # the effect of the steps' uncertainties, if none cancel
    rounding: float  # the effect of rounding errors
    is_near: bool  # whether the first of these changes is small beside each state itself, however small that is
    unmet: str  # the name of a condition that the corrected path does not meet, or ""
    influence: np.ndarray  # of an error in each step and state on the largest error


def global_error(programs: Programs, path: Path, local: LocalErrors, tol: float, solver: LinearSolver) -> GlobalError:
    """Propagate the local errors by the linearised shooting equations, which are factored once.

    The uncertainties have no signs, so their worst effect is estimated as the norm of an inverse is.

    Reference: Hager, Condition estimates, 1984.
    """
    equations = ShootingEquations(programs, path, solver)
    z, residual, rng = equations.unknowns, equations.residual, np.random.default_rng(0)
    shift = equations.from_steps(local.error)
    noise = equations.from_steps(_UNIT_ROUNDOFF * path.states[1:] * rng.choice([-1, 1], local.error.shape))
    try:
        newton, change, rounding, *effects = equations.solve(
            [-residual, shift, noise, *_probes(equations, local.uncertainty, rng)]
        )
    except SingularError:
        if residual.any() or local.error.any() or local.uncertainty.any():
            raise
        # The path is an exact solution, though one of a family.
        return GlobalError(path, 0.0, 0.0, 0.0, 0.0, is_near=True, unmet="", influence=local.error)

    corrected, remaining, unmet = z, np.full_like(z, math.inf), ""
    with FailureGuard():  # a correction that leaves the domain is too large in any case
        corrected, remaining, unmet = _corrected(equations, local.error, residual - shift, newton + change, tol)
    result, weights, sizes = equations.path_of(corrected), equations.weights(corrected, tol), path.step_sizes()

    uncertainty = local.uncertainty
    if len(path.brackets) or max_norm(local.roughness / sizes) > NEGLIGIBLE * tol:
        # The correction may have moved a jump that depends on the state into another step.
        moved = local_errors(programs, result.states[:-1], path.times, result.rest)
        uncertainty = np.maximum(uncertainty, moved.uncertainty + np.abs(moved.error - local.error))
        effects = list(equations.solve(_probes(equations, uncertainty, rng)))
    known = np.abs(corrected - z) + np.abs(rounding)
    spread = np.abs(effects).max(axis=0)
    # The row of the inverse for the unknown with the largest error gives the signs that are worst for it.
    influence = equations.influence_on(int(np.argmax(weights * (known + spread))), weights)
    spread = np.maximum(spread, np.abs(equations.solve([equations.from_steps(np.copysign(uncertainty, influence))])[0]))

    on_mesh = max_norm(weights * (known + np.abs(remaining) + spread))
    in_steps = max_norm((np.abs(local.error) + uncertainty) / sizes) + max_norm(weights * (np.abs(remaining) + spread))
    total = float(np.max([on_mesh, in_steps]))
    # A state that holds only rounding errors never settles beside its own size.
    peaks = np.abs(path.states).max(axis=(0, 1))
    floors = equations.by_state(NEGLIGIBLE * tol * local.is_noise(peaks), 0.0)
    return GlobalError(
        path=result,
        total=total if total < math.inf else math.inf,
        newton=max_norm(weights * newton),
        uncertainty=max_norm(weights * spread),
        rounding=max_norm(weights * rounding),
        is_near=bool(np.all(np.abs(newton) <= 0.1 * equations.sizes(z) + floors)),
        unmet=unmet,
        influence=np.abs(influence),
    )


def _corrected(
    equations: ShootingEquations, errors: np.ndarray, residual: np.ndarray, step: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray, str]:
    """Solve with each step's error added, by the chord method. Return the point, its next step and an unmet condition.

    A condition is met if its residual is small beside its own terms. One whose terms all vanish has no such measure,
    so it is also met if it followed its linear model. The next step then tells how far away its root is. A gap in a
    state has that state's unit, so `tol` applies to it directly too.
    """
    z = equations.unknowns
    for _ in range(_MOST_CORRECTIONS):
        z, predicted = z + step, residual + equations.jacobian.multiply(step, False)
        residual = equations.residual_at(z, errors)
        is_met = np.abs(residual) <= tol * equations.jacobian.abs_matvec(equations.sizes(z), False)
        is_met[equations.continuity] |= np.abs(residual[equations.continuity]) <= NEGLIGIBLE * tol
        if not is_met.all():
            is_met |= np.abs(residual - predicted) <= _NEARLY_LINEAR * equations.jacobian.abs_matvec(step, False)
        step = equations.solve([-residual])[0]
        if is_met.all() and max_norm(step * equations.weights(z, tol)) <= NEGLIGIBLE * tol:
            break
    return z, step, "" if is_met.all() else equations.name(int(np.flatnonzero(~is_met)[-1]))


def _probes(equations: ShootingEquations, bounds: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return right-hand sides for errors of about these sizes in the steps: all of one sign, and random."""
    return [equations.from_steps(errors) for errors in (bounds, bounds * rng.standard_normal(bounds.shape))]
