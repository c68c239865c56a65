"""A whole program in a form that JAX can trace: its root, and the derivatives of that root."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.ways.base import Way
from newtonx.linear.ways.selector import StaticChoice
from newtonx.nonlinear.convergence import Tolerance
from newtonx.program.graph import StageGraph
from newtonx.program.variables import Values
from newtonx.program.xla.callbacks import HostSolver
from newtonx.program.xla.linear_solves import TracedJacobian, TracedSolve, implicit_value
from newtonx.program.xla.newton_loop import CompiledNewton, Terms, TracedPoint

_PATIENCE = 600  # evaluations: about the 15 steps, each of the most halvings, that `solve` allows its line search


class TracedSystem:
    """The root of a whole program and its derivatives, as traceable code. Only sparse solves leave XLA."""

    def __init__(self, graph: StageGraph, solver: LinearSolver, choice: StaticChoice) -> None:
        self._graph, self._choice = graph, choice
        self._is_sparse = choice == (0, Way.SPARSE)
        if choice.exact is Way.SPARSE:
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
            if not self._is_sparse:
                jacobian = self._jacobian(point.z, data)
                return jacobian.solve(-point.residual, False), jacobian.terms
            entries = self._graph.traced_entries(point.z, data)
            rhs = jnp.concatenate([jnp.zeros(len(point.z) - size), -point.residual])
            return self._solve(entries, rhs, False)[:size], partial(self._terms, entries)

        newton = CompiledNewton(evaluate, linearize, tolerance, scale, measures_scatter=not self._is_sparse)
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
        """Return the inputs of the root `z`, with derivatives by the parameters `varied`, which `data` completes."""
        graph, size = self._graph, self._graph.unknowns.size
        if self._is_sparse:

            def extended_solver(z: jax.Array, varied: Any) -> TracedSolve:
                return partial(self._solve, graph.traced_entries(z, data(varied)))

            return implicit_value(lambda z, p: graph.traced_defects(z, data(p)), z, list(varied), extended_solver)[
                :size
            ]

        def residual(x: jax.Array, operands: Any) -> jax.Array:
            return graph.differentiable_residual(x, graph.lifted_values(operands[0], data(operands[1])))

        return implicit_value(
            residual, z[:size], (z, list(varied)), lambda _, p: self._jacobian(p[0], data(p[1])).solve
        )

    def _jacobian(self, z: jax.Array, data: Values) -> TracedJacobian:
        """Return J at the inputs and stages `z`."""
        graph, size = self._graph, self._graph.unknowns.size

        def solve_extended(rhs: jax.Array, transpose: bool) -> jax.Array:
            stages = jnp.zeros(len(z) - size)
            extended = jnp.concatenate([rhs, stages] if transpose else [stages, rhs])
            solution = self._solve(graph.traced_entries(z, data), extended, transpose)
            return solution[-size:] if transpose else solution[:size]

        residual = partial(graph.differentiable_residual, known=graph.lifted_values(z, data))
        return TracedJacobian(residual, z[:size], self._choice, lambda: solve_extended)
