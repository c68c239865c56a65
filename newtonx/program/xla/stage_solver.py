"""Newton's method for the equations of an implicit stage, in a form that JAX can compile."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.nonlinear.convergence import FULL_ACCURACY, Tolerance
from newtonx.nonlinear.stage_newton import MOST_STEPS, PATIENCE
from newtonx.program.xla.native_kernels import Solve
from newtonx.program.xla.newton_loop import CompiledNewton, Terms, TracedPoint
from newtonx.tracing import TracedFunction


class TracedSolver:
    """The compiled Newton iteration of one implicit stage.

    `fixed` holds its constants, seeds and index maps. Callers pass it back to `root` as an argument of their kernel.
    """

    def __init__(self, traced: TracedFunction, jacobian: BlockJacobian, solve: Solve, maps: Any, *, is_native: bool):
        self._traced, self._jacobian, self._solve = traced, jacobian, solve
        self.is_native = is_native  # as opposed to calling back to the host for each linear solve
        block = jacobian.blocks[0]
        with jax.ensure_compile_time_eval():
            self.fixed = jax.device_put(
                (traced.constants, block.seeded.arrays, maps, block.pattern.rows, block.pattern.columns)
            )

    def root(self, fixed: Any, guess: jax.Array, others: Sequence[Any], is_wanted: Any) -> tuple[jax.Array, jax.Array]:
        """Return the last iterate from `guess`, and whether it is a root. Unless it `is_wanted`, no step is taken."""
        constants, seeds, maps, rows, columns = fixed
        shape = guess.shape

        def evaluate(y: jax.Array) -> TracedPoint:
            return TracedPoint(y, self._traced(constants, y.reshape(shape), *others).reshape(-1))

        def linearize(point: TracedPoint) -> tuple[jax.Array, Terms]:
            """Return the Newton step, and the function s -> |J| s."""
            arguments = (point.z.reshape(shape), *others)
            entries = self._jacobian.at_one_point(self._jacobian.blocks[0], constants, seeds, arguments)

            def terms(sizes: jax.Array) -> jax.Array:
                return jax.ops.segment_sum(jnp.abs(entries) * sizes[columns], rows, len(sizes), indices_are_sorted=True)

            return self._solve(maps, entries, -point.residual), terms

        newton = CompiledNewton(evaluate, linearize, Tolerance(np.inf, FULL_ACCURACY, is_strict=False))
        root, converged = newton.root(
            guess.reshape(-1), is_wanted, most_steps=MOST_STEPS, patience=PATIENCE, must_contract=True
        )
        return root.z.reshape(shape), converged
