"""Stages that are defined by equations in their own variable."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.naming import Segment, capitalized, counted
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.differences import Jacobian, jacobian_of
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.errors import AccuracyError, InputError, SingularError, StageError
from newtonx.linear import Auto
from newtonx.linear.solvers.base import LinearSolver, analyze
from newtonx.linear.storage.blocks import BlockLayout
from newtonx.linear.storage.matrix import BlockMatrix
from newtonx.nonlinear.stage_newton import solve_stage
from newtonx.nonlinear.trials import OUTSIDE_DOMAIN
from newtonx.program.stage_errors import naming_errors
from newtonx.program.stages.base import Stage
from newtonx.program.variables import Values, Variable
from newtonx.program.xla.callbacks import HostSolver
from newtonx.program.xla.native_kernels import native_kernel
from newtonx.program.xla.stage_solver import TracedSolver
from newtonx.tracing import TracedFunction, cached_property


def residual_names(traced: TracedFunction, variable: Variable) -> Segment:
    """Check that an implicit stage is square, and name its equations."""
    names = Segment("residual", traced.shape, owner=variable.name)
    if names.size != variable.size:
        raise InputError(
            f"{capitalized(traced.label)} has {counted(names.size, 'equation')} of shape {traced.shape} for "
            f"{counted(variable.size, 'unknown')} of shape {variable.shape}. It needs one equation for each unknown."
        )
    return names


class RootFinder:
    """Newton's method on a stage's function, for its first argument."""

    def __init__(self, stage: Stage, own: DerivativeBlock, solver: LinearSolver) -> None:
        self._stage = stage
        self._shape = own.argument.shape
        self._solver = solver
        self.jacobian = jacobian_of(stage.traced, stage.result, [own])
        title = f"The Jacobian of {stage.traced.label} with respect to its own variable"
        self._layout = BlockLayout.single(title, own.pattern, stage.result, own.argument)
        analyze(solver, self._layout)  # a structural fault is raised now, with its names

    @cached_property
    def traced_solver(self) -> TracedSolver:
        """The same iteration in traceable form.

        It uses a linear solve of XLA's where one fits, unless the user named a solver, which is never swapped.
        """
        assert isinstance(self.jacobian, BlockJacobian)
        kernel = native_kernel(self.jacobian.blocks[0].pattern) if self._solver == Auto() else None
        on_the_host = HostSolver(self._solver, self._layout, [0])
        solve, maps = kernel or (lambda _, entries, rhs: on_the_host([entries[None]], rhs, False), None)
        return TracedSolver(self._stage.traced, self.jacobian, solve, maps, is_native=kernel is not None)

    def solve(self, guess: np.ndarray, others: Sequence[np.ndarray], label: str) -> np.ndarray:
        """Return the root that is reached from `guess`, with the `others` held fixed. Errors name `label`."""
        stage = self._stage

        def residual(y: np.ndarray) -> np.ndarray:
            with naming_errors(label):
                value = np.asarray(stage.traced.compiled(y.reshape(self._shape), *others))
            return stage.require_finite(value, stage.result).reshape(-1)

        def jacobian(y: np.ndarray) -> BlockMatrix:
            return BlockMatrix(self._layout, {0: self.jacobian(y.reshape(self._shape), *others)[0]})

        try:
            return solve_stage(residual, jacobian, guess.reshape(-1), self._solver, label).reshape(self._shape)
        except SingularError as error:
            raise SingularError(f"{error} This arose while solving {label}; another guess may avoid it.") from None
        except AccuracyError as error:
            raise StageError(f"The linear solver of {label} failed. {error}") from error


class ImplicitStage(Stage):
    """A stage y that is defined by f(y, arguments) = 0."""

    kind = "implicit"
    is_explicit = False

    def __init__(
        self, name: str, traced: TracedFunction, arguments: Sequence[Variable], guess: Variable, solver: LinearSolver
    ) -> None:
        self.variable = Variable(name, guess.shape, varies=True)
        super().__init__(traced, [self.variable, *arguments], residual_names(traced, self.variable))
        self._guess = guess
        self._solver = solver

    @cached_property
    def root_finder(self) -> RootFinder:
        return RootFinder(self, self.derivative_blocks[0], self._solver)

    @cached_property
    def jacobians(self) -> Sequence[Jacobian]:
        return self.root_finder.jacobian, jacobian_of(self.traced, self.result, self.derivative_blocks[1:])

    def evaluate(self, values: Values, near: Values | None) -> None:
        """Solve for y from its value in `near` or, failing that, from the declared guess."""
        others = [values[argument] for argument in self.arguments[1:]]
        if near is not None:
            try:
                values[self.variable] = self.root_finder.solve(near[self.variable], others, self.traced.label)
                return
            except OUTSIDE_DOMAIN:
                pass  # the declared guess may still work
        values[self.variable] = self.root_finder.solve(values[self._guess], others, self.traced.label)

    def guess(self, values: Values) -> np.ndarray:
        return values[self._guess]

    def defect(self, constants: Any, operands: Sequence[Any], unknowns: Any) -> jax.Array:
        return self.traced(constants, *operands)

    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        """Solve for y in compiled code, from `near` where that is not NaN. A failure gives NaN."""
        solver, others = self.root_finder.traced_solver, [values[argument] for argument in self.arguments[1:]]
        guess = jnp.asarray(values[self._guess])
        if near is not None:
            guess = jnp.where(jnp.isnan(near[self.variable]), guess, near[self.variable])
        root, converged = solver.root(solver.fixed, guess, others, True)
        return jnp.where(converged, root, jnp.nan)

    @property
    def stays_in_xla(self) -> bool:
        return self.root_finder.traced_solver.is_native
