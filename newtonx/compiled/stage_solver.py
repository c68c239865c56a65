"""Newton's method for the equations of an implicit stage, in a form that JAX can compile."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.compiled.callbacks import HostSolver
from newtonx.compiled.linear_solves import TracedJacobian, TracedSolve
from newtonx.compiled.native_kernels import Solve
from newtonx.compiled.newton_loop import CompiledNewton, Terms, TracedPoint
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.linear.jacobians.form import Way
from newtonx.linear.policy import StaticChoice
from newtonx.nonlinear.stage_newton import MOST_STEPS, PATIENCE
from newtonx.nonlinear.termination import FULL_ACCURACY, Tolerance
from newtonx.tracing import TracedFunction


class TracedSolver:
    """The compiled Newton iteration of one implicit stage.

    If its `choice` can come to the sparse way, it has the `jacobian` of its own block, and either a `native` solve with
    its index maps or one on the `host`. `fixed` holds its constants, seeds and index maps. Callers pass it back to
    `root` as an argument of their kernel.
    """

    def __init__(
        self,
        traced: TracedFunction,
        choice: StaticChoice,
        jacobian: BlockJacobian | None = None,
        native: tuple[Solve, Any] | None = None,
        host: HostSolver | None = None,
    ) -> None:
        self._traced, self._choice, self._jacobian, self._native, self._host = traced, choice, jacobian, native, host
        self._is_sparse, sparse = choice == (0, Way.SPARSE), None
        if jacobian is not None:
            block = jacobian.blocks[0]
            sparse = block.seeded.arrays, native and native[1], block.pattern.rows, block.pattern.columns
        with jax.ensure_compile_time_eval():
            self.fixed = jax.device_put((traced.constants, sparse))

    def root(self, fixed: Any, guess: jax.Array, others: Sequence[Any], is_wanted: Any) -> tuple[jax.Array, jax.Array]:
        """Return the last iterate from `guess`, and whether it is a root. Unless it `is_wanted`, no step is taken."""

        def evaluate(y: jax.Array) -> TracedPoint:
            return TracedPoint(y, self.residual(fixed, y, others))

        def linearize(point: TracedPoint) -> tuple[jax.Array, Terms]:
            solve, terms = self.linearized(fixed, point.z, others)
            return solve(-point.residual, False), terms

        tolerance = Tolerance(np.inf, FULL_ACCURACY, is_strict=False)
        root, converged = CompiledNewton(evaluate, linearize, tolerance, measures_noise=not self._is_sparse).root(
            guess.reshape(-1), is_wanted, most_steps=MOST_STEPS, patience=PATIENCE, takes_full_steps=True
        )
        return root.z.reshape(guess.shape), converged

    def residual(self, fixed: Any, y: jax.Array, others: Sequence[Any]) -> jax.Array:
        return self._traced(fixed[0], y.reshape(self._traced.arguments[0].shape), *others).reshape(-1)

    def linearized(self, fixed: Any, y: jax.Array, others: Sequence[Any]) -> tuple[TracedSolve, Terms]:
        """Return the solve with the Jacobian at a flat y, and the function s -> |J| s."""
        if self._is_sparse:
            return self._sparse(fixed, y, others)
        jacobian = TracedJacobian(
            lambda y: self.residual(fixed, y, others), y, self._choice, lambda: self._sparse(fixed, y, others)[0]
        )
        return jacobian.solve, jacobian.terms

    def _sparse(self, fixed: Any, y: jax.Array, others: Sequence[Any]) -> tuple[TracedSolve, Terms]:
        """Return what `linearized` does, from the entries of the stage's own block."""
        assert self._jacobian is not None
        constants, (seeds, maps, rows, columns) = fixed
        arguments = (y.reshape(self._traced.arguments[0].shape), *others)
        entries = self._jacobian.at_one_point(self._jacobian.blocks[0], constants, seeds, arguments)

        def solve(rhs: jax.Array, transpose: bool) -> jax.Array:
            if (native := self._native) is None:
                assert self._host is not None
                return self._host([entries[None]], rhs, transpose)
            if transpose:
                return jax.vjp(lambda b: native[0](maps, entries, b), rhs)[1](rhs)[0]
            return native[0](maps, entries, rhs)

        def terms(sizes: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(jnp.abs(entries) * sizes[columns], rows, len(sizes), indices_are_sorted=True)

        return solve, terms
