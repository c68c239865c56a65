"""Add blocks up into one sparse matrix, by index maps that are made once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from newtonx import cost
from newtonx._support.memory import BYTES_PER_ENTRY, require_memory
from newtonx._support.numba_kernels import compiled
from newtonx.linear.matrices.layout import Block, PackedValues, Packing, Pattern, Selection, Values


class Assembly:
    """The sum of some blocks, as a matrix over the selected rows and columns."""

    def __init__(self, blocks: Sequence[Block], rows: Selection, columns: Selection, remedy: str = "") -> None:
        self._blocks = blocks
        self._packed_maps: dict[Packing, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._slots: list[np.ndarray] | None = None
        shape = (rows.size, columns.size)
        if len(blocks) == 1 and blocks[0].pattern.shape == shape and blocks[0].source is not None:
            self.pattern = blocks[0].pattern
            return
        sizes = [block.nnz for block in blocks]
        require_memory(
            BYTES_PER_ENTRY * sum(sizes),
            f"Assembling a {shape[0]:,} x {shape[1]:,} matrix with {sum(sizes):,} entries",
            f"Use fewer unknowns. {remedy}".rstrip(),
        )
        keys = np.concatenate([np.empty(0, np.int64), *(_keys(block, rows, columns) for block in blocks)])
        order = np.argsort(keys, kind="stable")  # the keys come in sorted runs, which this sort merges
        keys = keys[order]
        is_new = np.diff(keys, prepend=-1) > 0
        slots = np.empty(len(keys), np.uint32)
        slots[order] = np.cumsum(is_new) - 1
        self._slots = np.split(slots, np.cumsum(sizes)[:-1]) if blocks else []
        keys = keys[is_new]
        starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
        self.pattern = Pattern(sp.csr_array((np.ones(len(keys), bool), keys % max(shape[1], 1), starts), shape=shape))

    @cached_property
    def cost(self) -> cost.FactorCost:
        if self._slots is None:
            return cost.FactorCost()
        return cost.assembly(sum(map(len, self._slots)), len(self._blocks))

    def data(self, values: Values) -> np.ndarray:
        """Return the summed entries in the order of `pattern`. They may be a block's own, so are read-only."""
        if self._slots is None:
            return self._blocks[0].data(values)[0]
        if isinstance(values, PackedValues):
            if self not in values.assembled:
                sources, slots, ones = self._packed_map(values.packing)
                _add_from(data := ones.copy(), slots, sources, values.flat)
                data.flags.writeable = False
                values.assembled[self] = data
            return values.assembled[self]
        data = np.zeros(self.pattern.nnz)
        for block, slots in zip(self._blocks, self._slots, strict=True):
            if block.source is None:
                data[slots] += 1.0
            else:
                _add_at(data, slots, block.data(values).reshape(-1))
        data.flags.writeable = False
        return data

    def _packed_map(self, packing: Packing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each entry's place in the packed vector, its slot here, and the sum of the identity blocks."""
        if packing not in self._packed_maps:
            places, ones = PackedValues(packing, np.arange(packing.size, dtype=np.uint32)), np.zeros(self.pattern.nnz)
            sources, targets = [np.empty(0, np.uint32)], [np.empty(0, np.uint32)]
            for block, slots in zip(self._blocks, self._slots or [], strict=True):
                if block.source is None:
                    ones[slots] += 1.0
                else:
                    sources.append(block.data(places).reshape(-1))
                    targets.append(slots)
            self._packed_maps[packing] = np.concatenate(sources), np.concatenate(targets), ones
        return self._packed_maps[packing]


def _keys(block: Block, rows: Selection, columns: Selection) -> np.ndarray:
    """Return the position of each of a block's entries in the dense matrix, in row-major order."""
    width = columns.size
    first = (rows.local(block.row) + block.pattern.rows.astype(np.int64)) * width
    first += columns.local(block.column) + block.pattern.columns
    shifts = np.arange(block.count, dtype=np.int64) * (block.row_stride * width + block.column_stride)
    return (shifts[:, None] + first).reshape(-1)


@compiled
def _add_at(target: np.ndarray, slots: np.ndarray, data: np.ndarray) -> None:
    for i in range(len(slots)):
        target[slots[i]] += data[i]


@compiled
def _add_from(target: np.ndarray, slots: np.ndarray, sources: np.ndarray, data: np.ndarray) -> None:
    for i in range(len(slots)):
        target[slots[i]] += data[sources[i]]
