"""Take a pytree of arrays apart into named real arrays, and put it together again. A complex element is a pair."""

import contextlib
import copy
import numbers
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from newtonx._support.labels import Labels, is_reordered, labels_of, misalignment
from newtonx._support.naming import counted, listed
from newtonx._support.validation import as_array
from newtonx.errors import InputError, NewtonxWarning
from newtonx.tracing.precision import is_low_precision
from newtonx.tracing.sparse_entries import SparseEntries, bcoo_class, is_sparse

_NUMBERS = (numbers.Number, np.generic)
_ARRAYS = (np.ndarray, jax.Array, jax.core.Tracer)


class Tree(ABC):
    """The structure of a pytree, without its numbers. Equal structures have equal hashes."""

    @property
    @abstractmethod
    def leaves(self) -> list["TreeLeaf"]:
        """The arrays, in order. A dict's order is its own, and not that of its sorted keys."""

    @abstractmethod
    def parts(self, value: Any, *, fills: bool = False) -> list[Any]:
        """Return what a value of this structure holds for each leaf, or raise `InputError`.

        If it `fills`, a number or None stands for all the leaves below it, and a missing key for None.
        """

    def build(self, arrays: Iterable[Any]) -> Any:
        """Return the pytree that holds these real arrays, one for each leaf."""
        return self._build(iter(arrays))

    @abstractmethod
    def _build(self, arrays: Iterator[Any]) -> Any: ...

    def renamed(self, old: str, new: str, steps: tuple[int, ...] = (), drops: int = 0) -> "Tree":
        """Return the tree with names that start with `new`. Each leaf `drops` first axes, and gains `steps`."""
        return self


