"""Test a Jacobian against a random product, since an entry that its pattern lacks corrupts others silently."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx.arrays import largest
from newtonx.compression.result import probe
from newtonx.derivatives.blocks import DerivativeBlock
from newtonx.derivatives.seeded import of_one_argument
from newtonx.tracing import TracedFunction

_MISMATCH = 1e-11  # relative to the terms of a row
CLEAR_MISMATCH = 1e-8  # more than an inexact inner solve or a chain of substitutions explains
_ROUNDING = 1e-14  # what a pattern may leave out because it cancels, relative to the largest product
_MOST_SUSPECTS = 4
_QUICK_COMPILATION = {"xla_backend_optimization_level": 0}  # each product runs about once


class Finding(NamedTuple):
    """A row that disagrees with its product. `column` is an entry that the pattern lacks, if that is the reason."""

    row: int
    column: int | None
    mismatch: float  # beyond the noise, relative to the row's terms


def examine(
    product: Callable[[np.ndarray], np.ndarray], matrix: sp.csr_array, limit: float, noise: np.ndarray | None = None
) -> Finding | None:
    """`noise` bounds the error in each row of a product. By default that is rounding."""
    vector = probe(matrix.shape[1])
    expected = product(vector)
    if noise is None:
        noise = np.full(len(expected), _ROUNDING * largest(expected[np.isfinite(expected)]))
    with np.errstate(all="ignore"):
        mismatch, terms = np.abs(matrix @ vector - expected), abs(matrix) @ np.abs(vector) + np.abs(expected)
        relative = np.nan_to_num(mismatch / terms)
        clear = np.nan_to_num((mismatch - 100 * noise) / terms)
    # Zero times an infinite derivative of something unused is NaN too, so only an infinity is evidence.
    relative[np.isinf(expected)] = 1.0
    suspects = np.flatnonzero(relative > limit)
    if not len(suspects):
        return None
    worst = [suspects[np.argsort(-size[suspects], kind="stable")[:_MOST_SUSPECTS]] for size in (relative, mismatch)]
    for row in dict.fromkeys(np.concatenate(worst).tolist()):
        # An inexact inner solve causes mismatches too. But with the row's own entries left out of the probe, its
        # product is exactly zero unless it has another entry, which bisection then finds.
        outside = np.setdiff1d(np.arange(len(vector)), matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]])

        def size(columns: np.ndarray, row: int = row) -> float:
            part = np.zeros(len(vector))
            part[columns] = vector[columns]
            return float(np.nan_to_num(abs(product(part)[row]), nan=np.inf))

        if len(outside) and size(outside) > noise[row]:
            while len(outside) > 1:
                outside = max(np.array_split(outside, 2), key=size)
            return Finding(row, int(outside[0]), float(relative[row]))
    return Finding(int(np.argmax(clear)), None, float(clear.max()))


class Confirmation:
    """Examines the block of one argument, by forward products or else by reverse ones."""

    def __init__(self, traced: TracedFunction, position: int, forward: bool) -> None:
        self._forward = forward
        self._product = jax.jit(
            functools.partial(_product, traced, position, forward), compiler_options=_QUICK_COMPILATION
        )
        self._constants = traced.constants

    def __call__(self, arguments: Sequence[Any], jacobian: sp.csr_array) -> Finding | None:
        matrix = jacobian if self._forward else jacobian.T.tocsr()
        found = examine(lambda v: np.asarray(self._product(self._constants, arguments, v)), matrix, _MISMATCH)
        if self._forward or found is None or found.column is None:
            return found
        return Finding(found.column, found.row, found.mismatch)


def traced_mismatch(
    traced: TracedFunction, block: DerivativeBlock, arguments: Sequence[Any], entries: jax.Array
) -> jax.Array:
    """The largest relative mismatch, in a form that can be traced. It cannot say what is wrong."""
    forward, pattern = block.has_forward_mode, block.pattern
    lines, crossings = (pattern.rows, pattern.columns) if forward else (pattern.columns, pattern.rows)
    vector = probe(pattern.shape[forward])
    expected = _product(traced, block.position, forward, traced.constants, arguments, jnp.asarray(vector))
    terms = entries * vector[crossings]
    total, size = (jax.ops.segment_sum(part, lines, len(expected)) for part in (terms, jnp.abs(terms)))
    excess = jnp.abs(total - expected) - 100 * _ROUNDING * jnp.abs(expected).max()
    return jnp.nan_to_num(excess / (size + jnp.abs(expected))).max()


def _product(
    traced: TracedFunction, position: int, forward: bool, constants: Any, arguments: Sequence[Any], vector: jax.Array
) -> jax.Array:
    point, function = arguments[position], of_one_argument(traced, constants, arguments, position)
    if forward:
        return jax.jvp(function, (point,), (vector.reshape(point.shape),))[1]
    return jax.vjp(function, point)[1](vector)[0].reshape(-1)
