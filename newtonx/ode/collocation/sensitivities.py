"""The derivatives of a collocation solution by the data of its functions, by the implicit function theorem.

The mesh suits the solution, and need not suit its derivatives. So the sensitivity equations of one random change of
all the varied data are solved as a problem of their own. They are checked against differences of solutions, since AD
leaves out the movement of a jump in the rates. Every derivative, forward or reverse, is then computed on their mesh and
on its halvings, until two agree.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from newtonx.errors import NewtonxError, NewtonxWarning
from newtonx.ode.collocation.equations import CollocationEquations
from newtonx.ode.collocation.linearized import VariedData, linearized_problem
from newtonx.ode.collocation.mesh import divided
from newtonx.ode.collocation.newton import jacobian_layout
from newtonx.ode.collocation.scheme import PiecewisePolynomial, value_weights
from newtonx.ode.collocation.solver import collocate_from
from newtonx.ode.outcome import DenseOutput, ShootingOptions, ShootingOutcome

# Heuristics.
_MOST_UNKNOWNS = 2_000_000  # of a mesh that is halved once more
_MOST_HALVINGS = 10
_CANCELLED = 1e-3  # of its terms: the least size beside which the error of a derivative is measured
_ROUNDING_ERRORS = 4096  # a change in a function's result that is smaller than so many does not count
_AGREEMENT, _LEAST_TOL = 10.0, 1e-10  # times `tol`, for two results that each meet it; what rounding errors allow
_RTOL_LIMITS = 1e-6, 1e-2  # of a central difference
_DIFFERENCE_STEPS = 6  # each a tenth of the one before

_REFUTED = (
    "solving again with slightly changed data does not confirm it. Most likely `fun` has a jump whose place depends on "
    "the states or on what is differentiated: smooth that jump"
)


class _LinearizedMesh:
    """The equations on one mesh, linearised at the solution and factored."""

    def __init__(self, varied: VariedData, y: PiecewisePolynomial, p: np.ndarray, options: ShootingOptions) -> None:
        self.equations = equations = CollocationEquations(varied.problem, y.mesh)
        z = equations.joined(y.values, p)
        self._factors = jacobian_layout(equations, options.solver).factor(equations.linearized(z)[1])
        self._varied, self._parts = varied, list(zip(varied.functions, equations.points(z), varied.places, strict=True))
        peaks = equations.peaks(z)
        self.sizes = np.maximum(peaks, min(peaks.max(), 1.0) or 1.0)  # of the states and of p

    def depends_on_stopped_values(self, rtol: float) -> bool:
        """Tell whether a `stop_gradient` hides something that `fun` or `bc` depends on."""
        pairs = zip(self._parts, (self.sizes, self.equations.condition_sizes(self.sizes)), strict=True)
        return any(f.depends_on_stopped_values(points, sizes, rtol) for (f, points, _), sizes in pairs)

    def tangent(self, change: np.ndarray) -> np.ndarray:
        """Solve the linearised equations for the change of the unknowns."""
        results = [
            function.tangent(points, np.zeros((len(points), function.layout.width)), places, own)
            for (function, points, places), own in zip(self._parts, self._varied.split(change), strict=True)
        ]
        return self._factors.solve(-self.equations.forcing(*results))

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """Solve the adjoint equations for the gradient of a weighted sum of the unknowns by the varied data."""
        equations, adjoint = self.equations, self._factors.solve_transposed(weights)
        of_rates = equations.lengths * equations.split(adjoint)[0][:, 1:]
        both = of_rates.reshape(-1, equations.states), -adjoint[equations.condition_places][None]
        parts = zip(self._parts, both, strict=True)
        gradients = [f.data_cotangent(points, places, own) for (f, points, places), own in parts if places]
        return self._varied.summed(np.concatenate(gradients))


class _Probe(NamedTuple):
    """What one random change of the varied data has shown."""

    scales: np.ndarray  # of the elements of the data
    meshes: list[_LinearizedMesh]  # the last two of its sensitivity equations, and any halvings
    check: "_DifferenceCheck"


class Sensitivities:
    """The derivatives of p, and of the states and their slopes at some times, by the `varied` data.

    One that cannot be trusted is None, with a warning. The functions round those data to the relative `precision`.
    """

    def __init__(
        self, varied: VariedData, outcome: ShootingOutcome, options: ShootingOptions, precision: float
    ) -> None:
        assert isinstance(outcome.output, PiecewisePolynomial)
        self._problem, self._solution, self._p, self._options = varied.problem, outcome.output, outcome.p, options
        self._outcome, self._varied, self._rtol = outcome, varied, max(_AGREEMENT * options.tol, _LEAST_TOL)
        self._precision = precision
        self._probes: list[_Probe | str] = []

    def tangent(self, times: np.ndarray, change: np.ndarray) -> np.ndarray | None:
        """Return the changes of p, the states and their slopes as one vector."""

        def on(mesh: _LinearizedMesh, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            equations, dz = mesh.equations, mesh.tangent(change)
            terms = np.abs(change / scales).max()
            allowed = self._rtol * max((equations.peaks(dz) / mesh.sizes).max(), _CANCELLED * terms) * mesh.sizes
            by_time = np.tile(allowed[: equations.states], len(times))
            bounds = np.concatenate([allowed[equations.states :], by_time, np.full_like(by_time, np.inf)])
            return readings(equations.polynomial(dz), equations.split(dz)[1], times), bounds

        return self._converged(on, times)

    def cotangent(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """Return the gradient of a weighted sum of p, the states and their slopes."""
        of_states, of_slopes = weights[len(self._p) :].reshape(2, len(times), self._problem.stated.states)

        def on(mesh: _LinearizedMesh, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            equations = mesh.equations
            rhs = equations.joined(0.0, weights[: len(self._p)])
            polynomial = equations.polynomial(rhs)
            steps, fractions = polynomial.located(times)
            for is_slope, own in enumerate([of_states, of_slopes / polynomial.lengths[steps, None]]):
                np.add.at(polynomial.values, steps, value_weights(fractions, bool(is_slope))[..., None] * own[:, None])
            gradient = mesh.gradient(rhs)
            terms = np.abs(rhs) @ equations.by_state(mesh.sizes)
            return gradient, self._rtol * max(np.abs(gradient * scales).max(), _CANCELLED * terms) / scales

        return self._converged(on, times)

    def _converged(
        self, on: Callable[[_LinearizedMesh, np.ndarray], tuple[np.ndarray, np.ndarray]], times: np.ndarray
    ) -> np.ndarray | None:
        """Return the result of `on` once it differs from that on the mesh before by no more than its bounds."""
        if np.isnan(times).any():
            return None
        previous, reason = None, "it does not settle as the mesh is refined"
        try:
            if isinstance(probe := self._confirmed_probe(times), str):
                reason = probe
            else:
                for mesh in self._finer_meshes(probe.meshes):
                    result, bounds = on(mesh, probe.scales)
                    if previous is not None and (np.abs(result - previous) <= bounds).all():
                        return result
                    if not np.isfinite(previous := result).all():
                        reason = "a derivative of `fun`, `bc` or the result is not finite"
                        break
        except NewtonxError as error:
            reason = f"of this failure: {str(error).rstrip('.')}"
        warnings.warn(f"The derivative of `shoot` is NaN, because {reason}.", NewtonxWarning, stacklevel=2)
        return None

    def _confirmed_probe(self, times: np.ndarray) -> _Probe | str:
        """Return a probe that differences confirm at these times and the nodes, or the reason why there is none.

        They need not if the user has changed the derivative on purpose, by `stop_gradient`.
        """
        for index, scales in enumerate(self._scales):
            if index == len(self._probes):
                self._probes.append(self._probe(scales))
            if isinstance(probe := self._probes[index], str):
                reason = probe
                continue
            verdict = probe.check.passes(np.union1d(times, self._problem.stated.nodes))
            if verdict or probe.meshes[1].depends_on_stopped_values(_ROUNDING_ERRORS * self._precision):
                return probe
            if verdict is not None:
                return _REFUTED
            reason = "solving again with slightly changed data fails, or gives differences that do not settle"
        return reason

    @cached_property
    def _scales(self) -> list[np.ndarray]:
        """The scales of the data for a probe, and any others for a second try.

        An element changes by its size or by 1, but not so much that its effect hides those of the others. That can be
        too much for a small element that has little effect, such as a viscosity, which then changes by its size.
        """
        mesh, rng = self._own_mesh, np.random.default_rng(0)
        count = mesh.equations.size
        weights = rng.standard_normal((2, count)) / mesh.equations.by_state(mesh.sizes) / math.sqrt(count)
        effects = np.nan_to_num(np.hypot(*map(mesh.gradient, weights)), posinf=0)
        first = 1 / np.maximum(1 / np.maximum(self._varied.sizes, 1.0), effects)
        second = np.where(self._varied.sizes > 0, np.minimum(first, self._varied.sizes), first)
        return [first] if np.array_equal(first, second) else [first, second]

    @cached_property
    def _own_mesh(self) -> _LinearizedMesh:
        return self._linearized(self._solution.mesh)

    def _probe(self, scales: np.ndarray) -> _Probe | str:
        """Solve the sensitivity equations of a random change of these sizes, or return the reason why that fails."""
        change = scales * np.random.default_rng(0).uniform(0.5, 1, len(scales))
        problem = linearized_problem(self._varied, change, self._solution, self._p)
        outcome = collocate_from(problem, self._solution, self._p, self._options)
        # Rounding errors can keep a derivative from `tol` at its zeros. The mesh still serves, as two tests follow.
        if outcome.failure and outcome.error > math.sqrt(self._options.tol):
            return f"its own equations could not be solved. {outcome.failure.reason.rstrip('. ')}"
        mesh = outcome.output.mesh
        fine = self._own_mesh if np.array_equal(mesh, self._solution.mesh) else self._linearized(mesh)
        dz = fine.tangent(change)
        growth = max((fine.equations.peaks(dz) / fine.sizes).max(), 1.0)
        tangent = fine.equations.polynomial(dz / growth), fine.equations.split(dz / growth)[1]
        rounding = self._precision * growth * (self._varied.sizes / scales).max()
        check = _DifferenceCheck(self._outcome, self._options, self._varied, change / growth, tangent, rounding)
        return _Probe(scales, [self._linearized(mesh[::2]), fine], check)

    def _finer_meshes(self, meshes: list[_LinearizedMesh]) -> Iterator[_LinearizedMesh]:
        """Yield the meshes of a list, and then halvings of the last, which are added to it."""
        for level in range(_MOST_HALVINGS):
            if level == len(meshes):
                if (last := meshes[-1].equations).size > _MOST_UNKNOWNS:
                    return
                meshes.append(self._linearized(divided(last.mesh, np.full(last.steps, 2))))
            yield meshes[level]

    def _linearized(self, mesh: np.ndarray) -> _LinearizedMesh:
        return _LinearizedMesh(self._varied, self._solution.on(mesh), self._p, self._options)


def readings(output: DenseOutput, p: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return p, the states at some times and their slopes, as one vector."""
    return np.concatenate([p, output(times), output.derivative(times)], axis=None)


