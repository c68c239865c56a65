"""Evaluate and differentiate a program: by fused kernels if it is small, and otherwise stage by stage."""

import contextlib
import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from newtonx._support import ranks
from newtonx._support.naming import Axis, counted, listed
from newtonx._support.validation import real_array
from newtonx.derivatives.point import PointDerivatives
from newtonx.errors import EvaluationError, InputError
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.program.deferred import DeferredDerivatives
from newtonx.program.derivatives import ProgramFunction
from newtonx.program.fused import FusedKernels
from newtonx.program.graph import StageGraph
from newtonx.program.stage_errors import naming_errors
from newtonx.program.stages.base import Stage
from newtonx.program.unknowns import Unknowns
from newtonx.program.variables import Values, Variable, shown
from newtonx.tracing import cached_property, double_precision
from newtonx.tracing.trees import Tree

Result = TypeVar("Result")


class Evaluation:
    """The values of a program at one point. The arrays are shared and must not be changed.

    After a fused kernel they are one flat `state`, which is split by variable only when `values` is read.
    """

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
    """A snapshot of a program's declarations. Later ones change neither it nor what was computed from it."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        parameters: Values,
        constants: Values,
        stages: Sequence[Stage],
        outputs: Sequence[Stage],
        tree: Tree | None = None,
    ) -> None:
        if not inputs:
            raise InputError("The program has no unknowns. Declare them with `input`.")
        if not outputs:
            raise InputError("The program has no equations. Declare them with `output`.")
        self.unknowns = Unknowns(inputs, tree)
        self.all_parameters = tuple(parameters)
        self.parameters = {variable.name: variable for variable in parameters if not variable._is_hidden}
        self.stages, self.outputs = tuple(stages), tuple(outputs)
        self.equation_names = Axis(output.equations for output in outputs)
        self.equation_count = self.equation_names.size
        self._data = parameters | constants
        self.prepared: dict[str, Any] = {}  # by the entry points that need more than the system holds
        self.graph = StageGraph(self.unknowns, self.stages, self.outputs)
        self._fused = FusedKernels(self.graph, list(parameters), constants)

    @property
    def layout(self) -> BlockLayout:
        return self.graph.layout

    @cached_property
    def function(self) -> ProgramFunction:
        """F as the ways to a step see it, with the choice among them."""
        return ProgramFunction(self.graph, self.equation_names, list(self._data))

    def derivatives(self, evaluation: Evaluation, weights: np.ndarray | None = None) -> PointDerivatives:
        """Return the derivatives at an evaluated point, which are computed on demand. `weights` multiply the rows."""
        function = self.function
        return PointDerivatives(
            evaluation.x,
            lambda: function.kernels,
            lambda: function.operands(evaluation.values),
            lambda: self.differentiate(evaluation),
            lambda: self.columns(evaluation),
            weights,
        )

    def data(
        self, parameters: Mapping[str, Any] | None, traced: Callable[[Any, Variable], Any] | None = None
    ) -> Values:
        """Return the values of all parameters and constants, with the user's replacements checked and copied.

        A replacement for which `traced` returns an array is that array instead.
        """
        if parameters is None:
            return self._data
        data = dict(self._data)
        for variable, value in self.named_parameters(parameters).items():
            if (structure := variable._structure) is not None and (structure.indices or not structure.is_array):
                array = data[variable] = structure.pack(value, f"parameter {variable.name!r}")
                if traced is None and not isinstance(array, np.ndarray):
                    real_array(array, f"parameter {variable.name!r}")  # which says that it must not be traced
                continue
            if structure is not None:
                structure.parts(value, f"parameter {variable.name!r}")  # which compares the labels
            array = traced(value, variable) if traced else None
            data[variable] = (
                real_array(value, f"parameter {variable.name!r}", variable.shape) if array is None else array
            )
        return data

    def named_parameters(self, parameters: Mapping[str, Any] | None) -> dict[Variable, Any]:
        """Key the user's parameter values by variable, and raise `InputError` for a name that was not declared."""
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
        """Compute every stage and output from the inputs `x`. Implicit stages start from `near`, if it is given."""
        fused = self._fused
        if fused.can_evaluate and (result := _try_fused(fused.evaluate, fused.state(x, data, self._state_of(near)))):
            return Evaluation(x, result[1], fused, result[0])
        values = data | self.unknowns.split(x)
        with double_precision():
            for stage in self.stages:
                with naming_errors(stage.traced.label):
                    stage.evaluate(values, near.values if near else None)
            return Evaluation(x, self.evaluate_outputs(values), values)

    def evaluate_lifted(self, z: np.ndarray, data: Values) -> tuple[Evaluation, np.ndarray]:
        """Evaluate at a vector of the inputs and the stages. Return the evaluation, and the stages' residuals."""
        fused, x, count = self._fused, z[: self.unknowns.size], self.equation_count
        if fused.is_small and (both := _try_fused(fused.defects, state := fused.state(z, data))) is not None:
            return Evaluation(x, both[-count:], fused, state), both[:-count]
        values = self.graph.lifted_values(z, data)
        defects = [np.empty(0)]
        with double_precision():
            for stage in self.stages:
                with naming_errors(stage.traced.label):
                    defects.append(stage.checked_defect(values).reshape(-1))
            return Evaluation(x, self.evaluate_outputs(values), values), np.concatenate(defects)

    def linearize(self, x: np.ndarray, data: Values, near: Evaluation | None) -> tuple[Evaluation, BlockMatrix]:
        """Return the evaluation and the extended Jacobian at `x`, from one compiled call if the program is small."""
        fused = self._fused
        is_fused = fused.can_evaluate and fused.can_differentiate
        if is_fused and (result := _try_fused(fused.linearize, fused.state(x, data, self._state_of(near)))):
            return Evaluation(x, result[1], fused, result[0]), BlockMatrix(self.layout, result[2])
        evaluation = self.evaluate(x, data, near)
        return evaluation, self.differentiate(evaluation)

    def _state_of(self, evaluation: Evaluation | None) -> Any:
        """Return an evaluation as the flat state that the fused kernels take, or None for None."""
        if evaluation is None or evaluation.state is not None:
            return evaluation and evaluation.state
        return self._fused.state(self.columns(evaluation), evaluation.values)

    def evaluate_outputs(self, values: Values) -> np.ndarray:
        """Compute the outputs from the values of the stages, and return them as one flat vector."""
        for output in self.outputs:
            with naming_errors(output.traced.label):
                output.evaluate(values, None)
        parts = [values[output.variable].reshape(-1) for output in self.outputs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def differentiate(self, evaluation: Evaluation) -> BlockMatrix:
        """Return the extended Jacobian at an evaluated point. Under MPI its entries are computed on demand."""
        fused = self._fused
        if fused.can_differentiate and (entries := _try_fused(fused.differentiate, self._state_of(evaluation))):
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
        """Return the inputs and then the stages, as one vector over the columns of the extended Jacobian."""
        if not self.stages:
            return evaluation.x
        if evaluation.state is not None:
            return evaluation.state[: self.graph.column_count]
        return np.concatenate([evaluation.x, *(evaluation.values[s.unknowns].reshape(-1) for s in self.stages)])

    @property
    def named_variables(self) -> list[Variable]:
        """The inputs, parameters and stages that results show."""
        staged = [variable for stage in self.stages for variable in (stage.variable, stage.unknowns)]
        return list(dict.fromkeys([*self.unknowns.inputs, *self.parameters.values(), *staged]))

    def named_values(self, evaluation: Evaluation) -> dict[str, Any]:
        """Copies of the inputs, parameters and stages, for the user to keep."""
        return {variable.name: shown(variable, evaluation.values[variable]) for variable in self.named_variables}

    @property
    def is_objective(self) -> bool:
        return self.equation_count == 1 < self.unknowns.size

    def require_traceable(self, what: str) -> None:
        """Raise `InputError` if a stage is a black box, which the caller `what` cannot use."""
        for stage in (*self.stages, *self.outputs):
            if stage.is_black_box:
                raise InputError(f"{what} needs every stage in JAX, but {stage.traced.label} is a black box.")

    def require_square(self) -> None:
        """Raise `InputError` unless there are as many equations as unknowns."""
        if self.equation_count != self.unknowns.size:
            is_doubled = self.equation_count == 2 * self.unknowns.size
            equations, unknowns = (
                listed([f"{variable.size:,} in {variable.name!r}" for variable in variables])
                for variables in ([output.variable for output in self.outputs], self.unknowns.inputs)
            )
            raise InputError(
                f"A Newton step needs a square system, but this one has {counted(self.equation_count, 'equation')} "
                f"({equations}) for {counted(self.unknowns.size, 'unknown')} ({unknowns}). Add or remove equations, "
                "or use `least_squares` to fit them"
                f"{', or `minimize` if the output is an objective' if self.is_objective else ''}."
                f"{' A complex residual needs a complex start.' if is_doubled else ''}"
            )


def _try_fused(kernel: Callable[[np.ndarray], Result | None], state: np.ndarray) -> Result | None:
    """Call a kernel of the whole program. After an error the work is repeated stage by stage, to name the stage."""
    try:
        return kernel(state)
    except Exception:
        with contextlib.suppress(EvaluationError), naming_errors("the program"):
            raise
    return None
