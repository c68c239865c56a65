"""The shooting equations on one mesh, with every state as an unknown, and their linearisation at a path."""

import dataclasses
from functools import cached_property

import numpy as np

from newtonx.linear import LinearSolver
from newtonx.linear.solvers.base import Factorization, factorize
from newtonx.linear.storage.matrix import BlockMatrix
from newtonx.ode.multiple_shooting.path import Path
from newtonx.ode.multiple_shooting.programs import Programs
from newtonx.ode.outcome import ROUNDING_AT_A_ZERO


def mesh_parameters(programs: Programs, path: Path) -> dict[str, np.ndarray]:
    """Return the parameters of the shooting program for this path."""
    times = {"t": path.times[:-1], "h": np.diff(path.times, axis=0)}
    return times | programs.parameters(path.rest, unknown_too=False)


class ShootingEquations:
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
