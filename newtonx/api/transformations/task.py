"""Solve under `jit`, `vmap` and `grad`: find the solution with no derivatives, and then attach those.

The solve is the ordinary one, called on the host. A small root is first sought by a compiled loop, which takes a whole
batch at once. Derivatives follow from the implicit function theorem, on F = 0 or on the gradient of the objective.
"""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.cache import BoundedCache
from newtonx._support.validation import is_hashable
from newtonx.api.functions.plain import trace_plain
from newtonx.api.model import Model, plain_model
from newtonx.api.run import PreparedSolve, Result
from newtonx.api.trace import Stages
from newtonx.api.transformations.traced_bounds import flat_bounds, has_tracers
from newtonx.api.transformations.traced_solution import OUT_OF_RANGE, STATUSES, Details, TracedSolution
from newtonx.compiled.callbacks import call_on_host, from_words, to_words
from newtonx.compiled.control import run_if
from newtonx.compiled.linear_solves import TracedSolve, implicit_value
from newtonx.errors import NewtonxError, NonFiniteError
from newtonx.linear import Auto, LinearSolver
from newtonx.nonlinear import Status
from newtonx.program.implicit_root import LoopOptions, TracedSystem
from newtonx.program.system import Evaluation, System
from newtonx.program.variables import Values
from newtonx.tracing import InDoublePrecision, double_precision, outside_any_trace

_MOST_VARIANTS = 16  # compiled solves of one system, which differ in their options; a heuristic


@dataclass(frozen=True)
class Task(Generic[Result]):
    """A solve with all its options, for any start, data and bounds.

    Attributes:
        prepare: Checks the options, and returns the solve for a flat start, the data and the bounds.
        options: All that `prepare` depends on besides the system, as the user gave it.
        solver: The linear solver of a root's derivatives.
        loop: The options of the compiled loop, if that can honour all the user's.
        objective: What a fit or a minimisation makes least, as a JAX function of the flat outputs. None for a root.
        bounds: As the user gave them, and perhaps traced. They are operands of the compiled solve.
        is_minimum: Whether the result is a `Minimum`.
    """

    prepare: Callable[[np.ndarray, Values, Any], PreparedSolve[Result]]
    options: Sequence[Any]
    solver: LinearSolver = Auto()  # noqa: RUF009
    loop: LoopOptions | None = None
    objective: Callable[[jax.Array], jax.Array] | None = None
    bounds: Any = None
    is_minimum: bool = False

    def run(self, model: Model, throw: bool) -> Result:
        """Solve at once if the model and the bounds hold only numbers, and otherwise as part of the enclosing trace."""
        if model.is_traced or has_tracers(self.bounds):
            return self.traced(model)  # type: ignore[return-value]
        with outside_any_trace():
            start = _without_rounding(model.start, flat_bounds(self.bounds, model.system.unknowns))
            prepared = self.prepare(start, model.data, self.bounds)
            return prepared.result(prepared.outcome(), throw)

    def traced(self, model: Model) -> TracedSolution:
        """Return the solution as JAX arrays."""
        operands = self._operands(model)
        # NumPy's numbers travel as words, since the caller's JAX may round them to float32.
        start, *values = (to_words(a.astype(float, copy=False)) if isinstance(a, np.ndarray) else a for a in operands)
        return self._compiled(model.system, operands)(start, values)

    def check(self, model: Model) -> None:
        """Raise now any fault of the options or the pattern that `traced` would raise."""
        self._compiled(model.system, self._operands(model))

    def _operands(self, model: Model) -> list[Any]:
        """Return the start, the parameters, and any lower and upper bounds."""
        parameters = (model.data[variable] for variable in model.system.all_parameters)
        return [model.start, *parameters, *flat_bounds(self.bounds, model.system.unknowns)]

    def _compiled(self, system: System, operands: Sequence[Any]) -> "_TracedSolve":
        """Return the compiled solve, which the system keeps for later calls with the same options."""
        is_traced = tuple(not isinstance(value, np.ndarray) for value in operands)

        def make() -> _TracedSolve:
            system.require_traceable("A solve under jit, vmap or grad")
            with outside_any_trace(), double_precision():
                return _TracedSolve(system, replace(self, bounds=None), is_traced)

        variants = system.prepared.setdefault("traced", BoundedCache(_MOST_VARIANTS))
        return variants.get_or_make((is_traced, _key(self.options)), make)


