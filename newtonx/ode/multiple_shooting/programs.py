"""The compiled programs of one boundary-value problem. They are kept, so that solving it again compiles nothing."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.cache import BoundedCache
from newtonx.errors import InputError
from newtonx.ode.failures import NUMPY_CODE, ONLY_COLLOCATION
from newtonx.ode.integrators import Integrator
from newtonx.ode.problem import BoundaryValueProblem, PointLayout
from newtonx.program import Program
from newtonx.tracing import TracedFunction, fingerprint, jaxprs
from newtonx.tracing.failures import numpy_remedy
from newtonx.tracing.function import captured_function, fresh_jaxpr
from newtonx.tracing.trees import is_traced

# These sizes are heuristics, which trade memory and padding against compilations.
_CACHED_SIZES = 12
_SMALL_BATCH = 768  # elements, below which a call costs about the same whatever its size
_LARGE_BATCH = 8  # times as many, where the cost of the call itself hardly matters
_NOT_FINITE = np.finfo(float).max  # stands for such a rate inside a program, which would refuse it

_CACHE: BoundedCache["Programs"] = BoundedCache(128)  # a heuristic


def programs_for(problem: BoundaryValueProblem, integrator: type[Integrator]) -> "Programs":
    """Return the programs of a problem. The key is a fresh trace, since a function may read data that has changed."""
    states, unknown = problem.states, problem.unknown

    def traced(function: Callable[..., Any], layout: PointLayout) -> TracedFunction:
        def with_constants(*arguments: Any) -> Any:
            """A program refuses a parameter that is not finite, so such an item of `args` stays in the function."""
            count = len(arguments) - len(problem.leaves)
            pairs = zip(arguments[count:], problem.leaves, strict=True)
            return function(*arguments[:count], *(own if np.isfinite(a).all() else jnp.asarray(a) for own, a in pairs))

        signature, label = layout.signature(problem.leaves), f"the function {layout.name}"
        with numpy_remedy(NUMPY_CODE):
            jaxpr = fresh_jaxpr(with_constants, signature, label)
        if is_traced(list(jaxprs.split_constants(jaxpr)[1])):
            raise InputError(ONLY_COLLOCATION)
        return captured_function(jaxpr, signature, label)

    rate, conditions = map(traced, (problem.rate, problem.conditions), problem.layouts)
    problem.check_sizes(math.prod(rate.shape), math.prod(conditions.shape))
    key: tuple[Any, ...] = integrator, unknown, fingerprint(rate), fingerprint(conditions)
    return _CACHE.get_or_make(key, lambda: Programs(rate, conditions, integrator, states, unknown))


class Programs:
    """The programs that integrate, evaluate the rates of, and shoot one problem, each compiled on first use.

    States have one row for each segment or point. Every time and step length is a parameter.
    """

    def __init__(
        self, fun: TracedFunction, bc: TracedFunction, integrator: type[Integrator], states: int, unknown: int
    ) -> None:
        self.order, self.states = integrator.order, states
        self.is_implicit, self.abscissae = integrator.implicit, integrator._abscissae
        self._bc, self._unknown, self._rest = bc, unknown, fun.arguments[2:]
        self._integrator: Any = integrator(lambda *arguments: fun(fun.constants, *arguments).reshape(-1))
        self.shooting = functools.lru_cache(_CACHED_SIZES)(self._shooting)
        self._stepping = functools.cache(self._stepping_program)
        self._rates = functools.cache(self._rates_program)

    def parameters(self, rest: list[np.ndarray], *, unknown_too: bool) -> dict[str, np.ndarray]:
        """Name the values in `rest`, which `fun` takes after y: any unknown parameters, and then `args`."""
        first = 0 if unknown_too else bool(self._unknown)
        return {self._name(index): value for index, value in enumerate(rest) if index >= first}

    def advance(self, y: np.ndarray, t: np.ndarray, h: np.ndarray, rest: list[np.ndarray]) -> np.ndarray:
        """Take one step from each row of y."""
        return self.integrate(y, t[None], h[None], rest)[0]

    def integrate(
        self, y: np.ndarray, t: np.ndarray, h: np.ndarray, rest: list[np.ndarray], restarts: Sequence[int] = ()
    ) -> np.ndarray:
        """Take a sequence of steps from each row, and return the states as (steps, rows, states).

        `t` and `h` are (steps, rows). Each step continues from the one before, except that those in `restarts` start
        from y again.
        """
        restart = np.zeros(len(t))
        restart[list(restarts)] = 1
        shared = {"restart": restart} | self.parameters(rest, unknown_too=True)
        return self._in_batches(functools.partial(self._stepping, len(t)), y, {"t": t, "h": h}, shared)

    def rates(self, y: np.ndarray, t: np.ndarray, rest: list[np.ndarray]) -> np.ndarray:
        """Evaluate `fun` at each row. A rate that is not finite is NaN."""
        rates = self._in_batches(self._rates, y, {"t": t[None]}, self.parameters(rest, unknown_too=True))[0]
        return np.where(rates == _NOT_FINITE, np.nan, rates)

    def _in_batches(
        self,
        program_for: Callable[[int], Program],
        y: np.ndarray,
        per_row: dict[str, np.ndarray],
        shared: dict[str, np.ndarray],
    ) -> np.ndarray:
        """Evaluate a program on every row of y. Batches come in two sizes only, since each size is compiled."""
        steps, results = len(per_row["t"]), []
        count = max(_SMALL_BATCH // (self.states * steps), 1)
        count *= _LARGE_BATCH if len(y) > 2 * count else 1
        for first in range(0, len(y), count):
            rows = np.minimum(np.arange(first, first + count), len(y) - 1)
            parameters = shared | {name: values.take(rows, axis=1) for name, values in per_row.items()}
            results.append(program_for(count).evaluate(y.take(rows, axis=0), parameters).reshape(steps, count, -1))
        return np.concatenate(results, axis=1)[:, : len(y)]

    def _shooting(self, segments: int, steps: int) -> Program:
        """Build the shooting program: each segment's steps, plus given corrections, must reach the next node."""
        p = Program()
        starts, rest = p.input("y", (segments, self.states)), self._declare_rest(p, is_unknown=True)
        rows = [p.parameter(name, np.zeros((steps, segments))) for name in ("t", "h")]
        rows.append(p.parameter("correction", np.zeros((steps, segments, self.states))))
        ends = p.repeat("steps", self._all_rows(3), starts, *rest, per_step=rows, implicit=self._integrator.implicit)
        if segments > 1:
            p.output(lambda ends, starts: ends[:-1] - starts[1:], ends, starts, name="continuity")
        conditions = functools.partial(self._bc, self._bc.constants)
        p.output(lambda starts, ends, *rest: conditions(starts[0], ends[-1], *rest), starts, ends, *rest, name="bc")
        return p

    def _stepping_program(self, steps: int, count: int) -> Program:
        """Build the program that takes `steps` steps from each of `count` rows, and outputs every state."""
        all_rows, old = self._all_rows(2), int(self.is_implicit)

        def step(*arguments: jax.Array) -> jax.Array:
            state, t, h, restart, y, *rest = arguments[old:]
            return all_rows(*arguments[:old], jnp.where(restart, y, state), t, h, *rest)

        p = Program()
        y, rest = p.input("y", (count, self.states)), self._declare_rest(p, is_unknown=False)
        rows = [p.parameter(name, np.zeros((steps, count))) for name in "th"]
        rows.append(p.parameter("restart", np.zeros(steps)))
        end = p.repeat("step", step, y, y, *rest, per_step=rows, implicit=self.is_implicit)
        p.output(lambda states: states, end.trajectory)
        return p

    def _rates_program(self, count: int) -> Program:
        """Build the program that evaluates `fun` at `count` rows."""

        def fun(y: jax.Array, t: jax.Array, *rest: jax.Array) -> jax.Array:
            rates = jax.vmap(lambda *own: self._integrator.fun(*own, *rest))(t[0], y)
            return jnp.where(jnp.isfinite(rates), rates, _NOT_FINITE)

        p = Program()
        y, t = p.input("y", (count, self.states)), p.parameter("t", np.zeros((1, count)))
        p.output(fun, y, t, *self._declare_rest(p, is_unknown=False))
        return p

    def _all_rows(self, per_step: int) -> Callable[..., jax.Array]:
        """Vectorise the integrator over rows, as a function of the states, t, h, a correction if any, and the rest."""
        step, count = self._integrator, 2 if self._integrator.implicit else 1

        def all_rows(*arguments: jax.Array) -> jax.Array:
            """Return each row's next state, or its residual if the integrator is implicit."""
            states, (t, h, *correction) = arguments[:count], arguments[count : count + per_step]
            rest, shift = arguments[count + per_step :], correction[0] if correction else 0.0
            if step.implicit:
                return jax.vmap(lambda *own: step(*own, *rest))(states[0] - shift, states[1], t, h)
            return jnp.add(jax.vmap(lambda *own: step(*own, *rest))(states[0], t, h), shift)

        return all_rows

    def _declare_rest(self, p: Program, *, is_unknown: bool) -> list[Any]:
        """Declare what `fun` takes after y as parameters, but p as an input if it `is_unknown`."""
        return [
            p.input("p", like.shape)
            if is_unknown and self._name(index) == "p"
            else p.parameter(self._name(index), np.zeros(like.shape))
            for index, like in enumerate(self._rest)
        ]

    def _name(self, index: int) -> str:
        return "p" if self._unknown and index == 0 else f"args[{index - bool(self._unknown)}]"
