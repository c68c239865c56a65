"""Block triangular form: find the parts that can be solved one after another, and substitute between them."""

import graphlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_flow

from newtonx.cost import FactorCost
from newtonx.linear.blocks.plan import Factors, Plan, product_cost
from newtonx.linear.direct.kernel import SolveReport, sign_of
from newtonx.linear.matrices.block_products import BlockProduct
from newtonx.linear.matrices.layout import Block, Values
from newtonx.linear.orderings.maximum_matching import DeficientPatternError


def irreducible_parts(
    rows: Sequence[range], columns: Sequence[range], nonzero: Collection[tuple[range, range]]
) -> list[tuple[list[range], list[range]]]:
    """Divide groups of rows and columns into the smallest square parts, in the order in which they can be solved.

    Groups differ in size, so a flow from rows to columns takes the place of a matching. A row group depends on every
    column group that it reads, and a column group on the row groups whose flow it takes.
    """
    if len(rows) == len(columns) == 1 and nonzero:
        return [(list(rows), list(columns))]
    groups = [*rows, *columns]
    row_node = {group: node for node, group in enumerate(rows)}
    column_node = {group: node for node, group in enumerate(columns, len(rows))}
    source, sink = len(groups), len(groups) + 1
    reads = [(row_node[row], column_node[column], len(row)) for row, column in nonzero]
    edges = [(source, node, len(group)) for group, node in row_node.items()] + reads
    edges += [(node, sink, len(group)) for group, node in column_node.items()]
    tails, heads, capacities = np.array(edges, dtype=np.int32).T
    flow = maximum_flow(sp.csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1)), source, sink)
    if flow.flow_value < sum(map(len, rows)):
        raise DeficientPatternError
    carried = sp.coo_array(flow.flow[:source, :source] > 0)
    needs = [(row, column) for row, column, _ in reads] + list(zip(carried.col, carried.row, strict=True))
    graph = sp.csr_array((np.ones(len(needs)), tuple(np.array(needs, dtype=np.int32).T)), shape=(source, source))
    count, part_of = connected_components(graph, connection="strong")

    earlier: dict[int, set[int]] = {part: set() for part in range(count)}
    for node, needed in needs:
        if part_of[node] != part_of[needed]:
            earlier[int(part_of[node])].add(int(part_of[needed]))
    parts: list[tuple[list[range], list[range]]] = [([], []) for _ in range(count)]
    for node, group in enumerate(groups):
        parts[part_of[node]][node >= len(rows)].append(group)
    return [parts[part] for part in graphlib.TopologicalSorter(earlier).static_order()]


@dataclass(frozen=True)
class TriangularFactors:
    """The factors of each diagonal block, with the blocks that couple it to earlier ones."""

    parts: list[tuple[BlockProduct, Factors]]

    @property
    def nonzeros(self) -> int:
        return sum(factors.nonzeros for _, factors in self.parts)

    @property
    def determinant_sign(self) -> int:
        return math.prod(sign_of(factors) for _, factors in self.parts)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve by block forward substitution, or by back substitution for the transpose."""
        if transpose:
            for coupling, factors in reversed(self.parts):
                factors.solve(rhs, x, True, report)
                coupling.subtract(x, rhs, True)
        else:
            for coupling, factors in self.parts:
                coupling.subtract(x, rhs, False)
                factors.solve(rhs, x, False, report)


@dataclass(frozen=True)
class Triangular:
    """The plan that solves the parts of a block lower triangular matrix in turn."""

    parts: list[tuple[list[Block], Plan]]  # each with the blocks by which its rows read earlier parts

    @property
    def uses_static_pivots(self) -> bool:
        return any(plan.uses_static_pivots for _, plan in self.parts)

    @property
    def may_iterate(self) -> bool:
        return any(plan.may_iterate for _, plan in self.parts)

    def cost(self, factors: Factors | None = None) -> FactorCost:
        own = (
            [part for _, part in factors.parts] if isinstance(factors, TriangularFactors) else [None] * len(self.parts)
        )
        couplings = product_cost([block for blocks, _ in self.parts for block in blocks])
        return sum((plan.cost(part) for (_, plan), part in zip(self.parts, own, strict=True)), couplings)

    def describe(self) -> list[str]:
        return [line for _, plan in self.parts for line in plan.describe()]

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> TriangularFactors:
        return TriangularFactors(
            [(BlockProduct(blocks, values), plan.factor(values, equilibrate, report)) for blocks, plan in self.parts]
        )
