"""Stand-ins for the arrays that JAX refuses or misreads: masked arrays, `np.matrix`, and those of other libraries.

A stand-in passes every operation to its object, so arithmetic on data alone is done by the object's own library. The
object is converted only where it meets a JAX value.
"""

import inspect
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from newtonx._support.labels import Labels, is_misaligned, labels_of, misalignment
from newtonx._support.validation import as_array
from newtonx.errors import InputError
from newtonx.tracing.failures import MASK_REMEDY
from newtonx.tracing.jaxprs import is_jax_file

Converted = dict[Labels, str]  # the labels that have met JAX values in one call, each with the name of its array


def needs_stand_in(value: Any) -> bool:
    """Tell whether a value has the array protocol, but is no plain array of NumPy or JAX."""
    if isinstance(value, np.ndarray):
        return isinstance(value, np.ma.MaskedArray | np.matrix)
    return hasattr(type(value), "__array__") and not isinstance(value, jax.Array | np.generic | tuple)


def stand_in(value: Any, name: str, converted: Converted) -> "StandIn":
    """Return the stand-in of the kind that suits a value, which messages call `name`."""
    is_masked = isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)
    kind = MaskedData if is_masked else MatrixData if isinstance(value, np.matrix) else ArrayData
    return kind(value, name, converted)


class ChangedMeaningError(InputError):
    """An operation that JAX may allow on the object itself, but with another meaning."""


