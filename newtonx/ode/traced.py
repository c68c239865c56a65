"""`shoot` under `jit`, `vmap` and `grad`. The mesh depends on the numbers, so the solve runs on the host."""

import math
import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.cache import BoundedCache
from newtonx._support.validation import real_array
from newtonx._support.vectors import EPSILON
from newtonx.compiled.host_function import call_with_derivatives
from newtonx.errors import InputError, NewtonxError, NewtonxWarning
from newtonx.ode.arguments import checked_nodes
from newtonx.ode.collocation.equations import CollocationProblem
from newtonx.ode.collocation.kernels import CompiledFunction, kernel_scope
from newtonx.ode.collocation.linearized import VariedData
from newtonx.ode.collocation.sensitivities import Sensitivities, readings
from newtonx.ode.collocation.solver import collocate
from newtonx.ode.outcome import Failure, Guess, ShootingOptions, ShootingOutcome, ShootingStatus
from newtonx.ode.problem import BoundaryValueProblem
from newtonx.ode.result import checked_times
from newtonx.tracing.trees import is_traced

_MOST_KEPT_BYTES = 4_000_000  # of solutions, so that a derivative or `sol` need not solve again; a heuristic
_GUESS = 3  # the arrays of the guess come before the data of the functions
_HEAD = 2  # the status and the error come before the readings


def has_tracers(problem: CollocationProblem, guess: Guess) -> bool:
    """Tell whether a transformation is tracing the guess, `args`, or anything that the functions close over."""
    return is_traced(_arrays(problem, guess))


def traced_solution(problem: CollocationProblem, guess: Guess, options: ShootingOptions) -> "TracedShootingSolution":
    """Return the solution as JAX arrays."""
    if options.bc_tol is not None:
        raise InputError("bc_tol does not work under jit, vmap or grad. Leave it out, and test `bc` on the result's y.")
    guess = guess._replace(times=_without_derivative(guess.times)) if is_traced(guess.times) else guess
    solve, arrays = _HostSolve(problem, guess, options), _arrays(problem, guess)
    operands = [jax.lax.stop_gradient(arrays[first]) if first < _GUESS else arrays[first] for first, *_ in solve.places]
    status, error, p, y, yp = solve.read(operands, guess.times, 0)
    return TracedShootingSolution(solve, (y, yp, p, status.astype(jnp.int32), error, operands))


@jax.tree_util.register_pytree_node_class
class TracedShootingSolution:
    """A pytree with the numbers of a `ShootingSolution`. After a failure they and their derivatives are NaN."""

    def __init__(self, solve: "_HostSolve", parts: Any) -> None:
        self._solve, self._parts = solve, tuple(parts)
        self.y, self.yp, self.p, self.status, self.error, self._operands = parts
        self.x = self.t = self._operands[0] if solve.has_traced_nodes else solve.problem.stated.nodes

    @property
    def success(self) -> Any:
        return self.status == int(ShootingStatus.CONVERGED)

    def sol(self, t: Any) -> Any:
        """Return the states at any times, which may be traced too. Outside the interval they are NaN."""
        times = _times(t, None if self._solve.has_traced_nodes else self.t)
        y = self._solve.read(self._operands, times.reshape(-1), self.status.ndim)[3]
        return y.reshape(y.shape[:-1] + times.shape)

    __call__ = sol

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array) or is_traced(self.status):
            return "<ShootingSolution, traced>"
        return f"<ShootingSolution: {int(self.success.sum()):,} of {self.status.size:,} converged>"

    def tree_flatten(self) -> tuple[tuple[Any, ...], "_HostSolve"]:
        return self._parts, self._solve

    @classmethod
    def tree_unflatten(cls, solve: "_HostSolve", parts: Any) -> "TracedShootingSolution":
        return cls(solve, parts)


