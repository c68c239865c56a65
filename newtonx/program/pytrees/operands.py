"""The guess of an implicit stage, and the initial state and the rows of a repeated one, as single variables."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.naming import capitalized
from newtonx._support.validation import real_array
from newtonx.errors import InputError, NewtonxWarning
from newtonx.program.arguments import Argument, holds_variables
from newtonx.program.pytrees.structure import Structure, structure_of
from newtonx.program.pytrees.tuples import is_one_argument, is_rows_of_one_array, per_step_items
from newtonx.program.stages.base import Stage
from newtonx.program.variables import Values, Variable
from newtonx.tracing.sparse_entries import is_sparse
from newtonx.tracing.trees import map_leaves


class Operands:
    """Makes the operands of one declaration. What they need is added to the program only if that succeeds.

    Attributes:
        constants: The values of the fixed operands.
        stages: Those that pack several variables into one, or the leaves of one into rows.
    """

    def __init__(self, own: Callable[[Variable, str], Variable], stage: Callable[..., Stage]) -> None:
        """Take the program's check that a variable is its own, and its maker of explicit stages."""
        self._own, self._stage = own, stage
        self.constants: Values = {}
        self.stages: list[Stage] = []

    def start(self, value: Any, role: str, name: str, *, integers: bool) -> Variable:
        """Return a guess or an initial state. `name` is for the stage that packs it, if it holds variables."""
        if isinstance(value, Variable):
            return self._own(value, role)
        if holds_variables(value):
            self.stages.append(self._stage(name, _identity, [value], joins=False))
            return self.stages[-1].variable
        structure = structure_of(value, name, integers=integers)
        array = real_array(value, role) if structure is None else structure.pack(value, role)
        if not isinstance(array, np.ndarray):
            real_array(array, role)  # which says that it must not be traced
        return self._constant(array, role, structure)

    def rows(
        self, per_step: Any, function: Any, label: str, name: str, others: int, steps: Any
    ) -> tuple[list[Argument], list[Variable]]:
        """Return the arguments for `per_step`, and their variables.

        A NamedTuple is one argument, unless the function takes its fields one by one, besides some `others`.
        """
        items = [per_step] if is_one_argument(per_step, function, others) else per_step_items(per_step)
        variables: list[Variable] = []

        def row(leaf: Any, path: str) -> Any:
            """Collect the variable of one leaf."""
            if callable(leaf):  # such as the activation function of a module
                return leaf
            variables.append(self._row(leaf, f"per_step{path} of {label}", f"{name}.per_step{len(variables) + 1}"))
            return variables[-1]

        one_array = partial(is_rows_of_one_array, steps=steps)
        return [Argument(map_leaves(row, item, one_array, f"[{i}]")) for i, item in enumerate(items)], variables

    def _row(self, value: Any, role: str, name: str) -> Variable:
        """Return a variable whose packed array has a row for each step."""
        if isinstance(value, Variable):
            return self._by_rows(self._own(value, role), role, name)
        if not is_sparse(value) and np.iscomplexobj(value) and (structure := structure_of(value, name)):
            array = structure.pack(value, role)
            return self._constant(array, role, _in_rows(structure, role))
        return self.array(value, role)

    def array(self, value: Any, role: str) -> Variable:
        """Return a variable for a fixed real array. Integers keep their type, since they may serve as indices."""
        if is_sparse(value):
            raise InputError(f"{capitalized(role)} is a sparse matrix. Give it as a shared argument, or as an array.")
        array = real_array(value, role)
        if np.asarray(value).dtype.kind in "biu":
            array = np.array(value)
        elif np.asarray(value).dtype.itemsize < 8:
            message = f"{capitalized(role)} is {np.asarray(value).dtype}, so it has lost digits. Build it with NumPy."
            warnings.warn(message, NewtonxWarning, stacklevel=9)
        return self._constant(array, role, None)

    def _by_rows(self, variable: Variable, role: str, name: str) -> Variable:
        """Return the variable if it has rows already, or else a stage that lays its leaves side by side."""
        structure = variable._structure
        if structure is None or structure.steps or len(structure.leaves) == 1 or structure.is_stacked:
            return variable
        if structure.is_joinable and len({leaf.shape[:1] for leaf in structure.leaves}) > 1:
            return variable
        rows = _in_rows(structure, role)
        self.stages.append(self._stage(name, _SideBySide(structure, rows), [variable], packed=True))
        self.stages[-1].variable._structure = rows
        return self.stages[-1].variable

    def _constant(self, array: np.ndarray, role: str, structure: Structure | None) -> Variable:
        variable = Variable(role, array.shape, varies=False, dtype=array.dtype, structure=structure)
        self.constants[variable] = array
        return variable


def row_structure(variable: Variable) -> Structure | None:
    """Return the structure of one row of a variable. It shares its `indices` with that of the whole."""
    structure = variable._structure
    if structure is None or (structure.is_joinable and not structure.steps):
        return None
    return replace(structure if structure.steps else _in_rows(structure, variable.name), steps=())


def _in_rows(structure: Structure, role: str) -> Structure:
    """Return the structure that has the first axis of every leaf as its steps."""
    steps = structure.leaves[0].shape[:1]
    for leaf in structure.leaves:
        if leaf.shape[:1] != steps or len(leaf.shape) <= leaf.is_complex or leaf.is_sparse:
            raise InputError(f"Each leaf of {role} needs one row for each step, but {leaf.name} has not.")
    tree = structure.tree.renamed(structure.name, structure.name, drops=1)
    shape = tree.leaves[0].shape if len(structure.leaves) == 1 else (structure.axis.size // steps[0],)
    return replace(structure, tree=tree, shape=shape, steps=steps, is_joinable=False)


class _SideBySide:
    """Repacks a pytree so that each row holds one row of every leaf."""

    def __init__(self, structure: Structure, rows: Structure) -> None:
        self._structure, self._rows = structure, rows

    def __call__(self, array: jax.Array) -> jax.Array:
        return jnp.hstack([part.reshape(*self._rows.steps, -1) for part in self._structure.split(array)])


def _identity(value: Any) -> Any:
    return value
