"""A whole program in a form that JAX can trace: its root, and the derivatives of that root."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.linear.solver import LinearSolver
from newtonx.nonlinear.backtracking import MOST_HALVINGS, SUFFICIENT_DECREASE
from newtonx.program.callbacks import HostSolver
from newtonx.program.system import System
from newtonx.program.variables import Values

_MOST_FULL_STEPS = 60


class _State(NamedTuple):
    z: jax.Array  # over all the columns of the extended Jacobian
    residual: jax.Array  # of the outputs; NaN if anything is not finite


class TracedSystem:
    def __init__(self, system: System, solver: LinearSolver) -> None:
        self._system = system
        kernels = [kernel for stage in (*system.stages, *system.outputs) for kernel in stage.jacobians]
        self._solve = HostSolver(solver, system.layout, [block for kernel in kernels for block in kernel.blocks])

    def root(self, x0: jax.Array, data: Values, tol: float, scale: np.ndarray | None, max_steps: int) -> jax.Array:
        """The inputs and stages at the root, or NaN."""
        size = len(x0)

        def merit(state: _State) -> jax.Array:
            scaled = state.residual if scale is None else state.residual / scale
            peak = jnp.abs(scaled).max()
            return jnp.where(jnp.isfinite(scaled).all(), peak * jnp.linalg.norm(scaled / (peak + 1e-300)), jnp.inf)

        def is_root(state: _State) -> jax.Array:
            return (jnp.abs(state.residual) <= (tol if scale is None else tol * scale)).all()

        def advance(carry: Any) -> Any:
            state, count, full_steps = carry
            rhs = jnp.concatenate([jnp.zeros(len(state.z) - size), -state.residual])
            step, before = self._solve(self._entries(state.z, data), rhs, False)[:size], merit(state)

            def is_better(trial: _State, halvings: jax.Array) -> jax.Array:
                bound = jnp.where(full_steps > 0, jnp.inf, (1 - SUFFICIENT_DECREASE * 0.5**halvings) * before)
                return (merit(trial) < bound) | is_root(trial)

            def goes_on(search: Any) -> jax.Array:
                return ~search[2] & (search[1] < MOST_HALVINGS) & jnp.isfinite(step).all()

            def halve(search: Any) -> Any:
                trial = self._evaluate(state.z[:size] + 0.5 ** search[1] * step, data)
                return trial, search[1] + 1, is_better(trial, search[1])

            trial, _, found = jax.lax.while_loop(goes_on, halve, (state, jnp.zeros(()), False))
            # When the line search stalls, start again with full steps. When those fail, give up.
            following = jax.tree.map(lambda new, first: jnp.where(found, new, first), trial, start)
            return following, count + 1, jnp.where(full_steps > 0, jnp.where(found, full_steps + 1, 10**6), ~found)

        def is_open(carry: Any) -> jax.Array:
            state, count, full_steps = carry
            return ~is_root(state) & (count < max_steps) & (full_steps <= _MOST_FULL_STEPS) & (merit(state) < jnp.inf)

        start = self._evaluate(x0, data)
        end = jax.lax.while_loop(is_open, advance, (start, 0, jnp.zeros((), int)))[0]
        return jnp.where(is_root(end), end.z, jnp.nan)

    def differentiable(self, z: jax.Array, data: Callable[[Sequence[Any]], Values], varied: Sequence[Any]) -> jax.Array:
        """The root `z` again, as a function of the parameters `varied`, which `data` completes."""

        @jax.custom_jvp
        def root(z: jax.Array, varied: Sequence[Any]) -> jax.Array:
            return z

        @root.defjvp
        def root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            z, varied = root(*primals), primals[1]
            fixed = jax.lax.stop_gradient(z)
            entries = self._entries(fixed, data(jax.lax.stop_gradient(varied)))
            # A linear program's derivatives do not read z, and must not look sound after a failure.
            poison = jnp.where(jnp.isfinite(fixed).all(), 1.0, jnp.nan)
            forcing = jax.jvp(lambda varied: self._defects(z, data(varied)), (varied,), (tangents[1],))[1]
            return z, poison * jax.lax.custom_linear_solve(
                lambda dz: jax.jvp(lambda z: self._defects(z, data(varied)), (z,), (dz,))[1],
                -poison * forcing,
                lambda _, rhs: self._solve(entries, rhs, False),
                lambda _, rhs: self._solve(entries, rhs, True),
            )

        return root(z, list(varied))

    def _evaluate(self, x: jax.Array, data: Values) -> _State:
        system, flat = self._system, [x]
        values: Any = data | system.unknowns.split(x)
        for stage in system.stages:
            stage.assign(values, stage.express(values))
            flat.append(values[stage.unknowns].reshape(-1))
        z = jnp.concatenate(flat)
        residual = jnp.concatenate([output.express(values).reshape(-1) for output in system.outputs])
        return _State(z, jnp.where(jnp.isfinite(z).all(), residual, jnp.nan))

    def _defects(self, z: jax.Array, data: Values) -> jax.Array:
        return self._system.traced_defects(self._system.lifted_values(z, data))

    def _entries(self, z: jax.Array, data: Values) -> list[jax.Array]:
        return self._system.traced_entries(self._system.lifted_values(z, data))
