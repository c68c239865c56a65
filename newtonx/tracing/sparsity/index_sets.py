"""Index sets: for each element of an array, the set of seeds (input elements) that it depends on.

The sets are rows of boolean matrices, reached through an index. Moving elements about then only moves the index, and a
long row that many elements share, like the mean in `x - x.mean()`, is stored once.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from newtonx.tracing.sparsity import boolean, budget
from newtonx.tracing.sparsity.boolean import Matrix

_MAX_TERMS = 6  # a heuristic: more terms keep more sharing, but every rule visits each
_MIN_SHARING = 4  # a heuristic: a term stays shared if copying its rows out takes this many times the memory
_FEW = 4  # a heuristic: a term that touches one element in this many is merged without visiting the other rows
# Measured work for each element, in the unit of `newtonx.cost`.
_LINK_WORK, SORT_WORK = 10.0, 60.0


@dataclass(frozen=True, eq=False)
class Term:
    """One index set for each element: element `i`, in C order, has row `index[i]` of `table`, or none for -1."""

    table: Matrix
    index: np.ndarray

    @cached_property
    def entries(self) -> int:
        return int(boolean.row_lengths(self.table, self.index).sum())

    @property
    def is_shared(self) -> bool:
        return self.entries > _MIN_SHARING * (len(self.index) + self.table.nnz)

    def compact(self) -> "Term":
        """Return the same term, without a table that is mostly unused."""
        if self.table.shape[0] <= 2 * len(self.index):
            return self
        budget.spend(SORT_WORK * len(self.index))
        used, index = np.unique(self.index, return_inverse=True)
        return Term(boolean.select_rows(self.table, used), np.where(self.index < 0, -1, index))


@dataclass(frozen=True, eq=False)
class IndexSets:
    """The index sets of an array's elements, as a union of terms. It is false if there are no terms."""

    terms: tuple[Term, ...] = ()

    @staticmethod
    def of(matrix: Matrix) -> "IndexSets":
        return IndexSets((_term_of(matrix),)) if matrix.nnz else EMPTY_SETS

    @staticmethod
    def identity(size: int) -> "IndexSets":
        """Return the sets in which element `i` depends on seed `i` alone."""
        return IndexSets.of(boolean.identity(size))

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def min_entries(self) -> int:
        """A lower bound on the entries of `matrix`, found without forming it."""
        return max((term.entries for term in self.terms), default=0)

    def matrix(self, height: int, width: int) -> Matrix:
        """Return the sets as the rows of one boolean matrix."""
        boolean.require_entries(self.min_entries, height)
        parts = (boolean.select_rows(term.table, term.index) for term in self.terms)
        return reduce(boolean.union, parts) if self else boolean.empty(height, width)

    def occupied(self, size: int) -> np.ndarray:
        """Return which elements depend on anything."""
        found = np.zeros(size, bool)
        for term in self.terms:
            found |= boolean.row_lengths(term.table, term.index) > 0
        return found

    def move(self, rearrange: Callable[[np.ndarray], np.ndarray]) -> "IndexSets":
        """Apply a function that only copies the elements of a flat array, or replaces them by -1."""
        moved = (Term(term.table, np.ravel(rearrange(term.index))) for term in self.terms)
        return IndexSets(tuple(term for term in moved if term.index.max(initial=-1) >= 0))

    def take(self, sources: np.ndarray) -> "IndexSets":
        """Gather: element `i` of the result is element `sources[i]`, or empty if that is -1."""
        return self.move(lambda index: np.where(sources < 0, -1, index[sources]))

    def keep(self, mask: np.ndarray | None) -> "IndexSets":
        """Empty the elements outside a mask. None keeps all."""
        return self if mask is None else self.move(lambda index: np.where(np.ravel(mask), index, -1))

    def broadcast(self, shape: Sequence[int], target: Sequence[int]) -> "IndexSets":
        if tuple(shape) == tuple(target):
            return self
        return self.move(lambda index: np.broadcast_to(index.reshape(shape), target))

    def link(self, targets: np.ndarray, sources: np.ndarray, size: int) -> "IndexSets":
        """Scatter into `size` elements: element `targets[k]` takes in element `sources[k]`, for every `k`."""
        return union(_link(term, np.ravel(targets), np.ravel(sources), size) for term in self.terms)

    def reduce(self, shape: Sequence[int], axes: Sequence[int]) -> "IndexSets":
        """Return the union along some axes."""
        if all(shape[axis] == 1 for axis in axes) or not self:
            return self
        kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
        lanes = positions(kept)
        return self.link(np.broadcast_to(lanes, shape), positions(shape), lanes.size)

    def mix(self, shape: Sequence[int], axes: Sequence[int], target: Sequence[int]) -> "IndexSets":
        """Return sets of shape `target` in which each element has the union of its whole lane along `axes`."""
        kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
        return self.reduce(shape, axes).broadcast(kept, target)

    def spread(self, size: int) -> "IndexSets":
        """Return `size` sets that are each the union of all of these."""
        return self.mix([len(self.terms[0].index)], [0], [size]) if self else self


EMPTY_SETS = IndexSets()