@dataclass(frozen=True)
class TreeLeaf(Tree):
    """One array. The `shape` of a complex one ends in an axis for the real and the imaginary part."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool = False
    is_tuple: bool = False  # whether it was given as a tuple of arrays
    labels: Labels = ()

    is_sparse = False

    @property
    def leaves(self) -> list["TreeLeaf"]:
        return [self]

    def renamed(self, old: str, new: str, steps: tuple[int, ...] = (), drops: int = 0) -> Tree:
        return replace(self, name=new + self.name.removeprefix(old), shape=(*steps, *self.shape[drops:]))

    def parts(self, value: Any, *, fills: bool = False) -> list[Any]:
        if self.labels and is_reordered(self.labels, labels_of(value)):
            message = misalignment(self.name, "the value that is given for it")
            if fills:
                raise InputError(message)
            warnings.warn(message, NewtonxWarning, stacklevel=2)  # all the data may have been reordered alike
        if value is None or not self.is_complex:
            return [value]
        xp, array = (jnp, jnp.asarray(value)) if is_traced(value) else (np, as_array(value))
        if array.ndim and array.shape != self.shape[:-1]:
            raise InputError(f"{self.name} must have shape {self.shape[:-1]}, but it has shape {array.shape}.")
        imaginary = array if fills and array.dtype.kind != "c" else array.imag
        if isinstance(array, np.ma.MaskedArray):
            return [np.ma.stack([array.real, imaginary], axis=-1)]
        return [xp.broadcast_to(xp.stack([array.real, imaginary], axis=-1), self.shape)]

    def _build(self, arrays: Iterator[Any]) -> Any:
        array = next(arrays)
        if self.is_complex and isinstance(array, np.ndarray):
            array = np.ascontiguousarray(array).view(complex)[..., 0]
        elif self.is_complex:
            array = jax.lax.complex(array[..., 0], array[..., 1])
        stacks = self.is_tuple and isinstance(array, np.ndarray)
        return StackedTuple(array) if stacks else array


@dataclass(frozen=True, kw_only=True)
class _SparseLeaf(TreeLeaf):
    """The entries of a sparse matrix, whose pattern is fixed."""

    entries: SparseEntries
    is_sparse = True

    def parts(self, value: Any, *, fills: bool = False) -> list[Any]:
        return super().parts(self.entries.of(value, self.name.removesuffix(".data")))

    def _build(self, arrays: Iterator[Any]) -> Any:
        data = super()._build(arrays)
        return self.entries.matrix(data) if data.ndim == 1 else data  # a trajectory shows only the entries


@dataclass(frozen=True)
class _Static(Tree):
    """An item that holds no real numbers, such as the activation function of an Equinox module."""

    value: Any
    kind: type  # since 1 == True

    @property
    def leaves(self) -> list[TreeLeaf]:
        return []

    def parts(self, value: Any, *, fills: bool = False) -> list[Any]:
        return []

    def _build(self, arrays: Iterator[Any]) -> Any:
        return self.value


class _EmptyArray(_Static):
    """An array with no elements, whose `value` is its shape."""

    def _build(self, arrays: Iterator[Any]) -> Any:
        return np.zeros(self.value)


@dataclass(frozen=True)
class _Container(Tree):
    """A container: a dict with these `keys`, or else what JAX knows as `node`."""

    name: str
    children: tuple[Tree, ...]
    keys: tuple[Any, ...] | None = None
    node: Any = None
    is_declared: bool = False  # in a program, whose traces hold whatever is not a leaf

    def renamed(self, old: str, new: str, steps: tuple[int, ...] = (), drops: int = 0) -> Tree:
        children = tuple(child.renamed(old, new, steps, drops) for child in self.children)
        return replace(self, name=new + self.name.removeprefix(old), children=children)

    @property
    def leaves(self) -> list[TreeLeaf]:
        return [leaf for child in self.children for leaf in child.leaves]

    def parts(self, value: Any, *, fills: bool = False) -> list[Any]:
        if fills and (value is None or isinstance(value, _NUMBERS) or getattr(value, "shape", None) == ()):
            items = [value] * len(self.children)
        elif self.keys is not None:
            items = self._by_key(value, self.keys, fills)
        else:
            items = [item for _, item in _one_level(value)[0]] if _is_container(value) else []
            if len(items) != len(self.children) or isinstance(value, Mapping):
                raise InputError(
                    f"{self.name} is a {self.node.node_data()[0].__name__} of {counted(len(self.children), 'item')}, "
                    f"so give the same structure, not {value!r:.60}."
                )
            self._require_same_statics(value, items, fills)
        pairs = zip(self.children, items, strict=True)
        return [part for child, item in pairs for part in child.parts(item, fills=fills)]

    def _require_same_statics(self, value: Any, items: list[Any], fills: bool) -> None:
        """Raise `InputError` if a container differs from this one in more than its leaves."""
        kind = self.node.node_data()[0]
        is_plain = kind in (tuple, list) or (type(value) in (tuple, list) and (issubclass(kind, tuple) or fills))
        is_plain |= hasattr(kind, "_fields") and getattr(value, "_fields", None) == kind._fields
        statics = [(own.value, item) for own, item in zip(self.children, items, strict=True) if type(own) is _Static]
        if fills:  # a tree that is mapped to bounds has numbers, or None, in every place
            statics = [pair for pair in statics if not all(map(_is_number_or_array, jax.tree.leaves(pair[1])))]
        statics += [] if is_plain else [(self.node, _one_level(value)[1])]
        if all(_is_same(*pair) or (fills and _may_be_copy(*pair)) for pair in statics):
            return
        if self.is_declared:
            raise InputError(
                f"{self.name} must be a {kind.__name__} that differs from the declared one only in its arrays and "
                "floats. Make an integer that changes an array, and one that does not a static field."
            )
        raise InputError(
            f"{self.name} is a {kind.__name__}, so give one with the same static fields, which differs only in its "
            f"floats, and not {value!r:.80}."
        )

    def _by_key(self, value: Any, keys: tuple[Any, ...], fills: bool) -> list[Any]:
        """Return the items of a dict in the order of `keys`."""
        names, noun = listed([repr(key) for key in keys]), "key" if self.is_declared else "input"
        if not isinstance(value, Mapping):
            if len(keys) == 1 or fills:
                return [value] * len(keys)
            raise InputError(f"{self.name} has the {noun}s {names}, so give a dict with a value for each.")
        if unknown := [repr(key) for key in value if key not in keys]:
            raise InputError(f"{self.name} has no {noun} {listed(unknown)}; it has {names}.")
        if not fills and (missing := [repr(key) for key in keys if key not in value]):
            raise InputError(f"No value was given for the {noun} {listed(missing)} of {self.name}.")
        return [value.get(key) for key in keys]

    def _build(self, arrays: Iterator[Any]) -> Any:
        items = [child._build(arrays) for child in self.children]
        return self.node.unflatten(items) if self.keys is None else dict(zip(self.keys, items, strict=True))


class StackedTuple(NDArrayOperatorsMixin, tuple[Any, ...]):
    """A tuple of arrays of one shape, which also acts as the array that stacks them."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(list(self), dtype)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if isinstance(index, int) else np.asarray(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


