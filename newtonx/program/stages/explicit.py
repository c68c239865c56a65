"""Stages that are plain function calls: explicit stages and outputs."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import jax
import numpy as np

from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.linear.blocks import Block, Pattern
from newtonx.naming import OutputSegment, Segment
from newtonx.program.stages.base import Columns, Stage, sources
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing import TracedFunction


class _Call(Stage):
    _sign: float  # of the function in the stage's equation

    def __init__(self, traced: TracedFunction, arguments: Sequence[Variable], variable: Variable, result: Segment):
        super().__init__(traced, arguments, result)
        self.variable = variable
        self._function = jax.jit(traced.__call__)

    @cached_property
    def _jacobian(self) -> BlockJacobian:
        return BlockJacobian(self.traced, self.result, self.derivative_blocks, self._sign)

    def evaluate(self, values: Values, near: Values | None) -> None:
        value = self._function(self.traced.constants, *(values[argument] for argument in self.arguments))
        values[self.variable] = self.finite(np.asarray(value), self.result)

    def differentiate(self, values: Values) -> Iterator[tuple[Hashable, np.ndarray]]:
        return sources(self._jacobian, [values[argument] for argument in self.arguments])


class ExplicitStage(_Call):
    """y - f(arguments) = 0."""

    kind = "explicit"
    _sign = -1.0

    def __init__(self, name: str, traced: TracedFunction, arguments: Sequence[Variable]) -> None:
        variable = Variable(name, traced.shape, varies=True)
        super().__init__(traced, arguments, variable, segment_of(variable))

    def place(self, row: int, columns: Columns) -> Iterator[Block]:
        yield from super().place(row, columns)
        yield Block(Pattern.identity(self.variable.size), None, row, columns[self.variable])


class Output(_Call):
    kind = "output"
    _sign = 1.0

    def __init__(self, name: str, traced: TracedFunction, arguments: Sequence[Variable], start: int) -> None:
        variable = Variable(name, traced.shape, varies=False)
        super().__init__(traced, arguments, variable, OutputSegment(name, traced.shape, start=start))
