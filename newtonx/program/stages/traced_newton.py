"""Newton's method for the equations of an implicit stage, as a loop that JAX can compile."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.nonlinear.backtracking import SUFFICIENT_DECREASE
from newtonx.nonlinear.stage_newton import ROUNDING, Progress, has_converged
from newtonx.program.stages.native_kernels import Solve
from newtonx.tracing import TracedFunction

_MOST_ITERATIONS = 100
_SHORTEST_STEP = 2.0**-20


class TracedSolver:
    def __init__(self, traced: TracedFunction, jacobian: BlockJacobian, solve: Solve, maps: Any, *, is_native: bool):
        self._traced, self._jacobian, self._solve = traced, jacobian, solve
        self.is_native = is_native  # as opposed to calling back to the host for each linear solve
        block = jacobian.blocks[0]
        with jax.ensure_compile_time_eval():
            self.fixed = jax.device_put(
                (traced.constants, block.seeded.arrays, maps, block.pattern.rows, block.pattern.columns)
            )

    def root(
        self, fixed: Any, guess: jax.Array, others: Sequence[Any], is_wanted: Any, *, is_step: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """The root, and whether it is one. In a step of a chain, the guess is the state before."""
        constants, seeds, maps, rows, columns = fixed
        shape, start = guess.shape, guess.reshape(-1)

        def residual(z: jax.Array) -> jax.Array:
            return self._traced(constants, z.reshape(shape), *others).reshape(-1)

        def linearize(z: jax.Array, r: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
            """The step, and the size of each equation's terms as a function of the point."""
            arguments = (z.reshape(shape), *others)
            entries = self._jacobian.at_one_point(self._jacobian.blocks[0], constants, seeds, arguments)

            def terms(at: jax.Array) -> jax.Array:
                # The state before a step may cancel against the new one, and so sets the level of rounding errors too.
                sizes = jnp.maximum(jnp.abs(at), jnp.abs(start)) if is_step else jnp.abs(at)
                return jax.ops.segment_sum(jnp.abs(entries) * sizes[columns], rows, len(z), indices_are_sorted=True)

            return self._solve(maps, entries, -r), terms

        root, converged = _newton(residual, linearize, start, is_wanted)
        return root.reshape(shape), converged


def _newton(residual: Any, linearize: Any, guess: jax.Array, is_wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    def iterate(state: Any) -> Any:
        z, r, before, count, _ = state
        step, terms_at = linearize(z, r)
        terms = terms_at(z)

        def merit(values: jax.Array) -> jax.Array:
            return jnp.linalg.norm(jnp.maximum(jnp.abs(values) - ROUNDING * terms, 0.0))

        def is_too_long(trial: Any) -> jax.Array:
            length, values = trial
            return ~(merit(values) <= (1 - SUFFICIENT_DECREASE * length) * merit(r)) & (length > _SHORTEST_STEP)

        def halve(trial: Any) -> Any:
            return trial[0] / 2, residual(z + trial[0] / 2 * step)

        length, new_r = jax.lax.while_loop(is_too_long, halve, (jnp.float64(1.0), residual(z + step)))
        z = z + length * step
        after = Progress(jnp.abs(step).max(), jnp.abs(new_r).max(), (jnp.abs(new_r) / (terms_at(z) + 1e-290)).max())
        converged = has_converged(before, after, jnp.abs(z).max()) | ~new_r.any()
        # A maximum in XLA may skip NaN.
        return z, new_r, after, count + 1, converged & jnp.isfinite(z).all() & jnp.isfinite(new_r).all()

    def is_open(state: Any) -> jax.Array:
        _, r, _, count, converged = state
        return is_wanted & ~converged & (count < _MOST_ITERATIONS) & jnp.isfinite(r).all()

    r = residual(guess)
    start = (guess, r, Progress(jnp.inf, jnp.abs(r).max(), jnp.inf), 0, ~r.any())
    z, *_, converged = jax.lax.while_loop(is_open, iterate, start)
    return z, converged & is_wanted
