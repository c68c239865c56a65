"""A whole program in a form that JAX can trace: its root, and the derivatives of that root."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.linear.solvers.base import LinearSolver
from newtonx.nonlinear.convergence import Tolerance
from newtonx.program.graph import StageGraph
from newtonx.program.variables import Values
from newtonx.program.xla.callbacks import HostSolver
from newtonx.program.xla.newton_loop import CompiledNewton, Terms, TracedPoint

_PATIENCE = 600  # evaluations: about the 15 steps, each of the most halvings, that `solve` allows its line search


class TracedSystem:
    """The root of a whole program and its derivatives, as traceable code that solves linear systems on the host."""

    def __init__(self, graph: StageGraph, solver: LinearSolver) -> None:
        self._graph = graph
        kernels = [kernel for stage in (*graph.stages, *graph.outputs) for kernel in stage.jacobians]
        self._sources = [block for kernel in kernels for block in kernel.blocks]
        self._solve = HostSolver(solver, graph.layout, self._sources)

    def root(
        self, x0: jax.Array, data: Values, tolerance: Tolerance, scale: np.ndarray | None, max_steps: int
    ) -> jax.Array:
        """Return the inputs and stages at the root, or NaN."""
        size = len(x0)

        def evaluate(x: jax.Array) -> TracedPoint:
            z, residual = self._graph.traced_evaluate(x, data)
            return TracedPoint(z, jnp.where(jnp.isfinite(z).all(), residual, jnp.nan))

        def linearize(point: TracedPoint) -> tuple[jax.Array, Terms]:
            entries = self._graph.traced_entries(point.z, data)
            rhs = jnp.concatenate([jnp.zeros(len(point.z) - size), -point.residual])
            return self._solve(entries, rhs, False)[:size], partial(self._terms, entries)

        newton = CompiledNewton(evaluate, linearize, tolerance, scale)
        end, is_root = newton.root(x0, True, most_steps=max_steps, patience=_PATIENCE, must_contract=False)
        return jnp.where(is_root, end.z, jnp.nan)

    def _terms(self, entries: Sequence[jax.Array], sizes: jax.Array) -> jax.Array:
        """Return the size of each output's terms, |J| s, as the host's test of convergence measures it."""
        layout, by_source = self._graph.layout, dict(zip(self._sources, entries, strict=True))

        def abs_product(rows: range, sizes: jax.Array) -> jax.Array:
            """Return |J| s for a range of the rows of the extended Jacobian."""
            total = jnp.zeros(len(rows))
            for block in (block for block in layout.blocks if block.row in rows):
                data = 1.0 if block.source is None else jnp.abs(by_source[block.source][0])
                places = block.row - rows.start + block.pattern.rows
                total = total.at[places].add(data * sizes[block.column + block.pattern.columns])
            return total

        widened = sizes
        for stage in layout.stages:
            if stage.explicit and stage.steps == 1:
                widened = widened.at[stage.columns.start : stage.columns.stop].set(abs_product(stage.rows, sizes))
        return abs_product(layout.outputs, widened)

    def differentiable(self, z: jax.Array, data: Callable[[Sequence[Any]], Values], varied: Sequence[Any]) -> jax.Array:
        """Return the root `z` with its derivatives with respect to the parameters `varied`, which `data` completes."""

        @jax.custom_jvp
        def root(z: jax.Array, varied: Sequence[Any]) -> jax.Array:
            return z

        @root.defjvp
        def root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            """Apply the implicit function theorem: solve J_E dz = -(dR/dp) dp, for the residuals R of all the rows."""
            z, varied = root(*primals), primals[1]
            fixed = jax.lax.stop_gradient(z)
            entries = self._graph.traced_entries(fixed, data(jax.lax.stop_gradient(varied)))
            # A linear program's derivatives do not read z, and must not look sound after a failure.
            poison = jnp.where(jnp.isfinite(fixed).all(), 1.0, jnp.nan)
            forcing = jax.jvp(lambda varied: self._graph.traced_defects(z, data(varied)), (varied,), (tangents[1],))[1]
            return z, poison * jax.lax.custom_linear_solve(
                lambda dz: jax.jvp(lambda z: self._graph.traced_defects(z, data(varied)), (z,), (dz,))[1],
                -poison * forcing,
                lambda _, rhs: self._solve(entries, rhs, False),
                lambda _, rhs: self._solve(entries, rhs, True),
            )

        return root(z, list(varied))
