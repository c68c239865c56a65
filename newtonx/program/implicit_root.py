"""A whole program in a form that JAX can trace: its root, and the derivatives of that root."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.vectors import EPSILON
from newtonx.compiled.callbacks import HostSolver
from newtonx.compiled.control import random_signs, safe_max_norm
from newtonx.compiled.linear_solves import TracedJacobian, TracedSolve, implicit_value
from newtonx.compiled.newton_loop import CompiledNewton, Terms, TracedPoint
from newtonx.linear import Auto, DenseLU, LinearSolver
from newtonx.linear.jacobians.form import Use, Way
from newtonx.linear.policy import StaticChoice
from newtonx.nonlinear.termination import Tolerance, relative_change
from newtonx.program.derivatives import ProgramFunction
from newtonx.program.graph import StageGraph
from newtonx.program.variables import Values

# Heuristics. A lane that the loop gives up goes to the host, while the others of its batch wait for each further step.
_PATIENCE, _MOST_STEPS = 100, 50  # evaluations that do not halve the residual, and steps in all
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 32, 100  # up to which a dense Jacobian is always, or at all, the way for a batch


class LoopOptions(NamedTuple):
    """The options of a solve that the compiled loop honours."""

    tolerance: Tolerance
    scale: np.ndarray | None
    max_steps: int


class TracedSystem:
    """The root of a whole program and its derivatives, as traceable code. Only sparse solves leave XLA."""

    def __init__(self, graph: StageGraph, function: ProgramFunction, solver: LinearSolver) -> None:
        self._graph = graph
        is_small = self.is_small(function, solver)
        self._choice = StaticChoice(0, Way.DENSE) if is_small else function.selector.static_choice(solver)
        self._is_sparse = self._choice == (0, Way.SPARSE)
        if self._choice.exact is Way.SPARSE:
            kernels = [kernel for stage in (*graph.stages, *graph.outputs) for kernel in stage.jacobians]
            sources = [block for kernel in kernels for block in kernel.blocks]
            self._solve = HostSolver(Auto() if isinstance(solver, Auto) else solver, graph.layout, sources)
        else:
            function.check_indices()

    @staticmethod
    def is_small(function: ProgramFunction, solver: LinearSolver) -> bool:
        """Tell whether a small dense Jacobian is the way, so that XLA can take a whole batch at once."""
        size = function.columns.size
        if size > _MOST_UNKNOWNS or solver not in (Auto(), Auto("dense"), DenseLU()):
            return False
        is_tiny = size <= _FEW_UNKNOWNS and not (function.stage_size or function.prefers_blocks)
        return is_tiny or function.selector.first_way(solver, Use.ROOT) is Way.DENSE

    def root(self, x0: jax.Array, data: Values, options: LoopOptions) -> tuple[jax.Array, jax.Array]:
        """Run Newton's method with a line search. Return the last inputs and stages, and whether they are a root."""

        def evaluate(x: jax.Array) -> TracedPoint:
            z, residual = self._graph.traced_evaluate(x, data)
            return TracedPoint(z, jnp.where(jnp.isfinite(z).all(), residual, jnp.nan))

        def linearize(point: TracedPoint) -> tuple[jax.Array, Terms]:
            jacobian = self._jacobian(point.z, data)
            return jacobian.solve(-point.residual, False), jacobian.terms

        newton = CompiledNewton(evaluate, linearize, options.tolerance, options.scale, len(x0) > _FEW_UNKNOWNS)
        end, is_root = newton.root(
            x0, True, most_steps=min(options.max_steps, _MOST_STEPS), patience=_PATIENCE, takes_full_steps=False
        )
        return end.z, is_root

    def relative_error(self, z: jax.Array, data: Values) -> jax.Array:
        """Return the largest relative change of an unknown by Newton's correction, or by the rounding errors of F."""
        x, jacobian = z[: self._graph.unknowns.size], self._jacobian(z, data)
        residual = self._graph.traced_outputs(self._graph.lifted_values(z, data))
        rounding = EPSILON / 2 * random_signs(len(x))[0] * jacobian.terms(jnp.abs(z))
        changes = jnp.stack([relative_change(jacobian.solve(rhs, False), x) for rhs in (residual, rounding)])
        return jnp.maximum(safe_max_norm(jnp.where(changes >= 0.1, 0.0, changes)), EPSILON / 2)

    def solver_at(self, x: jax.Array, data: Values) -> TracedSolve:
        """Return the solve with J at the inputs `x`."""
        return self._jacobian(self._graph.traced_evaluate(x, data)[0], data).solve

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
