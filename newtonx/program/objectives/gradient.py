"""The gradient of a program's scalar output as a function of its own, whose Jacobian is the Hessian."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np

from newtonx.cost import XLA_CALL
from newtonx.derivatives.point import PointDerivatives
from newtonx.derivatives.products import CompiledDerivatives
from newtonx.linear.jacobians.form import Use, Way, WayFailedError
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.policy import WaySelector
from newtonx.linear.solvers.base import LinearSolver
from newtonx.program.objectives.objective import Objective
from newtonx.program.system import Evaluation
from newtonx.tracing import DetectionAbandonedError, DetectionBudget, cached_property

_PASSES = 3  # a gradient, or its product, costs about this many passes through the function


class GradientFunction:
    """The gradient as a `Differentiable` function of the inputs, with the choice of way for the Hessian."""

    title = "The Hessian"

    def __init__(self, objective: Objective) -> None:
        self._objective, self._program = objective, objective.system.function
        self.rows = self.columns = self._program.columns
        self.stage_size, self.work = 2 * self._program.stage_size, self._program.work * _PASSES
        self.prefers_blocks, self.is_dense = self._program.prefers_blocks, False
        self.selector = WaySelector(self)

    def detect(self, budget: float | None) -> BlockLayout | None:
        """Detect the patterns of the stages' Jacobians, and then those of their Hessians."""
        if self._program.detect(budget) is None:
            self.is_dense = self._program.is_dense
            return None
        try:
            return self._objective.detect(None if budget is None else DetectionBudget(budget))
        except DetectionAbandonedError as error:
            self.is_dense = error.is_dense
            return None

    def block_work(self) -> float:
        return self._program.block_work() + XLA_CALL + self._objective.curvature_work()

    def at(self, evaluation: Evaluation, solver: LinearSolver) -> tuple[np.ndarray, PointDerivatives]:
        """Return the gradient and its derivatives. It comes from the sparse blocks only if the Hessian will too."""
        system, selector = self._objective.system, self.selector
        explicit = functools.cache(lambda: self._objective.explicit(evaluation))
        operands: Callable[[], list[np.ndarray]] = lambda: self._program.operands(evaluation.values)  # noqa: E731
        gradient = None
        if not (selector.first_way(solver, Use.MINIMUM) is Way.SPARSE or selector.uses_blocks):
            with contextlib.suppress(WayFailedError):  # the blocks then name the fault, or do without that pass
                gradient = self._kernels.value(evaluation.x, operands())
            if gradient is None and selector.layout is None:
                gradient = self._objective.gradient(evaluation)
        derivatives = PointDerivatives(
            evaluation.x,
            lambda: self._kernels,
            operands,
            lambda: explicit()[1]().matrix,
            lambda: system.columns(evaluation),
        )
        return explicit()[0] if gradient is None else gradient, derivatives

    @cached_property
    def _kernels(self) -> CompiledDerivatives:
        gradient = jax.grad(lambda x, operands: self._program.residual(x, operands)[0])
        return self._program.compiled(gradient, self.selector.unavailable)


def gradient_of(objective: Objective) -> GradientFunction:
    """Return the objective's `GradientFunction`, prepared on first use."""
    prepared = objective.system.prepared
    if "gradient" not in prepared:
        prepared.setdefault("gradient", GradientFunction(objective))
    return prepared["gradient"]
