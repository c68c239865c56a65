"""The derivatives of a collocation solution by the data of its functions, by the implicit function theorem.

The mesh suits the solution, and need not suit its derivatives. So each is computed on finer meshes until two agree.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from newtonx.errors import NewtonxError, NewtonxWarning
from newtonx.ode.collocation.equations import CollocationEquations, CollocationProblem
from newtonx.ode.collocation.kernels import CompiledFunction
from newtonx.ode.collocation.newton import Factors, jacobian_layout
from newtonx.ode.collocation.scheme import PiecewisePolynomial, value_weights
from newtonx.ode.outcome import ShootingOptions

# Heuristics.
_AGREEMENT, _LEAST_AGREEMENT = 10.0, 1e-10  # times `tol`; the coarser of two meshes has an error of about `tol`
_MOST_UNKNOWNS = 2_000_000  # of a mesh that is halved once more
_MOST_HALVINGS = 10
_JUMP_RATIO = 30.0  # times the change that a smooth rate or a kink would show

Varied = tuple[tuple[int, ...], tuple[int, ...]]  # places in the data of the rates, and in that of the conditions


class _LinearizedMesh(NamedTuple):
    """The equations on one mesh at the solution, with the points of the two functions."""

    equations: CollocationEquations
    points: tuple[np.ndarray, np.ndarray]
    factors: Factors
    sizes: np.ndarray  # of the states and of p


class Sensitivities:
    """The derivatives of p, and of the states and their slopes at some times. One that cannot be trusted is NaN."""

    def __init__(
        self, problem: CollocationProblem, solution: PiecewisePolynomial, p: np.ndarray, options: ShootingOptions
    ) -> None:
        assert isinstance(problem.rate, CompiledFunction)
        assert isinstance(problem.conditions, CompiledFunction)
        self._problem, self._solution, self._p, self._options = problem, solution, p, options
        self._functions, self._rtol = (
            (problem.rate, problem.conditions),
            max(_AGREEMENT * options.tol, _LEAST_AGREEMENT),
        )
        self._meshes: list[_LinearizedMesh] = []

    def tangent(self, times: np.ndarray, varied: Varied, changes: Sequence[Sequence[np.ndarray]]) -> np.ndarray | None:
        """Return the changes of p, the states and their slopes as one vector, or None."""

        def on(mesh: _LinearizedMesh) -> tuple[np.ndarray, np.ndarray]:
            """Solve the linearised equations."""
            equations = mesh.equations
            results = [
                function.data_tangent(points, places, own) if places else np.zeros((len(points), function.size))
                for function, points, places, own in zip(self._functions, mesh.points, varied, changes, strict=True)
            ]
            dz = mesh.factors.solve(-equations.forcing(*results))
            allowed = self._rtol * (equations.peaks(dz) / mesh.sizes).max() * mesh.sizes
            by_time = np.tile(allowed[: equations.states], len(times))
            bounds = np.concatenate([allowed[equations.states :], by_time, np.full_like(by_time, np.inf)])
            return readings(equations.polynomial(dz), equations.split(dz)[1], times), bounds

        return self._converged(on, varied)

    def cotangent(self, times: np.ndarray, varied: Varied, weights: np.ndarray) -> np.ndarray | None:
        """Return the gradient of a weighted sum of p, the states and their slopes by the varied data, or None."""
        data = [function.data[i] for function, places in zip(self._functions, varied, strict=True) for i in places]
        scales = np.concatenate([np.full(array.size, np.abs(array).max(initial=0.0) or 1.0) for array in data])
        of_states, of_slopes = weights[len(self._p) :].reshape(2, len(times), self._problem.stated.states)

        def on(mesh: _LinearizedMesh) -> tuple[np.ndarray, np.ndarray]:
            """Solve the adjoint equations."""
            equations = mesh.equations
            rhs = equations.joined(0.0, weights[: len(self._p)])
            polynomial = equations.polynomial(rhs)
            steps, fractions = polynomial.located(times)
            for is_slope, own in enumerate([of_states, of_slopes / polynomial.lengths[steps, None]]):
                np.add.at(polynomial.values, steps, value_weights(fractions, bool(is_slope))[..., None] * own[:, None])
            adjoint = mesh.factors.solve_transposed(rhs)
            of_rates = equations.lengths * equations.split(adjoint)[0][:, 1:]
            both = of_rates.reshape(-1, equations.states), -adjoint[equations.condition_places][None]
            parts = zip(self._functions, mesh.points, varied, both, strict=True)
            gradient = np.concatenate([f.data_cotangent(at, places, own) for f, at, places, own in parts if places])
            terms = np.abs(rhs) @ equations.by_state(mesh.sizes)  # for a gradient that cancels to zero
            return gradient, self._rtol * max(np.abs(gradient * scales).max(), 1e-3 * terms) / scales

        return self._converged(on, varied)

    def _converged(
        self, on: Callable[[_LinearizedMesh], tuple[np.ndarray, np.ndarray]], varied: Varied
    ) -> np.ndarray | None:
        """Return the result of `on` once it differs from that on the mesh before by no more than its bounds."""
        previous, reason = None, "it does not settle as the mesh is refined"
        try:
            if self._has_moving_jump(varied[0]):
                reason = "`fun` has a jump whose place depends on the states or on what is differentiated"
            else:
                for mesh in self._finer_meshes():
                    result, bounds = on(mesh)
                    if previous is not None and (np.abs(result - previous) <= bounds).all():
                        return result
                    if not np.isfinite(previous := result).all():
                        return None
        except NewtonxError as error:
            reason = f"of this failure: {str(error).rstrip('.')}"
        warnings.warn(f"The derivative of `shoot` is NaN, because {reason}.", NewtonxWarning, stacklevel=2)
        return None

    def _finer_meshes(self) -> Iterator[_LinearizedMesh]:
        """Yield the mesh that was halved for the solution, the solution's own, and its halvings."""
        polynomial = self._solution
        for level in range(_MOST_HALVINGS):
            if level > 1:
                polynomial = polynomial.halved()
            if level == len(self._meshes):
                own = polynomial if level else polynomial.on(polynomial.mesh[::2])
                equations = CollocationEquations(self._problem, own.mesh)
                z = equations.joined(own.values, self._p)
                factors = jacobian_layout(equations, self._options.solver).factor(equations.linearized(z)[1])
                peaks = equations.peaks(z)
                sizes = np.maximum(peaks, min(peaks.max(), 1.0) or 1.0)
                self._meshes.append(_LinearizedMesh(equations, equations.points(z), factors, sizes))
            yield self._meshes[level]
            if level and polynomial.values.size > _MOST_UNKNOWNS:
                return

    def _has_moving_jump(self, varied: tuple[int, ...]) -> bool:
        """Tell whether the rates at a mesh point jump when the states or the data change a little.

        The mesh has closed in on any jump. AD would leave out the effect of its movement.
        """
        rate, solution = self._functions[0], self._solution
        if not rate.may_jump:
            return False
        states = np.concatenate([solution.values[:, 0], solution.ends[-1:]])
        share = min(max(100 * self._options.tol, 1e-6), 1e-3)

        def changed(sign: float) -> np.ndarray:
            factor = 1 + sign * share
            data = [array * factor if place in varied else array for place, array in enumerate(rate.data)]
            moved = states + sign * share * 0.6 * np.abs(states).max(axis=0)  # unlike the data, so that none cancel
            return rate.with_data(data).values(self._problem.rate_points(solution.mesh, moved, self._p * factor**0.3))

        below, at, above = (np.nan_to_num(changed(sign), posinf=0, neginf=0) for sign in (-1.0, 0.0, 1.0))
        smooth = np.minimum(np.abs(above - at), np.abs(at - below)) + share * np.abs(at).max(axis=0)
        return bool((np.abs(above - 2 * at + below) > _JUMP_RATIO * smooth).any())


def readings(polynomial: PiecewisePolynomial, p: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return p, the states at some times and their slopes, as one vector."""
    return np.concatenate([p, polynomial(times), polynomial.derivative(times)], axis=None)