class _DifferenceCheck:
    """The derivative `tangent` of a solution, with that of p, for a `change` of the data that at most doubles it.

    `rounding` is the relative error of the solution that the precision of those data causes.
    """

    def __init__(
        self,
        outcome: ShootingOutcome,
        options: ShootingOptions,
        varied: VariedData,
        change: np.ndarray,
        tangent: tuple[PiecewisePolynomial, np.ndarray],
        rounding: float,
    ) -> None:
        assert isinstance(outcome.output, PiecewisePolynomial)
        self._outcome, self._options = outcome, options
        self._varied, self._change, self._tangent = varied, change, tangent
        self._start = outcome.output.on(tangent[0].mesh)
        self._rounding = rounding
        self._rtol = float(np.clip(_AGREEMENT * max(options.tol, rounding ** (2 / 3)), *_RTOL_LIMITS))
        self._solved: dict[tuple[int, float], ShootingOutcome] = {}

    def passes(self, times: np.ndarray) -> bool | None:
        """Tell whether the differences tend to the derivative at these times, or return None if they do not settle."""
        claimed, outcome = _rows(*self._tangent, times), self._outcome
        peaks = np.append(np.abs(self._tangent[0].values).max(axis=(0, 1)), np.abs(self._tangent[1]))
        allowed, previous = self._rtol * peaks + _AGREEMENT * outcome.error * outcome.scales, np.nan
        for step in math.sqrt(self._rtol) / 10.0 ** np.arange(_DIFFERENCE_STEPS):
            # A step to one side may leave the domain, or pass a fold.
            quotients = (self._quotient(sides, step, times) for sides in ((-1, 1), (0, 1), (-1, 0)))
            if (found := next(filter(None, quotients), None)) is None:
                continue
            mismatch = found[0] - claimed
            is_off = np.abs(mismatch) > allowed + found[1]
            if not is_off.any():
                return True
            if (is_off & (np.abs(mismatch - previous) < np.abs(mismatch) / 10)).any():
                # At a kink in the data, the slope of either side is right.
                sided = filter(None, (self._quotient(sides, step, times) for sides in ((0, 1), (-1, 0))))
                allowed = allowed + np.abs(mismatch).max(axis=0) / 100
                return any((np.abs(slope - claimed) <= allowed + error).all() for slope, error in sided)
            previous = mismatch
        return None

    def _quotient(self, sides: tuple[int, int], step: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the difference quotient between two multiples of a step, and its error, or None if it says nothing."""
        (first, last), length = (self._solution(side, step) for side in sides), (sides[1] - sides[0]) * step
        if not (relative := (first.error + last.error + self._rounding) / length) <= math.sqrt(self._rtol):
            return None
        error = 2 * relative * np.maximum(first.scales, last.scales)  # `tol` is relative to 1 + |y|
        return (_rows(last.output, last.p, times) - _rows(first.output, first.p, times)) / length, error

    def _solution(self, side: int, step: float) -> ShootingOutcome:
        """Solve for the data after `side` steps, if possible so well that a difference has the error `tol`."""
        if (side, step) not in self._solved:
            shift, (slope, p_slope), options = side * step, self._tangent, self._options
            problem, p = self._varied.changed_problem(shift * self._change), self._outcome.p + shift * p_slope
            start = PiecewisePolynomial(slope.mesh, self._start.values + shift * slope.values)
            tight = replace(options, tol=min(max(options.tol * step, _LEAST_TOL), options.tol))
            outcome = collocate_from(problem, start, p, tight)
            self._solved[side, step] = (
                collocate_from(problem, start, p, options) if outcome.error > options.tol else outcome
            )
        return self._solved[side, step]


def _rows(output: DenseOutput, p: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the states and then p, in a row for each time."""
    return np.hstack([output(times), np.tile(p, (len(times), 1))])
