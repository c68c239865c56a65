"""Pack a pytree into one real array, which is all that stages and solvers see, and unpack it again."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.labels import labels_of
from newtonx._support.naming import Axis, Segment, capitalized
from newtonx._support.validation import real_array
from newtonx.errors import InputError
from newtonx.program.pytrees.tuples import (
    JoinedTuple,
    is_given_joined,
    is_joinable,
    is_one_array,
    stacked_shape,
    with_lists_stacked,
)
from newtonx.tracing.sparse_entries import is_sparse
from newtonx.tracing.trees import Tree, TreeLeaf, is_traced, lies_in_module, tree_of


@dataclass(frozen=True)
class PackedSegment(Segment):
    """A segment whose elements are named by the leaves that it packs, once for each of any `steps`."""

    parts: tuple[Segment, ...] = ()
    steps: tuple[int, ...] = ()

    def element(self, position: int) -> str:
        leaves = Axis(self.parts)
        step, position = divmod(position, leaves.size)
        parts = Axis(replace(part, shape=(*self.steps, *part.shape)) for part in self.parts)
        which = int(np.searchsorted(leaves.offsets, position, "right")) - 1
        name = parts.segments[which].element(step * self.parts[which].size + position - leaves.offsets[which])
        return f"{name} of {self.owner!r}" if self.owner else name


@dataclass(frozen=True, eq=False)
class Structure:
    """How the leaves of a pytree lie, end to end, in a float64 array of shape `(*steps, *shape)`.

    Attributes:
        name: What the names of the leaves start with.
        tree: The pytree, for one step.
        shape: That of the packed array, for one step.
        is_joinable: Whether it is a tuple that a function may also read as the packed array.
        integers: The types of the integer and boolean leaves, by their positions.
        steps: The length of a first axis that every leaf has, as in a trajectory, or nothing.
        indices: The leaves that must hold whole numbers, each with the first stage that needs it.
        stacks_steps: Whether it is a state that was declared as one array could be, so that an index into its
            trajectory means a step.
    """

    name: str
    tree: Tree
    shape: tuple[int, ...]
    is_joinable: bool = False
    integers: Mapping[int, np.dtype] = field(default_factory=dict)
    steps: tuple[int, ...] = ()
    indices: dict[int, str] = field(default_factory=dict)
    stacks_steps: bool = False

    @property
    def by_rows(self) -> bool:
        """Whether an index picks a row of the packed array, and not an item."""
        return self.stacks_steps and bool(self.steps)

    @cached_property
    def leaves(self) -> list[TreeLeaf]:
        return self.tree.leaves

    @cached_property
    def axis(self) -> Axis:
        return Axis(Segment(leaf.name, leaf.shape) for leaf in self.leaves)

    @cached_property
    def always_typed(self) -> frozenset[int]:
        """The positions of the integer arrays in modules, which are never meant as floats."""
        return frozenset(i for i, flag in enumerate(lies_in_module(self.tree)) if flag and i in self.integers)

    @property
    def is_array(self) -> bool:
        """Whether it is one real array, which has a structure only for its integer type or its labels."""
        return type(self.tree) is TreeLeaf and not self.tree.is_complex

    @property
    def is_stacked(self) -> bool:
        """Whether it is a tuple whose items are the rows of the packed array."""
        if not self.is_joinable or self.steps:
            return False
        return stacked_shape(self.tree.build(np.broadcast_to(0.0, leaf.shape) for leaf in self.leaves)) is not None

    def segment(self, name: str, owner: str = "") -> Segment:
        return PackedSegment(name, (*self.steps, *self.shape), owner, self.axis.segments, self.steps)

    def renamed(self, name: str, **changes: Any) -> "Structure":
        return replace(self, name=name, tree=self.tree.renamed(self.name, name), indices={}, **changes)

    def split(self, array: Any) -> list[Any]:
        """Return the real array of each leaf."""
        if len(self.leaves) == 1:
            return [array.reshape((*self.steps, *self.leaves[0].shape))]
        flat, spans = array.reshape(*self.steps, -1), zip(self.axis.offsets, self.axis.segments, strict=False)
        return [flat[..., start : start + leaf.size].reshape((*self.steps, *leaf.shape)) for start, leaf in spans]

    def unpack(self, array: Any, typed: Collection[int] = ()) -> Any:
        """Return the pytree. The leaves at the positions `typed` get their integer types."""
        parts, typed = self.split(array), self.always_typed.union(typed)
        return self.tree.build(as_type(p, self.integers[i]) if i in typed else p for i, p in enumerate(parts))

    def whole_leaves(self, array: Any) -> Collection[int]:
        """Return the positions of the leaves that were declared as integers, and still hold such."""
        if not isinstance(array, np.ndarray):
            return self.indices
        parts = self.split(array)
        return [i for i, dtype in self.integers.items() if _fits(parts[i], dtype).all()]

    def shown(self, array: Any, typed: Collection[int] | None = None) -> Any:
        """Return the pytree for the user, with its integers as such, or else those that are `typed`."""
        value = self.unpack(array, self.whole_leaves(array) if typed is None else typed)
        is_both = self.is_joinable and isinstance(array, np.ndarray) and not hasattr(value, "_fields")
        return JoinedTuple(value, array, self.name, self.by_rows) if is_both else value

    def pack(self, value: Any, role: str) -> Any:
        """Return a value of this structure as one checked array: NumPy's, unless it is traced."""
        shape = (*self.steps, *self.shape)
        if self.is_joinable and is_given_joined(value, shape):
            xp, array = (jnp, jnp.asarray(value)) if is_traced(value) else (np, real_array(value, role, finite=False))
            if array.ndim and array.shape != shape and not array.size == 1 == math.prod(shape):
                raise InputError(f"{role} must have the declared structure or shape {shape}, not shape {array.shape}.")
            parts = self.split(xp.broadcast_to(array, shape))
        else:
            parts = self.parts(value, role)
        names = [role if self.is_array else f"{leaf.name} in {role}" for leaf in self.leaves]
        arrays = [self._checked(part, i, names[i]) for i, part in enumerate(parts)]
        if len(arrays) == 1:
            return arrays[0].reshape(shape)
        if not is_traced(arrays):
            return np.concatenate([a.reshape(*self.steps, -1) for a in arrays], axis=-1).reshape(shape)
        floats = [jnp.asarray(a, float).reshape(*self.steps, -1) for a in arrays]
        for i in self.always_typed.union(self.indices):  # float32 would round a large index to another
            floats[i] = jnp.where(abs(floats[i]) < 2.0 ** (jnp.finfo(floats[i].dtype).nmant + 1), floats[i], jnp.nan)
        return jnp.concatenate(floats, axis=-1).reshape(shape)

    def parts(self, value: Any, role: str) -> list[Any]:
        """Return what a value holds for each leaf, or raise `InputError` if it has another structure."""
        try:
            return (self.tree.renamed(self.name, self.name, self.steps) if self.steps else self.tree).parts(value)
        except InputError as error:
            raise InputError(f"{capitalized(role)} does not match what was declared. {error}") from None

    def _checked(self, part: Any, position: int, name: str) -> Any:
        """Return one leaf at its full shape. One that a stage reads as integers must hold such."""
        shape, reader = (*self.steps, *self.leaves[position].shape), self.indices.get(position)
        reader = reader or ("its module" if position in self.always_typed else None)
        if is_traced(part):
            array: Any = jnp.asarray(part)
            if array.dtype.kind == "c":
                raise InputError(f"{name} was declared real, but its value is complex.")
            if array.ndim and array.shape != shape and not array.size == 1 == math.prod(shape):
                raise InputError(f"{name} must have shape {shape}, but it has shape {array.shape}.")
            array = array.reshape(shape) if array.size == math.prod(shape) else jnp.broadcast_to(array, shape)
            if reader and array.dtype.kind not in ("b" if self.integers[position].kind == "b" else "biu"):
                raise InputError(
                    f"{name} is traced as {array.dtype}, but {reader} needs it as {self.integers[position]}. Give it "
                    "that type, and leave it out of what is differentiated."
                )
            return array
        array = real_array(part, name, shape)
        if reader and not (fits := _fits(array, self.integers[position])).all():
            raise InputError(
                f"{name} holds {array[~fits].flat[0]:g}, but {reader} needs it as {self.integers[position]}. Give "
                "values of that type, below 2**53."
            )
        return array