def positions(shape: Sequence[int]) -> np.ndarray:
    """Return the position in C order of each element of an array."""
    return np.arange(np.prod(shape, dtype=np.intp)).reshape(shape)


def union(parts: Iterable[IndexSets]) -> IndexSets:
    """Return the elementwise union of arrays of one size."""
    terms: list[Term] = []
    for term in (term for part in parts for term in part.terms):
        for place, earlier in enumerate(terms):
            if (overlaid := _overlay(earlier, term)) is not None:
                terms[place] = overlaid
                break
        else:
            terms.append(term)
    if len(terms) <= 1:
        return IndexSets(tuple(terms))

    shared = sorted((term for term in terms if term.is_shared), key=lambda term: -term.table.shape[0])
    while len(shared) >= _MAX_TERMS:
        shared.append(_merge_shared(shared.pop(), shared.pop()))
    plain = [term for term in terms if not term.is_shared]
    return IndexSets((*([reduce(_merge_plain, plain)] if plain else []), *shared))


def concatenate(parts: Sequence[IndexSets], sizes: Sequence[int]) -> IndexSets:
    """Join the index sets of several arrays, one array after another."""
    if len(parts) == 1:
        return parts[0]
    starts = np.concatenate([[0], np.cumsum(sizes, dtype=np.intp)])
    joined = []
    for layer in range(max((len(part.terms) for part in parts), default=0)):
        terms = {place: part.terms[layer] for place, part in enumerate(parts) if layer < len(part.terms)}
        if len({id(term.table) for term in terms.values()}) > 1:
            terms = {place: term.compact() for place, term in terms.items()}
        index = np.full(starts[-1], -1)
        tables, offsets, height = [], {}, 0
        for place, term in terms.items():
            if id(term.table) not in offsets:
                offsets[id(term.table)] = height
                tables.append(term.table)
                height += term.table.shape[0]
            offset = offsets[id(term.table)]
            shifted = np.where(term.index < 0, -1, term.index + offset) if offset else term.index
            index[starts[place] : starts[place + 1]] = shifted
        joined.append(Term(boolean.stack(tables), index))
    return IndexSets(tuple(joined))


def split(sets: IndexSets, sizes: Sequence[int]) -> list[IndexSets]:
    """Split index sets into consecutive parts of the given sizes."""
    ends = np.cumsum(sizes, dtype=np.intp)
    return [section(sets, end - size, end) for size, end in zip(sizes, ends, strict=True)]


def section(sets: IndexSets, start: int, stop: int) -> IndexSets:
    return sets.move(lambda index: index[start:stop])


def _term_of(matrix: Matrix) -> Term:
    index = np.arange(matrix.shape[0])
    index[matrix.indptr[1:] == matrix.indptr[:-1]] = -1
    return Term(matrix, index)


def _overlay(first: Term, second: Term) -> Term | None:
    """Return the union of two terms, if it needs no new row."""
    if first.table is not second.table:
        return None
    if first.index is second.index:
        return first
    if np.all((first.index == second.index) | (first.index < 0) | (second.index < 0)):
        return Term(first.table, np.maximum(first.index, second.index))
    return None


def _merge_plain(first: Term, second: Term) -> Term:
    """Return the union of two terms. If one touches few elements, as a padded slice does, only their rows are new."""
    for most, few in ((first, second), (second, first)):
        touched = few.index >= 0
        if _FEW * np.count_nonzero(touched) <= len(touched) and most.table.shape[0] <= 2 * len(touched):
            rows = boolean.union(*(boolean.select_rows(term.table, term.index[touched]) for term in (most, few)))
            index = most.index.copy()
            index[touched] = most.table.shape[0] + np.arange(rows.shape[0])
            return Term(boolean.stack([most.table, rows]), index)
    return _term_of(boolean.union(*(boolean.select_rows(term.table, term.index) for term in (first, second))))


def _merge_shared(first: Term, second: Term) -> Term:
    """Return the union of two terms, with one row for each pair of their rows that occurs."""
    budget.spend(SORT_WORK * len(first.index))
    base = second.table.shape[0] + 1
    combinations, index = np.unique((first.index + 1) * base + second.index + 1, return_inverse=True)
    left, right = np.divmod(combinations, base)
    table = boolean.union(boolean.select_rows(first.table, left - 1), boolean.select_rows(second.table, right - 1))
    return Term(table, index)


def _link(term: Term, targets: np.ndarray, sources: np.ndarray, size: int) -> IndexSets:
    """Apply `IndexSets.link` to one term. Its table is reused if no target takes in two different rows."""
    budget.spend(_LINK_WORK * len(sources) + size, max(len(sources), size))
    picked = term.index[sources]
    if picked.min(initial=0) < 0:
        targets, picked = targets[picked >= 0], picked[picked >= 0]
    if not len(picked):
        return EMPTY_SETS
    index = np.full(size, -1)
    index[targets] = picked
    if np.array_equal(index[targets], picked):
        return IndexSets((Term(term.table, index),))
    return IndexSets.of(boolean.product(boolean.from_pairs(targets, picked, (size, term.table.shape[0])), term.table))
