"""Make a plan from the structure: split, then eliminate, then border, and factor what is left as one matrix."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from newtonx import cost
from newtonx._support.memory import memory_limit
from newtonx._support.naming import listed
from newtonx.linear.blocks.arrow import as_arrow
from newtonx.linear.blocks.border import Border, Bordered
from newtonx.linear.blocks.elimination import Eliminated, Elimination, eliminate
from newtonx.linear.blocks.leaf import Identity, Leaf, whole_leaf
from newtonx.linear.blocks.plan import DeferredLeaf, Plan
from newtonx.linear.blocks.sweep import Sweep
from newtonx.linear.blocks.tiles import Tiles, among, cut, flattened, stage_groups, without
from newtonx.linear.blocks.triangular import Triangular, irreducible_parts
from newtonx.linear.direct.kernel import Kernel
from newtonx.linear.direct.kernel_choice import choose_kernel
from newtonx.linear.matrices.assembly import Assembly
from newtonx.linear.matrices.layout import Block, BlockLayout, Pattern, Selection, StageSpan
from newtonx.linear.orderings.fill_reducing import dense_length
from newtonx.linear.orderings.maximum_matching import DeficientPatternError

_THIN_RATIO = 16  # a heuristic: groups this much smaller than the largest one are candidates for a border

Groups = Sequence[range]


class Planner:
    """The maker of plans for one layout. It raises `DeficientPatternError` if that is structurally singular."""

    def __init__(self, layout: BlockLayout, choose: Callable[[Pattern, bool], Kernel] = choose_kernel) -> None:
        self._layout = layout
        self._choose = choose
        self._stage_groups = [(*pair, stage) for stage in layout.stages for pair in stage_groups(stage)]

    def plan(self) -> Plan:
        """Return the plan for the whole matrix."""
        return self._split(*cut(self._layout))

    def cheaper_whole(self, plan: Plan) -> Leaf | None:
        """Return one LU of the whole matrix if it costs less than `plan`. All that it can save is the plan's calls."""
        layout = self._layout
        sparse = cost.sparse_lu(cost.Fill.at_least(layout.shape[0], sum(block.nnz for block in layout.blocks)))
        if min(sparse.total, cost.dense_lu(layout.shape[0]).total) > cost.plan_calls(len(layout.blocks)):
            return None
        whole = whole_leaf(layout, choose_kernel)
        return whole if whole.cost().total <= plan.cost().total else None

    def plan_through_dense_jacobian(self) -> Plan:
        """Return the plan whose border is all inputs and outputs, so that the Schur complement is J."""
        rows, columns, tiles = cut(self._layout)
        return as_arrow(self._bordered(rows, columns, tiles, *self._unpaired(rows, columns)))

    def _split(self, rows: Groups, columns: Groups, tiles: Tiles) -> Plan:
        """Plan a part in block triangular form, with a plan for each irreducible diagonal block."""
        by_row: dict[range, Tiles] = {row: {} for row in rows}
        for key, blocks in tiles.items():
            by_row[key[0]][key] = blocks
        parts = []
        for own_rows, own_columns in irreducible_parts(rows, columns, tiles) if rows else []:
            read = {key: blocks for row in own_rows for key, blocks in by_row[row].items()}
            own = among(read, own_rows, own_columns)
            coupling = flattened({key: blocks for key, blocks in read.items() if key not in own})
            parts.append((coupling, self._irreducible(own_rows, own_columns, own)))
        return parts[0][1] if len(parts) == 1 else Triangular(parts)

    def _irreducible(self, rows: Groups, columns: Groups, tiles: Tiles) -> Plan:
        """Plan an irreducible part: as a sweep, as one matrix, or by eliminating stages and bordering the rest."""
        if sweep := self._sweep(Selection(rows), Selection(columns)):
            return sweep
        if len(rows) == len(columns) == 1 or not cost.splitting_can_pay(sum(map(len, rows))):
            return self._leaf(rows, columns, tiles)
        eliminations: list[Elimination] = []
        for row, _, stage in self._paired(rows, columns):
            if stage.explicit and stage.steps == 1 and (allowed := cost.entries_worth_eliminating(len(row))) > 0:
                eliminations += filter(None, [eliminate(stage, tiles, _entries(tiles) + allowed)])
        rows = without(rows, [elimination.stage.rows for elimination in eliminations])
        columns = without(columns, [elimination.stage.columns for elimination in eliminations])
        rest = self._border_or_leaf(rows, columns, tiles)
        return Eliminated(eliminations, rest) if eliminations else rest

    def _border_or_leaf(self, rows: Groups, columns: Groups, tiles: Tiles) -> Plan:
        """Plan a part with a border if that costs less than one sparse LU of it would, or else as one matrix."""
        size, entries = sum(map(len, rows)), _entries(tiles)
        chains = {stage for _, _, stage in self._paired(rows, columns) if stage.steps > 1}
        whole = cost.supernodal_lu(cost.chain_fill(size, entries, max(map(self._reach, chains), default=0)))
        for border_rows, border_columns in self._borders(rows, columns):
            width = sum(map(len, border_rows))
            if not 0 < width == sum(map(len, border_columns)) < size:
                continue
            inner_rows, inner_columns = without(rows, border_rows), without(columns, border_columns)
            coupling = _entries(among(tiles, inner_rows, border_columns) | among(tiles, border_rows, inner_columns))
            # An LU of the whole would also factor the inner system, solve once, and solve for each dense line.
            solves = max(width - 1 - coupling / dense_length(size), 0.0)
            least = cost.schur_complement(width, cost.block_products(entries, 0).solve, solves)
            if least.factor > whole.total or 2 * least.memory > memory_limit():
                continue
            try:
                plan = self._bordered(rows, columns, tiles, border_rows, border_columns)
            except DeficientPatternError:
                continue  # the rest is singular without this border, which says nothing about the whole
            if not solves or cost.schur_complement(width, plan.inner.cost().solve, solves).factor <= whole.total:
                return as_arrow(plan)
        if chains and whole.total > cost.LONG_FACTORIZATION:
            return DeferredLeaf(self._names(columns), size, whole, partial(self._leaf, rows, columns, tiles))
        return self._leaf(rows, columns, tiles)

    def _borders(self, rows: Groups, columns: Groups) -> list[tuple[Groups, Groups]]:
        """Return the borders worth trying: the thin groups, fewer and fewer, and the groups that no stage pairs."""
        thin_rows, thin_columns = self._thin(rows), self._thin(columns, of_columns=True)
        thin: list[tuple[Groups, Groups]] = [
            ([row for row in thin_rows if len(row) <= limit], [each for each in thin_columns if len(each) <= limit])
            for limit in sorted({len(group) for group in (*thin_rows, *thin_columns)}, reverse=True)
        ]
        unpaired = self._unpaired(rows, columns)
        is_narrowest = sum(map(len, unpaired[0])) < sum(map(len, thin_rows))
        return [unpaired, *thin] if is_narrowest else [*thin, unpaired]

    def _bordered(
        self, rows: Groups, columns: Groups, tiles: Tiles, border_rows: Groups, border_columns: Groups
    ) -> Bordered:
        """Plan a part with the given border, and plan its inner system recursively."""
        inner_rows, inner_columns = without(rows, border_rows), without(columns, border_columns)
        border = Border(
            self._layout.shape,
            Selection(border_rows),
            Selection(border_columns),
            right=flattened(among(tiles, inner_rows, border_columns)),
            bottom=flattened(among(tiles, border_rows, inner_columns)),
            corner=flattened(among(tiles, border_rows, border_columns)),
        )
        inner = self._split(inner_rows, inner_columns, among(tiles, inner_rows, inner_columns))
        return Bordered(self._names(border_columns), border, inner, Selection(inner_columns))

    def _sweep(self, rows: Selection, columns: Selection) -> Sweep | None:
        """Return a block bidiagonal sweep if the part is consecutive steps of one repeated stage, or else None."""
        stage = next((stage for stage in self._layout.stages if rows.extent.start in stage.rows), None)
        if stage is None or rows.size <= stage.step_size or not (rows.is_contiguous and columns.is_contiguous):
            return None
        if not (_contains(stage.rows, rows.extent) and _contains(stage.columns, columns.extent)):
            return None
        corner = (rows.extent.start, columns.extent.start)
        blocks = self._layout.within(rows.extent, columns.extent)
        pivot = next((block for block in blocks if (block.row, block.column) == corner), None)
        if pivot is None:
            raise DeficientPatternError
        link = next((block for block in blocks if block is not pivot), None)
        kernel = None if pivot.source is None else self._choose(pivot.pattern, True)
        return Sweep(stage.name, rows.extent, columns.extent, pivot, link, kernel)

    def _leaf(self, rows: Groups, columns: Groups, tiles: Tiles) -> Plan:
        """Plan a part as one matrix, or as a plain copy if it is an identity."""
        place = self._names(columns), Selection(rows), Selection(columns)
        blocks = flattened(tiles)
        if len(blocks) == 1 and blocks[0].source is None and blocks[0].nnz == place[1].size:
            return Identity(*place)
        assembly = Assembly(blocks, *place[1:])
        return Leaf(*place, assembly, self._choose(assembly.pattern, False))

    def _paired(self, rows: Groups, columns: Groups) -> list[tuple[range, range, StageSpan]]:
        """Return the stage groups that have both their equations and their own unknowns in this part."""
        row_set, column_set = set(rows), set(columns)
        return [group for group in self._stage_groups if group[0] in row_set and group[1] in column_set]

    def _unpaired(self, rows: Groups, columns: Groups) -> tuple[Groups, Groups]:
        """Return the groups of rows and of columns that `_paired` leaves out."""
        paired = self._paired(rows, columns)
        return without(rows, [group[0] for group in paired]), without(columns, [group[1] for group in paired])

    def _thin(self, groups: Groups, *, of_columns: bool = False) -> list[range]:
        """Return the groups that are thin beside the largest, other than those of repeated stages."""
        limit = max(map(len, groups)) // _THIN_RATIO
        chains = [column if of_columns else row for row, column, stage in self._stage_groups if stage.steps > 1]
        return [group for group in without(groups, chains) if len(group) <= limit]

    def _reach(self, stage: StageSpan) -> int:
        """Estimate how many states one state has influenced by the end of a repeated stage."""
        blocks: list[Block] = self._layout.within(stage.rows, stage.columns)
        graph = sum(block.pattern.matrix() for block in blocks)
        largest_cluster = int(np.bincount(connected_components(graph, directed=False)[1]).max())
        if not stage.explicit:
            return largest_cluster
        return min(largest_cluster, stage.steps * sum(block.pattern.nnz for block in blocks) // stage.step_size)

    def _names(self, columns: Groups) -> str:
        """Return the names of the variables in these columns, for the plan's description."""
        axis = self._layout.columns
        return listed(list(dict.fromkeys(axis.segment_at(group.start).name for group in columns)))


def _entries(tiles: Tiles) -> int:
    return sum(block.nnz for block in flattened(tiles))


def _contains(outer: range, inner: range) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop
