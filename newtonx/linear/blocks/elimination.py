"""Substitute explicit stages into the equations that read them, where that adds little fill."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from newtonx import cost
from newtonx._support.naming import listed
from newtonx._support.numba_kernels import compiled
from newtonx.linear.blocks.plan import Factors, Plan, indented, product_cost
from newtonx.linear.blocks.tiles import Tiles, flattened
from newtonx.linear.direct.kernel import SolveReport, sign_of
from newtonx.linear.matrices.assembly import Assembly
from newtonx.linear.matrices.block_products import BlockProduct
from newtonx.linear.matrices.layout import Block, Pattern, Selection, StageSpan, Values, as_slice

_WORK_PER_ENTRY = 16  # multiplications per entry allowed; a heuristic, above which a product is not even tried


@dataclass(frozen=True)
class Elimination:
    """The elimination of one explicit stage.

    With the stage's rows y + B u and a reader's rows E y + ..., the reader gains the block -E B.
    """

    stage: StageSpan
    readers: list[Block]  # E
    arguments: list[Block]  # B
    products: list[tuple[Assembly, Assembly, Block]]

    @cached_property
    def cost(self) -> cost.FactorCost:
        products = cost.assembly(2 * sum(product.nnz for _, _, product in self.products), 2 * len(self.products))
        return products + product_cost([*self.readers, *self.arguments])

    def add_products(self, values: dict[Hashable, np.ndarray]) -> None:
        """Compute the blocks -E B, and add them to `values`."""
        for left, right, product in self.products:
            data = np.zeros((1, product.pattern.nnz))
            factors = [(side.pattern.starts, side.pattern.columns, side.data(values)) for side in (left, right)]
            result = (product.pattern.starts, product.pattern.columns, data[0])
            _subtract_matrix_product(factors[0], factors[1], result, product.pattern.shape[1])
            values[product.source] = data


def eliminate(stage: StageSpan, tiles: Tiles, entry_limit: float) -> Elimination | None:
    """Remove an explicit stage from `tiles`, unless that would leave them with more than `entry_limit` entries."""
    readers = {row: blocks for (row, column), blocks in tiles.items() if column == stage.columns and row != stage.rows}
    arguments = {column: blocks for (row, column), blocks in tiles.items() if row == stage.rows}
    del arguments[stage.columns]
    if any(block.count > 1 for block in flattened(readers)):
        return None
    lefts = {row: Assembly(blocks, Selection([row]), Selection([stage.columns])) for row, blocks in readers.items()}
    rights = {key: Assembly(blocks, Selection([stage.rows]), Selection([key])) for key, blocks in arguments.items()}
    reads = sum(np.bincount(left.pattern.columns, minlength=len(stage.columns)) for left in lefts.values())
    lengths = sum(np.diff(right.pattern.starts).astype(float) for right in rights.values())
    if np.sum(reads * lengths) > _WORK_PER_ENTRY * entry_limit:
        return None

    kept = {key: blocks for key, blocks in tiles.items() if key[0] != stage.rows and key[1] != stage.columns}
    products = []
    for row, left in lefts.items():
        for column, right in rights.items():
            pattern = left.pattern.matrix() @ right.pattern.matrix()
            pattern.sort_indices()
            if pattern.nnz:
                product = Block(Pattern(pattern), object(), row.start, column.start)
                products.append((left, right, product))
                kept[row, column] = [*kept.get((row, column), []), product]
    if sum(block.nnz for block in flattened(kept)) > entry_limit:
        return None
    tiles.clear()
    tiles.update(kept)
    return Elimination(stage, flattened(readers), flattened(arguments), products)


@dataclass(frozen=True)
class EliminatedFactors:
    """The blocks E and B of each eliminated stage, and the factors of the system that is left."""

    stages: list[tuple[StageSpan, BlockProduct, BlockProduct]]
    rest: Factors

    @property
    def nonzeros(self) -> int:
        return self.rest.nonzeros

    @property
    def determinant_sign(self) -> int:
        return sign_of(self.rest)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Substitute forward through the stages, solve the rest, and substitute back."""
        steps = []
        for stage, readers, arguments in self.stages:
            rows, columns = as_slice(stage.rows), as_slice(stage.columns)
            steps.append((columns, rows, arguments, readers) if transpose else (rows, columns, readers, arguments))
        for read, written, onward, _ in steps:
            x[:, written] = rhs[:, read]
            onward.subtract(x, rhs, transpose)
        self.rest.solve(rhs, x, transpose, report)
        for read, written, _, back in reversed(steps):
            back.subtract(x, rhs, transpose)
            x[:, written] = rhs[:, read]


@dataclass(frozen=True)
class Eliminated:
    """The plan that eliminates explicit stages in turn, and solves what is left by `rest`."""

    eliminations: list[Elimination]
    rest: Plan

    @property
    def uses_static_pivots(self) -> bool:
        return self.rest.uses_static_pivots

    @property
    def may_iterate(self) -> bool:
        return self.rest.may_iterate

    def cost(self, factors: Factors | None = None) -> cost.FactorCost:
        rest = self.rest.cost(factors.rest if isinstance(factors, EliminatedFactors) else None)
        return sum((elimination.cost for elimination in self.eliminations), rest)

    def describe(self) -> list[str]:
        names = listed([elimination.stage.name for elimination in self.eliminations])
        return [f"{names}: eliminated, which leaves", *indented(self.rest.describe())]

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> EliminatedFactors:
        """Compute the fill of each elimination, and factor the rest."""
        values = dict(values)
        stages = []
        for step in self.eliminations:
            stages.append((step.stage, BlockProduct(step.readers, values), BlockProduct(step.arguments, values)))
            step.add_products(values)
        return EliminatedFactors(stages, self.rest.factor(values, equilibrate, report))


@compiled
def _subtract_matrix_product(left: tuple, right: tuple, result: tuple, width: int) -> None:
    """Subtract left @ right from `result`. Each is a CSR triple, and the result's pattern is already known."""
    left_starts, left_columns, left_data = left
    right_starts, right_columns, right_data = right
    starts, columns, data = result
    slot_of = np.empty(width, np.int64)
    for row in range(len(starts) - 1):
        for slot in range(starts[row], starts[row + 1]):
            slot_of[columns[slot]] = slot
        for i in range(left_starts[row], left_starts[row + 1]):
            middle = left_columns[i]
            for j in range(right_starts[middle], right_starts[middle + 1]):
                data[slot_of[right_columns[j]]] -= left_data[i] * right_data[j]
