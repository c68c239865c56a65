"""What all stages share."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from newtonx._support.naming import Segment, capitalized
from newtonx._support.vectors import first_non_finite
from newtonx.cost import ASSUMED_TRIPS, XLA_CALL, KernelWork
from newtonx.derivatives.black_box import BlackBox
from newtonx.derivatives.blocks import DerivativeBlock, prepare_blocks
from newtonx.derivatives.differences import Jacobian
from newtonx.derivatives.jacobian import Steps
from newtonx.errors import NonFiniteError
from newtonx.linear.matrices.layout import Block
from newtonx.program.differentiation import Differentiation
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing import DetectionBudget, TracedFunction, cached_property, check_indices, double_precision, jaxprs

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
        self._blocks: dict[int, DerivativeBlock] = {}  # by position, as far as they are known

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
        shapes = [argument.shape for argument in self.traced.arguments]
        return {
            position: segment_of(variable) if variable.shape == shape else Segment(variable.name, shape)
            for position, (variable, shape) in enumerate(zip(self.arguments, shapes, strict=True))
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
        """The pattern and the passes of each varying argument, whatever they cost."""
        return self.detect(None)

    def detect(self, budget: DetectionBudget | None, positions: Sequence[int] = ()) -> list[DerivativeBlock]:
        """Return the blocks of some arguments, or of all. Stages with the same function share their patterns.

        Raises `DetectionAbandonedError` if the budget does not suffice.
        """
        positions = positions or list(self._requests)
        if requests := {p: self._requests[p] for p in positions if p not in self._blocks}:
            key = tuple((position, request.key) for position, request in requests.items())
            for block in self.traced.once(key, lambda: prepare_blocks(self.traced, requests, budget=budget)):
                named = dataclasses.replace(block, argument=requests[block.position].argument)
                self._blocks.setdefault(block.position, named)
        return [self._blocks[position] for position in positions]

    def check_indices(self) -> None:
        """Warn of indices out of range, as detection would have done."""
        if not self._blocks and not self.is_black_box:
            self.traced.once("indices", lambda: check_indices(self.traced))

    @property
    def call_work(self) -> KernelWork:
        """The work of one call of the function. Nothing is known of a black box's, so it counts as a bare call."""
        return KernelWork(XLA_CALL) if self.is_black_box else self.traced.work

    @property
    def pass_work(self) -> KernelWork:
        """The work of one pass of AD through the whole stage."""
        return self.call_work * self.steps * (1 if self.is_explicit else ASSUMED_TRIPS)

    def block_work(self, blocks: Sequence[DerivativeBlock]) -> float:
        """Return the work of some blocks' entries. The steps of a repeated stage are one batch."""
        batch = KernelWork(self.call_work.arithmetic * self.steps, self.call_work.dispatch)
        return sum(block.work(batch) for block in blocks)

    @property
    def prefers_blocks(self) -> bool:
        """Whether products with the function should come from its sparse blocks, if those can be had.

        They should if the user has said how to form them, and if AD would be missing or only as exact as an iteration.
        """
        is_specified = any(r.method != "auto" or r.pattern is not None for r in self._requests.values())
        return is_specified or self.is_black_box or self.iterates

    @property
    def has_given_root(self) -> bool:
        """Whether `differentiable_values` reads the stage's unknowns, which our own Newton's method has found."""
        return not self.is_explicit

    @property
    def iterates(self) -> bool:
        """Whether the stage's value comes from the user's own iterative solver."""
        return self.traced.once("iterates", lambda: has_iterative_solver(self.traced.jaxpr))

    def differentiable_values(self, values: Values) -> dict[Variable, Any]:
        """Return the stage's variables in a form that JAX can differentiate."""
        return {self.variable: self.traced_value(values)}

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


def has_iterative_solver(jaxpr: jaxprs.Jaxpr) -> bool:
    """Tell whether a jaxpr holds a linear solve or a `custom_root` that runs until it meets a tolerance."""
    return "while" in jaxprs.primitive_names(jaxpr) and (
        jaxprs.solves_iteratively(jaxpr) or any(map(jaxprs.custom_root, jaxprs.nested_equations(jaxpr)))
    )
