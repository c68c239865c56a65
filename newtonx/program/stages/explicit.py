"""Stages that are plain function calls: explicit stages and outputs."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from newtonx._support.naming import OutputSegment, Segment
from newtonx.derivatives.differences import Jacobian, jacobian_of
from newtonx.linear.matrices.layout import Block, Pattern
from newtonx.program.pytrees.structure import Structure
from newtonx.program.stages.base import Columns, Stage
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing import TracedFunction, cached_property


class _FunctionStage(Stage):
    """A stage whose value is one call of its function."""

    _sign: float  # of the function in the stage's equation

    def __init__(self, traced: TracedFunction, arguments: Sequence[Variable], variable: Variable, result: Segment):
        super().__init__(traced, arguments, result)
        self.variable = variable

    @cached_property
    def jacobians(self) -> Sequence[Jacobian]:
        return [jacobian_of(self.traced, self.result, self.derivative_blocks, self._sign)]

    def evaluate(self, values: Values, near: Values | None) -> None:
        values[self.variable] = self.guess(values)

    def guess(self, values: Values) -> np.ndarray:
        return self.require_finite(np.asarray(self.traced.compiled(*self.operands(values))), self.result)

    def defect(self, constants: Any, operands: Sequence[Any], unknowns: Any) -> jax.Array:
        return unknowns - self.traced(constants, *operands)

    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        return self.traced(self.traced.constants, *self.operands(values))


class ExplicitStage(_FunctionStage):
    """A stage y = f(arguments), whose equations are y - f(arguments) = 0."""

    kind = "explicit"
    _sign = -1.0

    def __init__(
        self, name: str, traced: TracedFunction, arguments: Sequence[Variable], structure: Structure | None = None
    ) -> None:
        variable = Variable(name, traced.shape, varies=True, structure=structure)
        super().__init__(traced, arguments, variable, segment_of(variable))

    def place(self, row: int, columns: Columns) -> Iterator[Block]:
        yield from super().place(row, columns)
        yield Block(Pattern.identity(self.variable.size), None, row, columns[self.variable])


class Output(_FunctionStage):
    """A part of F. It has rows in the extended Jacobian, but no columns."""

    kind = "output"
    _sign = 1.0

    def __init__(
        self,
        name: str,
        traced: TracedFunction,
        arguments: Sequence[Variable],
        start: int,
        parts: tuple[Segment, ...] = (),
    ) -> None:
        variable = Variable(name, traced.shape, varies=False)
        super().__init__(traced, arguments, variable, OutputSegment(name, traced.shape, start=start, parts=parts))
