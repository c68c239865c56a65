"""Check and copy the numbers, arrays and matrices that users pass in."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Segment
from newtonx._support.vectors import MIN_THREADED_SCAN, copy_finite, first_non_finite, read_only_flat
from newtonx._support.workspace import copy_into, empty, in_halves
from newtonx.errors import InputError, NonFiniteError, TooLargeError

MAX_INDEX = np.iinfo(np.int32).max  # sparse matrices have 32-bit indices


def as_array(value: Any) -> np.ndarray:
    """Return a user's value as a NumPy array of its own type, which is a masked one only if an element is masked.

    Other libraries' objects are taken by the array protocol, and pandas' missing values become NaN.
    """
    if type(value) is np.ndarray:
        return value
    if _holds_mask(value):
        return value if isinstance(value, np.ndarray) else np.ma.stack([as_array(item) for item in value])
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "isna"):  # columns of several types, or nullable ones
        types = value.dtypes if array.ndim == 2 else [value.dtype]
        if all(dtype.kind in "biuf" for dtype in types):
            return np.asarray(value.to_numpy(float, na_value=np.nan))
    return array


def masked_result(label: str) -> InputError:
    """Return the error for a function that returns masked elements where none can be left out."""
    return InputError(
        f"{label} returns masked elements, which have no meaning here. Return `r.compressed()` to leave them out, or "
        "`r.filled(0)` to count them as zeros."
    )


def real_array(
    value: Any, name: str, shape: tuple[int, ...] | None = None, *, copy: bool = True, finite: bool = True
) -> np.ndarray:
    """Return `value` as a finite float64 array, a private one unless `copy` is false.

    A scalar fills `shape`; an array must match it, except that a single number matches any shape of size one.
    """
    array = _numeric(value, name)
    if shape is None:
        shape = array.shape
    elif array.size == 1 == math.prod(shape):
        array = array.reshape(shape)
    elif array.ndim and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, but it has shape {array.shape}.")
    if copy or array.shape != shape or array.dtype != np.float64:
        source, array = array, empty(shape)
        if source.size >= MIN_THREADED_SCAN and source.dtype == np.float64 and source.flags.c_contiguous:
            old, new = read_only_flat(source), array.reshape(-1)
            finite &= not all(in_halves(lambda a, b: copy_finite(old[a:b], new[a:b]), len(new), len(new)))
        else:
            copy_into(array, source)
    if finite and (position := first_non_finite(array)) is not None:
        element = Segment(name, shape).element(position)
        raise NonFiniteError(f"{element} is {array.flat[position]}; every value must be finite.")
    return array


def vector_block(value: Any, name: str, length: int) -> tuple[np.ndarray, bool]:
    """Return a vector, or a block with a vector in each column, as rows; and whether it was a block."""
    array = real_array(value, name, copy=False)
    if array.ndim == 2 and array.shape[0] == length:
        return np.ascontiguousarray(array.T), True
    if array.ndim > 1 or array.size != length:
        raise InputError(f"{name} must have shape ({length},) or ({length}, k), but it has shape {array.shape}.")
    return np.ascontiguousarray(array).reshape(1, length), False


def sparse_matrix(matrix: Any, name: str) -> sp.csr_array:
    """Copy a sparse or dense matrix to float64 CSR with sorted 32-bit indices and no duplicates.

    Stored zeros are kept, because they are part of the pattern.
    """
    if not sp.issparse(matrix):
        matrix = _numeric(matrix, name)
    elif matrix.dtype.kind == "c":
        raise _complex_error(name)
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, but it has shape {matrix.shape}.")
    if max(*matrix.shape, matrix.nnz if sp.issparse(matrix) else 0) > MAX_INDEX:
        raise TooLargeError(f"{name} has more than {MAX_INDEX:,} rows, columns or entries, which is the limit.")
    try:
        copy = matrix.copy().astype(np.float64, copy=False)
        if hasattr(copy, "check_format"):
            copy.check_format(full_check=True)  # native code would follow a bad index out of its array
        result = sp.csr_array(copy)
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}.") from error
    result.sum_duplicates()
    result.indices = result.indices.astype(np.int32, copy=False)
    result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def sparsity_pattern(matrix: Any, name: str) -> sp.csr_array:
    """Return the stored entries of a sparse matrix, or the nonzeros of a dense one, as boolean CSR."""
    if sp.issparse(matrix) and matrix.dtype.kind == "c":
        matrix = abs(matrix)
    result = sparse_matrix(matrix, name)
    result.data = np.ones(result.nnz, dtype=bool)
    return result


def entry_rows(indptr: np.ndarray) -> np.ndarray:
    """Return the row of each entry of a CSR matrix."""
    return np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))


def whole_number(value: Any, name: str, minimum: int) -> int:
    """Return `value` as an int, or raise `InputError` unless it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def non_negative_number(value: Any, name: str) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}.")
    return float(value)


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and positive."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value`, or raise `InputError` unless it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def is_hashable(key: Any) -> bool:
    """Tell whether a value can be the key of a cache. A tuple can be one only if all its items can."""
    try:
        hash(key)
    except TypeError:
        return False
    return True


def _numeric(value: Any, name: str) -> np.ndarray:
    """Return `value` as an array of any real type, copying only if needed, or raise `InputError`."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = as_array(value)
    except (TypeError, ValueError) as error:
        if type(error).__name__ == "TracerArrayConversionError":
            raise InputError(
                f"{name} is traced by jit, vmap or grad, but must be known. Only `solve`, `least_squares`, "
                "`minimize` and `implicit_function` take traced values: in x0, `args`, `parameters`, `bounds` and "
                "the function."
            ) from None
        raise InputError(f"{name} must be an array of real numbers: {str(error).splitlines()[0]}") from error
    if isinstance(array, np.ma.MaskedArray):
        raise InputError(
            f"{name} has masked elements, which have no meaning here. Leave them out, or fill them with values that "
            "are meant to count."
        )
    if array.dtype.kind == "c":
        raise _complex_error(name)
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise InputError(f"{name} must be an array of real numbers, not {type(value).__name__} {value!r:.60}.")
    return array


def _holds_mask(value: Any) -> bool:
    """Tell whether an array, or nested lists of them, has a masked element, which `np.asarray` would unmask."""
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= {float, int} and any(map(_holds_mask, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def _complex_error(name: str) -> InputError:
    return InputError(f"{name} is complex, and newtonx works in real numbers. Split it into real and imaginary parts.")