def structure_of(value: Any, name: str, *, integers: bool = True, joins: bool = False) -> Structure | None:
    """Return the structure of a value, or None if it is one array of floats, or something for the caller to refuse.

    Without `integers` those count as floats, but for the ones in a module, which are fixed. A tuple whose items have
    one shape is joinable, and if it `joins`, so is any other tuple of real arrays.
    """
    is_real = is_joinable(value)
    if is_real and is_one_array(value):
        if not integers or (dtype := _integer_type(value)) is None:
            return None
        shape = stacked_shape(value) or ()
        return Structure(name, TreeLeaf(name, shape), shape, integers={0: dtype})
    if not (is_real or is_sparse(value) or isinstance(value, Mapping)) and (
        value is None or (jax.tree_util.all_leaves([value]) and not np.iscomplexobj(value))
    ):
        return None
    value = with_lists_stacked(value) if is_real else value
    tree = tree_of(value, name, stacks=False, declared="numbers" if integers else "floats")
    leaves, stacked = tree.leaves, stacked_shape(value) if is_real else None
    if not leaves:
        raise InputError(f"{name} holds no numbers: {value!r:.60}.")
    shape = stacked or (leaves[0].shape if isinstance(tree, TreeLeaf) else (sum(math.prod(v.shape) for v in leaves),))
    types = enumerate(map(_integer_type, tree.parts(value) if integers else ()))
    own = {position: dtype for position, dtype in types if dtype is not None}
    return Structure(name, tree, shape, is_real and (joins or stacked is not None), own)


def parameter_structure(value: Any, name: str) -> Structure | None:
    """Return the structure of a parameter. An array has one also for its labels, or to be warned of as a matrix."""
    if not (labels_of(value) or isinstance(value, np.matrix)):
        return structure_of(value, name)
    tree = tree_of(value, name, declared="numbers")
    return Structure(name, tree, tree.leaves[0].shape)


def as_type(array: Any, dtype: np.dtype) -> Any:
    """Convert floats to an integer or boolean type. Those of a stage may be off by rounding in a lifted solve."""
    if isinstance(array, np.ndarray):
        return np.asarray(np.rint(array), dtype)
    return jnp.round(array).astype(jax.dtypes.canonicalize_dtype(dtype))


def _fits(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Tell which floats are exactly numbers of an integer or boolean type."""
    with np.errstate(invalid="ignore"):
        return np.asarray((array.astype(dtype) == array) & (np.abs(array) < 2.0**53))


def _integer_type(value: Any) -> np.dtype | None:
    """Return the type of an array or of nested lists, if that is an integer or boolean one."""
    if isinstance(value, tuple | list):
        types = set()
        for item in value:
            if (dtype := _integer_type(item)) is None:
                return None
            types.add(dtype)
        return np.result_type(*types) if types else None
    dtype = np.dtype(type(value)) if type(value) in (bool, int) else getattr(value, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "biu" else None