class _HostSolve:
    """Solves a problem for given values of its traced arrays, and caches the solutions. It holds no tracer."""

    def __init__(self, problem: CollocationProblem, guess: Guess, options: ShootingOptions) -> None:
        arrays, self._options = _arrays(problem, guess), options
        places: dict[int, list[int]] = {}
        for place, array in enumerate(arrays):
            if is_traced(array):
                places.setdefault(place if place < _GUESS else id(array), []).append(place)
        self.places = list(places.values())  # of each operand; both functions may read the same
        self._known: list[Any] = [None if is_traced(array) else array for array in arrays]
        self.has_traced_nodes = is_traced(guess.times)
        self._count = len(_data(problem.rate))
        self.problem = self._with(replace(problem, stated=_without_tracers(problem.stated)), self._known)
        self._earlier = guess.earlier
        self._solved: BoundedCache[tuple[CollocationProblem, ShootingOutcome]] = BoundedCache(_MOST_KEPT_BYTES)
        self._latest: tuple[ShootingOutcome, tuple[int, ...], Sensitivities] | None = None
        self.largest = float(jnp.finfo(jnp.result_type(float)).max)  # in the caller's precision
        # `args` reach the functions in float64, but a value that they close over keeps its type.
        closed_over = [a for f in (problem.rate, problem.conditions) for a in _data(f)[len(problem.stated.leaves) :]]
        self._precision = max(
            [EPSILON] + [float(jnp.finfo(a.dtype).eps) for a in closed_over if jnp.issubdtype(a.dtype, jnp.floating)]
        )
        self.lock = threading.Lock()

    def read(self, operands: list[Any], times: Any, lanes: int) -> tuple[Any, ...]:
        """Return the status, the error, p, and the states and their slopes at a vector of times."""
        stated, count = self.problem.stated, len(times)
        reading = _Reading(
            self, None if is_traced(times) else times, _HEAD + stated.unknown + 2 * count * stated.states
        )
        given = [jnp.broadcast_to(times, operands[0].shape[:lanes] + times.shape)] if is_traced(times) else []
        flat = call_with_derivatives(reading, [*operands, *given], lanes)
        status, error = jnp.moveaxis(jax.lax.stop_gradient(flat[..., :_HEAD]), -1, 0)
        p, both = jnp.split(flat[..., _HEAD:], [stated.unknown], axis=-1)
        both = both.reshape(*flat.shape[:-1], 2, count, stated.states)
        if stated.is_complex:
            p, both = (jax.lax.complex(part[..., 0::2], part[..., 1::2]) for part in (p, both))
        y, yp = jnp.moveaxis(both.swapaxes(-1, -2), -3, 0)
        return status, error, p if stated.unknown else None, y, yp

    def solved(self, values: list[np.ndarray]) -> tuple[CollocationProblem, ShootingOutcome] | None:
        """Return the problem for these values of the traced arrays with its outcome, or None if it cannot be run."""
        key = b"".join(value.tobytes() for value in values)
        if (solved := self._solved.get(key)) is not None:
            return solved
        given = {place: value for own, value in zip(self.places, values, strict=True) for place in own}
        arrays = [given.get(place, known) for place, known in enumerate(self._known)]
        if not all(np.isfinite(array).all() for array in arrays[:_GUESS]):  # the functions may mask a NaN in data
            return None
        try:
            guess = Guess(checked_nodes(arrays[0]), arrays[1], arrays[2], self._earlier)
            problem = self._with(replace(self.problem, stated=replace(self.problem.stated, nodes=guess.times)), arrays)
            outcome = collocate(problem, guess, self._options)
        except NewtonxError:  # compiled code cannot pass it on
            return None
        if not outcome.failure and np.abs(readings(outcome.output, outcome.p, guess.times)).max() > self.largest:
            outcome = replace(outcome, failure=Failure(ShootingStatus.NOT_CONVERGED, "The result overflows."))
        size = len(key) + outcome.output.mesh.nbytes * problem.stated.states
        return self._solved.add(key, (problem, outcome), size)

    def sensitivities(
        self, problem: CollocationProblem, outcome: ShootingOutcome, varied: tuple[int, ...]
    ) -> Sensitivities:
        """Return the derivatives of a solution. Those of the latest keep their factors, for the rows of a Jacobian."""
        if self._latest is None or self._latest[0] is not outcome or self._latest[1] != varied:
            data = [*_data(problem.rate), *_data(problem.conditions)]
            own = VariedData(problem, [data[self.places[operand][0] - _GUESS] for operand in varied])
            self._latest = outcome, varied, Sensitivities(own, outcome, self._options, self._precision)
        return self._latest[2]

    def _with(self, problem: CollocationProblem, arrays: list[Any]) -> CollocationProblem:
        assert isinstance(problem.rate, CompiledFunction)
        assert isinstance(problem.conditions, CompiledFunction)
        of_rate, of_conditions = arrays[_GUESS : _GUESS + self._count], arrays[_GUESS + self._count :]
        return replace(
            problem, rate=problem.rate.with_data(of_rate), conditions=problem.conditions.with_data(of_conditions)
        )