class _TracedSolve:
    """The compiled parts of one task.

    In its methods, `values` are the parameters and then any bounds, z is the inputs and then the stages, `found` is the
    estimated error and then z, and `like` is a scalar with the caller's type of float.
    """

    def __init__(self, system: System, task: Task[Any], is_traced: Sequence[bool]) -> None:
        self._system, self._task, self._is_traced = system, task, is_traced
        unknown = np.full(system.unknowns.size, np.nan)
        task.prepare(unknown, system.data(None), None)  # a bad option is raised now, and not from a callback
        self._has_loop = task.loop is not None and TracedSystem.is_small(system.function, task.solver)
        if task.objective is None:
            _ = self._root  # so is a structural fault
        self._find, self._attach, self._describe, self._error = (
            InDoublePrecision(part) for part in (self._found, self._x, self._details, self._estimated_error)
        )
        self._solve = jax.jit(self._found_and_x)

    def __call__(self, start: Any, values: list[Any]) -> TracedSolution:
        found, code, x = self._solve(start, values)

        def details() -> Details:
            """Evaluate the program at the solution."""
            system, flat = self._system, self._describe(found, np.zeros((), x.dtype), *values)
            variables = system.named_variables
            residual: Any
            *parts, residual, value = jnp.split(flat, [*itertools.accumulate(v.size for v in variables), len(flat) - 1])
            named: Any = {v: part.reshape(v.shape) for v, part in zip(variables, parts, strict=True)}
            return Details(
                residual,
                system.named_values(Evaluation(x, residual, named)),
                value[0] if self._task.is_minimum else None,
            )

        def error() -> jax.Array:
            return self._error(found, np.zeros((), x.dtype), *jax.lax.stop_gradient(values))

        return TracedSolution(self._system.unknowns.shaped(x), code, error, details)

    @cached_property
    def _root(self) -> TracedSystem:
        return TracedSystem(self._system.graph, self._system.function, self._task.solver)

    def _found_and_x(self, start: Any, values: list[Any]) -> tuple[jax.Array, jax.Array, jax.Array]:
        like = jnp.zeros(())
        words = self._find(like, *jax.lax.stop_gradient([start, *values]))
        return words[1:], words[0, 0].astype(jnp.int32), self._attach(words[1:], like, *values)

    def _data(self, values: Sequence[Any]) -> Values:
        """Return the constants, and the parameters in their own types."""
        given = zip(self._system.all_parameters, values, self._is_traced[1:], strict=False)
        typed: Any = {v: (a if flag else from_words(a)).astype(v._dtype) for v, a, flag in given}
        return self._system.data(None) | typed

    def _bounds(self, values: Sequence[Any]) -> list[jax.Array]:
        """Return the lower and the upper bounds in float64, or neither."""
        given = list(zip(values, self._is_traced[1:], strict=True))[len(self._system.all_parameters) :]
        return [side.astype(jnp.float64) if flag else from_words(side) for side, flag in given]

    def _found(self, like: jax.Array, start: Any, *values: Any) -> jax.Array:
        """Return the status, and then as words the error and z."""
        x0, data = start.astype(jnp.float64) if self._is_traced[0] else from_words(start), self._data(values)
        arrays = [x0, *(data[variable] for variable in self._system.all_parameters), *self._bounds(values)]
        size = self._system.graph.column_count + 2
        on_host = partial(call_on_host, partial(self._on_host, like.dtype), size, arrays)
        if self._has_loop and self._task.loop:
            z, is_root = self._root.root(x0, data, self._task.loop)
            is_root &= ~self._out_of_range(z[: len(x0)], like.dtype, jnp).any()
            by_loop = jnp.concatenate([jnp.array([STATUSES.index(Status.CONVERGED), np.nan]), z])
            found = run_if(~is_root, lambda: on_host(is_wanted=~is_root), by_loop)
        else:
            found = on_host()
        return jnp.concatenate([jnp.full((1, 2), found[0], jnp.uint32), to_words(found[1:])])

    def _on_host(self, dtype: Any, start: np.ndarray, *values: np.ndarray) -> np.ndarray:
        """Solve for one lane, whose result must fit into `dtype`."""
        found = self._solved(start, values)
        x = found[2 : 2 + len(start)]
        if (is_lost := self._out_of_range(x, dtype, np)).any() and (np.abs(x[is_lost]) < 1).all():
            found = self._solved(np.where(is_lost, 0.0, x), values)  # the iteration may have been on its way to zero
            is_lost = self._out_of_range(found[2 : 2 + len(start)], dtype, np) | np.isnan(found[2])
        if is_lost.any():
            found[:2], found[2:] = (OUT_OF_RANGE, np.inf), np.nan
        return found

    def _out_of_range(self, x: Any, dtype: Any, xp: Any) -> Any:
        """Mark the unknowns of each input whose largest element would overflow or underflow in a narrower `dtype`."""
        if dtype == np.float64:
            return np.zeros(len(x), bool)
        limits, parts = np.finfo(dtype), self._system.unknowns.split(x).values()
        largest = xp.concatenate([xp.full(part.size, xp.abs(part).max()) for part in parts])
        return (largest > limits.max) | ((largest > 0) & (largest < limits.tiny))

    def _solved(self, start: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        """Run the ordinary solve. A failure gives its status, an infinite error and NaN."""
        system, found = self._system, np.full(self._system.graph.column_count + 2, np.nan)
        given = {v: value.astype(v._dtype, copy=False) for v, value in zip(system.all_parameters, values, strict=False)}
        sides = values[len(given) :]
        start, bounds = _without_rounding(start, sides), tuple(map(system.unknowns.shaped, sides)) or None
        status, found[1] = Status.NON_FINITE_START, np.inf
        try:
            if np.isfinite(start).all():  # the data may hold NaN, which the function masks
                outcome = self._task.prepare(start, system.data(None) | given, bounds).outcome()
                if (status := outcome.status) is Status.CONVERGED and outcome.point:
                    found[1], found[2:] = outcome.verdict.error, system.columns(outcome.point.state)
        except NonFiniteError:
            pass
        except NewtonxError:  # compiled code cannot pass it on
            status = Status.EVALUATION_FAILED
        found[0] = STATUSES.index(status)
        return found

    def _x(self, found: jax.Array, like: jax.Array, *values: Any) -> jax.Array:
        return self._differentiable(from_words(found)[1:], values).astype(like.dtype)

    def _differentiable(self, z: jax.Array, values: Sequence[Any]) -> jax.Array:
        """Return the inputs of the solution z, with their derivatives by the parameters."""
        if self._task.objective is None:
            return self._root.differentiable(z, self._data, values)
        return implicit_value(self._condition, z[: self._system.unknowns.size], (z, list(values)), self._hessian_solver)

    def _gradient(self, x: jax.Array, z: jax.Array, data: Values) -> jax.Array:
        graph, objective = self._system.graph, self._task.objective
        assert objective is not None
        return jax.grad(lambda x: objective(graph.differentiable_residual(x, graph.lifted_values(z, data))))(x)

    def _condition(self, x: jax.Array, operands: Any) -> jax.Array:
        return self._free_gradient(x, operands[0], self._data(operands[1]), self._bounds(operands[1]))

    def _free_gradient(self, x: jax.Array, z: jax.Array, data: Values, bounds: Sequence[jax.Array]) -> jax.Array:
        """Return the function that vanishes at a minimum: the gradient, or the distance from an active bound."""
        gradient, found = self._gradient(x, z, data), z[: len(x)]
        if not bounds:
            return gradient
        lower, upper = bounds
        # Of two equal bounds, the active one is that which blocks the descent.
        active = jnp.where(jnp.where(lower < upper, found <= lower, gradient >= 0), lower, upper)
        return jnp.where((lower < found) & (found < upper), gradient, x - active)

    def _hessian_solver(self, x: jax.Array, operands: Any) -> TracedSolve:
        """Return the solve with the Jacobian of that function, in whichever way is cheapest for it."""
        z, values = operands
        gradient = partial(self._free_gradient, z=z, data=self._data(values), bounds=self._bounds(values))
        model = plain_model(trace_plain(gradient, x, (), warn=False), x, Stages.WORTHWHILE)
        with outside_any_trace(), double_precision():
            traced = TracedSystem(model.system.graph, model.system.function, Auto())
        return traced.solver_at(x, model.data)

    def _details(self, found: jax.Array, like: jax.Array, *values: Any) -> jax.Array:
        """Return the named variables, the residual and the first output, as one vector."""
        z, data, graph = from_words(found)[1:], self._data(values), self._system.graph
        x = self._differentiable(z, values)
        known = graph.differentiable_values(x, graph.lifted_values(z, data))
        outputs = graph.traced_outputs(known)
        residual = self._gradient(x, z, data) if self._task.is_minimum else outputs
        flat = jnp.concatenate([*(jnp.ravel(known[v]) for v in self._system.named_variables), residual, outputs[:1]])
        return (flat * jnp.where(jnp.isfinite(z).all(), 1.0, jnp.nan)).astype(like.dtype)

    def _estimated_error(self, found: jax.Array, like: jax.Array, *values: Any) -> jax.Array:
        """Return the host's estimate of the error, or for a root of the compiled loop, its relative correction."""
        error, z = from_words(found)[0], from_words(found)[1:]
        if self._has_loop:
            error = jnp.where(jnp.isnan(error), self._root.relative_error(z, self._data(values)), error)
        return error.astype(like.dtype)


def _without_rounding(start: np.ndarray, bounds: Sequence[np.ndarray]) -> np.ndarray:
    """Put the start on a bound wherever it is outside only because one of the two was rounded to float32."""
    if not bounds:
        return start
    inside = np.clip(start, *bounds)
    with np.errstate(over="ignore"):
        return np.where((start == inside.astype(np.float32)) | (start.astype(np.float32) == inside), inside, start)


def _key(value: Any) -> Hashable:
    """Return a cache key for options. What might be changed in place counts by its contents, or matches nothing."""
    if isinstance(value, Mapping):
        return tuple((key, _key(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    return (type(value).__name__, value) if is_hashable(value) else object()
