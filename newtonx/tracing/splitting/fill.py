"""Estimate how many entries the Jacobian of each value has, with respect to the inputs and the cuts so far."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx.errors import TooLargeError
from newtonx.tracing.sparsity import boolean
from newtonx.tracing.sparsity.abstract_values import AbstractValue
from newtonx.tracing.sparsity.index_sets import IndexSets, section
from newtonx.tracing.sparsity.interpreter import Analysis, Operation
from newtonx.tracing.splitting.graph import Node, Value, constant

Facts = dict[Value, AbstractValue]

_LOOPS = ("scan", "while")


class Fill:
    """It follows values, not derivatives, and deals its seeds in a circle. So it may misjudge a cut, and no more."""

    def __init__(self, width: int) -> None:
        self._width, self._next, self._analysis = width, 0, Analysis()

    def seeded(self, value: Value) -> AbstractValue:
        """The value as a variable of its own."""
        columns = (self._next + np.arange(value.size)) % self._width
        self._next = (self._next + value.size) % self._width
        return AbstractValue.about(
            value, None, IndexSets.of(boolean.from_lengths(np.ones(value.size, int), columns, self._width))
        )

    def of_outputs(self, node: Node, facts: Facts) -> Facts:
        """An operand that has no fact yet is a variable."""
        for value in () if is_closed(node) else node.inputs:
            if value.has_slope and value not in facts:
                facts[value] = self.seeded(value)
        return self.following(node, facts)

    def following(self, node: Node, facts: Facts) -> Facts:
        """Only the operands that have a fact count."""
        if is_closed(node):
            return {}
        operands = [
            facts.get(value, AbstractValue.about(value))
            if value.varies
            else AbstractValue.of_constant(value, constant(value))
            for value in node.inputs
        ]
        operation = Operation(node.equation, operands, (True,) * len(node.outputs), self._analysis)
        try:
            with np.errstate(all="ignore"):
                return dict(zip(node.outputs, self._analysis.apply(operation), strict=True))
        except TooLargeError:
            return {}


def is_closed(node: Node) -> bool:
    """Whether the estimate starts afresh behind the node."""
    return node.relation is not None or node.name in _LOOPS


def entries(facts: Iterable[AbstractValue]) -> int:
    return sum(term.entries for fact in facts for term in fact.rows.terms)


def largest_cluster(function: Any, avals: Sequence[Any]) -> float:
    """The most elements of the first argument that the result, of the same size, couples with one another."""
    jaxpr, size = jax.make_jaxpr(function)(*avals), int(np.prod(avals[0].shape))
    facts = [AbstractValue(aval.shape, aval.dtype) for aval in avals]
    facts[0] = facts[0].with_rows(IndexSets.of(boolean.identity(size)))
    try:
        with np.errstate(all="ignore"):
            rows = section(Analysis().run(jaxpr, facts)[0].rows, 0, size)
        if rows.least_entries > 64 * size:
            return np.inf
        return int(np.bincount(connected_components(sp.csr_array(rows.matrix(size, size)), directed=False)[1]).max())
    except TooLargeError:
        return np.inf
