"""Sparsity and sparse Jacobians of plain JAX functions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Segment, counted
from newtonx._support.pickles import ProcessLocal
from newtonx._support.reprs import described
from newtonx._support.validation import real_array
from newtonx.api.functions.plain import checked_args
from newtonx.compression import Compression
from newtonx.derivatives.black_box import BlackBox
from newtonx.derivatives.blocks import prepare_blocks
from newtonx.derivatives.differences import DifferenceJacobian, jacobian_of
from newtonx.errors import InputError
from newtonx.program.differentiation import Differentiation, pattern_height
from newtonx.tracing import TracedFunction, double_precision, find_dependence, trace_function
from newtonx.tracing.failures import numpy_remedy
from newtonx.tracing.user_data import call_with_data


def sparsity(f: Callable[..., Any], x: Any, args: Any = ()) -> sp.csr_array:
    """Find the entries of a function's Jacobian that can be nonzero at any point.

    Args:
        f: A JAX function of one array.
        x: A value of its argument. Only the shape matters.
        args: Further arguments of `f`, which are fixed.

    Returns:
        A boolean sparse array, whose rows and columns follow the flattened result and the flattened `x`.

    Raises:
        InputError: If `f` is not a function, or `x` is not an array of finite real numbers.
        TracingError: If JAX cannot trace `f`.
        TooLargeError: If the pattern would not fit in memory.

    Example:
        >>> import newtonx as nx
        >>> nx.sparsity(lambda x: x[1:] * x[:-1], [0, 0, 0]).toarray().astype(int)
        array([[1, 1, 0],
               [0, 1, 1]])
    """
    label = function_label(f)
    signature = jax.ShapeDtypeStruct(real_array(x, "x", copy=False).shape, np.float64)
    return find_dependence(trace_function(_with_args(f, args), [signature], label), [0]).patterns[0]


class SparseJacobian(ProcessLocal):
    """A prepared function from x to the sparse Jacobian at x. `sparse_jacobian` makes it, and has an example.

    Attributes:
        pattern: The entries that every result stores.
        compression: The seeds, and the recovery of the entries from their products.
        passes: The number of AD passes or differences that determine the Jacobian.
    """

    _instead = "Pass the function and `compression`, and give that to `sparse_jacobian` as `method`."

    def __init__(self, f: Callable[[Any], Any], x: Any, options: Differentiation) -> None:
        point = real_array(x, "x", copy=False)
        self._argument, signature = Segment("x", point.shape), [jax.ShapeDtypeStruct(point.shape, np.float64)]
        traced: TracedFunction | BlackBox
        if options.is_black_box:
            requests = options.requests({0: self._argument}, None)
            shape, steps = (pattern_height(requests),), options.steps(point.shape)
            traced = BlackBox(f, signature, shape, options.label, options.derivative, steps)
        else:
            with numpy_remedy('give a `pattern` and derivative="central".'):
                traced = trace_function(f, signature, options.label)
            requests = options.requests({0: self._argument}, math.prod(traced.shape))
        with double_precision():
            (block,) = prepare_blocks(traced, requests)
        self._traced, self._pattern, self._block = traced, block.pattern, block
        self.passes = block.seeded.passes if block.is_local else block.seeded.compression.passes
        self._jacobian = jacobian_of(traced, Segment("f", traced.shape), [block])
        if isinstance(self._jacobian, DifferenceJacobian):
            with double_precision():
                self._jacobian.check_patterns([point])

    def __repr__(self) -> str:
        counts = counted(self._pattern.nnz, "nonzero"), counted(self.passes, "pass", "passes")
        return described("SparseJacobian", "{:,} x {:,}".format(*self._pattern.shape), *counts)

    @property
    def compression(self) -> Compression:
        """The seeds and the recovery of the pattern. Local differentiation needs none, so they may be made now."""
        return self._block.seeded.compression

    @property
    def pattern(self) -> sp.csr_array:
        """The entries that every result stores."""
        return self._pattern.matrix().copy()

    def __call__(self, x: Any, value: Any = None) -> sp.csr_array:
        """Compute the Jacobian at a point.

        Args:
            x: The point, of the shape that was prepared.
            value: f(x), if you have it. It spares forward differences a call.

        Returns:
            A sparse array that stores every entry of `pattern`.

        Raises:
            InputError: If `x` has another shape, or is not finite.
            NonFiniteError: If a derivative is not finite at `x`.
            PatternError: If the pattern lacks an entry, or a symmetric method meets a Jacobian that is not symmetric.
        """
        point = real_array(x, "x", self._argument.shape)
        with double_precision():
            if isinstance(self._traced, BlackBox) and isinstance(self._jacobian, DifferenceJacobian):
                known = None if value is None else self._traced.checked(value, source="The call that gave `value`")
                data = self._jacobian(point, value=known, recheck=False)
            else:
                data = self._jacobian(point)
        return self._pattern.matrix(data[0][0] if data else np.empty(0)).copy()


def sparse_jacobian(
    f: Callable[..., Any],
    x: Any,
    pattern: Any = None,
    method: str | Compression = "auto",
    derivative: str = "ad",
    *,
    effort: float | None = None,
    step: Any = None,
    args: Any = (),
) -> SparseJacobian:
    """Prepare a function that returns f's Jacobian, as a sparse array, in few AD passes or differences.

    Reference: Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices, 1974.

    Args:
        f: A function of one array, written in JAX unless `derivative` says otherwise.
        x: An array of the right shape. A black box is called near it, to check the pattern.
        pattern: The sparsity pattern, if it is not to be detected. With AD, every call checks it with one more pass.
        method: As for `compress`, or what `compress` returned.
        derivative: "ad", or for a black box that JAX cannot trace "forward", "central" or "complex-step".
        effort: As for `compress`.
        step: The absolute step of the differences, for all elements or for each. By default it is found from f.
        args: Further arguments of `f`, which are fixed.

    Returns:
        A function of x, with the attributes `pattern`, `passes` and `compression`.

    Raises:
        InputError: If a black box has no `pattern`, or an argument is invalid.
        PatternError: If the pattern of a black box lacks an entry.
        TracingError: If JAX cannot trace `f`, or lacks the mode of AD that `method` needs.

    Example:
        >>> import newtonx as nx
        >>> jacobian = nx.sparse_jacobian(lambda x: x**2, [0, 0])
        >>> jacobian([1, 3]).toarray()
        array([[2., 0.],
               [0., 6.]])
    """
    options = Differentiation(function_label(f), method, pattern, effort, derivative, step)
    return SparseJacobian(_with_args(f, args, options.is_black_box), x, options)


def _with_args(f: Callable[..., Any], args: Any, is_black_box: bool = False) -> Callable[[Any], Any]:
    """Bind the further arguments of a function."""
    given = checked_args(args)
    return lambda x: f(x, *given) if is_black_box else call_with_data(f, [x], given)


def function_label(f: Any) -> str:
    """Check that `f` is a function, and return what messages call it."""
    if not callable(f):
        raise InputError(f"f must be a function of one array, not {type(f).__name__}.")
    name = getattr(f, "__name__", "")
    return f"the function {name!r}" if name.isidentifier() else "the function"
