"""A tuple of real arrays has two readings: its items, and the one array that joins them."""

import math
import numbers
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.validation import as_array
from newtonx.errors import NewtonxWarning
from newtonx.tracing.trees import StackedTuple

# Beyond this a tuple of numbers is just a vector, which indexes alike and traces faster. A heuristic.
_MOST_SCALARS = 32


def is_joinable(value: Any) -> bool:
    """Tell whether a value is a real array, or nested tuples and lists of them."""
    if isinstance(value, tuple | list):
        return all(type(item) is float or is_joinable(item) for item in value)
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    return (is_array and value.dtype.kind != "c") or isinstance(value, numbers.Real)


def stacked_shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape of a joinable value as one stacked array, or None if its items differ in shape."""
    if not isinstance(value, tuple | list):
        return getattr(value, "shape", ())
    shapes = {stacked_shape(item) for item in value} or {()}
    return (len(value), *shape) if len(shapes) == 1 and (shape := shapes.pop()) is not None else None


def is_one_array(value: Any) -> bool:
    """Tell whether a joinable value is plainly one array: a list of equal items, or a table or long row of numbers."""
    if not isinstance(value, tuple | list):
        return True
    if (shape := stacked_shape(value)) is None or hasattr(value, "_fields"):
        return False
    if any(hasattr(item, "_fields") for item in value):
        return False
    if isinstance(value, list) or not value or len(shape) == 1:
        return isinstance(value, list) or not 0 < len(value) <= _MOST_SCALARS
    return all(isinstance(item, tuple | list) for item in value) and len(jax.tree.leaves(value)) == math.prod(shape)


def with_lists_stacked(value: Any) -> Any:
    """Return a joinable value in which each list of equal items is an array."""
    if not isinstance(value, tuple | list):
        return value
    if isinstance(value, list) and is_one_array(value):
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        return jnp.asarray(value) if is_traced else as_array(value)
    items = map(with_lists_stacked, value)
    return list(items) if isinstance(value, list) else getattr(value, "_make", tuple)(items)


def index_use(index: Any, items: Sequence[Any], joined: tuple[int, ...], by_rows: bool = False) -> str:
    """Classify an index into a tuple whose items join to an array of shape `joined`.

    It is "item" if it picks one, "whole" if only the array gives it a meaning or both give the same numbers, and
    "ambiguous" for a negative index or a slice that gives different numbers on the two. If the tuple is read
    `by_rows`, so is any index that picks an item.
    """
    count, row = len(items), math.prod(joined[1:])
    edges = np.cumsum([0, *(sum(map(np.size, jax.tree.leaves(item))) for item in items)])
    if isinstance(index, numbers.Integral):
        if not -count <= int(index) < count:
            return "whole"
        place, position = int(index) % count, int(index) % joined[0]
        agrees = (edges[place], edges[place + 1]) == (position * row, (position + 1) * row)
        return "item" if (int(index) >= 0 and not by_rows) or agrees else "ambiguous"
    if not isinstance(index, slice):
        return "whole"
    bounds = [bound for bound in (index.start, index.stop) if bound is not None]
    if not bounds or not all(isinstance(bound, int) and abs(bound) <= count for bound in bounds):
        return "whole"
    own, rows = range(count)[index], range(joined[0])[index]
    if not own or (edges[own[0]], edges[own[-1] + 1]) == (rows.start * row, rows.stop * row):
        return "whole"
    return "whole" if joined[0] == count and len(joined) > 1 and len(set(np.diff(edges))) == 1 else "ambiguous"


def warn_of_two_readings(reader: str, name: str, *, as_items: bool, stacklevel: int) -> None:
    taken = "its items" if as_items else "the array that joins its items"
    warnings.warn(
        f"{reader} uses the tuple {name!r} in a way that gives different numbers for its items and for the array that "
        f"joins them. It gets {taken}. To have the items, unpack them, as in `a, b = y`, and use only those. To have "
        "the array, make it one where it is declared, by jnp.hstack or jnp.stack.",
        NewtonxWarning,
        stacklevel=stacklevel + 1,
    )


class JoinedTuple(StackedTuple):
    """A tuple of NumPy arrays, which also acts as the array that joins them."""

    _joined: np.ndarray
    _name: str
    _by_rows: bool

    def __new__(cls, items: Any, joined: np.ndarray, name: str, by_rows: bool = False) -> "JoinedTuple":
        self = tuple.__new__(cls, items)
        self._joined, self._name, self._by_rows = joined, name, by_rows
        return self

    def __reduce__(self) -> Any:
        return JoinedTuple, (tuple(self), self._joined, self._name, self._by_rows)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._joined, dtype, copy=copy)

    def __getitem__(self, index: Any) -> Any:
        if (use := index_use(index, tuple(self), self._joined.shape, self._by_rows)) == "ambiguous":
            warn_of_two_readings("This index", self._name, as_items=False, stacklevel=2)
        return tuple.__getitem__(self, index) if use == "item" else self._joined[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        if index_use(index, tuple(self), self._joined.shape, self._by_rows) == "item":
            tuple.__getitem__(self, index)[...] = value  # the items are views of the array
        else:
            self._joined[index] = value


class UseRecord:
    """What a function has done with a tuple: the results of `index_use`, "loop" and "pytree".

    "beyond" is an index past the last item, and "differs" one whose item is not that row of the joined array.
    """

    def __init__(self, joined: tuple[int, ...], by_rows: bool = False) -> None:
        self.joined, self.by_rows, self.uses = joined, by_rows, set[str]()


class RecordingTuple(tuple[Any, ...]):
    """A tuple that records how it is used. Python gives `2 * y` and `y[:3]` a meaning, so they do not fail."""

    record: UseRecord
    fields: tuple[str, ...]

    def __new__(cls, items: Any, record: UseRecord, fields: tuple[str, ...] = ()) -> "RecordingTuple":
        inner = UseRecord(record.joined[1:] or (len(items),))
        inner.uses = record.uses if len(record.joined) > 1 else set()  # only a stacked array has rows to match them
        own = (cls(i, inner, getattr(i, "_fields", ())) if isinstance(i, tuple | list) else i for i in items)
        self = tuple.__new__(cls, own)
        self.record, self.fields = record, fields
        return self

    @property
    def items(self) -> tuple[Any, ...]:
        return tuple(tuple.__iter__(self))

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("fields", ()):
            raise AttributeError(name)
        return self.items[self.fields.index(name)]

    def __getitem__(self, index: Any) -> Any:
        uses = set(self.record.uses)
        use = index_use(index, self.items, self.record.joined, self.record.by_rows)
        differs = use == "item" and index_use(index, self.items, self.record.joined, by_rows=True) == "ambiguous"
        self.record.uses.intersection_update(uses)  # which flattened the inner tuples
        if use == "whole" and isinstance(index, numbers.Integral):
            self.record.uses.add("beyond")
            return jnp.zeros(self.record.joined[1:])  # so that the function goes on to its other indices
        self.record.uses.update([use, "differs"] if differs else [use])
        return self.items[index]

    def __iter__(self) -> Iterator[Any]:
        self.record.uses.add("loop")
        return tuple.__iter__(self)

    def __len__(self) -> int:
        self.record.uses.add("loop")
        return tuple.__len__(self)

    def _operate(self, other: Any) -> Any:
        self.record.uses.add("whole")
        return self

    __add__ = __radd__ = __mul__ = __rmul__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _operate
    __hash__ = tuple.__hash__


def _flatten_recording(value: RecordingTuple) -> tuple[Any, Any]:
    value.record.uses.add("pytree")
    return value.items, (value.record, value.fields)


def _unflatten_recording(static: Any, items: Any) -> RecordingTuple:
    value = tuple.__new__(RecordingTuple, items)
    value.record, value.fields = static
    return value


jax.tree_util.register_pytree_node(RecordingTuple, _flatten_recording, _unflatten_recording)
jax.tree_util.register_pytree_node(cast(Any, JoinedTuple), lambda v: (tuple(v), None), lambda _, items: tuple(items))
