"""Solve the equations of an implicit stage for its own variable, in the way that costs least."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from newtonx._support.naming import Axis
from newtonx._support.remedies import instead_of_solver_advice
from newtonx.compiled.callbacks import HostSolver
from newtonx.compiled.linear_solves import implicit_value
from newtonx.compiled.native_kernels import Solve, native_kernel
from newtonx.compiled.stage_solver import TracedSolver
from newtonx.cost import XLA_CALL
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.differences import Jacobian, jacobian_of
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.derivatives.point import PointDerivatives
from newtonx.derivatives.products import CompiledDerivatives
from newtonx.errors import AccuracyError, SingularError, StageError
from newtonx.linear import Auto
from newtonx.linear.jacobians.form import Use, Way
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.policy import StaticChoice, WaySelector
from newtonx.linear.solvers.base import LinearSolver, analyze
from newtonx.nonlinear.stage_newton import solve_stage
from newtonx.program.stage_errors import naming_errors
from newtonx.program.stages.base import Stage
from newtonx.tracing import (
    DetectionAbandonedError,
    DetectionBudget,
    cached_property,
    double_precision,
    ignores_operands,
)


class RootFinder:
    """Newton's method on a stage's function, which it sees as a `Differentiable` function of its first argument."""

    stage_size, is_dense = 0, False

    def __init__(self, stage: Stage, solver: LinearSolver) -> None:
        self._stage, self._solver, self._own = stage, solver, stage.varying_arguments[0]
        self._sparse_solver = Auto() if isinstance(solver, Auto) else solver
        self.title = f"The Jacobian of {stage.traced.label} with respect to its own variable"
        self.rows, self.columns, self.work = Axis([stage.result]), Axis([self._own]), stage.call_work
        self.prefers_blocks = stage.prefers_blocks
        self._smaller_solver = f"Declare {stage.traced.label} with another `solver`, such as GMRES()."
        self._selector = WaySelector(self, prefers_sparse=True)
        if self._selector.layout is not None or self._selector.first_way(solver, Use.ROOT) is Way.SPARSE:
            with instead_of_solver_advice(self._smaller_solver):
                analyze(self._sparse_solver, self._layout)  # a structural fault is raised now, with its names

    def detect(self, budget: float | None) -> BlockLayout | None:
        """Detect all the stage's patterns at once or, if one of the others is too dense, that of its own block."""
        for positions in ((), (0,))[: len(self._stage.varying_arguments)]:
            try:
                with double_precision():
                    self._stage.detect(None if budget is None else DetectionBudget(budget), positions)
                return self._layout
            except DetectionAbandonedError as error:
                self.is_dense = error.is_dense
        return None

    def block_work(self) -> float:
        return XLA_CALL + self._block.work(self.work)

    @cached_property
    def jacobian(self) -> Jacobian:
        """The kernel of the stage's own block."""
        return jacobian_of(self._stage.traced, self._stage.result, [self._block])

    @cached_property
    def native_kernel(self) -> tuple[Solve, Any] | None:
        """A sparse solve inside XLA, if one fits and the user has named no solver, which is never swapped."""
        has_pattern = self._selector.layout is not None and self._solver == Auto()
        return native_kernel(self._block.pattern) if has_pattern else None

    @cached_property
    def traced_solver(self) -> TracedSolver:
        """The same iteration in traceable form."""
        native = self.native_kernel
        choice = StaticChoice(0, Way.SPARSE) if native else self._selector.static_choice(self._solver)
        if choice.exact is not Way.SPARSE:
            return TracedSolver(self._stage.traced, choice)
        assert isinstance(self.jacobian, BlockJacobian)
        host = None if native else HostSolver(self._sparse_solver, self._layout, [0])
        return TracedSolver(self._stage.traced, choice, self.jacobian, native, host)

    def differentiable(self, root: jax.Array, others: Sequence[Any]) -> jax.Array:
        """Return a known root, with its derivatives by the other arguments."""
        solver = self.traced_solver
        flat = implicit_value(
            partial(solver.residual, solver.fixed),
            root.reshape(-1),
            list(others),
            lambda y, others: solver.linearized(solver.fixed, y, others)[0],
        )
        return flat.reshape(root.shape)

    def solve(self, guess: np.ndarray, others: Sequence[np.ndarray], label: str) -> np.ndarray:
        """Return the root that is reached from `guess`, with the `others` held fixed. Errors name `label`."""
        stage, shape = self._stage, self._own.shape

        def residual(y: np.ndarray) -> np.ndarray:
            with naming_errors(label):
                value = np.asarray(stage.traced.compiled(y.reshape(shape), *others))
            return stage.require_finite(value, stage.result).reshape(-1)

        def derivatives(y: np.ndarray) -> PointDerivatives:
            def differentiate() -> BlockMatrix:
                return BlockMatrix(self._layout, {0: self.jacobian(y.reshape(shape), *others)[0]})

            return PointDerivatives(y, lambda: self._kernels, lambda: list(others), differentiate, lambda: y)

        try:
            with instead_of_solver_advice(self._smaller_solver):
                root = solve_stage(
                    residual, derivatives, self._selector, guess.reshape(-1), self._solver, label, self._is_linear
                )
        except SingularError as error:
            raise SingularError(f"{error} This arose while solving {label}; another guess may avoid it.") from None
        except AccuracyError as error:
            raise StageError(f"The linear solver of {label} failed, so change the stage's `solver`. {error}") from error
        return root.reshape(shape)

    @cached_property
    def _is_linear(self) -> bool:
        """Whether the derivative by the stage's own variable does not read that variable."""
        traced = self._stage.traced

        def product(fixed: Any, y: jax.Array) -> jax.Array:
            return jax.jvp(lambda y: traced(traced.constants, y, *fixed[1:]), (y,), (fixed[0],))[1]

        with contextlib.suppress(Exception), double_precision():  # JAX may lack forward mode
            return not self._stage.is_black_box and ignores_operands(product, traced.arguments, traced.arguments[0])
        return False

    @cached_property
    def _block(self) -> DerivativeBlock:
        return self._stage.detect(None, (0,))[0]

    @cached_property
    def _layout(self) -> BlockLayout:
        return BlockLayout.single(self.title, self._block.pattern, self._stage.result, self._own)

    @cached_property
    def _kernels(self) -> CompiledDerivatives:
        traced = self._stage.traced
        self._stage.check_indices()

        def residual(y: jax.Array, others: Sequence[Any]) -> jax.Array:
            return traced(traced.constants, y.reshape(self._own.shape), *others).reshape(-1)

        return CompiledDerivatives(
            residual, self._own.size, traced.arguments[1:], traced.widest, self._selector.unavailable
        )