class StandIn(NDArrayOperatorsMixin):
    """An object of the user's, or a method or an indexer of one."""

    def __init__(self, value: Any, name: str, converted: Converted) -> None:
        self._value, self._name, self._converted = value, name, converted

    def for_jax(self) -> Any:
        """Return the object as an array, with floats in double precision, after checking its labels."""
        array = np.asarray(as_array(self._value))
        if array.dtype.kind not in "biufc":
            raise InputError(f"{self._name} must hold numbers, but its type is {array.dtype}.")
        if (labels := labels_of(self._value)) and labels not in self._converted:
            for other, name in self._converted.items():
                if is_misaligned(labels, other):
                    raise InputError(misalignment(name, self._name))
            self._converted[labels] = self._name
        return array.astype(np.promote_types(array.dtype, float), copy=False) if array.dtype.kind in "fc" else array

    def _apply(self, function: Callable[..., Any], suffix: str, /, *operands: Any, **options: Any) -> Any:
        """Call a function on the objects themselves, and return a stand-in for its result if that needs one."""
        result = function(*_unwrapped(operands), **{key: _unwrapped(item) for key, item in options.items()})
        return self._wrapped(result, self._name + suffix)

    def _wrapped(self, result: Any, name: str) -> Any:
        if type(result) is tuple:
            return tuple(self._wrapped(item, name) for item in result)
        is_indexer = hasattr(result, "__getitem__") and type(result).__module__.startswith(("pandas", "xarray"))
        if needs_stand_in(result) or is_indexer or inspect.isroutine(result):
            return stand_in(result, name, self._converted)
        return result

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if isinstance(options.get("out", [None])[0], StandIn):  # so that `r -= y` leaves the user's data alone
            del options["out"]
        if not any(isinstance(_unwrapped(item), jax.Array) for item in inputs):
            return self._apply(getattr(ufunc, method), "", *inputs, **options)
        if method != "__call__" or options:
            return NotImplemented
        function = operator.pow if ufunc is np.power else getattr(jnp, ufunc.__name__)  # which keeps integer powers
        arrays = [item.for_jax() if isinstance(item, StandIn) else item for item in inputs]
        if not (masked := [item for item in inputs if isinstance(item, MaskedData)]):
            return function(*arrays)
        if ufunc.signature:  # such as matmul, which is not element-wise
            raise masked[0].refusal()
        mask = np.zeros(np.broadcast_shapes(*map(np.shape, arrays)), bool)
        for item in masked:
            mask |= np.ma.getmaskarray(item._value) if type(item) is MaskedData else item.mask
        # Whatever lies under the mask must not put NaN into a derivative.
        safe = [item if isinstance(item, int | float) else jnp.where(mask, True, item) for item in arrays]
        return MaskedTraced(function(*safe), mask, masked[0]._name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self._value, dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_value":
            raise AttributeError(name)
        return self._apply(getattr, f".{name}", self, name)

    def __getitem__(self, index: Any) -> Any:
        return self._apply(operator.getitem, f"[{index!r}]" if isinstance(index, str) else "[...]", self, index)

    def __call__(self, *operands: Any, **options: Any) -> Any:
        return self._apply(self._value, "()", *operands, **options)

    def __iter__(self) -> Iterator[Any]:
        return (self._wrapped(item, self._name) for item in self._value)

    def __len__(self) -> int:
        return len(self._value)

    def __contains__(self, item: Any) -> bool:
        return item in self._value

    def __bool__(self) -> bool:
        return bool(self._value)

    def __float__(self) -> float:
        return float(self._value)


class ArrayData(StandIn):
    """An object that becomes a plain array in any function of JAX's."""

    def __jax_array__(self) -> Any:
        return jnp.asarray(self.for_jax())


class MatrixData(StandIn):
    """An `np.matrix`, in a trial call that only looks for a `*` with a JAX array. Its numbers do not matter."""

    def __mul__(self, other: Any) -> Any:
        return self._product(self, other)

    def __rmul__(self, other: Any) -> Any:
        return self._product(other, self)

    def _product(self, *factors: Any) -> Any:
        if not (traced := [factor for factor in factors if isinstance(factor, jax.Array)]):
            return self._apply(operator.mul, "", *factors)
        if traced[0].ndim:
            raise ChangedMeaningError(
                f"{self._name} is a numpy.matrix, whose `*` is a matrix product, but would be element-wise in JAX. "
                "Write `@` for the matrix product. For the element-wise one, convert the matrix by numpy.asarray."
            )
        return self


class MaskedData(StandIn):
    """A masked array. JAX's functions refuse it, since they would drop the mask."""

    def refusal(self, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self._name} has masked elements. {MASK_REMEDY}")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        is_by_jax = is_jax_file(sys._getframe(1).f_code.co_filename)  # the user's own np.asarray means what it says
        raise self.refusal(ChangedMeaningError if is_by_jax else InputError)


class MaskedTraced(MaskedData):
    """A JAX array with a known mask, and those methods of a masked array that residuals and objectives need."""

    def __init__(self, value: jax.Array, mask: np.ndarray, name: str) -> None:
        super().__init__(value, name, {})
        self.mask, self.shape, self.ndim, self.size = mask, mask.shape, mask.ndim, mask.size

    def for_jax(self) -> Any:
        return self._value

    def filled(self, fill_value: Any) -> jax.Array:
        return jnp.where(self.mask, fill_value, self._value)

    def compressed(self) -> jax.Array:
        return jnp.ravel(self._value)[np.flatnonzero(~self.mask)]

    def sum(self, axis: Any = None, out: None = None) -> Any:
        return self._with_mask(self.filled(0).sum(axis), self.mask.all(axis))

    def mean(self, axis: Any = None, dtype: None = None, out: None = None) -> Any:
        return self.sum(axis) / np.maximum((~self.mask).sum(axis), 1)

    def ravel(self) -> Any:
        return self._with_mask(self._value.ravel(), self.mask.ravel())

    def __getitem__(self, index: Any) -> Any:
        return self._with_mask(self._value[_unwrapped(index)], self.mask[_unwrapped(index)])

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A masked array that depends on the unknowns has no attribute {name!r}.")

    def _with_mask(self, value: jax.Array, mask: Any) -> Any:
        return MaskedTraced(value, np.asarray(mask), self._name) if mask.any() else value


def _unwrapped(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_unwrapped, value))
    return value._value if isinstance(value, StandIn) else value


def _refuse_mask(data: MaskedData) -> Any:
    raise data.refusal(ChangedMeaningError)


# Most functions of jax.numpy are jitted, and so flatten their arguments as pytrees.
for _kind in (ArrayData, MatrixData):
    jax.tree_util.register_pytree_node(_kind, lambda data: ([data.for_jax()], None), lambda _, arrays: arrays[0])
for _masked_kind in (MaskedData, MaskedTraced):
    jax.tree_util.register_pytree_node(_masked_kind, _refuse_mask, lambda _, arrays: arrays[0])
