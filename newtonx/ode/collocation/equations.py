"""The collocation equations on one mesh.

A vector of unknowns holds the values of the piecewise polynomial, and then p. A residual has the same layout. The
place of a value at a Gauss point holds the differential equation there, and the place of a step's start holds the
continuity with the step before. The conditions fill the places of the first step of each piece, and those of p.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from newtonx._support.vectors import EPSILON
from newtonx.errors import NonFiniteError, TracingError
from newtonx.ode.collocation.functions import PointFunction, UntracedFunction, WithUsersJacobian
from newtonx.ode.collocation.kernels import jax_functions
from newtonx.ode.collocation.scheme import DIFFERENTIATION, STAGES, TO_END, PiecewisePolynomial, value_times
from newtonx.ode.failures import NUMPY_CODE
from newtonx.ode.outcome import Guess, step_before
from newtonx.ode.problem import BoundaryValueProblem, PointLayout
from newtonx.tracing import double_precision
from newtonx.tracing.failures import numpy_remedy

_JITTER = 1 + EPSILON * np.random.default_rng(0).choice([-2, -1, 1, 2], 4099)  # a prime number of factors
_NEGLIGIBLE = 1e-150  # a smaller state is taken to be zero, since its products with others may underflow


@dataclass(frozen=True, eq=False)
class CollocationProblem:
    """A problem, with its rates and its conditions as functions of many points."""

    stated: BoundaryValueProblem
    rate: PointFunction
    conditions: PointFunction

    def by_jax_alone(self) -> "CollocationProblem | None":
        """Return the problem with JAX's own derivatives in place of the user's, or None if JAX has not traced it."""
        rate, conditions = self.rate.without_users_jacobian(), self.conditions.without_users_jacobian()
        is_untraced = isinstance(rate, UntracedFunction) or isinstance(conditions, UntracedFunction)
        return None if is_untraced else CollocationProblem(self.stated, rate, conditions)

    def times_mass(self, array: np.ndarray, *, absolute: bool = False) -> np.ndarray:
        """Multiply the last axis by the mass matrix, or by its absolute values."""
        if self.stated.mass is None:
            return array
        matrix = abs(self.stated.mass.matrix) if absolute else self.stated.mass.matrix
        return (matrix @ array.reshape(-1, array.shape[-1]).T).T.reshape(array.shape)

    def rate_points(self, times: np.ndarray, states: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the points of `rate` for some times, and for states with one more axis."""
        count = self.stated.states
        points = np.empty((*times.shape, 1 + count + len(p)))
        points[..., 0], points[..., 1 : 1 + count], points[..., 1 + count :] = times, states, p
        return points.reshape(times.size, -1)


def prepared_problem(problem: BoundaryValueProblem, guess: Guess, allows_numpy: bool) -> CollocationProblem:
    """Trace the functions of a problem. If it `allows_numpy`, one that JAX cannot trace is called as it is."""
    (of_rate, of_conditions), pieces = problem.layouts, len(problem.junctions) + 1
    functions: dict[PointLayout, Callable[..., Any]] = {of_rate: problem.rate, of_conditions: problem.conditions}
    if problem.fun_jac:
        functions[replace(of_rate, name="fun_jac")] = problem.rate_jacobian
    if problem.bc_jac and problem.has_bc_alone:
        functions[replace(of_conditions, name="bc_jac")] = problem.conditions_jacobian

    def traced(layouts: list[PointLayout]) -> list[PointFunction]:
        sources = [getattr(problem, layout.name) for layout in layouts]
        return list(jax_functions({layout: functions[layout] for layout in layouts}, problem.leaves, sources))

    def traced_if_possible(layout: PointLayout) -> PointFunction:
        with contextlib.suppress(TracingError):
            return traced([layout])[0]
        time, ends = guess.times[:2].mean(), np.repeat(guess.states[[0, -1]], pieces, axis=0)
        point = np.concatenate([[time], guess.states[0], guess.p] if layout.has_time else [ends, guess.p], axis=None)
        with double_precision(), np.errstate(all="ignore"):
            return UntracedFunction(lambda *own: functions[layout](*own, *problem.leaves), layout, point)

    with numpy_remedy(NUMPY_CODE):
        made = list(map(traced_if_possible, functions)) if allows_numpy else traced(list(functions))
    problem.check_sizes(made[0].size, made[1].size)
    for jacobian in made[2:]:
        place = int(not jacobian.layout.has_time)
        made[place] = WithUsersJacobian(made[place], jacobian)
    return CollocationProblem(problem, made[0], made[1])


@dataclass(frozen=True, eq=False)
class JacobianEntries:
    """The derivatives of the rates at each Gauss point and of the conditions, with the size of each state and of p."""

    rates: np.ndarray
    conditions: np.ndarray
    sizes: np.ndarray