def tree_of(value: Any, name: str, *, stacks: bool = True, bare_keys: bool = False, declared: str = "") -> Tree:
    """Return the structure of a value, whose leaves are named by their paths from `name`.

    A list of numbers is one array. If it `stacks`, so is any list or plain tuple whose items have one shape. With
    `bare_keys`, the items of an outermost dict are named by their keys alone. What is `declared` in a program may hold
    sparse matrices, and the leaves of its modules are their "floats" alone or, for "numbers", their integer arrays too.
    """
    if declared and is_sparse(value):
        entries = SparseEntries(value, name)
        stored = (entries.count, 2) if entries.is_complex else (entries.count,)
        return _SparseLeaf(f"{name}.data", stored, entries.is_complex, entries=entries)
    if value is None:
        return _Static(None, type(None))
    if isinstance(value, Mapping):
        names = [str(key) if bare_keys else f"{name}[{key!r}]" for key in value]
        items = zip(value.values(), names, strict=True)
        branches = tuple(tree_of(item, own, stacks=stacks, declared=declared) for item, own in items)
        return _Container(name, branches, keys=tuple(value), is_declared=bool(declared))
    shape = _array_shape(value, stacks)
    is_empty = shape is not None and 0 in shape and not declared
    if is_empty and not _is_container(value):
        return _EmptyArray(shape, np.ndarray)
    if declared and isinstance(value, np.matrix):
        warnings.warn(
            f"{name} is a numpy.matrix, but functions get it as an array, whose `*` is element-wise. Write `@` for the "
            "matrix product, and convert the matrix by numpy.asarray.",
            NewtonxWarning,
            stacklevel=2,
        )
    if shape is not None and not is_empty:
        is_complex = any(map(_is_complex, _arrays_in(value)))
        is_tuple = isinstance(value, tuple) and len(shape) > 1 and all(isinstance(item, _ARRAYS) for item in value)
        return TreeLeaf(name, (*shape, 2) if is_complex else shape, is_complex, is_tuple, labels_of(value))
    if not _is_container(value):
        raise InputError(f"{name} must be an array of real numbers, not {type(value).__name__} {value!r:.60}.")
    fields, node = _one_level(value)
    is_custom = not isinstance(value, tuple | list)
    children = [
        _Static(item, type(item))
        if is_custom and not _holds_floats(item) and not (declared and _holds_data(item, declared == "numbers"))
        else tree_of(item, name + jax.tree_util.keystr(path), stacks=stacks and not is_custom, declared=declared)
        for path, item in fields
    ]
    return _Container(name, tuple(children), node=node, is_declared=bool(declared))


def map_leaves(
    function: Callable[[Any, str], Any], value: Any, is_leaf: Callable[[Any], bool] = is_sparse, path: str = ""
) -> Any:
    """Apply a function to each leaf and its path. Dicts keep their order, and a sparse matrix is one leaf."""
    if value is None:
        return None
    if is_sparse(value) or is_leaf(value) or not _is_container(value):
        return function(value, path)
    if type(value) is dict:
        return {key: map_leaves(function, item, is_leaf, f"{path}[{key!r}]") for key, item in value.items()}
    fields, node = _one_level(value)
    return node.unflatten(map_leaves(function, item, is_leaf, path + jax.tree_util.keystr(key)) for key, item in fields)


def lies_in_module(tree: Tree) -> list[bool]:
    """Tell for each leaf whether it lies in a container of the user's own class, such as an Equinox module."""
    if isinstance(tree, _Container) and (tree.node is None or issubclass(tree.node.node_data()[0], tuple | list)):
        return [flag for child in tree.children for flag in lies_in_module(child)]
    return [isinstance(tree, _Container)] * len(tree.leaves)


def is_traced(value: Any) -> bool:
    """Tell whether an array, or a list of them, holds a value that `jit`, `vmap` or `grad` is tracing."""
    return any(isinstance(item, jax.core.Tracer) for item in _arrays_in(value))


