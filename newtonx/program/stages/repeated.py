"""A function applied many times. It is analysed for one step, and its blocks are placed once for each."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.memory import require_memory
from newtonx._support.naming import Segment, capitalized
from newtonx.compiled.stage_solver import TracedSolver
from newtonx.derivatives.jacobian import BlockJacobian, Steps
from newtonx.errors import InputError
from newtonx.linear.matrices.layout import Block, Pattern
from newtonx.linear.solvers.base import LinearSolver
from newtonx.program.pytrees.structure import Structure
from newtonx.program.stages.base import ArgumentColumns, Columns, Stage
from newtonx.program.stages.implicit import residual_names
from newtonx.program.stages.root_finder import RootFinder
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing import TracedFunction, cached_property
from newtonx.tracing.compilation import jit


class RepeatedStage(Stage):
    """A stage that applies one step many times. Its unknowns are the whole trajectory.

    The traced function takes the new state if it is implicit, the old state, the per-step rows, then the rest.
    """

    def __init__(
        self,
        name: str,
        traced: TracedFunction,
        initial: Variable,
        per_step: Sequence[Variable],
        shared: Sequence[Variable],
        steps: int,
        structure: Structure | None = None,
    ) -> None:
        what = f"The {steps:,} states of {traced.label}, each of size {initial.size:,},"
        require_memory(8.0 * steps * initial.size, what, "Use fewer steps or a smaller state.")
        self.steps = steps
        self._kernels: dict[range, BlockJacobian] = {}
        self.variable = Variable(name, initial.shape, varies=True, structure=structure)
        if structure is not None and structure.steps:
            raise InputError(f"The state of {traced.label} is a trajectory of pytrees. Copy it by an explicit stage.")
        states = structure and structure.renamed(f"{name}.trajectory", steps=(steps,))
        self.trajectory = Variable(f"{name}.trajectory", (steps, *initial.shape), varies=True, structure=states)
        self.variable._trajectory = self.trajectory
        self._initial, self._per_step, self._shared = initial, tuple(per_step), tuple(shared)
        self._states = 1 if self.is_explicit else 2
        self._varying = self._states + len(per_step)
        super().__init__(traced, [self.variable] * self._states + [*per_step, *shared], self._step_names(traced))

    @abstractmethod
    def _step_names(self, traced: TracedFunction) -> Segment:
        """Check the shape of one step's result, and return the names of its elements."""

    @abstractmethod
    def _run(self, initial: np.ndarray, per_step: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        """Take all the steps, and return the trajectory."""

    def _differentiable_step(self, old: jax.Array, new: Any, others: Sequence[Any]) -> jax.Array:
        """Return the state after `old` in a form that JAX can differentiate. `new` is its value, if that is given."""
        return self.traced(self.traced.constants, old, *others)

    def differentiable_values(self, values: Values) -> dict[Variable, Any]:
        """Take the steps. The last state is not read from the trajectory, so that JAX can drop an unused one."""
        initial, per_step, shared = self._inputs(values)

        def step(old: jax.Array, known: Any) -> tuple[jax.Array, jax.Array]:
            new = self._differentiable_step(old, known[0], [*known[1], *shared])
            return new, new

        given = values[self.trajectory] if self.has_given_root else None
        last, states = jax.lax.scan(step, initial, (given, per_step), length=self.steps)
        return {self.variable: last, self.trajectory: states}

    @property
    def equations(self) -> Segment:
        return segment_of(self.trajectory)

    @property
    def unknowns(self) -> Variable:
        return self.trajectory

    def evaluate(self, values: Values, near: Values | None) -> None:
        self.assign(values, self._run(*self._inputs(values)))

    def assign(self, values: Values, unknowns: Any) -> None:
        values[self.trajectory], values[self.variable] = unknowns, unknowns[-1, ...]

    def guess(self, values: Values) -> np.ndarray:
        """Return the initial state for every step. Running the steps would let unstable dynamics blow up."""
        return np.broadcast_to(values[self._initial], self.trajectory.shape)

    @property
    def operand_variables(self) -> Sequence[Variable]:
        return self._initial, self.trajectory, *self._per_step, *self._shared

    @property
    def stepping(self) -> Steps:
        return Steps(self.steps, self._varying, self._arrange)

    @cached_property
    def jacobians(self) -> Sequence[BlockJacobian]:
        return [self._jacobian_of(range(self.steps))]

    def differentiate_steps(self, values: Values, steps: range) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Yield each Jacobian block with its entries, for a range of the steps only."""
        initial, states, *others = self.operands(values)
        rows, shared, own = others[: len(self._per_step)], others[len(self._per_step) :], slice(steps.start, steps.stop)
        before, jacobian = states[steps.start - 1] if steps.start else initial, self._jacobian_of(steps)
        return zip(jacobian.blocks, jacobian(before, states[own], *(row[own] for row in rows), *shared), strict=True)

    def _jacobian_of(self, steps: range) -> BlockJacobian:
        """Return the Jacobian kernel for a range of steps, made on first use."""
        if steps not in self._kernels:
            sign = -1.0 if self.is_explicit else 1.0
            stepping = Steps(len(steps), self._varying, self._arrange, steps.start)
            self._kernels[steps] = BlockJacobian(self.traced, self.result, self.derivative_blocks, sign, stepping)
        return self._kernels[steps]

    def defect(self, constants: Any, operands: Sequence[Any], unknowns: Any) -> jax.Array:
        """Return the residuals of all the steps, computed together from the given trajectory."""
        arguments = self._arrange(*operands)
        results = jax.vmap(lambda *own: self.traced(constants, *own, *arguments[self._varying :]))(
            *arguments[: self._varying]
        )
        return unknowns - results if self.is_explicit else results

    def _inputs(self, values: Values) -> tuple[Any, list[Any], list[Any]]:
        return values[self._initial], [values[v] for v in self._per_step], [values[v] for v in self._shared]

    def _arrange(self, initial: Any, states: Any, *others: Any) -> Sequence[Any]:
        """Turn the operands into the arguments of all the steps. The first `_varying` have a row for each step."""
        old = jnp.concatenate([initial[None], states[:-1]])
        return (old, *others) if self.is_explicit else (states, old, *others)

    def argument_columns(self, position: int, columns: Columns) -> list[ArgumentColumns]:
        """Return the columns of an argument: states and per-step rows move with the step, and the rest stay."""
        size, own = self.variable.size, columns[self.trajectory]
        if position < self._states - 1:
            return [ArgumentColumns(range(self.steps), own, size)]
        if position == self._states - 1:
            # Each step reads the state before it, which for the first step is another variable.
            first = [ArgumentColumns(range(1), columns[self._initial])] if self._initial._varies else []
            return [*first, ArgumentColumns(range(1, self.steps), own, size)]
        stride = self.varying_arguments[position].size if position < self._varying else 0
        return [ArgumentColumns(range(self.steps), columns[self.arguments[position]], stride)]

    def place(self, row: int, columns: Columns) -> Iterator[Block]:
        """Yield the identity blocks of explicit steps, and then the blocks of the function."""
        size = self.variable.size
        if self.is_explicit:
            yield Block(Pattern.identity(size), None, row, columns[self.trajectory], self.steps, size, size)
        yield from super().place(row, columns)


class ExplicitRepeat(RepeatedStage):
    """A repeated stage whose function returns the next state."""

    kind = "repeat"

    def _step_names(self, traced: TracedFunction) -> Segment:
        """Check that a step keeps the shape of the state, and return the names of its elements."""
        if traced.shape != self.variable.shape:
            raise InputError(
                f"{capitalized(traced.label)} turns a state of shape {self.variable.shape} into one of shape "
                f"{traced.shape}. A repeated stage must keep the shape of its state."
            )
        return segment_of(self.variable)

    def _run(self, initial: np.ndarray, per_step: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        return self.require_finite(
            np.asarray(scan_of(self.traced, self.steps, is_outermost=True)(initial, per_step, shared)), self.equations
        )

    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        return scan_of(self.traced, self.steps)(*self._inputs(values))


def scan_of(advance: TracedFunction, steps: int, *, is_outermost: bool = False) -> Callable[..., jax.Array]:
    """Return the compiled map from the initial state, the per-step arrays and the shared ones to the trajectory.

    One that `is_outermost` compiles sooner, but cannot be called inside a trace.
    """

    def scan(constants: Any, initial: Any, per_step: Any, shared: Any) -> jax.Array:
        """Run the steps, and stack their states."""

        def step(state: jax.Array, rows: Any) -> tuple[jax.Array, jax.Array]:
            state = advance(constants, state, *rows, *shared)
            return state, state

        return jax.lax.scan(step, initial, per_step, length=steps)[1]

    compiler: Any = jit if is_outermost else jax.jit
    return advance.once(("scan", steps, is_outermost), lambda: partial(compiler(scan), advance.constants))


class ImplicitRepeat(RepeatedStage):
    """A repeated stage whose steps solve equations, each starting from the state before it."""

    kind = "implicit repeat"
    is_explicit = False

    def __init__(self, *declaration: Any, solver: LinearSolver) -> None:
        super().__init__(*declaration)
        self._solver = solver

    def _step_names(self, traced: TracedFunction) -> Segment:
        return residual_names(traced, self.variable)

    @cached_property
    def root_finder(self) -> RootFinder:
        return RootFinder(self, self._solver)

    @cached_property
    def _stepper(self) -> tuple[TracedSolver, Any]:
        """The solver of one step, and the compiled scan over all of them."""
        solver = self.root_finder.traced_solver

        def scan(fixed: Any, initial: Any, per_step: Any, shared: Any) -> tuple[jax.Array, Any]:
            """Return the states, and the number of steps that were solved before the first failure."""

            def step(carry: Any, rows: Any) -> tuple[Any, jax.Array]:
                old, done, is_healthy = carry
                new, is_healthy = solver.root(fixed, old, (old, *rows, *shared), is_healthy)
                return (new, done + is_healthy, is_healthy), new

            (_, done, _), states = jax.lax.scan(step, (initial, 0, True), per_step, length=self.steps)
            return states, done

        key = self.kind, self.steps, self._varying, self._solver
        return self.traced.once(key, lambda: (solver, jax.jit(scan)))

    @property
    def stays_in_xla(self) -> bool:
        return self.root_finder.native_kernel is not None

    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        solver, scan = self._stepper
        states, done = scan(solver.fixed, *self._inputs(values))
        return jnp.where(done == self.steps, states, jnp.nan)

    def _differentiable_step(self, old: jax.Array, new: Any, others: Sequence[Any]) -> jax.Array:
        return self.root_finder.differentiable(new, [old, *others])

    def _run(self, initial: np.ndarray, per_step: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        """Solve the steps in compiled code as far as that succeeds, and the rest one at a time."""
        states, done = None, 0
        if self.stays_in_xla:
            solver, scan = self._stepper
            solved, count = scan(solver.fixed, initial, per_step, shared)
            states, done = np.asarray(solved), int(count)
            if done == self.steps:
                return states
        # The general solver takes over where the compiled loop has no kernel or has failed. It also explains failures.
        states = np.empty(self.trajectory.shape) if states is None else states.copy()
        for step in range(done, self.steps):
            old = states[step - 1, ...] if step else initial
            others = [old, *(rows[step, ...] for rows in per_step), *shared]
            states[step] = self.root_finder.solve(old, others, f"step {step + 1} of {self.traced.label}")
        return states
