"""Estimate how many entries the Jacobian of each value has, with respect to the inputs and the cuts so far."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx.errors import TooLargeError
from newtonx.tracing import jaxprs
from newtonx.tracing.operation_count import equation_work, operation_count
from newtonx.tracing.sparsity import boolean
from newtonx.tracing.sparsity.abstract_values import AbstractValue
from newtonx.tracing.sparsity.budget import DetectionAbandonedError, DetectionBudget, limited_by, spend
from newtonx.tracing.sparsity.index_sets import IndexSets, section
from newtonx.tracing.sparsity.interpreter import Interpreter, Operation, known_array, unknown_inputs
from newtonx.tracing.splitting.graph import Node, Value, ancestors, constant

Estimates = dict[Value, AbstractValue]

_LOOPS = ("scan", "while")
_SUMS = ("reduce_", "dot_general", "scatter-add")

# Budgets, which are heuristics: a fixed work, and a number of evaluations of the function. Arrays much larger than the
# variables hold the work of each element of a mesh or a network. They cost most, and no chain is cut there.
_LEAST_WORK, _EVALUATIONS, _WIDE_EVALUATIONS = 1.5e8, 200, 3
_NODE_WORK = 1e6  # allowed for each node besides, since a search passes it several times
_SEED_WORK = 15.0  # measured, for each element
WIDE = 4  # times the variables


class FillEstimator:
    """Estimates the index sets of the values in a graph, as far as its budget allows.

    It follows values, not derivatives, and reuses its seeds cyclically. An error in an estimate can only lead to a
    worse cut, never to a wrong derivative.
    """

    def __init__(self, nodes: Sequence[Node], variables: int) -> None:
        self.evaluation = sum(equation_work(node.equation).arithmetic for node in nodes if node.relation is None)
        least = _LEAST_WORK + _NODE_WORK * len(nodes)
        self._budget = DetectionBudget(least + _EVALUATIONS * self.evaluation)
        self._wide_budget = DetectionBudget(least / 4 + _WIDE_EVALUATIONS * self.evaluation)
        # So many seeds also make it rare that two values share one.
        self._width, self._next, self._interpreter = WIDE * variables, 0, Interpreter()
        self._constants: Estimates = {}

    def seeded(self, value: Value) -> AbstractValue:
        """Return the estimate for a value that is an independent variable, with one new seed for each element."""
        spend(_SEED_WORK * value.size, value.size)
        columns = (self._next + np.arange(value.size)) % self._width
        self._next = (self._next + value.size) % self._width
        seeds = boolean.from_lengths(np.ones(value.size, int), columns, self._width)
        return AbstractValue.like(value, None, IndexSets.of(seeds))

    def following(self, node: Node, estimates: Estimates, seeding: Iterable[Value] = ()) -> Estimates:
        """Return the estimates of a node's outputs, through only the operands that have an estimate.

        Each of `seeding` is first given one, if it has none. The result is empty at a barrier, or if it costs too much.
        """
        if is_barrier(node):
            return {}
        is_wide = any(value.is_active and value.size > self._width for value in (*node.inputs, *node.outputs))
        try:
            with limited_by(self._wide_budget if is_wide else self._budget), np.errstate(all="ignore"):
                estimates.update({value: self.seeded(value) for value in seeding if value not in estimates})
                operands = [
                    estimates.get(value) or (AbstractValue.like(value) if value.varies else self._known(value))
                    for value in node.inputs
                ]
                return dict(zip(node.outputs, self._apply(node, operands), strict=True))
        except (TooLargeError, DetectionAbandonedError):
            return {}

    def _apply(self, node: Node, operands: list[AbstractValue]) -> list[AbstractValue]:
        return self._interpreter.apply(
            Operation(node.equation, operands, (True,) * len(node.outputs), self._interpreter)
        )

    def _known(self, value: Value) -> AbstractValue:
        """Return bounds on a constant. They compile nothing, so it is computed only if an index is left uncertain."""
        known = self._constants

        def bounds(operand: Value) -> AbstractValue:
            if operand not in known:
                known[operand] = known_array(operand, constant(operand))
            return known[operand]

        for node in ancestors([value], lambda other: other in known or other.array is not None):
            if not is_barrier(node):
                results = zip(node.outputs, self._apply(node, list(map(bounds, node.inputs))), strict=True)
                known.update((output, each) for output, each in results if each.is_constant or not each.is_discrete)
        return bounds(value)


def is_barrier(node: Node) -> bool:
    """Return whether the node is a loop or a recognised stage, after which the estimate starts afresh."""
    return node.relation is not None or node.name in _LOOPS


def entries(estimates: Iterable[AbstractValue]) -> int:
    """Return the number of Jacobian entries in some estimates. One that lies in several terms counts in each."""
    return sum(term.entries for estimate in estimates for term in estimate.index_sets.terms)


def seeds_in(estimates: Iterable[AbstractValue]) -> int:
    """Return the number of seeds that some estimates depend on."""
    return max((estimate.index_sets.spread(1).min_entries for estimate in estimates), default=0)


def length_by_shapes(node: Node, output: Value, lengths: Mapping[Value, float]) -> float:
    """Estimate the entries in a row without index sets: as many as an operand has, or as the node sums."""
    terms = max(value.size for value in node.active_inputs) / max(output.size, 1) if node.name.startswith(_SUMS) else 1
    longest = max(terms, *(lengths.get(value, 1.0) for value in node.active_inputs))
    # A heuristic: each further round of gathering and summing about doubles the rows, up to the operand's size.
    gathers_again = node.name == "gather" and 1 < longest < node.inputs[0].size < output.size
    return 2 * longest if gathers_again else longest


class Coupling(NamedTuple):
    """The square Jacobian of a function in its first argument, and the `work` of one pass through the function."""

    length: float  # of a row, on average
    cluster: float  # the size of the largest connected component
    work: float


def coupling(jaxpr: jaxprs.Jaxpr) -> Coupling | None:
    """Return how a step or a residual couples its unknowns, or None if that costs too much to find."""
    estimates, work = unknown_inputs(jaxpr), operation_count(jaxpr).arithmetic
    size = math.prod(estimates[0].shape)
    budget = DetectionBudget(_LEAST_WORK + _NODE_WORK * len(jaxpr.eqns) + _EVALUATIONS * work)
    try:
        with limited_by(budget), np.errstate(all="ignore"):
            estimates[0] = estimates[0].with_sets(IndexSets.identity(size))
            sets = section(Interpreter().run(jaxpr, estimates)[0].index_sets, 0, size)
            pattern = sp.csr_array(sets.matrix(size, size))
    except (TooLargeError, DetectionAbandonedError):
        return None
    return Coupling(pattern.nnz / size, np.bincount(connected_components(pattern, directed=False)[1]).max(), work)
