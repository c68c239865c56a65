"""The structure of a block matrix: its patterns and where they lie. It holds no numbers, so is made once a program."""

import dataclasses
from abc import abstractmethod
from collections import ChainMap
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.naming import Axis, Segment
from newtonx._support.validation import entry_rows

# The numbers of a matrix: for each source, one row of pattern entries per step.
Values = Mapping[Hashable, np.ndarray]


class Packing:
    """The offset and shape of each source's entries in one flat vector."""

    def __init__(self, shapes: Mapping[Hashable, tuple[int, int]]) -> None:
        self.shapes, self.starts, self.size = shapes, {}, 0
        for source, (steps, entries) in shapes.items():
            self.starts[source], self.size = self.size, self.size + steps * entries


class PackedValues(Mapping[Hashable, np.ndarray]):
    """Values that are stored in one flat vector, so that they can be assembled in one pass."""

    def __init__(self, packing: Packing, flat: np.ndarray) -> None:
        self.packing, self.flat = packing, flat
        self.assembled: dict[Hashable, np.ndarray] = {}

    def __getitem__(self, source: Hashable) -> np.ndarray:
        start, (steps, entries) = self.packing.starts[source], self.packing.shapes[source]
        return self.flat[start : start + steps * entries].reshape(steps, entries)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.packing.shapes)

    def __len__(self) -> int:
        return len(self.packing.shapes)


class DeferredValues(Mapping[Hashable, np.ndarray]):
    """Values that are computed when they are read."""

    @abstractmethod
    def some_steps(self, wanted: Mapping[Hashable, range]) -> dict[Hashable, np.ndarray]:
        """Compute only the wanted steps of the wanted sources, and keep nothing."""


def some_steps(values: Values, wanted: Mapping[Hashable, range]) -> dict[Hashable, np.ndarray]:
    """Return the wanted steps of the wanted sources. Deferred values compute no other steps."""
    if isinstance(values, DeferredValues):
        return values.some_steps(wanted)
    if isinstance(values, ChainMap):
        changed, original = values.maps
        rest = {source: steps for source, steps in wanted.items() if source not in changed}
        return some_steps(changed, {s: wanted[s] for s in wanted if s in changed}) | some_steps(original, rest)
    return {source: values[source][steps.start : steps.stop] for source, steps in wanted.items()}


def amended(values: Values, changes: dict[Hashable, np.ndarray]) -> Values:
    """Return `values` with some sources replaced or added. It reads none of `values`, which may be deferred."""
    return ChainMap(changes, values)  # type: ignore[arg-type]


