"""Estimate the global error of a solved path, by propagating the errors of its steps through the shooting equations."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.errors import SingularError
from newtonx.linear import LinearSolver
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import Factorization, factorize
from newtonx.ode.failures import FailureGuard
from newtonx.ode.multiple_shooting.brackets import NEGLIGIBLE
from newtonx.ode.multiple_shooting.local_error import LocalErrors, local_errors
from newtonx.ode.multiple_shooting.path import Path
from newtonx.ode.multiple_shooting.programs import Programs
from newtonx.ode.outcome import ROUNDING_AT_A_ZERO

_UNIT_ROUNDOFF = np.finfo(float).eps / 2
_MOST_CORRECTIONS = 4  # chord steps; a heuristic limit, since each costs an evaluation and a solve
_NEARLY_LINEAR = 0.01  # by Kantorovich's theorem a root is near if a step departs from the linear model by under 1/4


def mesh_parameters(programs: Programs, path: Path) -> dict[str, np.ndarray]:
    """Return the parameters of the shooting program for this path."""
    times = {"t": path.times[:-1], "h": np.diff(path.times, axis=0)}
    return times | programs.parameters(path.rest, unknown_too=False)


class _ShootingEquations:
    """The lifted shooting equations on one mesh, linearised at a path.

    Vectors are flat, and are ordered as the extended Jacobian is. The unknowns are the states at the nodes, p, and the
    states after each step. The equations are the steps, the continuity at the nodes and the boundary conditions.
    """

    def __init__(self, programs: Programs, path: Path, solver: LinearSolver) -> None:
        self._system = programs.shooting(path.times.shape[1], path.steps)._system
        self._path, self._solver, self._is_implicit = path, solver, programs.is_implicit
        self._parameters = mesh_parameters(programs, path)
        self._nodes, self._inputs = path.states[0].size, self._system.unknowns.size
        self._shape = path.states[1:].shape
        self.continuity = slice(path.states.size - programs.states)  # the equations that are no boundary conditions
        p = path.rest[:1] if self._inputs > self._nodes else []
        self.unknowns = np.concatenate([path.states[0], *p, path.states[1:]], axis=None)
        self._evaluation, defects = self._system.evaluate_lifted(self.unknowns, self._system.data(self._parameters))
        self.residual = np.concatenate([defects, self._evaluation.residual])

    def residual_at(self, z: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the residual at other unknowns, with `errors` added to the results of the steps."""
        data = self._system.data(self._parameters | {"correction": errors})
        evaluation, defects = self._system.evaluate_lifted(z, data)
        return np.concatenate([defects, evaluation.residual])

    def path_of(self, z: np.ndarray) -> Path:
        """Unpack a vector of unknowns into a path on this mesh."""
        states = np.concatenate([z[: self._nodes], z[self._inputs :]]).reshape(self._path.states.shape)
        p = [z[self._nodes : self._inputs]] if self._inputs > self._nodes else []
        return dataclasses.replace(self._path, states=states, rest=[*p, *self._path.rest[len(p) :]])

    def weights(self, z: np.ndarray, tol: float) -> np.ndarray:
        """Return each unknown's error weight, 1 / (1 + its size), so that `tol` bounds the weighted error.

        Where a large state passes through zero, that would ask for less than its rounding errors. So its size there
        counts as large enough to allow them, up to its size at the neighbouring times.
        """
        path = self.path_of(z)
        sizes = np.abs(path.states)
        neighbours = np.maximum(np.concatenate([sizes[:1], sizes[:-1]]), np.concatenate([sizes[1:], sizes[-1:]]))
        sizes = np.maximum(sizes, np.minimum(neighbours, ROUNDING_AT_A_ZERO / tol * sizes.max(axis=(0, 1))))
        return 1 / (1 + np.concatenate([sizes[0], np.abs(z[self._nodes : self._inputs]), sizes[1:]], axis=None))

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """Return, for each unknown, the largest size of the same state at any time, or the parameter's own size."""
        peaks = np.abs(self.path_of(z).states).max(axis=(0, 1))
        return self.by_state(peaks, np.abs(z[self._nodes : self._inputs]))

    def by_state(self, values: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """Build a vector over the unknowns from one value for each state and those for p."""
        nodes, steps = (np.broadcast_to(values, shape) for shape in (self._shape[1:], self._shape))
        return np.concatenate([nodes, np.broadcast_to(p, self._inputs - self._nodes), steps], axis=None)

    def name(self, equation: int) -> str:
        return self._system.layout.rows.element(equation)

    def solve(self, right_sides: list[np.ndarray]) -> np.ndarray:
        """Return J^-1 times each vector."""
        return self._factorization.solve(np.array(right_sides)).x

    def from_steps(self, errors: np.ndarray) -> np.ndarray:
        """Return the right-hand side that adds `errors` to the results of the steps."""
        return np.concatenate([self._by_new_states(errors, False), np.zeros(self._inputs)], axis=None)

    def influence_on(self, unknown: int, weights: np.ndarray) -> np.ndarray:
        """Return the derivative of one weighted unknown by the result of each step."""
        rhs = np.zeros((1, len(weights)))
        rhs[0, unknown] = weights[unknown]
        row = self._factorization.solve(rhs, True).x[0]
        return self._by_new_states(row[: -self._inputs].reshape(self._shape), True)

    def _by_new_states(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        """Multiply by the derivative of each step's equations by its own result, which is I for an explicit step."""
        if not self._is_implicit or not values.any():
            return values
        columns, rows, result = slice(self._inputs, None), slice(-self._inputs), np.empty(self._shape)
        source, target = (rows, columns) if transpose else (columns, rows)
        for alternate in (slice(0, None, 2), slice(1, None, 2)):  # since each step also reads the one before it
            vector = np.zeros(len(self.unknowns))
            vector[source].reshape(self._shape)[alternate] = values[alternate]
            result[alternate] = self.jacobian.multiply(vector, transpose)[target].reshape(self._shape)[alternate]
        return result

    @cached_property
    def jacobian(self) -> BlockMatrix:
        return self._system.differentiate(self._evaluation)

    @cached_property
    def _factorization(self) -> Factorization:
        return factorize(self._solver, self.jacobian)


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
    equations = _ShootingEquations(programs, path, solver)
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
    equations: _ShootingEquations, errors: np.ndarray, residual: np.ndarray, step: np.ndarray, tol: float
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


def _probes(equations: _ShootingEquations, bounds: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return right-hand sides for errors of about these sizes in the steps: all of one sign, and random."""
    return [equations.from_steps(errors) for errors in (bounds, bounds * rng.standard_normal(bounds.shape))]
