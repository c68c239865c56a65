"""Estimate how many entries the Jacobian of each value has, with respect to the inputs and the cuts so far."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx.errors import TooLargeError
from newtonx.tracing.sparsity import boolean
from newtonx.tracing.sparsity.abstract_values import AbstractValue
from newtonx.tracing.sparsity.index_sets import IndexSets, section
from newtonx.tracing.sparsity.interpreter import Interpreter, Operation
from newtonx.tracing.splitting.graph import Function, Node, Value, constant

Estimates = dict[Value, AbstractValue]

_LOOPS = ("scan", "while")


class FillEstimator:
    """It follows values, not derivatives, and deals its seeds in a circle. So it may misjudge a cut, and no more."""

    def __init__(self, width: int) -> None:
        self._width, self._next, self._interpreter = width, 0, Interpreter()

    def seeded(self, value: Value) -> AbstractValue:
        """The value as a variable of its own."""
        columns = (self._next + np.arange(value.size)) % self._width
        self._next = (self._next + value.size) % self._width
        seeds = boolean.from_lengths(np.ones(value.size, int), columns, self._width)
        return AbstractValue.like(value, None, IndexSets.of(seeds))

    def of_outputs(self, node: Node, estimates: Estimates) -> Estimates:
        """An operand that has no fact yet is a variable."""
        for value in () if is_barrier(node) else node.inputs:
            if value.is_active and value not in estimates:
                estimates[value] = self.seeded(value)
        return self.following(node, estimates)

    def following(self, node: Node, estimates: Estimates) -> Estimates:
        """Only the operands that have a fact count."""
        if is_barrier(node):
            return {}
        operands = [
            estimates.get(value, AbstractValue.like(value))
            if value.varies
            else AbstractValue.of_constant(value, constant(value))
            for value in node.inputs
        ]
        operation = Operation(node.equation, operands, (True,) * len(node.outputs), self._interpreter)
        try:
            with np.errstate(all="ignore"):
                return dict(zip(node.outputs, self._interpreter.apply(operation), strict=True))
        except TooLargeError:
            return {}


def is_barrier(node: Node) -> bool:
    """Whether the estimate starts afresh behind the node."""
    return node.relation is not None or node.name in _LOOPS


def entries(estimates: Iterable[AbstractValue]) -> int:
    return sum(term.entries for estimate in estimates for term in estimate.index_sets.terms)


def largest_cluster(function: Function, avals: Sequence[jax.ShapeDtypeStruct]) -> float:
    """The most elements of the first argument that the result, of the same size, couples with one another."""
    jaxpr, size = jax.make_jaxpr(function)(*avals), int(np.prod(avals[0].shape))
    estimates = [AbstractValue(aval.shape, aval.dtype) for aval in avals]
    estimates[0] = estimates[0].with_sets(IndexSets.identity(size))
    try:
        with np.errstate(all="ignore"):
            sets = section(Interpreter().run(jaxpr, estimates)[0].index_sets, 0, size)
        if sets.min_entries > 64 * size:
            return np.inf
        return int(np.bincount(connected_components(sp.csr_array(sets.matrix(size, size)), directed=False)[1]).max())
    except TooLargeError:
        return np.inf