class CollocationEquations:
    """The equations on one mesh, with each rate multiplied by its factor in `rate_factors`."""

    def __init__(self, problem: CollocationProblem, mesh: np.ndarray, rate_factors: np.ndarray | float = 1.0) -> None:
        self.problem, self.mesh, stated = problem, mesh, problem.stated
        self.steps, self.states, self.unknown = len(mesh) - 1, stated.states, stated.unknown
        self.shape = self.steps, STAGES + 1, self.states
        self.size = self.steps * (STAGES + 1) * self.states + self.unknown
        self.times = value_times(mesh)[:, 1:]
        self.lengths = (mesh[1:] - mesh[:-1])[:, None, None] * rate_factors
        ends = np.concatenate([[0], step_before(mesh, stated.junctions), [self.steps]])
        self.firsts, self.lasts = ends[:-1], ends[1:] - 1  # the steps at the ends of each piece

    @cached_property
    def condition_places(self) -> np.ndarray:
        starts = self.firsts[:, None] * (STAGES + 1) * self.states + np.arange(self.states)
        return np.concatenate([starts.reshape(-1), np.arange(self.size - self.unknown, self.size)])

    @cached_property
    def _owners(self) -> np.ndarray:
        """The state, or the element of p after the states, that each unknown belongs to."""
        return np.concatenate(
            [np.arange(self.size - self.unknown) % self.states, self.states + np.arange(self.unknown)]
        )

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the values and of p."""
        return z[: self.size - self.unknown].reshape(self.shape), z[self.size - self.unknown :]

    def joined(self, values: np.ndarray | float, p: np.ndarray | float) -> np.ndarray:
        """Return the vector of these values and p, which are broadcast."""
        z = np.empty(self.size)
        own, own_p = self.split(z)
        own[:], own_p[:] = values, p
        return z

    def polynomial(self, z: np.ndarray) -> PiecewisePolynomial:
        return PiecewisePolynomial(self.mesh, self.split(z)[0])

    def peaks(self, z: np.ndarray) -> np.ndarray:
        """Return the largest size of each state, and then the size of p."""
        values, p = self.split(np.abs(z))
        return np.concatenate([np.ascontiguousarray(values.reshape(-1, self.states).T).max(axis=1), p])

    def by_state(self, numbers: np.ndarray) -> np.ndarray:
        """Return a vector over the unknowns from one number for each state and each of p."""
        return numbers[self._owners]

    def time_of(self, place: int) -> float | None:
        """Return the time of an unknown, or None for one of p."""
        return value_times(self.mesh).flat[place // self.states] if place < self.size - self.unknown else None

    def points(self, z: np.ndarray, times: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of the rates, and the one point of the conditions."""
        values, p = self.split(z)
        last = values.take(self.lasts, axis=0)
        ends = last[:, 0] + TO_END @ (last[:, 1:] - last[:, :1])
        inner = self.problem.rate_points(self.times if times is None else times, values[:, 1:], p)
        return inner, np.concatenate([values[:, 0].take(self.firsts, axis=0), ends, p], axis=None)[None]

    def residual(self, z: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """Return the residual, which may hold NaN."""
        inner, ends = self.points(z, times)
        return self._assembled(z, self.problem.rate.values(inner), self.problem.conditions.values(ends))

    def rounding_sample(self, z: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return how the residual changes when the last digits of z and of the times change."""
        factors = _JITTER if len(z) <= len(_JITTER) else np.resize(_JITTER, len(z))
        times = self.times * factors[-self.times.size :].reshape(self.times.shape)
        change = self.residual(z * factors[: len(z)], times) - residual
        return np.where(np.isfinite(change), change, 0.0)

    def linearized(self, z: np.ndarray) -> tuple[np.ndarray, JacobianEntries]:
        """Return the residual and the derivatives. Raises `NonFiniteError`, with the place, for such a residual."""
        (inner, ends), peaks, problem = self.points(z), self.peaks(z), self.problem
        sizes = np.where(peaks > _NEGLIGIBLE, peaks, 1.0)
        rates, by_rates = problem.rate.linearized(inner, sizes)
        conditions, by_conditions = problem.conditions.linearized(ends, self.condition_sizes(sizes))
        residual = self._assembled(z, rates, conditions)
        if not np.isfinite(residual).all():
            for point, state in np.argwhere(~np.isfinite(rates))[:1]:
                raise NonFiniteError(f"Rate {state} of fun is {rates[point, state]} at t = {inner[point, 0]:.6g}.")
            raise NonFiniteError("A condition is not finite." if np.isfinite(z).all() else "The states overflowed.")
        return residual, JacobianEntries(by_rates, by_conditions[0], sizes)

    def condition_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """Return the size of each argument of the conditions."""
        return np.concatenate([sizes[: self.states]] * (2 * len(self.firsts)) + [sizes[self.states :]])

    def forcing(self, rates: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """Return the part of the residual that is linear in these results of the two functions."""
        residual = np.zeros(self.size)
        self.split(residual)[0][:, 1:] = -self.lengths * rates.reshape(self.steps, STAGES, self.states)
        residual[self.condition_places] = conditions.reshape(-1)
        return residual

    def _assembled(self, z: np.ndarray, rates: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        values, residual = self.split(z)[0], np.empty(self.size)
        own, increments = self.split(residual)[0], values[:, 1:] - values[:, :1]
        slopes = self.problem.times_mass(DIFFERENTIATION @ increments)
        own[:, 1:] = slopes - self.lengths * rates.reshape(increments.shape)
        own[1:, 0] = (values[:-1, 0] - values[1:, 0]) + TO_END @ increments[:-1]
        residual[self.condition_places] = conditions[0]
        return residual
