"""Factor the collocation equations of many states as one sparse matrix, with any linear solver."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.vectors import UNDERFLOW
from newtonx.linear import LinearSolver
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import Factorization, factorize
from newtonx.ode.collocation.equations import CollocationEquations, JacobianEntries
from newtonx.ode.collocation.scheme import DIFFERENTIATION, STAGES, TO_END


class SparseLayout:
    """The places of the entries of the Jacobian on one mesh, and those entries that are constant."""

    def __init__(self, equations: CollocationEquations, solver: LinearSolver) -> None:
        self._equations, self._solver, problem = equations, solver, equations.problem
        self._layout: BlockLayout | None = None  # holds the solver's analysis
        (values, p), states, mass = equations.split(np.arange(equations.size)), equations.states, problem.stated.mass
        to_end = np.append(1 - TO_END.sum(), TO_END)[:, None]
        slopes = np.column_stack([-DIFFERENTIATION.sum(axis=1), DIFFERENTIATION])
        matrix = sp.coo_array(sp.eye_array(states) if mass is None else mass.matrix)
        later = np.setdiff1d(np.arange(equations.steps), equations.firsts)
        constant = [
            (values[:, 1:, None, matrix.row], values[:, None, :, matrix.col], slopes[:, :, None] * matrix.data),
            (values[later, :1], values[later - 1], to_end),
            (values[later, 0], values[later, 0], -1.0),
        ]
        rates, inner = problem.rate.pattern, values[:, 1:].reshape(-1, states)
        arguments = np.hstack([inner, np.broadcast_to(p, (len(inner), len(p)))])

        # The end of a piece is a combination of all the values of its last step.
        conditions, count = problem.conditions.pattern, len(equations.firsts) * states
        self._reads_end = (conditions.columns >= count) & (conditions.columns < 2 * count)
        self._to_end, rows = to_end, equations.condition_places[conditions.rows]
        direct = np.concatenate([values[equations.firsts, 0], np.zeros(count, int), p], axis=None)
        last = values[equations.lasts].swapaxes(0, 1).reshape(STAGES + 1, count)
        varying = [
            (inner[:, rates.rows], arguments[:, rates.columns], 0.0),
            (rows[~self._reads_end], direct[conditions.columns[~self._reads_end]], 0.0),
            (rows[self._reads_end], last[:, conditions.columns[self._reads_end] - count], 0.0),
        ]
        parts = [np.broadcast_arrays(*part) for part in constant + varying]
        self._rows, self._columns = (np.concatenate([part[i] for part in parts], axis=None) for i in (0, 1))
        self._constant = np.concatenate([part[2] for part in parts[: len(constant)]], axis=None)

    def factor(self, entries: JacobianEntries) -> "SparseFactors":
        """Assemble the Jacobian, with its unknowns scaled by their sizes and its rows by their terms, and factor it."""
        equations, conditions = self._equations, entries.conditions
        lengths = np.broadcast_to(equations.lengths, (equations.steps, 1, equations.states))
        rates = -lengths[..., equations.problem.rate.pattern.rows] * entries.rates.reshape(equations.steps, STAGES, -1)
        parts = [self._constant, rates, conditions[~self._reads_end], self._to_end * conditions[self._reads_end]]
        sizes = equations.by_state(entries.sizes)
        data = np.concatenate(parts, axis=None) * sizes[self._columns]
        scales = 1 / (np.bincount(self._rows, np.abs(data), equations.size) + UNDERFLOW)
        coordinates = self._rows, self._columns
        matrix = BlockMatrix.from_user(sp.coo_array((data * scales[self._rows], coordinates), (equations.size,) * 2))
        self._layout = self._layout or matrix.layout
        return SparseFactors(factorize(self._solver, BlockMatrix(self._layout, matrix.values)), scales, sizes)


class SparseFactors:
    """The factors of a scaled matrix, which solve with the unscaled one."""

    def __init__(self, factors: Factorization, row_scales: np.ndarray, column_scales: np.ndarray) -> None:
        self._factors, self._rows, self._columns = factors, row_scales, column_scales

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._columns * self._factors.solve((self._rows * rhs)[None]).x[0]

    def solve_transposed(self, rhs: np.ndarray) -> np.ndarray:
        return self._rows * self._factors.solve((self._columns * rhs)[None], True).x[0]
