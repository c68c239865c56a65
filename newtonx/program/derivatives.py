"""A program as the three ways to a step see it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from newtonx import cost
from newtonx._support.naming import Axis
from newtonx.cost import XLA_CALL, KernelWork
from newtonx.derivatives.products import CompiledDerivatives
from newtonx.linear.jacobians.form import Way
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.policy import WaySelector
from newtonx.program.graph import StageGraph
from newtonx.program.stages.base import Stage
from newtonx.program.variables import Values, Variable
from newtonx.tracing import DetectionAbandonedError, DetectionBudget, cached_property, double_precision


class ProgramFunction:
    """A program as a `Differentiable` function of its inputs, with the choice of way for it.

    Its operands are the parameters and constants, and the roots of the implicit stages.
    """

    title = "The Jacobian"

    def __init__(self, graph: StageGraph, rows: Axis, data: Sequence[Variable]) -> None:
        self._graph, self._stages = graph, (*graph.stages, *graph.outputs)
        self.rows, self.columns, self.stage_size = rows, graph.unknowns.axis, graph.column_count - graph.unknowns.size
        self.work = sum((stage.pass_work for stage in self._stages), KernelWork())
        # A kernel of the whole program compiles each stage anew, whereas stages with one function share their blocks'.
        repeats = len(self._stages) - len({id(stage.traced.jaxpr) for stage in self._stages if not stage.is_black_box})
        self.prefers_blocks = repeats > cost.MOST_RECOMPILED or any(
            stage.prefers_blocks or stage.has_given_root for stage in self._stages
        )
        self.is_dense = False
        self._operands = [*data, *(stage.unknowns for stage in graph.stages if stage.has_given_root)]
        self.selector = WaySelector(self)

    def detect(self, budget: float | None) -> BlockLayout | None:
        # AD cannot pass through a black box, so a program that holds one cannot do without its patterns.
        shared = (
            None if budget is None or any(stage.is_black_box for stage in self._stages) else DetectionBudget(budget)
        )
        try:
            with double_precision():
                for stage in self._stages:
                    self._detect(stage, shared)
        except DetectionAbandonedError as error:
            self.is_dense = error.is_dense
            return None
        return self._graph.layout

    def _detect(self, stage: Stage, budget: DetectionBudget | None) -> None:
        """Detect a stage's patterns. They may be dense if the stage is a small part of the program."""
        try:
            stage.detect(budget)
        except DetectionAbandonedError as error:
            assert budget is not None
            columns = sum(argument.size for argument in stage.varying_arguments.values())
            if not error.is_dense or 4 * stage.equations.size * columns > self.rows.size * self.columns.size:
                raise
            budget.spend(cost.dense_detection(stage.traced.widest, columns))
            stage.detect(None)

    def block_work(self) -> float:
        return XLA_CALL + sum(stage.block_work(stage.derivative_blocks) for stage in self._stages)

    def check_indices(self) -> None:
        for stage in self._stages:
            stage.check_indices()

    def operands(self, values: Values) -> list[Any]:
        return [values[variable] for variable in self._operands]

    def residual(self, x: jax.Array, operands: Sequence[Any]) -> jax.Array:
        """Return F(x), in a form that JAX can differentiate."""
        return self._graph.differentiable_residual(x, dict(zip(self._operands, operands, strict=True)))

    def compiled(
        self, function: Callable[[jax.Array, Sequence[Any]], jax.Array], unavailable: set[Way]
    ) -> CompiledDerivatives:
        """Return the `CompiledDerivatives` of a function of the inputs and operands, such as `residual`."""
        self.check_indices()
        return CompiledDerivatives(function, self.columns.size, self._operand_types, self._widest, unavailable)

    def compiled_in(self, parameter: Variable) -> CompiledDerivatives:
        """Return the `CompiledDerivatives` of F by a parameter. Their operands are x and then the usual ones."""
        place = self._operands.index(parameter)

        def of_parameter(value: jax.Array, given: Sequence[Any]) -> jax.Array:
            x, *operands = given
            operands[place] = value.reshape(parameter.shape)
            return self.residual(x, operands)

        like = [jax.ShapeDtypeStruct((self.columns.size,), np.float64), *self._operand_types]
        return CompiledDerivatives(of_parameter, parameter.size, like, self._widest, set())

    @property
    def _operand_types(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(variable.shape, variable._dtype) for variable in self._operands]

    @property
    def _widest(self) -> int:
        return max(max(stage.traced.widest, stage.unknowns.size) for stage in self._stages)

    @cached_property
    def kernels(self) -> CompiledDerivatives:
        return self.compiled(self.residual, self.selector.unavailable)
