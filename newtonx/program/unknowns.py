"""Convert between the user's inputs, an array or a pytree of them, and one flat vector."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from newtonx._support.naming import Axis, listed
from newtonx._support.validation import real_array, vector_block
from newtonx.errors import InputError
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing.trees import Tree

Shaped = Any  # an array, a dict by input, or the pytree that a plain function takes


class Unknowns:
    """The inputs of a program, laid end to end in one flat vector. Those of a plain function may form a `tree`."""

    def __init__(self, inputs: Sequence[Variable], tree: Tree | None = None) -> None:
        self.inputs, self.tree = tuple(inputs), tree
        self.axis = Axis(map(segment_of, inputs))
        self.size = self.axis.size

    def flatten(self, x: Any, name: str | None = None) -> np.ndarray:
        """Return `x` as a checked flat copy. `name` is what messages call it, if it is no value of the inputs."""
        if type(x) is np.ndarray and len(self.inputs) == 1 and name is None and self.tree is None:
            return real_array(x, self.inputs[0].name, self.inputs[0].shape).reshape(-1)
        given = self.by_variable(x).items()
        parts = [real_array(value, f"{name} for {v.name}" if name else v.name, v.shape) for v, value in given]
        return parts[0].reshape(-1) if len(parts) == 1 else np.concatenate([part.reshape(-1) for part in parts])

    def by_variable(self, x: Any) -> dict[Variable, Any]:
        """Key the user's array or dict by input, and raise `InputError` if an input is missing or unknown."""
        if self.tree is not None:
            return dict(zip(self.inputs, self.tree.parts(x), strict=True))
        names = [variable.name for variable in self.inputs]
        if not isinstance(x, Mapping):
            if len(names) > 1:
                raise InputError(f"This program has the inputs {_quoted(names)}, so give a dict with a value for each.")
            x = {names[0]: x}
        if unknown := [key for key in x if key not in names]:
            raise InputError(f"This program has no input {_quoted(unknown)}; it has {_quoted(names)}.")
        if missing := [key for key in names if key not in x]:
            raise InputError(f"No value was given for the input {_quoted(missing)}.")
        return {variable: x[variable.name] for variable in self.inputs}

    def vectors(self, value: Any, name: str) -> tuple[np.ndarray, bool]:
        """Return vectors as rows, and whether they were a block. One vector may be shaped like the inputs."""
        is_flat = isinstance(value, list) or (hasattr(value, "shape") and not np.iscomplexobj(value))
        is_flat |= isinstance(value, tuple) and all(map(np.isscalar, value)) and len(value) == self.size
        if isinstance(value, Mapping) or not (self.tree is None or is_flat):
            return self.flatten(value, name)[None], False
        return shaped_vectors(value, name, self.size, self.inputs[0].shape if len(self.inputs) == 1 else None)

    def split(self, flat: Any) -> Values:
        starts = self.axis.offsets
        return {v: flat[start : start + v.size].reshape(v.shape) for v, start in zip(self.inputs, starts, strict=False)}

    def shaped(self, flat: np.ndarray) -> Shaped:
        if self.tree is not None:
            return self.tree.build(self.split(flat).values())
        if len(self.inputs) == 1:
            return flat.reshape(self.inputs[0].shape)
        return {variable.name: part for variable, part in self.split(flat).items()}

    def stacked(self, rows: np.ndarray) -> tuple[Shaped, dict[str, np.ndarray]]:
        """Return flat vectors, one in each row, as arrays with a first axis: in the inputs' structure, and by name."""
        spans = zip(self.inputs, self.axis.offsets, strict=False)
        parts = {v.name: rows[:, start : start + v.size].reshape(len(rows), *v.shape).copy() for v, start in spans}
        if self.tree is None:
            return dict(parts) if len(parts) > 1 else parts[self.inputs[0].name], parts
        pairs = list(zip(self.tree.leaves, parts.values(), strict=True))
        named = {leaf.name: replace(leaf, is_tuple=False).build([part]) for leaf, part in pairs}
        return self.tree.build(part.swapaxes(0, 1) if leaf.is_tuple else part for leaf, part in pairs), named


def shaped_vectors(value: Any, name: str, length: int, shape: tuple[int, ...] | None) -> tuple[np.ndarray, bool]:
    """Return vectors as rows, and whether they were a block of columns. One vector may have its natural `shape`."""
    array = real_array(value, name, copy=False)
    return vector_block(array.reshape(-1) if array.shape == shape else array, name, length)


def _quoted(names: Sequence[Any]) -> str:
    return listed([repr(name) for name in names])