@dataclass(eq=False)
class _Reading:
    """A solution's readings at some `times`, as a `HostFunction`. Traced times are None here, and the last array."""

    solve: _HostSolve
    times: np.ndarray | None
    size: int
    name = "`shoot`"

    def value(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Return the status, the error and the readings."""
        result = np.full(self.size, np.nan)
        with self.solve.lock, kernel_scope():
            solved = self.solve.solved(arrays[: len(self.solve.places)])
        result[:_HEAD] = ShootingStatus.NOT_CONVERGED, math.inf
        if solved is not None:
            outcome = solved[1]
            result[:_HEAD] = outcome.failure.status if outcome.failure else ShootingStatus.CONVERGED, outcome.error
            if not outcome.failure:
                result[_HEAD:] = readings(outcome.output, outcome.p, self._times(arrays, solved[0]))
        return result

    def tangent(self, arrays: list[np.ndarray], varied: tuple[int, ...], change: np.ndarray) -> np.ndarray:
        """Return the change of the readings."""
        result, count = np.zeros(self.size), len(change) - self._varies_times(arrays, varied) * arrays[-1].size
        result[_HEAD:] = self._derivative(arrays, varied, lambda of, times: of.tangent(times, change[:count]))
        if self._varies_times(arrays, varied):
            states, slopes = self._states(result), self._states(self.value(arrays))[1]
            states[0] += slopes * change[count:, None]
        return result

    def cotangent(self, arrays: list[np.ndarray], varied: tuple[int, ...], weights: np.ndarray) -> np.ndarray:
        """Return the gradient of a weighted sum of the readings."""
        result = np.empty(sum(arrays[place].size for place in varied))
        count = len(result) - self._varies_times(arrays, varied) * arrays[-1].size
        result[:count] = self._derivative(arrays, varied, lambda of, t: of.cotangent(t, weights[_HEAD:]))
        if self._varies_times(arrays, varied):
            result[count:] = (self._states(weights)[0] * self._states(self.value(arrays))[1]).sum(axis=1)
        return result

    def _derivative(self, arrays: list[np.ndarray], varied: tuple[int, ...], compute: Any) -> np.ndarray | float:
        """Return what `compute` makes of the sensitivities and the times, or NaN."""
        of_data = tuple(operand for operand in varied if operand < len(self.solve.places))
        if not any(arrays[operand].size for operand in of_data):
            return 0.0
        with self.solve.lock, kernel_scope(), np.errstate(all="ignore"):
            solved = self.solve.solved(arrays[: len(self.solve.places)])
            if solved is None or solved[1].failure:
                return math.nan
            result = compute(self.solve.sensitivities(*solved, of_data), self._times(arrays, solved[0]))
        if result is not None and np.abs(result).max() > self.solve.largest:
            message = "The derivative of `shoot` is NaN, because it overflows float32. Set jax_enable_x64."
            warnings.warn(message, NewtonxWarning, stacklevel=2)
            return math.nan
        return math.nan if result is None else result

    def _times(self, arrays: list[np.ndarray], problem: CollocationProblem) -> np.ndarray:
        """Return the times, with NaN for one that lies outside the interval by more than single precision explains."""
        times = arrays[-1] if self.times is None else self.times
        clipped = np.clip(times, *sorted(problem.stated.nodes[[0, -1]]))
        return np.where(
            np.abs(clipped - times) <= np.finfo(np.float32).eps * np.abs(problem.stated.nodes).max(), clipped, np.nan
        )

    def _varies_times(self, arrays: list[np.ndarray], varied: tuple[int, ...]) -> bool:
        return self.times is None and len(arrays) - 1 in varied

    def _states(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of the states and the slopes in a vector like the result, as (2, times, states)."""
        stated = self.solve.problem.stated
        return vector[_HEAD + stated.unknown :].reshape(2, -1, stated.states)


def _without_tracers(stated: BoundaryValueProblem) -> BoundaryValueProblem:
    """Drop `args` and the user's functions, which may close over tracers. The host runs their compiled kernels."""
    interior = _dropped if stated.interior else None  # whether there is one decides the junctions
    return replace(stated, leaves=(), fun=_dropped, bc=_dropped, interior=interior, fun_jac=None, bc_jac=None)


def _dropped(*_: Any) -> NoReturn:
    raise AssertionError("A traced solve calls only the compiled kernels of the user's functions.")


@jax.custom_jvp
def _without_derivative(nodes: jax.Array) -> jax.Array:
    return nodes


@_without_derivative.defjvp
def _refuse_derivative(*_: Any) -> NoReturn:
    raise InputError(
        "`shoot` has no derivative by t. Put what varies in `args`: for example, solve on [0, 1] and multiply the "
        "rates by the length of the interval."
    )


def _times(t: Any, nodes: np.ndarray | None) -> Any:
    """Return the times for `sol` as an array, checked as far as they and the nodes are known."""
    if is_traced(t):
        return jnp.asarray(t)
    return real_array(t, "t") if nodes is None else checked_times(t, nodes)


def _data(function: Any) -> list[Any]:
    return list(getattr(function, "data", ()))


def _arrays(problem: CollocationProblem, guess: Guess) -> list[Any]:
    return [guess.times, guess.states, guess.p, *_data(problem.rate), *_data(problem.conditions)]
