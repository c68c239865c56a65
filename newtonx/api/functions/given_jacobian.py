"""The user's `jac`, as the three ways to a step see it: a dense array, a sparse matrix or a linear operator."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from newtonx import cost
from newtonx._support.validation import as_array, entry_rows, sparse_matrix
from newtonx._support.vectors import first_non_finite
from newtonx.errors import InputError, NonFiniteError
from newtonx.linear.jacobians.form import Product, Way, WayFailedError
from newtonx.linear.matrices.layout import Block, BlockLayout, Pattern
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.policy import WaySelector
from newtonx.nonlinear.problem import Bounds
from newtonx.program.stage_errors import naming_errors
from newtonx.program.system import Evaluation, System
from newtonx.tracing import double_precision
from newtonx.tracing.trees import TreeLeaf


def real_positions(leaves: Sequence[TreeLeaf]) -> np.ndarray:
    """Return the place that each real number of the leaves would have if every element were a complex pair."""
    is_kept = [np.tile([True, leaf.is_complex], int(np.prod(leaf.shape)) // (1 + leaf.is_complex)) for leaf in leaves]
    return np.flatnonzero(np.concatenate(is_kept))


class GivenJacobian:
    """A function with the user's Jacobian, as a `Differentiable`. The kind of matrix at the start decides the way.

    A sparse matrix may store other entries at each point. The layout is their union, so it is seldom analysed again.
    """

    title, stage_size, work = "The Jacobian", 0, cost.KernelWork()

    def __init__(
        self,
        system: System,
        values: Callable[[np.ndarray], np.ndarray],
        jacobian: Callable[[np.ndarray], Any],
        row_positions: np.ndarray,
        column_positions: np.ndarray,
        is_kept: np.ndarray,
        start: np.ndarray,
        bounds: Bounds | None,
    ) -> None:
        self.rows, self.columns = system.equation_names, system.unknowns.axis
        self.values, self.bounds, self.start, self._jacobian = values, bounds, start, jacobian
        self._positions, self.shape = (row_positions, column_positions), (self.rows.size, self.columns.size)
        self._is_kept = is_kept
        self._latest: tuple[np.ndarray, Any] | None = None
        # An entry that is zero at the start may not be stored, which must not pass for structural singularity.
        self._keys = np.arange(min(self.shape), dtype=np.int64) * (self.shape[1] + 1)
        self._layout: BlockLayout | None = None

    @cached_property
    def selector(self) -> WaySelector:
        """The choice of way. Only a linear operator is left as products."""
        first = self.at(self.start)
        self.prefers_blocks, self.is_dense = sp.issparse(first), False
        self._first_layout = self.stored(first).layout if self.prefers_blocks else None
        selector = WaySelector(self, prefers_sparse=self.prefers_blocks)
        if not isinstance(first, LinearOperator):
            selector.unavailable.add(Way.PRODUCTS)
        return selector

    def detect(self, budget: float | None) -> BlockLayout | None:
        self.is_dense = self._first_layout is None
        return self._first_layout

    def block_work(self) -> float:
        return cost.block_product(len(self._keys), 0)

    def derivatives(self, evaluation: Evaluation, weights: np.ndarray | None = None) -> "_GivenDerivatives":
        return _GivenDerivatives(self, evaluation.x, np.ones(self.shape[0]) if weights is None else weights)

    def at(self, x: np.ndarray) -> Any:
        """Return the checked real Jacobian: an array, a CSR array or an operator."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            with naming_errors("`jac`"), double_precision(), np.errstate(all="ignore"):
                matrix, kept = self._real(self._jacobian(x)), self._is_kept
            if not kept.all():  # the other residuals are masked
                is_operator = isinstance(matrix, LinearOperator)
                matrix = (
                    aslinearoperator(sp.eye_array(len(kept)).tocsr()[kept]) @ matrix if is_operator else matrix[kept]
                )
            self._latest = x.copy(), matrix
        return self._latest[1]

    def stored(self, matrix: sp.csr_array) -> BlockMatrix:
        """Return a CSR array as a block matrix, whose layout grows if it lacks an entry."""
        keys = entry_rows(matrix.indptr).astype(np.int64) * self.shape[1] + matrix.indices
        places = np.searchsorted(self._keys, keys)
        if self._layout is None or not np.array_equal(self._keys.take(places, mode="clip"), keys):
            self._keys = np.union1d(self._keys, keys)
            union = sp.csr_array((np.ones(len(self._keys), bool), np.divmod(self._keys, self.shape[1])), self.shape)
            self._layout = BlockLayout(self.title, self.rows, self.columns, (Block(Pattern(union), 0),))
            places = np.searchsorted(self._keys, keys)
        entries = np.zeros((1, len(self._keys)))
        entries[0, places] = matrix.data
        return BlockMatrix(self._layout, {0: entries})

    def _real(self, given: Any) -> Any:
        """Check the shape of the user's matrix, and return a copy in which a complex entry is a block of 2 x 2."""
        rows, columns = self._positions
        shape, real_shape = (int(rows[-1]) // 2 + 1, int(columns[-1]) // 2 + 1), (len(rows), len(columns))
        if not (sp.issparse(given) or isinstance(given, LinearOperator)):
            given = as_array(given)
            if given.dtype.kind not in "biufc":
                raise InputError("jac must return an array, a SciPy sparse matrix or a LinearOperator.")
            given = np.ma.filled(given * 1.0, np.nan)
            if given.size == shape[0] * shape[1] and (given.ndim > 2 or 1 in shape):
                given = given.reshape(shape)
        if given.shape != shape:
            raise InputError(f"jac must return shape {shape}, equations by unknowns, not {given.shape}.")
        if shape == real_shape:
            if np.dtype(given.dtype).kind == "c":
                raise InputError("jac returned complex numbers, but the unknowns are real. Give a complex x0.")
            if isinstance(given, LinearOperator):
                return given
            return sparse_matrix(given, "jac") if sp.issparse(given) else given.astype(float, copy=False)
        if isinstance(given, LinearOperator):
            return LinearOperator(
                real_shape, _on_pairs(given.matvec, columns, rows), _on_pairs(given.rmatvec, rows, columns), dtype=float
            )
        matrix = sp.csr_array(given)
        pairs = sp.csr_array(sp.kron(matrix.real, np.eye(2)) + sp.kron(matrix.imag, np.array([[0.0, -1], [1, 0]])))
        return (
            sparse_matrix(pairs[rows][:, columns], "jac") if sp.issparse(given) else pairs[rows][:, columns].toarray()
        )


def _on_pairs(multiply: Callable[[np.ndarray], Any], source: np.ndarray, target: np.ndarray) -> Callable[..., Any]:
    """Return a complex product as a real one, between vectors that hold the given real positions."""

    def product(vector: np.ndarray) -> np.ndarray:
        pairs = np.zeros(source[-1] // 2 * 2 + 2)
        pairs[source] = np.ravel(vector)
        return np.array(multiply(pairs.view(complex)), complex).view(float)[target]

    return product


class _GivenDerivatives:
    """The `Derivatives` at one point, with weighted rows."""

    def __init__(self, source: GivenJacobian, x: np.ndarray, weights: np.ndarray) -> None:
        self._source, self.x, self._weights = source, x, weights

    @property
    def columns(self) -> Callable[[], np.ndarray]:
        x = self.x
        return lambda: x

    def products(self) -> Product:
        """Return the products with J and its transpose."""
        matrix, weights = self._source.at(self.x), self._weights

        def product(vectors: np.ndarray, transpose: bool) -> np.ndarray:
            """Multiply one vector at a time, which is all that many operators allow."""
            with naming_errors("`jac`"), double_precision(), contextlib.suppress(NotImplementedError):
                images = [matrix.T @ (weights * v) if transpose else weights * (matrix @ v.copy()) for v in vectors]
                return _finite(np.array(images, float))
            error = InputError("This solve needs products with the transpose. Give the operator an `rmatvec`.")
            raise WayFailedError("the operator has no `rmatvec`", error)

        return product

    def dense(self) -> np.ndarray:
        matrix = self._source.at(self.x)
        if isinstance(matrix, LinearOperator):
            return self.products()(np.eye(len(self.x)), False).T
        return _finite(self._weights[:, None] * (matrix.toarray() if sp.issparse(matrix) else matrix))

    def sparse(self) -> BlockMatrix:
        """Return J as a block matrix."""
        matrix = self._source.at(self.x)
        if not sp.issparse(matrix):
            return self._source.stored(sp.csr_array(self.dense()))
        entries = _finite(matrix.data * self._weights[entry_rows(matrix.indptr)])
        return self._source.stored(sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape))


def _finite(array: np.ndarray) -> np.ndarray:
    if first_non_finite(array) is not None:
        raise NonFiniteError("`jac` gave an entry that is NaN or infinite.")
    return array
