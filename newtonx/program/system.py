"""A program as it stood when it was used: later declarations change neither it nor what was computed from it."""

import contextlib
import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support import ranks
from newtonx._support.naming import Axis, counted, listed
from newtonx._support.validation import real_array
from newtonx.errors import EvaluationError, InputError
from newtonx.linear.storage.blocks import BlockLayout, StageSpan
from newtonx.linear.storage.matrix import BlockMatrix
from newtonx.program.deferred import DeferredDerivatives
from newtonx.program.stage_errors import naming_errors
from newtonx.program.stages.base import Stage
from newtonx.program.unknowns import Unknowns
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.program.xla.fused import FusedKernels
from newtonx.tracing import cached_property, double_precision

Result = TypeVar("Result")


class Evaluation:
    """Every value at one point, by variable or as a packed `state`. The arrays are shared and must not be changed."""

    def __init__(
        self, x: np.ndarray, residual: np.ndarray, values: Values | FusedKernels, state: np.ndarray | None = None
    ):
        self.x, self.residual, self.state = x, residual, state
        self._values = values

    @property
    def values(self) -> Values:
        if isinstance(self._values, FusedKernels):
            self._values = self._values.values(self.state)
        return self._values


class System:
    def __init__(
        self,
        inputs: Sequence[Variable],
        parameters: Values,
        constants: Values,
        stages: Sequence[Stage],
        outputs: Sequence[Stage],
    ) -> None:
        if not inputs:
            raise InputError("The program has no unknowns. Declare them with `input`.")
        if not outputs:
            raise InputError("The program has no equations. Declare them with `output`.")
        self.unknowns = Unknowns(inputs)
        self.parameters = {variable.name: variable for variable in parameters}
        self.stages, self.outputs = tuple(stages), tuple(outputs)
        self.equation_names = Axis(output.equations for output in outputs)
        self.equation_count = self.equation_names.size
        self._data = parameters | constants
        self.prepared: dict[str, Any] = {}  # by the entry points that need more than the system holds
        self._packed = FusedKernels(self, constants)

    def data(self, parameters: Mapping[str, Any] | None) -> Values:
        """The values of all parameters and constants, with the user's replacements checked and copied."""
        if parameters is None:
            return self._data
        given = self.named_parameters(parameters)
        return self._data | {v: real_array(value, f"parameter {v.name!r}", v.shape) for v, value in given.items()}

    def named_parameters(self, parameters: Mapping[str, Any] | None) -> dict[Variable, Any]:
        if parameters is None:
            return {}
        if not isinstance(parameters, Mapping):
            raise InputError(f"parameters must be a dict from names to values, not {type(parameters).__name__}.")
        for name in parameters:
            if name not in self.parameters:
                known = difflib.get_close_matches(str(name), self.parameters, 1) or list(self.parameters)
                hint = f"Did you mean {listed([repr(key) for key in known])}?" if known else "It has none."
                raise InputError(f"This program has no parameter {name!r}. {hint}")
        return {self.parameters[name]: value for name, value in parameters.items()}

    def evaluate(self, x: np.ndarray, data: Values, near: Evaluation | None = None) -> Evaluation:
        packed = self._packed
        if packed.can_evaluate and (result := _fused(packed.evaluate, packed.state(x, data, self._state_of(near)))):
            return Evaluation(x, result[1], packed, result[0])
        values = data | self.unknowns.split(x)
        with double_precision():
            for stage in self.stages:
                with naming_errors(stage.traced.label):
                    stage.evaluate(values, near.values if near else None)
            return Evaluation(x, self.evaluate_outputs(values), values)

    def evaluate_lifted(self, z: np.ndarray, data: Values) -> tuple[Evaluation, np.ndarray]:
        """At a vector over all the columns of the extended Jacobian. The second result is the stages' residuals."""
        packed, x, count = self._packed, z[: self.unknowns.size], self.equation_count
        if packed.is_small and (both := _fused(packed.defects, state := packed.state(z, data))) is not None:
            return Evaluation(x, both[-count:], packed, state), both[:-count]
        values = self.lifted_values(z, data)
        defects = [np.empty(0)]
        with double_precision():
            for stage in self.stages:
                with naming_errors(stage.traced.label):
                    defects.append(stage.checked_defect(values).reshape(-1))
            return Evaluation(x, self.evaluate_outputs(values), values), np.concatenate(defects)

    def linearize(self, x: np.ndarray, data: Values, near: Evaluation | None) -> tuple[Evaluation, BlockMatrix]:
        packed = self._packed
        is_packed = packed.can_evaluate and packed.can_differentiate
        if is_packed and (result := _fused(packed.linearize, packed.state(x, data, self._state_of(near)))):
            return Evaluation(x, result[1], packed, result[0]), BlockMatrix(self.layout, result[2])
        evaluation = self.evaluate(x, data, near)
        return evaluation, self.differentiate(evaluation)

    def traced_defects(self, values: Values) -> jax.Array:
        """The residuals of the stages and then the outputs, in a form that can be traced."""
        parts = [s.defect(s.traced.constants, s.operands(values), values[s.unknowns]) for s in self.stages]
        parts += [output.express(values) for output in self.outputs]
        return jnp.concatenate([part.reshape(-1) for part in parts])

    def traced_entries(self, values: Values) -> list[jax.Array]:
        """The same for the blocks of the Jacobian, in the order of the stages and their `jacobians`."""
        kernels = [(stage, kernel) for stage in (*self.stages, *self.outputs) for kernel in stage.jacobians]
        return [entries for stage, kernel in kernels for entries in kernel.express(stage.operands(values))]

    def _state_of(self, evaluation: Evaluation | None) -> Any:
        if evaluation is None or evaluation.state is not None:
            return evaluation and evaluation.state
        return self._packed.state(self.columns(evaluation), evaluation.values)

    def evaluate_outputs(self, values: Values) -> np.ndarray:
        for output in self.outputs:
            with naming_errors(output.traced.label):
                output.evaluate(values, None)
        parts = [values[output.variable].reshape(-1) for output in self.outputs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def lifted_values(self, z: Any, data: Values) -> Values:
        """Every variable, from a vector over all the columns of the extended Jacobian. It may be traced."""
        values, start = data | self.unknowns.split(z), self.unknowns.size
        for stage in self.stages:
            stage.assign(values, z[start : start + stage.unknowns.size].reshape(stage.unknowns.shape))
            start += stage.unknowns.size
        return values

    def differentiate(self, evaluation: Evaluation) -> BlockMatrix:
        packed = self._packed
        if packed.can_differentiate and (entries := _fused(packed.differentiate, self._state_of(evaluation))):
            return BlockMatrix(self.layout, entries)
        stages = (*self.stages, *self.outputs)
        if ranks.rank_and_size()[1] > 1:
            return BlockMatrix(self.layout, DeferredDerivatives(stages, evaluation.values))
        blocks: dict[Any, np.ndarray] = {}
        with double_precision():
            for stage in stages:
                with naming_errors(stage.traced.label):
                    blocks.update(stage.differentiate(evaluation.values))
        return BlockMatrix(self.layout, blocks)

    def columns(self, evaluation: Evaluation) -> np.ndarray:
        """The inputs and then the stages, as one vector over the columns of the extended Jacobian."""
        if not self.stages:
            return evaluation.x
        if evaluation.state is not None:
            return evaluation.state[: self._packed.columns]
        return np.concatenate([evaluation.x, *(evaluation.values[s.unknowns].reshape(-1) for s in self.stages)])

    def named_values(self, evaluation: Evaluation) -> dict[str, np.ndarray]:
        """Copies of the inputs, parameters and stages, for the user to keep."""
        staged = [variable for stage in self.stages for variable in (stage.variable, stage.unknowns)]
        variables = dict.fromkeys([*self.unknowns.inputs, *self.parameters.values(), *staged])
        return {variable.name: evaluation.values[variable].copy() for variable in variables}

    @property
    def is_objective(self) -> bool:
        return self.equation_count == 1 < self.unknowns.size

    def require_traceable(self, what: str) -> None:
        for stage in (*self.stages, *self.outputs):
            if stage.is_black_box:
                raise InputError(f"{what} needs every stage in JAX, but {stage.traced.label} is a black box.")

    def require_square(self) -> None:
        if self.equation_count != self.unknowns.size:
            equations, unknowns = (
                listed([f"{variable.size:,} in {variable.name!r}" for variable in variables])
                for variables in ([output.variable for output in self.outputs], self.unknowns.inputs)
            )
            raise InputError(
                f"A Newton step needs a square system, but this one has {counted(self.equation_count, 'equation')} "
                f"({equations}) for {counted(self.unknowns.size, 'unknown')} ({unknowns}). Add or remove equations, "
                "or call `least_squares` to fit them"
                f"{', or `minimize` if the output is an objective' if self.is_objective else ''}."
            )

    @cached_property
    def first_columns(self) -> dict[Variable, int]:
        """In the extended Jacobian. The last state of a repeated stage lies within its trajectory."""
        columns, end = dict(zip(self.unknowns.inputs, self.unknowns.axis.offsets, strict=False)), self.unknowns.size
        for stage in self.stages:
            columns[stage.unknowns], end = end, end + stage.unknowns.size
            columns[stage.variable] = end - stage.variable.size
        return columns

    @cached_property
    def layout(self) -> BlockLayout:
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


def _fused(kernel: Callable[[np.ndarray], Result | None], state: np.ndarray) -> Result | None:
    """Call a kernel of the whole program. After an error the work is repeated stage by stage, to name the stage."""
    with contextlib.suppress(EvaluationError), naming_errors("the program"):
        return kernel(state)
    return None
