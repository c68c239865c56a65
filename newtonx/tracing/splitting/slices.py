"""The part of a graph that computes some values from others, as a JAX function."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.tracing.fingerprint import equation_key
from newtonx.tracing.splitting.graph import Value, ancestors, constant, evaluate

# Constants that cost less to make again than to read from memory.
_GENERATORS = ("broadcast_in_dim", "iota")


class Location(NamedTuple):
    """Where a stored value is found: among the `members` that are packed into the array `holder`."""

    holder: Value
    members: Sequence[Value]


def own_locations(values: Sequence[Value]) -> dict[Value, Location]:
    """Return locations in which each value is its own holder."""
    return {value: Location(value, [value]) for value in values}


class Slice:
    """The nodes that compute `results` from the values in `locations`, as a function that returns a list.

    Call it with an array for each of its `arguments`, which are holders.
    """

    def __init__(self, results: Sequence[Value], locations: Mapping[Value, Location]) -> None:
        def is_leaf(value: Value) -> bool:
            return value in locations or not (value.varies or (value.node and value.node.name in _GENERATORS))

        self._results, self._nodes = list(results), ancestors(results, is_leaf)
        read = dict.fromkeys([*(value for node in self._nodes for value in node.inputs), *results])
        self._locations = {value: locations[value] for value in read if value in locations}
        self._constants = [v for v in read if v not in locations and (v.node is None or is_leaf(v))]
        self.arguments = list(dict.fromkeys(location.holder for location in self._locations.values()))

    @cached_property
    def constants(self) -> list[Any]:
        return [constant(value) for value in self._constants]

    def __call__(self, *arrays: Any, constants: Sequence[Any] | None = None) -> list[Any]:
        known = dict(zip(self._constants, self.constants if constants is None else constants, strict=True))
        given = dict(zip(self.arguments, arrays, strict=True))
        for value, (holder, members) in self._locations.items():
            known[value] = unpacked(given[holder], [member.aval for member in members])[members.index(value)]
        known = evaluate(self._nodes, known)
        return [known[value] for value in self._results]

    def from_holders(self, arrays: Mapping[Value, Any]) -> list[Any]:
        return self(*(arrays[holder] for holder in self.arguments))

    def returns(self, holder: Value) -> bool:
        """Return whether the slice only hands on a whole holder."""
        return not self._nodes and self.arguments == [holder] and self._results[0].aval.shape == holder.aval.shape

    def structure_key(self) -> Hashable:
        """Return a key that is equal for slices that differ at most in the numbers of their constants."""
        names: dict[Value, Hashable] = {v: ("constant", place) for place, v in enumerate(self._constants)}
        for value, (holder, members) in self._locations.items():
            layout = tuple(member.aval.shape for member in members)
            names[value] = self.arguments.index(holder), members.index(value), layout
        parts: list[Hashable] = [tuple((v.aval.shape, v.aval.dtype) for v in (*self._constants, *self.arguments))]
        for node in self._nodes:
            parts.append((equation_key(node.equation), tuple(names[value] for value in node.inputs)))
            for place, value in enumerate(node.outputs):
                names.setdefault(value, (len(parts), place))
        return (*parts, tuple(names[value] for value in self._results))


def packed(arrays: Sequence[Any]) -> jax.Array:
    """Flatten and join several arrays. A single array keeps its shape."""
    return arrays[0] if len(arrays) == 1 else jnp.concatenate([jnp.ravel(array) for array in arrays])


def unpacked(whole: Any, likes: Sequence[jax.ShapeDtypeStruct], leading: tuple[int, ...] = ()) -> list[Any]:
    """Undo `packed`, behind any `leading` axes."""
    if len(likes) == 1:
        return [whole]
    ends = np.cumsum([math.prod(like.shape) for like in likes])
    parts = zip(likes, ends, strict=True)
    return [whole[..., end - math.prod(like.shape) : end].reshape(leading + like.shape) for like, end in parts]


def packed_type(likes: Sequence[jax.ShapeDtypeStruct]) -> jax.ShapeDtypeStruct:
    shape = likes[0].shape if len(likes) == 1 else (sum(math.prod(like.shape) for like in likes),)
    return jax.ShapeDtypeStruct(shape, np.float64)


class PackedSlice:
    """A slice whose results are packed into one array."""

    def __init__(self, part: Slice) -> None:
        self.part = part

    def __call__(self, *arrays: Any) -> Any:
        return packed(self.part(*arrays))