class Pattern:
    """A sparsity pattern in CSR order, with sorted indices and no duplicates."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.shape: tuple[int, int] = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.starts: np.ndarray = np.ascontiguousarray(matrix.indptr, dtype=np.int32)
        self.columns: np.ndarray = np.ascontiguousarray(matrix.indices, dtype=np.int32)
        self.nnz = len(self.columns)

    @classmethod
    def full(cls, shape: tuple[int, ...]) -> "Pattern":
        """Return the pattern that holds every entry, row by row."""
        height, width = shape
        indices, starts = np.tile(np.arange(width, dtype=np.int32), height), width * np.arange(height + 1)
        return cls(sp.csr_array((np.ones(len(indices), bool), indices, starts), shape=shape))

    @classmethod
    def identity(cls, size: int) -> "Pattern":
        return cls(sp.eye_array(size, format="csr", dtype=bool))

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return entry_rows(self.starts)

    @cached_property
    def unsigned(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and columns as kernels take them. Unsigned indices spare Numba its test for negative ones."""
        return self.starts.view(np.uint32), self.columns.view(np.uint32)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the pattern is exactly the whole diagonal of a square matrix."""
        if not self.nnz == self.shape[0] == self.shape[1]:
            return False
        positions = np.arange(self.nnz)
        return np.array_equal(self.columns, positions) and np.array_equal(self.starts[:-1], positions)

    @cached_property
    def is_tridiagonal(self) -> bool:
        """Whether the pattern is exactly the three middle diagonals of a square matrix."""
        size = self.shape[0]
        if size < 2 or size != self.shape[1] or self.nnz != 3 * size - 2:
            return False
        return bool(np.abs(self.columns - self.rows).max() == 1)

    def matrix(self, data: np.ndarray | None = None) -> sp.csr_array:
        """Return a SciPy array with these values, or with True everywhere. It shares the index arrays."""
        data = np.ones(self.nnz, dtype=bool) if data is None else data
        return sp.csr_array((data, self.columns, self.starts), shape=self.shape)


@dataclass(frozen=True, eq=False)
class Block:
    """One pattern, placed `count` times: once per step of a repeated stage, each moved on by the strides."""

    pattern: Pattern
    source: Hashable | None  # the key of its numbers in `Values`, or None for an identity
    row: int = 0
    column: int = 0
    count: int = 1
    row_stride: int = 0
    column_stride: int = 0
    first_step: int = 0  # the row of the source that the first placement reads
    entries: np.ndarray | None = None  # the entries of the source that a clipped block keeps

    @property
    def nnz(self) -> int:
        return self.count * self.pattern.nnz

    @property
    def rows(self) -> range:
        return range(self.row, self.row + (self.count - 1) * self.row_stride + self.pattern.shape[0])

    @property
    def columns(self) -> range:
        return range(self.column, self.column + (self.count - 1) * self.column_stride + self.pattern.shape[1])

    def data(self, values: Values) -> np.ndarray:
        """Return the block's entries, one row for each placement. An identity has none."""
        if self.source is None:
            return read_only(np.empty((self.count, 0)))
        data = values[self.source][self.first_step : self.first_step + self.count]
        return read_only(data if self.entries is None else data[:, self.entries])

    def within(self, rows: range, columns: range) -> "Block | None":
        """Return the part inside a window, or None. The window must not cut a step along an axis with a stride."""
        first, stop = 0, self.count
        for start, stride, window in ((self.row, self.row_stride, rows), (self.column, self.column_stride, columns)):
            if stride:
                first = max(first, -((start - window.start) // stride))
                stop = min(stop, -((start - window.stop) // stride))
        if first >= stop:
            return None
        part = dataclasses.replace(
            self,
            row=self.row + first * self.row_stride,
            column=self.column + first * self.column_stride,
            count=stop - first,
            first_step=self.first_step + first,
        )
        return part._clipped(rows, columns)

    def _clipped(self, rows: range, columns: range) -> "Block | None":
        """Return the block with its pattern cut to a window, or None if no entry is left."""
        height, width = self.pattern.shape
        top, bottom = max(rows.start - self.row, 0), min(rows.stop - self.row, height)
        left, right = max(columns.start - self.column, 0), min(columns.stop - self.column, width)
        if top >= bottom or left >= right or not self.nnz:
            return None
        if (bottom - top, right - left) == (height, width):
            return self
        entries = np.arange(self.pattern.nnz) if self.entries is None else self.entries
        kept = self.pattern.matrix(entries + 1)[top:bottom, left:right]
        if not kept.nnz:
            return None
        return dataclasses.replace(
            self, pattern=Pattern(kept), row=self.row + top, column=self.column + left, entries=kept.data - 1
        )


@dataclass(frozen=True)
class StageSpan:
    """The equations of a stage and the unknowns that they define."""

    name: str
    rows: range
    columns: range
    steps: int
    explicit: bool

    @property
    def step_size(self) -> int:
        return len(self.rows) // self.steps


@dataclass(frozen=True, eq=False)
class BlockLayout:
    """The structure of [[B, L], [C, E]]: inputs, then stages, across; stages, then outputs, down.

    Blocks that overlap add up. A plain matrix is a layout with one block and no stage.
    """

    title: str  # what messages call the matrix
    rows: Axis
    columns: Axis
    blocks: tuple[Block, ...]
    stages: tuple[StageSpan, ...] = ()
    analyses: dict[Hashable, Any] = field(default_factory=dict, repr=False)  # kept by the solver that made each

    @classmethod
    def single(cls, title: str, pattern: Pattern, equations: Segment, unknowns: Segment) -> "BlockLayout":
        """Return the layout of a plain matrix: one block, whose source is 0."""
        return cls(title, Axis([equations]), Axis([unknowns]), (Block(pattern, 0),))

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @cached_property
    def stage_size(self) -> int:
        return sum(len(stage.rows) for stage in self.stages)

    @cached_property
    def outputs(self) -> range:
        return range(self.stage_size, self.rows.size)

    @cached_property
    def inputs(self) -> range:
        return range(self.columns.size - self.stage_size)

    def within(self, rows: range, columns: range) -> list[Block]:
        """Return the parts of the blocks that lie inside a window."""
        return [part for block in self.blocks if (part := block.within(rows, columns))]


class Selection:
    """Some ranges of rows or columns, in ascending order."""

    def __init__(self, ranges: Iterable[range]) -> None:
        self.ranges = sorted(ranges, key=lambda span: span.start)
        self.size = sum(map(len, self.ranges))
        self.extent = range(self.ranges[0].start, self.ranges[-1].stop) if self.ranges else range(0)
        self.is_contiguous = len(self.extent) == self.size

    @cached_property
    def index(self) -> slice | np.ndarray:
        return as_slice(self.extent) if self.is_contiguous else self.positions()

    def positions(self) -> np.ndarray:
        return np.concatenate([np.arange(span.start, span.stop) for span in self.ranges or [range(0)]])

    def local(self, position: int) -> int:
        """Return the index within the selection of a position in the whole matrix."""
        return sum(min(len(span), max(position - span.start, 0)) for span in self.ranges)


def as_slice(span: range) -> slice:
    return slice(span.start, span.stop)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, read-only view or copy of an array.

    JAX's results are read-only, and Numba would compile every kernel twice if only some arrays were.
    """
    if not array.flags.writeable and array.flags.c_contiguous:
        return array
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
