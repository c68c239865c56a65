"""Call a user's function of pytrees as a function of packed arrays, with a packed result."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from newtonx._support.naming import capitalized
from newtonx._support.validation import as_array, masked_result
from newtonx.errors import InputError
from newtonx.program.arguments import Argument
from newtonx.program.pytrees.structure import Structure, as_type, structure_of
from newtonx.program.pytrees.tuples import is_joinable
from newtonx.tracing.user_data import call_with_data


class Choice(NamedTuple):
    """An unusual form of an argument: its `leaf` keeps its integer type or, for None, it stays one packed array."""

    structure: Structure
    leaf: int | None


@dataclass
class StageFunction:
    """A user's function, with the way from packed arrays to its arguments and from its result to a packed array.

    Attributes:
        function: The user's.
        arguments: How each of its arguments is made from the arrays.
        structures: That of each array, or None for a plain one.
        label: What messages call the function.
        name: What messages call its result.
        is_step: Whether the result must have the structure of the first argument.
        joins: Whether later stages may read a tuple of unequal arrays as one.
        choices: How the structures are read.
        result: The structure of the result in the latest trace.
    """

    function: Callable[..., Any]
    arguments: Sequence[Argument]
    structures: Sequence[Structure | None]
    label: str
    name: str
    is_step: bool = False
    joins: bool = True
    choices: Collection[Choice] = ()
    result: Structure | None = None

    def __call__(self, *arrays: Any) -> Any:
        result = self.result_for(self.unpacked(arrays))
        state = self.structures[0] if self.is_step else None
        if state is not None and not state.is_array:
            return self._next_state(result, state)
        try:
            self.result = own = structure_of(result, self.name, joins=self.joins)
        except InputError as error:
            raise InputError(f"{capitalized(self.label)} must return a pytree of arrays. {error}") from None
        if self.is_step and own is not None and not own.is_array:
            if not own.is_joinable:
                what = "complex numbers" if getattr(own.tree, "is_complex", False) else f"a {type(result).__name__}"
                raise InputError(
                    f"{capitalized(self.label)} returns {what} for a state that is a real array. Give the initial "
                    "state the structure and the type of the later ones."
                )
            self.result = own = None
        if self.is_step and state is not None:
            self._require_integers(state, own)
        return result if own is None or own.is_array or own.is_joinable else _packed(own.parts(result, self.label), own)

    def unpacked(self, arrays: Sequence[Any]) -> list[Any]:
        """Return the pytree of each array, as the choices have it."""
        return list(map(self._unpacked, arrays, self.structures))

    def result_for(self, values: Iterable[Any]) -> Any:
        """Call the user's function on traced pytrees, and return its result as it is."""
        labels = {leaf.name: leaf.labels for own in self.structures if own for leaf in own.leaves if leaf.labels}
        return call_with_data(self.function, self._arguments(values, is_traced=True), labels=labels)

    def on_host(self, *arrays: np.ndarray) -> Any:
        """Call a black box. It cannot be tried in advance, so it gets its integers as such once floats have failed."""
        try:
            result = self._host_result(arrays, typed=False)
        except (IndexError, TypeError):
            if not any(structure and structure.integers for structure in self.structures):
                raise
            result = self._host_result(arrays, typed=True)
        if isinstance(result, np.ndarray) or (own := structure_of(result, self.name, integers=False)) is None:
            return result
        if own.is_joinable or getattr(own.tree, "is_complex", False):  # which the black box checks
            return result
        parts = [as_array(part).ravel() for part in own.parts(result, self.label)]
        if any(map(np.ma.is_masked, parts)):
            raise masked_result(capitalized(self.label))
        return np.concatenate(parts)

    def _host_result(self, arrays: Sequence[np.ndarray], typed: bool) -> Any:
        values = [
            array if own is None or own.is_stacked else own.shown(array, None if typed else ())
            for array, own in zip(arrays, self.structures, strict=True)
        ]
        return self.function(*self._arguments(values, is_traced=False))

    def _arguments(self, values: Iterable[Any], is_traced: bool) -> list[Any]:
        remaining = iter(values)
        return [argument.filled(remaining, is_traced) for argument in self.arguments]

    def _typed(self, structure: Structure) -> set[int]:
        return {leaf for own, leaf in self.choices if own is structure and leaf is not None}

    def _unpacked(self, array: Any, structure: Structure | None) -> Any:
        if structure is None:
            return array
        typed = self._typed(structure)
        if Choice(structure, None) in self.choices:
            is_whole = len(typed) == len(structure.leaves)
            return as_type(array, np.result_type(*structure.integers.values())) if is_whole else array
        return structure.unpack(array, typed)

    def _next_state(self, result: Any, state: Structure) -> Any:
        """Pack the result of a step, which must have the structure of the state."""
        own = structure_of(result, self.name, joins=True) if is_joinable(result) else None
        is_array = is_joinable(result) and (own is None or own.is_array)
        if state.is_joinable and is_array and (state.is_stacked or Choice(state, None) in self.choices):
            self.result = None  # the step treats the state as one array
            self._require_integers(state, None)
            return result
        parts = [jnp.asarray(part) for part in state.parts(result, f"the result of {self.label}")]
        for part, leaf in zip(parts, state.leaves, strict=True):
            name = self.name + leaf.name.removeprefix(state.name)
            if part.shape != leaf.shape or part.dtype.kind == "c":
                raise InputError(
                    f"{capitalized(self.label)} turns {name}, of shape {leaf.shape}, into a {part.dtype} array of "
                    f"shape {part.shape}. A repeated stage must keep the shape of its state, and real leaves real."
                )
        integers = {i: part.dtype for i, part in enumerate(parts) if part.dtype.kind in "biu"}
        self.result = replace(state.renamed(self.name), integers=integers)
        self._require_integers(state, self.result)
        return _packed(parts, state)

    def _require_integers(self, state: Structure, new: Structure | None) -> None:
        """Raise `InputError` if a step reads a leaf of its state as integers, but returns floats for it."""
        for leaf in state.always_typed | self._typed(state):
            if new is None or leaf not in new.integers:
                name = self.name + state.leaves[leaf].name.removeprefix(state.name)
                raise InputError(f"{capitalized(self.label)} needs {name} as integers, but returns floats for it.")


def _packed(parts: Sequence[Any], structure: Structure) -> Any:
    """Join the leaves of a result. They keep their precision, so that too low a one is warned of."""
    arrays = [jnp.asarray(part) for part in parts]
    arrays = [array.astype(jnp.float64) if array.dtype.kind in "biu" else array for array in arrays]
    assert sum(array.size for array in arrays) == math.prod(structure.shape)
    return jnp.concatenate([array.ravel() for array in arrays]).reshape(structure.shape)
