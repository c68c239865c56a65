"""Guess whether a tuple of real arrays means its items, or the one array that joins them.

Released programs use both readings, so both must keep working. All the guessing is here: from a declared value, from an
index into a result (`JoinedTuple`), and from what a function does with the tuple (`choose_tuple_readings`). The table
under "Tuples" in docs/programs.md gives the outcome. Dicts and other pytrees need none of this.
"""

import contextlib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from newtonx._support.naming import capitalized
from newtonx._support.validation import as_array
from newtonx.errors import InputError, NewtonxWarning, TracingError
from newtonx.tracing import double_precision, jaxprs, outside_any_trace
from newtonx.tracing.function import fresh_jaxpr
from newtonx.tracing.trees import StackedTuple

if TYPE_CHECKING:
    from newtonx.program.pytrees.readings import Choices, Trials
    from newtonx.program.pytrees.stage_function import Choice
    from newtonx.program.pytrees.structure import Structure

# Heuristics.
_MOST_SCALARS = 32  # beyond this a tuple of numbers is just a vector, which indexes alike and traces faster
_MOST_LOOPED = 100  # rows of a joined array that anyone would loop over in Python
_ROUNDING = 1e-9  # the relative difference of two readings that sum in another order
_USERS_LEVEL = 6  # of the declaration in the stack, for warnings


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


def is_given_joined(value: Any, shape: tuple[int, ...]) -> bool:
    """Tell whether a new value for a declared tuple is given as the array of `shape` that joins its items."""
    if isinstance(value, list):
        return is_joinable(value) and stacked_shape(value) == shape
    return not isinstance(value, tuple | Mapping)


def per_step_items(per_step: Any) -> Sequence[Any]:
    """List the operands in `per_step`. A plain tuple or list holds several, unless it is plainly one array."""
    if per_step is None:
        return ()
    if not isinstance(per_step, tuple | list):
        return (per_step,)
    is_numbers = all(isinstance(item, numbers.Number | np.bool_) for item in per_step)
    is_nested_list = isinstance(per_step, list) and all(isinstance(item, list) for item in per_step)
    return (per_step,) if per_step and (is_numbers or is_nested_list) else per_step


def is_rows_of_one_array(value: Any, steps: Any) -> bool:
    """Tell whether a list or a tuple holds the rows of one array. It does if it can, for the given `steps`."""
    if type(value) not in (list, tuple) or not is_joinable(value) or (shape := stacked_shape(value)) is None:
        return False
    return steps in (None, shape[0]) or shape[1:2] != (steps,)


def is_one_argument(per_step: Any, function: Any, others: int) -> bool:
    """Tell whether `per_step` is a NamedTuple whose fields the function cannot take one by one, besides `others`."""
    if not hasattr(per_step, "_fields"):
        return False
    try:
        inspect.signature(function).bind(*range(others + len(per_step)))
    except TypeError:
        return True
    except ValueError:  # it has no signature to read
        pass
    return False


def _index_use(index: Any, items: Sequence[Any], joined: tuple[int, ...], by_rows: bool = False) -> str:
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


