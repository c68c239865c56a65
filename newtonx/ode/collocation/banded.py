"""Factor the collocation equations of a few states, which are almost block diagonal, with LAPACK.

The values at the Gauss points are eliminated step by step. What is left couples the start of each step to the next, and
through the conditions the ends of the pieces to each other. Partial pivoting in the order of t can then grow
exponentially (Wright, A collection of problems for which Gaussian elimination with partial pivoting is unstable, 1993).
So the steps are ordered from the ends of each piece inwards, and p is copied to every step. That gives a band, in which
the growth is bounded whatever the number of steps.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from newtonx._support.vectors import UNDERFLOW
from newtonx.errors import SingularError
from newtonx.ode.collocation.equations import CollocationEquations, JacobianEntries
from newtonx.ode.collocation.scheme import DIFFERENTIATION, STAGES, TO_END


class BandedLayout:
    """Where the condensed equations of one mesh lie in the band. Each step has a block of its states and p."""

    def __init__(self, equations: CollocationEquations) -> None:
        self.equations = equations
        steps, states, firsts, lasts = equations.steps, equations.states, equations.firsts, equations.lasts
        width, index = states + equations.unknown, np.arange(steps)
        piece = np.searchsorted(lasts, index)
        self.order = np.argsort(np.minimum(index - firsts[piece], lasts[piece] - index), kind="stable")
        self.position = np.empty(steps, int)
        self.position[self.order] = index
        places = self.position[:, None] * width + np.arange(width)

        # The rows of continuity, and the others, which hold the conditions.
        self.is_continuity = np.ones((steps, width), bool)
        self.is_continuity[firsts, :states] = self.is_continuity[0] = False
        self.condition_rows = np.concatenate([places[firsts, :states], places[0, states:]], axis=None)
        columns = np.concatenate([places[firsts, :states], places[lasts], places[0, states:]], axis=None)
        below = np.concatenate([places[1:, :, None] - places[:-1, None], self.condition_rows[:, None] - columns], None)
        self.half = int(np.abs(below).max())
        self.height, self.places = 3 * self.half + 1, places
        by_rows = [np.repeat(places[1:], width), np.repeat(self.condition_rows, len(columns))]
        rows = np.concatenate(by_rows)
        self.cells = np.concatenate([(rows - below) * self.height + below, places * self.height], axis=None)
        self.cells += 2 * self.half

    @cached_property
    def mass(self) -> np.ndarray:
        mass = self.equations.problem.stated.mass
        return np.eye(self.equations.states) if mass is None else mass.matrix.toarray()

    def factor(self, entries: JacobianEntries) -> "CondensedFactors":
        return CondensedFactors(self, entries)


class CondensedFactors:
    """The inverse of each step's own block, and the LU factors of the band. Rows are scaled by their terms."""

    def __init__(self, layout: BandedLayout, entries: JacobianEntries) -> None:
        self._layout, self._equations = layout, layout.equations
        equations, sizes = layout.equations, entries.sizes
        steps, states, width = equations.steps, equations.states, len(sizes)
        self._eliminate_stages(entries)

        # The derivative of the end of each step, and of its copy of p, by the step's block.
        transfer = np.empty((steps, width, width))
        transfer[:] = np.eye(width)
        transfer[:, :states] *= 1 - TO_END.sum()
        transfer[:, :states] += (TO_END @ self._response.reshape(steps, STAGES, -1)).reshape(steps, states, width)
        scales = np.ones((steps, width))
        scales[1:] = 1 / (np.abs(transfer[:-1]).reshape(-1, width) @ sizes).reshape(-1, width).clip(sizes)
        links = scales * layout.is_continuity

        conditions, count = (
            equations.problem.conditions.pattern.dense(entries.conditions),
            len(equations.firsts) * states,
        )
        self._by_ends = conditions[:, count : 2 * count]
        by_lasts = self._by_ends.reshape(len(conditions), -1, 1, states) @ transfer[equations.lasts, :states]
        rows = np.hstack([conditions[:, :count], by_lasts.reshape(len(conditions), -1), conditions[:, 2 * count :]])
        own_scales = 1 / (np.abs(conditions) @ equations.condition_sizes(sizes) + UNDERFLOW)
        self._scales = scales[layout.order].reshape(-1)
        self._scales[layout.condition_rows] = own_scales

        parts = [transfer[:-1] * links[1:, :, None], rows * own_scales[:, None], -links]
        band = np.bincount(layout.cells, np.concatenate(parts, axis=None), steps * width * layout.height)
        self._lu, self._pivots, info = lapack.dgbtrf(
            band.reshape(-1, layout.height).T, layout.half, layout.half, overwrite_ab=True
        )
        if info:
            raise SingularError("The linearised equations are singular.")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return J^-1 rhs."""
        layout, equations = self._layout, self._equations
        steps, states, given = equations.steps, equations.states, equations.split(rhs)[0]
        stages = (self._inverse @ given[:, 1:].reshape(steps, -1, 1)).reshape(steps, STAGES, states)
        ends = TO_END @ stages
        blocks = np.zeros(layout.places.shape)
        blocks[1:, :states] = given[1:, 0] - ends[:-1]
        ordered = blocks[layout.order].reshape(-1)
        own = rhs[equations.condition_places] - self._by_ends @ ends[equations.lasts].reshape(-1)
        ordered[layout.condition_rows] = own
        blocks = self._substituted(ordered * self._scales, False)[layout.places]

        solution = np.empty(len(rhs))
        values, p = equations.split(solution)
        values[:, 0], p[:] = blocks[:, :states], blocks[0, states:]
        values[:, 1:] = stages + (self._response @ blocks[:, :, None]).reshape(stages.shape)
        return solution

    def solve_transposed(self, rhs: np.ndarray) -> np.ndarray:
        """Return J^-T rhs, by the steps of `solve` in reverse."""
        layout, equations = self._layout, self._equations
        steps, states, (given, p) = equations.steps, equations.states, equations.split(rhs)
        blocks = (given[:, 1:].reshape(steps, 1, -1) @ self._response)[:, 0]
        blocks[:, :states] += given[:, 0]
        blocks[0, states:] += p
        ordered = self._substituted(blocks[layout.order].reshape(-1), True) * self._scales
        of_conditions, of_links = ordered[layout.condition_rows], (ordered[layout.places] * layout.is_continuity)
        ends = np.zeros((steps, states))
        ends[:-1] = -of_links[1:, :states]
        ends[equations.lasts] -= (of_conditions @ self._by_ends).reshape(-1, states)

        solution = np.empty(len(rhs))
        values, stages = equations.split(solution)[0], given[:, 1:] + TO_END[:, None] * ends[:, None]
        values[:, 0] = of_links[:, :states]
        values[:, 1:] = (stages.reshape(steps, 1, -1) @ self._inverse).reshape(stages.shape)
        solution[equations.condition_places] = of_conditions
        return solution

    def _eliminate_stages(self, entries: JacobianEntries) -> None:
        """Invert the equations at each step's Gauss points, and find how their values respond to the step's block."""
        equations, mass, sizes = self._equations, self._layout.mass, entries.sizes
        steps, states, size = equations.steps, equations.states, STAGES * equations.states
        rates = equations.problem.rate.pattern.dense(entries.rates).reshape(steps, STAGES, states, -1)
        rates = rates * equations.lengths[..., None]
        terms = (np.abs(rates).reshape(-1, len(sizes)) @ sizes).reshape(steps, STAGES, states)
        scales = 1 / (terms + (STAGES * np.abs(mass) @ sizes[:states] + UNDERFLOW)).reshape(steps, size)

        blocks = np.empty((steps, STAGES, states, STAGES, states))
        blocks[:] = DIFFERENTIATION[:, None, :, None] * mass[:, None]
        np.einsum("ijajb->ijab", blocks)[...] -= rates[..., :states]
        matrices = blocks.reshape(steps, size, size)
        matrices *= scales[:, :, None]
        try:
            self._inverse = np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            raise SingularError("The equations within a step are singular.") from None
        self._inverse *= scales[:, None]
        rates[..., :states] = DIFFERENTIATION.sum(axis=1)[:, None, None] * mass
        self._response = self._inverse @ rates.reshape(steps, size, -1)

    def _substituted(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        half = self._layout.half
        return lapack.dgbtrs(self._lu, half, half, rhs, self._pivots, trans=int(transpose), overwrite_b=True)[0]
