"""The stages of a program in order: where they lie in the extended Jacobian, and their traceable evaluation."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from newtonx._support.naming import Axis
from newtonx.linear.matrices.layout import BlockLayout, StageSpan
from newtonx.program.stages.base import Stage
from newtonx.program.unknowns import Unknowns
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing import cached_property, double_precision


class StageGraph:
    """The inputs, stages and outputs of a program, without the values of its parameters.

    A vector `z` spans the columns of the extended Jacobian: the inputs, then the stages. `data` holds the parameters
    and constants. The `traced_` methods run inside compiled code, so they give NaN where `System` would raise.
    """

    def __init__(self, unknowns: Unknowns, stages: Sequence[Stage], outputs: Sequence[Stage]) -> None:
        self.unknowns, self.stages, self.outputs = unknowns, stages, outputs
        self.column_count = unknowns.size + sum(stage.unknowns.size for stage in stages)

    @cached_property
    def first_columns(self) -> dict[Variable, int]:
        """The first column of each variable. The last state of a repeated stage lies within its trajectory."""
        columns, end = dict(zip(self.unknowns.inputs, self.unknowns.axis.offsets, strict=False)), self.unknowns.size
        for stage in self.stages:
            columns[stage.unknowns], end = end, end + stage.unknowns.size
            columns[stage.variable] = end - stage.variable.size
        return columns

    @cached_property
    def layout(self) -> BlockLayout:
        """The blocks of the extended Jacobian, with the names of its rows and columns."""
        variables = [*self.unknowns.inputs, *(stage.unknowns for stage in self.stages)]
        stages, first_column = (*self.stages, *self.outputs), self.first_columns
        rows, columns = Axis(stage.equations for stage in stages), Axis(map(segment_of, variables))
        spans = []
        for stage, row in zip(self.stages, rows.offsets, strict=False):
            column, size = first_column[stage.unknowns], stage.unknowns.size
            own_rows, own_columns = range(row, row + size), range(column, column + size)
            spans.append(StageSpan(stage.variable.name, own_rows, own_columns, stage.steps, stage.is_explicit))
        with double_precision():
            blocks = [
                b for stage, row in zip(stages, rows.offsets, strict=False) for b in stage.place(row, first_column)
            ]
        return BlockLayout("The Jacobian", rows, columns, tuple(block for block in blocks if block.nnz), tuple(spans))

    def lifted_values(self, z: Any, data: Values) -> Values:
        """Return every variable, from `z` and the data. `z` may be traced."""
        values, start = data | self.unknowns.split(z), self.unknowns.size
        for stage in self.stages:
            stage.assign(values, z[start : start + stage.unknowns.size].reshape(stage.unknowns.shape))
            start += stage.unknowns.size
        return values

    def traced_evaluate(self, x: jax.Array, data: Values, near: Values | None = None) -> tuple[jax.Array, jax.Array]:
        """Compute the stages from the inputs `x`, and return z and F. Implicit stages start from `near`, if given."""
        values = data | self.unknowns.split(x)
        for stage in self.stages:
            stage.assign(values, stage.traced_value(values, near))
        z = flat_concatenate([x, *(values[stage.unknowns] for stage in self.stages)])
        return z, self.traced_outputs(values)

    def traced_outputs(self, values: Values) -> jax.Array:
        return flat_concatenate([output.traced_value(values) for output in self.outputs])

    def differentiable_values(self, x: jax.Array, known: Values) -> Values:
        """Return every variable in a form that JAX can differentiate. `known` has the data and the implicit stages."""
        values = known | self.unknowns.split(x)
        for stage in self.stages:
            values |= stage.differentiable_values(values)
        return values

    def differentiable_residual(self, x: jax.Array, known: Values) -> jax.Array:
        return self.traced_outputs(self.differentiable_values(x, known))

    def traced_defects(self, z: jax.Array, data: Values) -> jax.Array:
        """Return the residuals of the stages and then the outputs, as one vector."""
        values = self.lifted_values(z, data)
        parts = [s.defect(s.traced.constants, s.operands(values), values[s.unknowns]) for s in self.stages]
        return flat_concatenate([*parts, *(output.traced_value(values) for output in self.outputs)])

    def traced_entries(self, z: jax.Array, data: Values) -> list[jax.Array]:
        """Return the entries of each Jacobian block, in the order of the stages and their `jacobians`."""
        values = self.lifted_values(z, data)
        kernels = [(stage, kernel) for stage in (*self.stages, *self.outputs) for kernel in stage.jacobians]
        return [entries for stage, kernel in kernels for entries in kernel.traced_entries(stage.operands(values))]


def flat_concatenate(arrays: Sequence[Any]) -> jax.Array:
    """Flatten the arrays, and join them end to end."""
    return jnp.concatenate([jnp.ravel(array) for array in arrays])