def _warn_of_two_readings(reader: str, name: str, *, as_items: bool, stacklevel: int) -> None:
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
        if (use := _index_use(index, tuple(self), self._joined.shape, self._by_rows)) == "ambiguous":
            _warn_of_two_readings("This index", self._name, as_items=False, stacklevel=2)
        return tuple.__getitem__(self, index) if use == "item" else self._joined[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        if _index_use(index, tuple(self), self._joined.shape, self._by_rows) == "item":
            tuple.__getitem__(self, index)[...] = value  # the items are views of the array
        else:
            self._joined[index] = value


def choose_tuple_readings(trials: "Trials", choices: "Choices") -> "Choices":
    """Amend choices with which a function traces, and warn where the other reading of a tuple is plausible.

    `2 * y` and `y[:3]` also trace on a tuple, with Python's meaning. A function that uses them gets the array.
    """
    forced: Choices = frozenset()
    for join in trials.joins:
        uses = _uses(trials, choices, join)
        if join not in choices and uses & {"whole", "ambiguous"} and (other := trials.search(forced | {join})):
            choices, forced = other, forced | {join}
        if _is_ambiguous(trials, choices, join, uses):
            label, name = capitalized(trials.function.label), join.structure.name
            _warn_of_two_readings(label, name, as_items=join not in choices, stacklevel=_USERS_LEVEL)
    return choices


def _uses(trials: "Trials", choices: "Choices", join: "Choice") -> set[str]:
    """Return what the function does with a tuple's items, until it returns or fails."""
    record = _UseRecord((*join.structure.steps, *join.structure.shape), join.structure.by_rows)
    function = replace(trials.function, choices=choices - {join})

    def recorded(*arrays: Any) -> float:
        function.result_for(
            _RecordingTuple(value, record, getattr(value, "_fields", ())) if own is join.structure else value
            for value, own in zip(function.unpacked(arrays), function.structures, strict=True)
        )
        return 0.0

    with contextlib.suppress(TracingError, InputError):
        fresh_jaxpr(recorded, trials.signature, function.label, warn=False)
    return record.uses


def _is_ambiguous(trials: "Trials", choices: "Choices", join: "Choice", uses: set[str]) -> bool:
    """Tell whether the function may have meant the other reading of a tuple, with other numbers."""
    structure, is_stacked = join.structure, join.structure.is_stacked
    if join in choices:
        if is_stacked:
            return False
        is_either = "ambiguous" in uses and trials.works(choices - {join})
        return is_either or "differs" in uses or _indexes_an_item(trials, choices, structure)
    if is_stacked:
        may_differ = "pytree" in uses
    else:
        rows = (*structure.steps, *structure.shape)[0]
        may_differ = "item" not in uses and bool(uses) and (rows <= _MOST_LOOPED or "loop" not in uses)
    return may_differ and trials.works(choices | {join}) and not _agree(trials, choices, choices | {join})


def _indexes_an_item(trials: "Trials", choices: "Choices", structure: "Structure") -> bool:
    """Tell whether a function of the joined array takes a single row from it where the tuple has another item."""
    body = jaxprs.split_constants(trials.jaxpr(choices))[0]
    own = [v for v, other in zip(body.invars, trials.function.structures, strict=True) if other is structure]
    rows = set()
    for equation in body.eqns:
        if equation.invars and any(equation.invars[0] is variable for variable in own):
            is_row = equation.outvars[0].aval.shape[:1] == (1,)
            if is_row and equation.primitive.name == "slice":
                rows.add(equation.params["start_indices"][0])
            elif is_row and equation.primitive.name == "dynamic_slice" and isinstance(equation.invars[1], Literal):
                rows.add(int(equation.invars[1].val))
    shape = (*structure.steps, *structure.shape)
    items = structure.unpack(np.broadcast_to(0.0, shape))
    rows.discard(shape[0] - 1)  # which is how y[-1] is traced
    same = next((i for i, item in enumerate(items) if getattr(item, "shape", None) != ()), len(items))
    return any(same <= row < len(items) for row in rows)


def _agree(trials: "Trials", first: "Choices", second: "Choices") -> bool:
    """Tell whether two readings give the same numbers at a random point. A `while` might not end, so is not run."""
    traces = [trials.jaxpr(first), trials.jaxpr(second)]
    if any("while" in jaxprs.primitive_names(trace) for trace in traces):
        return False
    random = np.random.default_rng(0)
    point = [random.uniform(0.1, 0.9, like.shape).astype(like.dtype) for like in trials.signature]
    with outside_any_trace(), double_precision():
        a, b = (np.ravel(jax.jit(jaxprs.as_function(trace))(*point)[0]) for trace in traces)
    return a.shape == b.shape and np.allclose(a, b, _ROUNDING, _ROUNDING * np.abs(a).max(), equal_nan=True)


class _UseRecord:
    """What a function has done with a tuple: the results of `_index_use`, "loop" and "pytree".

    "beyond" is an index past the last item, and "differs" one whose item is not that row of the joined array.
    """

    def __init__(self, joined: tuple[int, ...], by_rows: bool = False) -> None:
        self.joined, self.by_rows, self.uses = joined, by_rows, set[str]()


class _RecordingTuple(tuple[Any, ...]):
    """A tuple that records how it is used. Python gives `2 * y` and `y[:3]` a meaning, so they do not fail."""

    record: _UseRecord
    fields: tuple[str, ...]

    def __new__(cls, items: Any, record: _UseRecord, fields: tuple[str, ...] = ()) -> "_RecordingTuple":
        inner = _UseRecord(record.joined[1:] or (len(items),))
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
        use = _index_use(index, self.items, self.record.joined, self.record.by_rows)
        differs = use == "item" and _index_use(index, self.items, self.record.joined, by_rows=True) == "ambiguous"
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


def _flatten_recording(value: _RecordingTuple) -> tuple[Any, Any]:
    value.record.uses.add("pytree")
    return value.items, (value.record, value.fields)


def _unflatten_recording(static: Any, items: Any) -> _RecordingTuple:
    value = tuple.__new__(_RecordingTuple, items)
    value.record, value.fields = static
    return value


jax.tree_util.register_pytree_node(_RecordingTuple, _flatten_recording, _unflatten_recording)
jax.tree_util.register_pytree_node(cast(Any, JoinedTuple), lambda v: (tuple(v), None), lambda _, items: tuple(items))
