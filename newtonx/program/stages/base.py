"""What all stages share."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from newtonx._support.naming import Segment, capitalized
from newtonx._support.vectors import first_non_finite
from newtonx.derivatives.black_box import BlackBox
from newtonx.derivatives.blocks import DerivativeBlock, prepare_blocks
from newtonx.derivatives.differences import Jacobian
from newtonx.derivatives.jacobian import Steps
from newtonx.errors import NonFiniteError
from newtonx.linear.storage.blocks import Block
from newtonx.program.differentiation import Differentiation
from newtonx.program.variables import Values, Variable
from newtonx.tracing import TracedFunction, cached_property, double_precision

# The first column of each variable that has columns in the extended Jacobian.
Columns = Mapping[Variable, int]


class ArgumentColumns(NamedTuple):
    """The columns that an argument stands for in a range of steps."""

    steps: range
    column: int  # in the first of them
    stride: int = 0

    def column_at(self, step: int) -> int:
        return self.column + (step - self.steps.start) * self.stride


class Stage(ABC):
    """A group of rows of the extended Jacobian. An output is a stage whose variable has no columns."""

    kind: str
    variable: Variable
    steps = 1
    is_explicit = True
    origin: tuple[str, str] | None = None  # what `trace` found here, and in which line
    _varying = 0  # the leading arguments that change from step to step

    def __init__(self, traced: TracedFunction, arguments: Sequence[Variable], result: Segment) -> None:
        self.traced = traced  # or a `BlackBox`, which has the same attributes
        self.arguments = tuple(arguments)  # the variable behind each argument of the traced function
        self.result = result  # names the elements of one call's result

    @property
    def equations(self) -> Segment:
        """The names of the stage's rows."""
        return self.result

    @property
    def unknowns(self) -> Variable:
        """The variable that spans the stage's columns."""
        return self.variable

    @property
    @abstractmethod
    def jacobians(self) -> Sequence[Jacobian]:
        """The kernels that fill the stage's blocks, each under the source that `place` gave it."""

    @property
    def is_black_box(self) -> bool:
        return isinstance(self.traced, BlackBox)

    @cached_property
    def varying_arguments(self) -> dict[int, Segment]:
        """The arguments that have columns in the extended Jacobian, by position."""
        return {
            position: Segment(variable.name, self.traced.arguments[position].shape)
            for position, variable in enumerate(self.arguments)
            if variable._varies
        }

    @property
    def operand_variables(self) -> Sequence[Variable]:
        """The variables whose values `defect` and the Jacobian kernels take."""
        return self.arguments

    @property
    def stepping(self) -> Steps | None:
        """How the operands divide into steps, if the stage is repeated."""
        return None

    def found_as(self, what: str, line: str) -> None:
        """Record what `trace` found here, and add its source line to the label that messages use."""
        self.origin = what, line
        if line:
            self.traced = dataclasses.replace(self.traced, label=f"{self.traced.label} (at {line})")

    def set_options(self, options: Differentiation) -> None:
        """Take the options of the declaration, and raise now whatever is wrong with them."""
        self._requests = options.requests(self.varying_arguments, self.result.size)
        if any(request.method != "auto" for request in self._requests.values()):
            with double_precision():
                _ = self.derivative_blocks

    @cached_property
    def derivative_blocks(self) -> list[DerivativeBlock]:
        """The pattern and the passes of each varying argument, shared by stages with the same function."""
        requests = self._requests
        key = tuple((position, request.key) for position, request in requests.items())
        blocks = self.traced.once(key, lambda: prepare_blocks(self.traced, requests))
        return [dataclasses.replace(block, argument=requests[block.position].argument) for block in blocks]

    @abstractmethod
    def evaluate(self, values: Values, near: Values | None) -> None:
        """Add the stage's variables to `values`. `near` holds those of a nearby point."""

    @abstractmethod
    def guess(self, values: Values) -> np.ndarray:
        """Return the stage's unknowns at the start of a lifted solve."""

    @abstractmethod
    def defect(self, constants: Any, operands: Sequence[Any], unknowns: Any) -> jax.Array:
        """Return the residual of the stage's equations. It can be traced."""

    @abstractmethod
    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        """Compute the stage's unknowns in a form that can be traced. They are NaN where `evaluate` would raise."""

    def operands(self, values: Values) -> list[Any]:
        """Return the arrays that `defect` and the Jacobian kernels take."""
        return [values[argument] for argument in self.operand_variables]

    def differentiate(self, values: Values, only: Sequence[Jacobian] = ()) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Yield each Jacobian block with its entries: of all the `jacobians`, or `only` of some."""
        operands = self.operands(values)
        for jacobian in only or self.jacobians:
            yield from zip(jacobian.blocks, jacobian(*operands), strict=True)

    @property
    def stays_in_xla(self) -> bool:
        """Whether `traced_value` needs no call back to the host."""
        return True

    def assign(self, values: Values, unknowns: Any) -> None:
        """Store the stage's unknowns in `values`, with any variable that follows from them."""
        values[self.unknowns] = unknowns

    def checked_defect(self, values: Values) -> np.ndarray:
        """Compute the residual of the stage's equations, and raise `NonFiniteError` unless it is finite."""
        if self.is_black_box:
            result = np.asarray(self.traced.compiled(*self.operands(values)))
            return self.require_finite(values[self.unknowns] - result if self.is_explicit else result, self.equations)
        defect = self._compiled_defect(self.traced.constants, self.operands(values), values[self.unknowns])
        return self.require_finite(np.asarray(defect), self.equations)

    @cached_property
    def _compiled_defect(self) -> Callable[..., jax.Array]:
        return self.traced.once((self.kind, self.steps, self._varying, "defect"), lambda: jax.jit(self.defect))

    def argument_columns(self, position: int, columns: Columns) -> list[ArgumentColumns]:
        """Return the columns of the extended Jacobian that the argument at `position` stands for."""
        return [ArgumentColumns(range(1), columns[self.arguments[position]])]

    def place(self, row: int, columns: Columns) -> Iterator[Block]:
        """Yield the stage's blocks of the extended Jacobian, with its rows starting at `row`."""
        height = self.result.size if self.stepping else 0
        for block in self.derivative_blocks:
            for steps, column, stride in self.argument_columns(block.position, columns):
                top = row + steps.start * height
                yield Block(block.pattern, block, top, column, len(steps), height, stride, steps.start)

    def require_finite(self, array: np.ndarray, names: Segment) -> np.ndarray:
        """Return the array, or raise `NonFiniteError` with the name of its first element that is not finite."""
        if (position := first_non_finite(array)) is not None:
            raise NonFiniteError(
                f"{capitalized(self.traced.label)} is not finite at this point: {names.element(position)} is "
                f"{array.flat[position]}. Start where it is defined, or guard the operation that overflows or leaves "
                "its domain."
            )
        return array