def as_jax_data(value: Any) -> Any:
    """Return a pytree with its SciPy matrices as JAX's sparse ones, and JAX's floats in double precision.

    Call it while a function is traced in double precision. Everything else stays as it is.
    """

    def convert(item: Any) -> Any:
        """Convert one leaf or dict."""
        if type(item) is dict:  # JAX would sort its keys
            return {key: as_jax_data(own) for key, own in item.items()}
        if sp.issparse(item):
            entries = sp.coo_array(item, dtype=np.result_type(item.dtype, np.float64))
            arrays: Any = entries.data, np.stack(entries.coords, axis=1)
            return bcoo_class(type(item))(arrays, shape=entries.shape)
        if not (isinstance(item, jax.Array | jax.core.Tracer) and is_low_precision(item.dtype)):
            return item
        wider = jnp.promote_types(item.dtype, jnp.float64)
        return item.astype(wider) if isinstance(item, jax.core.Tracer) else jnp.asarray(np.asarray(item, wider))

    return jax.tree.map(convert, value, is_leaf=lambda item: type(item) is dict)


def _array_shape(value: Any, stacks: bool) -> tuple[int, ...] | None:
    """Return the shape of a value that counts as one array, or else None."""
    if isinstance(value, _NUMBERS + _ARRAYS):
        return getattr(value, "shape", ())
    if type(value) is list or (stacks and type(value) in (tuple, StackedTuple)):
        if not stacks and any(isinstance(item, _ARRAYS) for item in value):
            return None
        shapes = {() if type(item) is float else _array_shape(item, stacks) for item in value} or {()}
        return (len(value), *shape) if len(shapes) == 1 and (shape := shapes.pop()) is not None else None
    is_array_like = not _is_container(value) and (hasattr(value, "__array__") or isinstance(value, range))
    return np.shape(value) if is_array_like else None


def _arrays_in(value: Any) -> Iterator[Any]:
    """Yield the items of nested lists and tuples, but for Python's own real numbers."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from () if type(item) in (float, int) else _arrays_in(item)
    elif isinstance(value, (*_NUMBERS, *_ARRAYS)) or hasattr(value, "__array__"):
        yield value


def _is_complex(array: Any) -> bool:
    return np.iscomplexobj(array if _is_number_or_array(array) else as_array(array))


def _is_number_or_array(value: Any) -> bool:
    return isinstance(value, _NUMBERS + _ARRAYS)


def _is_container(value: Any) -> bool:
    return not jax.tree_util.all_leaves([value]) and value is not None


def _one_level(container: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """Return the items of a container with their keys, and JAX's description of the container alone."""
    return jax.tree_util.tree_flatten_with_path(container, is_leaf=lambda item: item is not container)


def _holds_data(value: Any, integers: bool) -> bool:
    leaves = jax.tree.leaves(value)
    return any(sp.issparse(leaf) or isinstance(leaf, _ARRAYS if integers else jax.core.Tracer) for leaf in leaves)


def _is_same(first: Any, second: Any) -> bool:
    """Tell whether two pytrees without floats are equal. A traced array is not compared: it is the declared one."""
    if isinstance(first, jax.tree_util.PyTreeDef):
        with contextlib.suppress(ValueError):  # static fields that hold arrays cannot be compared
            return bool(first == second)
        return False
    (own, structure), (others, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return cast(Any, structure) == other and all(
        a is b or (isinstance(a, _ARRAYS) if is_traced(b) else np.array_equal(a, b))
        for a, b in zip(own, others, strict=True)
    )


def _may_be_copy(first: Any, second: Any) -> bool:
    """Tell whether two values print alike, and no copy of them compares equal. Bounds and scales are deep copies."""
    texts = {re.sub(r"0x[0-9a-f]+", "", repr(value)) for value in (first, second)}
    return len(texts) == 1 and not _is_same(first, copy.deepcopy(first))


def _holds_floats(value: Any) -> bool:
    floats = (leaf for leaf in jax.tree.leaves(value) if _is_number_or_array(leaf) or labels_of(leaf))
    return any(jnp.issubdtype(jnp.result_type(as_array(a) if labels_of(a) else a), jnp.inexact) for a in floats)
