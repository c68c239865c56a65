"""Convert between a sparse matrix, of SciPy or JAX, and its entries on a fixed pattern."""

import contextlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx.errors import InputError
from newtonx.tracing.precision import double_precision


def is_sparse(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")  # slow to import, and loaded if there is such a matrix
    return sp.issparse(value) or (module is not None and isinstance(value, module.JAXSparse))


def bcoo_class(scipy_type: type | None) -> Any:
    """Return the class of JAX's that stands for a sparse class of SciPy's."""
    from newtonx.tracing.spmatrix import BCOO, SparseMatrix  # slow to import

    return SparseMatrix if scipy_type and issubclass(scipy_type, sp.spmatrix) else BCOO


class SparseEntries:
    """The stored positions of a matrix, in row-major order and without duplicates."""

    def __init__(self, matrix: Any, name: str) -> None:
        data, rows, columns = _triplets(matrix, name)
        if isinstance(rows, jax.core.Tracer):
            raise InputError(f"{name} is a sparse matrix whose pattern is traced. Use its entries, `.data`, instead.")
        self.shape, self.is_complex = tuple(matrix.shape), data.dtype.kind == "c"
        self._keys = np.unique(rows * self.shape[1] + columns)
        self._scipy_type = type(matrix) if sp.issparse(matrix) else None
        self.count = len(self._keys)

    @property
    def _indices(self) -> np.ndarray:
        return np.stack(np.divmod(self._keys, self.shape[1]), axis=1)

    def of(self, matrix: Any, name: str) -> Any:
        """Return the entries of a matrix, which may be traced, or raise `InputError` if one is outside the pattern."""
        if not is_sparse(matrix) or tuple(matrix.shape) != self.shape:
            raise InputError(f"{name} must be a sparse matrix of shape {self.shape}, not {matrix!r:.60}.")
        data, rows, columns = _triplets(matrix, name)
        if isinstance(rows, jax.core.Tracer):
            if len(data) != self.count:
                raise InputError(f"{name} must store the {self.count:,} declared entries, but it has {len(data):,}.")
            order = jnp.lexsort((columns, rows))
            is_same = (jnp.stack([rows, columns], axis=1)[order] == self._indices).all()
            return jnp.where(is_same, data[order], jnp.nan)  # compiled code cannot raise
        keys, is_traced = rows * self.shape[1] + columns, isinstance(data, jax.core.Tracer)
        slots = np.searchsorted(self._keys, keys)
        inside = np.append(self._keys, -1)[slots] == keys
        if len(outside := np.flatnonzero(~inside if is_traced else ~inside & (data != 0))):
            raise InputError(
                f"{name} has an entry at ({rows[outside[0]]}, {columns[outside[0]]}), outside the pattern that was "
                "declared. Declare it with every entry that it may have; a stored zero counts."
            )
        if is_traced:
            return jnp.zeros(self.count, data.dtype).at[slots].add(data)
        entries = np.zeros(self.count, np.result_type(data.dtype, np.float64))
        np.add.at(entries, slots[inside], data[inside])
        return entries

    def matrix(self, entries: Any) -> Any:
        """Return the matrix with these entries: SciPy's if it was declared so and they are NumPy's, or else a BCOO."""
        if self._scipy_type is not None and isinstance(entries, np.ndarray):
            return self._scipy_type(sp.coo_array((entries, tuple(self._indices.T)), shape=self.shape))
        arrays: Any = entries, self._indices.astype(np.int32)
        # JAX warns at each use of float64 where that is not enabled, so it is kept only if float32 would lose digits.
        is_wide = isinstance(entries, np.ndarray) and not np.array_equal(entries.astype(np.complex64), entries)
        with double_precision() if is_wide else contextlib.nullcontext():
            return bcoo_class(self._scipy_type)(arrays, shape=self.shape, indices_sorted=True, unique_indices=True)


def _triplets(matrix: Any, name: str) -> tuple[Any, Any, Any]:
    """Return the stored entries of a matrix with their rows and columns, as NumPy arrays unless they are traced."""
    if len(matrix.shape) != 2 or any(getattr(matrix, axes, 0) > 0 for axes in ("n_batch", "n_dense")):
        raise InputError(f"{name} must be a sparse matrix with two axes, both sparse. Give its `.data` instead.")
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        return entries.data, entries.row.astype(np.int64), entries.col.astype(np.int64)
    data = matrix.data if isinstance(matrix.data, jax.core.Tracer) else np.asarray(matrix.data)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrix)[1:])
    xp: Any = jnp if is_traced else np
    if hasattr(matrix, "indptr"):
        major = xp.searchsorted(xp.asarray(matrix.indptr), xp.arange(len(data)), side="right") - 1
        rows, columns = (matrix.indices, major) if type(matrix).__name__ == "CSC" else (major, matrix.indices)
    else:
        rows, columns = (matrix.row, matrix.col) if hasattr(matrix, "row") else xp.asarray(matrix.indices).T
    if is_traced:
        return jnp.asarray(data), rows, columns
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    stored = np.flatnonzero((rows < matrix.shape[0]) & (columns < matrix.shape[1]))  # JAX pads with indices beyond
    return data[stored], rows[stored], columns[stored]
