"""The Jacobian as a product of constant matrices and block-diagonal parts, with the fixed pattern of that product."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import BYTES_PER_ENTRY, memory_limit
from newtonx._support.validation import entry_rows
from newtonx.cost import KernelWork
from newtonx.derivatives.local.assembly import IndexMaps, TripleProduct, locate
from newtonx.derivatives.local.axes import operand_axes
from newtonx.derivatives.local.constant_maps import ConstantMaps, LinearMap, pattern_of
from newtonx.derivatives.local.cuts import cut
from newtonx.derivatives.local.parts import Part
from newtonx.derivatives.local.tangents import NotLocalError, TangentGraph, tangents, width
from newtonx.errors import TooLargeError
from newtonx.tracing import DetectionBudget, TracedFunction, double_precision, find_dependence, jaxprs
from newtonx.tracing.operation_count import equation_work
from newtonx.tracing.sparsity.budget import limited_by, spend
from newtonx.tracing.splitting.graph import Node, Value

# Heuristics. Below either, colouring takes too few or too short passes to repay the analysis.
_FEWEST_INDICES = 64  # of one gather or scatter; a stencil that sets its boundary has a handful
_FEWEST_UNKNOWNS = 32
# A heuristic. With more terms for each number that one pass reads or writes, the product is filling in.
_MOST_TERMS_PER_NUMBER = 16

# Measured, in the unit of `newtonx.cost`.
_TERM_WORK = 1.5  # adding one term to its entry
_MAPPING_WORK = 60.0  # listing one term, and finding its entry


@dataclass(frozen=True)
class Summand:
    """The terms that come through a part from one of its inputs. `inner` is that input if its entries vary."""

    part: Part
    inner: Value | None
    maps: IndexMaps


@dataclass(frozen=True)
class Derivative:
    """The Jacobian of one tangent: a matrix with its whole pattern and constant share, and the terms that vary."""

    matrix: sp.csr_array
    summands: list[Summand]


class Chain:
    """The parts of a function's derivative, and how their products add up to the Jacobian.

    Attributes:
        derivatives: The Jacobians of those inputs of parts that vary, each after those that it reads, and last that of
            the function, under the key of its result.
        has_masks: Whether a selection that varies reads an input that varies. It may hide an entry that is not finite,
            which a product of matrices cannot.
    """

    def __init__(self, graph: TangentGraph, is_symmetric: bool, detect: Callable[[], sp.csr_array]) -> None:
        self.graph, self.is_symmetric = graph, is_symmetric
        bounds = graph.coefficient_bounds()
        constant, groups = cut(graph, bounds)
        numbers = sum(max(value.size for value in (*node.inputs, *node.outputs)) for node in graph.nodes)
        self._terms_left = min(_MOST_TERMS_PER_NUMBER * numbers, memory_limit() / BYTES_PER_ENTRY, 2**31 - 1)
        crossing = {graph.result}
        for group in (constant, *groups):
            members = set(group)
            crossing.update(value for node in group for value in tangents(node) if value.node not in members)
        maps = ConstantMaps(constant, crossing, bounds, self._terms_left)
        self.parts = [Part(group, crossing, maps, bounds) for group in groups]
        self._part_of = {output: part for part in self.parts for output in part.outputs}
        known: dict[Value, Derivative] = {}
        for value in sorted(dict.fromkeys(value for part in self.parts for value in part.inputs), key=_order):
            known[value] = self._derivative(value, maps[value], known)
        self.derivatives = {value: derivative for value, derivative in known.items() if derivative.summands}
        later_parts = (part for part in self.parts if not self.derivatives.keys().isdisjoint(part.inputs))
        read = (bounds[value] for part in later_parts for value in part.coefficients)
        self.has_masks = any(value.is_discrete and not value.is_constant for value in read)
        pattern = detect() if graph.has_solves else None
        self.derivatives[graph.result] = self._derivative(graph.result, maps[graph.result], known, pattern)

    @property
    def pattern(self) -> sp.csr_array:
        return pattern_of(self.derivatives[self.graph.result].matrix)

    @property
    def work(self) -> float:
        """The estimated work of one Jacobian."""
        derivatives = self.derivatives.values()
        terms = sum(d.matrix.nnz + sum(len(summand.maps.targets) for summand in d.summands) for d in derivatives)
        return _work(self.graph.primal_nodes).total + sum(part.work for part in self.parts) + _TERM_WORK * terms

    def work_of_coloring(self, passes: float) -> float:
        """Estimate the work of this many passes through the whole derivative."""
        return _work(self.graph.primal_nodes).total + _work(self.graph.nodes).batched(passes)

    def coefficients(self, constants: Sequence[Any], arguments: Sequence[Any]) -> dict[Value, Any]:
        """Compute the coefficients of all the parts, in a form that can be traced."""
        return self.graph.evaluate((value for part in self.parts for value in part.coefficients), constants, arguments)

    def _derivative(
        self, value: Value, linear_map: LinearMap, known: dict[Value, Derivative], detected: sp.csr_array | None = None
    ) -> Derivative:
        """Return the Jacobian of a tangent by the chain rule, with the pattern of its terms unless one was `detected`.

        A symmetric one has terms only in its upper triangle.
        """
        shape = value.size * width(value), self.graph.seed.size
        direct = linear_map[self.graph.seed] if self.graph.seed in linear_map else sp.csr_array(shape)
        is_result, paths = value is self.graph.result, []
        is_symmetric = is_result and self.is_symmetric
        for output, outer in linear_map.items():
            for source in self._part_of[output].inputs if output in self._part_of else ():
                if (entries := self._part_of[output].entries(output, source)) is not None:
                    inner = known[source]
                    product = TripleProduct(outer, entries, inner.matrix, bool(inner.summands))
                    if product.count:
                        paths.append((self._part_of[output], source if inner.summands else None, product))
        if not paths and not is_result:
            return Derivative(direct, [])
        ends = np.cumsum([direct.nnz, *(product.count for _, _, product in paths)])
        self._terms_left -= ends[-1]
        if self._terms_left < 0:
            raise NotLocalError
        spend(_MAPPING_WORK * ends[-1], ends[-1])

        rows, columns = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.int32)
        rows[: direct.nnz], columns[: direct.nnz] = entry_rows(direct.indptr), direct.indices
        spans = list(map(slice, ends[:-1], ends[1:]))
        listed = [product.terms(rows[span], columns[span]) for (_, _, product), span in zip(paths, spans, strict=True)]
        pattern = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape) if detected is None else detected
        pattern = pattern + pattern.T if is_symmetric else pattern.copy()  # the copy frees the room of the repeats
        pattern.sort_indices()
        numbers = np.zeros(pattern.nnz)
        numbers[locate(pattern, rows[: direct.nnz], columns[: direct.nnz])] = direct.data
        summands = []
        for (part, varying, _), maps, span in zip(paths, listed, spans, strict=True):
            kept: Any = slice(None) if detected is None else pattern[rows[span], columns[span]]
            if is_symmetric:
                kept = (rows[span] <= columns[span]) & (detected is None or kept)
            targets = locate(pattern, rows[span][kept], columns[span][kept])
            maps = IndexMaps(targets, *(None if array is None else array[kept] for array in maps[1:]))
            summands.append(Summand(part, varying, maps))
        return Derivative(sp.csr_array((numbers, pattern.indices, pattern.indptr), shape), summands)


def find_chain(
    traced: TracedFunction, position: int, is_symmetric: bool, budget: DetectionBudget | None
) -> Chain | None:
    """Cut the derivative by one argument at its gathers and scatters, or return None if that cannot pay."""
    argument = traced.arguments[position]
    if argument.dtype != np.float64 or argument.size < _FEWEST_UNKNOWNS or not _indexes_widely(traced.jaxpr):
        return None

    def detect() -> sp.csr_array:
        return find_dependence(traced, [position], warn=False, budget=budget).patterns[0]

    try:
        with double_precision(), np.errstate(all="ignore"), limited_by(budget):
            graph = TangentGraph(traced, position)
            if not any(_index_count(node.equation) >= _FEWEST_INDICES for node in graph.nodes):
                return None
            if not all(map(operand_axes, graph.from_loops.intersection(graph.nodes))):  # steps in time would fill in
                return None
            return Chain(graph, is_symmetric, detect)
    except (NotLocalError, TooLargeError):  # detection of the whole says what is too large, and why
        return None


def _indexes_widely(jaxpr: jaxprs.Jaxpr) -> bool:
    """Return whether a function has a large gather, scatter or sparse product outside its loops and branches."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if _index_count(equation) >= _FEWEST_INDICES or name.startswith(("bcoo_", "bcsr_", "coo_", "csr_")):
            return True
        if name not in ("scan", "while", "cond") and any(map(_indexes_widely, jaxprs.inner_jaxprs(equation))):
            return True
    return False


def _index_count(equation: jaxprs.Equation) -> int:
    """Return how many windows a gather or a scatter has, and 0 for any other equation."""
    if not equation.primitive.name.startswith(("gather", "scatter")):
        return 0
    return int(np.prod(jaxprs.abstract(equation.invars[1]).shape[:-1]))


def _work(nodes: Sequence[Node]) -> KernelWork:
    return sum((equation_work(node.equation) for node in nodes), KernelWork())


def _order(value: Value) -> int:
    return value.node.number if value.node else -1
