"""Distribute the rows of a block matrix among the ranks, and choose the column for each row's diagonal."""

import dataclasses
import itertools
import math
from collections.abc import Hashable

import numpy as np
import scipy.sparse as sp

from newtonx.linear.direct.kernel import ZeroPivotError
from newtonx.linear.direct.singularity import singular_as_a_whole, structurally_singular
from newtonx.linear.matrices.assembly import Assembly
from newtonx.linear.matrices.layout import BlockLayout, Pattern, Selection, Values, some_steps
from newtonx.linear.matrices.matrix import BlockMatrix, whole_assembly
from newtonx.linear.orderings.maximum_matching import DeficientPatternError, matched_rows, perfect_matching
from newtonx.linear.orderings.weighted_matching import max_product_matching


class Partition:
    """A distribution of rows that gives each rank an equal slice of every stage's steps, or else of its equations.

    Attributes:
        rows: The rows of the whole matrix, rank by rank.
        columns: The column that lies on the diagonal of each of those.
        counts: The number of rows of each rank.
        own: This rank's stretch of `rows`.
    """

    def __init__(self, layout: BlockLayout, diagonal: np.ndarray, rank: int, size: int) -> None:
        shares = [Selection(spans) for spans in _shares(layout, size)]
        self.rows = np.concatenate([share.positions() for share in shares]).astype(np.int32)
        self.columns = diagonal[self.rows].astype(np.int32)
        self.counts = [share.size for share in shares]
        self.own = slice(sum(self.counts[:rank]), sum(self.counts[: rank + 1]))
        everything = range(layout.shape[1])
        blocks = [block for span in shares[rank].ranges for block in layout.within(span, everything)]
        self._steps: dict[Hashable, range] = {}
        for block in blocks:
            if block.source is not None:
                before = self._steps.get(block.source, range(block.first_step, block.first_step))
                stop = max(before.stop, block.first_step + block.count)
                self._steps[block.source] = range(min(before.start, block.first_step), stop)
        blocks = [
            b if b.source is None else dataclasses.replace(b, first_step=b.first_step - self._steps[b.source].start)
            for b in blocks
        ]
        self._assembly = Assembly(blocks, shares[rank], Selection([everything]))
        pattern = self._assembly.pattern
        renamed = pattern.matrix(np.arange(pattern.nnz, dtype=np.int32))
        renamed.indices, renamed.has_sorted_indices = np.argsort(self.columns).astype(np.int32)[pattern.columns], False
        renamed.sort_indices()
        self._starts, self._indices, self._order = pattern.starts, renamed.indices, renamed.data

    def own_rows(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this rank's rows as CSR arrays, reading from `values` only the steps that they need."""
        return self._starts, self._indices, self._assembly.data(some_steps(values, self._steps))[self._order]


def _shares(layout: BlockLayout, size: int) -> list[list[range]]:
    """Return each rank's ranges of rows. No cut falls inside a step of a repeated stage."""
    shares: list[list[range]] = [[] for _ in range(size)]
    for start, stop in itertools.pairwise(layout.rows.offsets):
        unit = math.lcm(*(block.row_stride or 1 for block in layout.blocks if start <= block.row < stop))
        cuts = [start + (stop - start) // unit * rank // size * unit for rank in range(size + 1)]
        for share, span in zip(shares, itertools.starmap(range, itertools.pairwise(cuts)), strict=True):
            share += [span] * bool(span)
    return shares


def structural_diagonal(layout: BlockLayout) -> np.ndarray | None:
    """Return a column for each row's diagonal from the block structure alone, or None if none is found.

    PETSc's preconditioners do not pivot, so they need a full diagonal. Nothing is assembled here.

    Stages pair with their own unknowns and outputs with inputs, if that leaves no gap. Or else rows and columns keep
    their order, or else they are matched along the diagonals of square blocks.
    """
    size = layout.shape[0]
    for shift in (len(layout.inputs) % size, 0):
        if _fills_the_diagonal(layout, shift):
            return (np.arange(size) + shift) % size
    places = [np.empty((2, 0), np.int64)]
    for block in layout.blocks:
        own = block.pattern.columns[block.pattern.rows == block.pattern.columns]
        if block.pattern.shape == (len(own), len(own)):
            steps = np.arange(block.count)[:, None]
            corners = block.row + steps * block.row_stride, block.column + steps * block.column_stride
            places.append(np.array([(corner + own).ravel() for corner in corners]))
    rows, columns = np.concatenate(places, axis=1)
    row_of = matched_rows(Pattern(sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=layout.shape)))
    return None if (row_of < 0).any() else np.argsort(row_of)


def max_product_diagonal(matrix: BlockMatrix) -> np.ndarray:
    """Return each row's column in the matching of largest product, or raise `SingularError`.

    This is the last resort, because it assembles the whole matrix on every rank.
    """
    assembly = whole_assembly(matrix.layout)
    try:
        perfect_matching(assembly.pattern)
        return np.argsort(max_product_matching(assembly.pattern, assembly.data(matrix.values)).rows)
    except DeficientPatternError:
        raise structurally_singular(matrix.layout) from None
    except ZeroPivotError:
        raise singular_as_a_whole(matrix) from None


def _fills_the_diagonal(layout: BlockLayout, shift: int) -> bool:
    """Return whether each row i has an entry in column i + shift, modulo the size."""
    size = layout.shape[0]
    is_filled = np.zeros(size, dtype=bool)
    for block in layout.blocks:
        rows, columns = block.row + block.pattern.rows.astype(np.int64), block.column + block.pattern.columns
        gaps, drift = (rows + shift) % size - columns, block.column_stride - block.row_stride
        if drift == 0:
            is_filled[rows[gaps == 0, None] + block.row_stride * np.arange(block.count)] = True
        else:
            steps, rest = np.divmod(gaps, drift)
            is_filled[(rows + steps * block.row_stride)[(rest == 0) & (steps >= 0) & (steps < block.count)]] = True
    return bool(is_filled.all())
