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
    """Estimates the index sets of the values in a graph.

    It follows values, not derivatives, and reuses its `width` seeds cyclically. An error in an estimate can only lead
    to a worse cut, never to a wrong derivative.
    """

    def __init__(self, width: int) -> None:
        self._width, self._next, self._interpreter = width, 0, Interpreter()

    def seeded(self, value: Value) -> AbstractValue:
        """Return the estimate for a value that is an independent variable, with one new seed for each element."""
        columns = (self._next + np.arange(value.size)) % self._width
        self._next = (self._next + value.size) % self._width
        seeds = boolean.from_lengths(np.ones(value.size, int), columns, self._width)
        return AbstractValue.like(value, None, IndexSets.of(seeds))

    def of_outputs(self, node: Node, estimates: Estimates) -> Estimates:
        """Return the estimates of a node's outputs, after seeding each active operand that has no estimate yet."""
        for value in () if is_barrier(node) else node.inputs:
            if value.is_active and value not in estimates:
                estimates[value] = self.seeded(value)
        return self.following(node, estimates)

    def following(self, node: Node, estimates: Estimates) -> Estimates:
        """Return the estimates of a node's outputs, through only the operands that have an estimate."""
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
    """Return whether the node is a loop or a recognised stage, after which the estimate starts afresh."""
    return node.relation is not None or node.name in _LOOPS


def entries(estimates: Iterable[AbstractValue]) -> int:
    """Return the number of Jacobian entries in some estimates. One that lies in several terms counts in each."""
    return sum(term.entries for estimate in estimates for term in estimate.index_sets.terms)


def largest_cluster(function: Function, avals: Sequence[jax.ShapeDtypeStruct]) -> float:
    """Return the size of the largest connected component of the square Jacobian in the first argument.

    The size is infinite if the pattern is too large to form or, as a heuristic, has over 64 entries a row.
    """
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
