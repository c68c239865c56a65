"""Sparsity and sparse Jacobians of plain JAX functions."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from newtonx.arrays import one_of, real_array, sparsity_pattern
from newtonx.compression import METHODS
from newtonx.derivatives.blocks import prepare_blocks
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.errors import InputError
from newtonx.naming import Segment
from newtonx.tracing import TracedFunction, double_precision, find_dependence, trace_function


def sparsity(f: Callable[[Any], Any], x: Any) -> sp.csr_array:
    """The entries of f's Jacobian that can be nonzero at any point. Only the shape of `x` matters.

    Rows and columns follow the flattened result and the flattened `x`.

    >>> import newtonx as nx
    >>> nx.sparsity(lambda x: x[1:] * x[:-1], [0, 0, 0]).toarray().astype(int)
    array([[1, 1, 0],
           [0, 1, 1]])
    """
    with double_precision():
        return find_dependence(_traced(f, x), [0]).patterns[0]


class SparseJacobian:
    """A prepared function from x to the sparse Jacobian at x.

    Attributes:
        passes: The AD passes that determine it.
    """

    def __init__(self, traced: TracedFunction, pattern: sp.csr_array | None, method: str) -> None:
        self._argument, result = Segment("x", traced.arguments[0].shape), Segment("f", traced.shape)
        if pattern is not None and pattern.shape != (result.size, self._argument.size):
            raise InputError(
                f"pattern must have shape {(result.size, self._argument.size)}, a row for each element of f(x) and a "
                f"column for each element of x, but it has shape {pattern.shape}."
            )
        with double_precision():
            blocks = prepare_blocks(traced, {0: self._argument}, method, None if pattern is None else [pattern])
        self._pattern = blocks[0].pattern
        self._jacobian = BlockJacobian(traced, result, blocks)
        self.passes = blocks[0].seeded.passes

    @property
    def pattern(self) -> sp.csr_array:
        """The entries that every result stores."""
        return self._pattern.matrix().copy()

    def __call__(self, x: Any) -> sp.csr_array:
        with double_precision():
            data = self._jacobian(real_array(x, "x", self._argument.shape))
        return self._pattern.matrix(data[0][0] if data else np.empty(0)).copy()


def sparse_jacobian(
    f: Callable[[Any], Any], x: Any, pattern: Any = None, method: str = "auto", derivative: str = "ad"
) -> SparseJacobian:
    """Prepare a function that returns f's Jacobian, as a sparse array, in few AD passes.

    Args:
        f: A JAX function of one array.
        x: Any array of the right shape.
        pattern: The sparsity pattern, if it is not to be detected. Every call checks it, with one more pass.
        method: As for `compress`.
        derivative: "ad", for automatic differentiation.

    Reference: Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices, 1974.

    >>> import newtonx as nx
    >>> jacobian = nx.sparse_jacobian(lambda x: x**2, [0, 0])
    >>> jacobian([1, 3]).toarray()
    array([[2., 0.],
           [0., 6.]])
    """
    one_of(method, "method", METHODS)
    one_of(derivative, "derivative", ["ad"])
    return SparseJacobian(_traced(f, x), None if pattern is None else sparsity_pattern(pattern, "pattern"), method)


def _traced(f: Any, x: Any) -> TracedFunction:
    if not callable(f):
        raise InputError(f"f must be a function of one array, not {type(f).__name__}.")
    name = getattr(f, "__name__", "")
    label = f"the function {name!r}" if name.isidentifier() else "the function"
    return trace_function(f, [jax.ShapeDtypeStruct(real_array(x, "x", copy=False).shape, np.float64)], label)
