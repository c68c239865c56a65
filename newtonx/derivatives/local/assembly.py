"""Add the products of the parts into a fixed pattern, by index maps that are made once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx._support.workspace import empty, in_halves
from newtonx.derivatives.local.parts import ElementEntries
from newtonx.derivatives.seeded import take

_TERMS_FOR_TWO_THREADS = 3  # for each entry; a heuristic, since the second thread needs sums of its own
_NO_INDICES, _NO_NUMBERS = np.empty(0, np.uint32), np.empty(0)


class IndexMaps(NamedTuple):
    """The terms `entries[targets] += weights * products[places] * inner[links]`. None stands for a factor of 1."""

    targets: Any
    places: Any
    links: Any
    weights: Any


class TripleProduct:
    """The terms of `outer` times a part's entries times `inner`. If `inner` varies, only its pattern is read."""

    def __init__(self, outer: sp.csr_array, middle: ElementEntries, inner: sp.csr_array, inner_varies: bool) -> None:
        columns = outer.tocsc()
        self._middle, self._inner_varies = middle, inner_varies
        self._outer = columns.indptr.astype(np.int32), columns.indices.astype(np.int32), columns.data
        numbers = _NO_NUMBERS if inner_varies else inner.data
        self._inner = inner.indptr.astype(np.int32), inner.indices.astype(np.int32), numbers
        self._has_weights = bool(np.any(columns.data != 1) or np.any(numbers != 1))
        self.count = self._list(_NO_INDICES, _NO_INDICES, _NO_INDICES, _NO_INDICES, _NO_NUMBERS)

    def terms(self, rows: np.ndarray, columns: np.ndarray) -> IndexMaps:
        """Write the row and the column of each term, and return its maps, whose targets are still unknown."""
        places = np.empty(self.count, np.uint32)
        links = np.empty(self.count * self._inner_varies, np.uint32)
        weights = np.empty(self.count * self._has_weights)
        self._list(rows.view(np.uint32), columns.view(np.uint32), places, links, weights)
        return IndexMaps(None, places, links if self._inner_varies else None, weights if self._has_weights else None)

    def _list(self, *lists: np.ndarray) -> int:
        return _list_terms(self._outer, tuple(self._middle), self._inner, *lists)


def locate(pattern: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the position of each of these entries in a pattern that has them all, in sorted rows."""
    found = np.empty(len(rows), np.uint32)
    starts, indices = (np.asarray(array, np.int32) for array in (pattern.indptr, pattern.indices))
    in_halves(lambda a, b: _locate(starts, indices, rows[a:b], columns[a:b], found[a:b]), len(rows), len(rows))
    return found


def add_on_host(entries: np.ndarray, maps: IndexMaps, products: np.ndarray, inner: np.ndarray | None) -> None:
    """Add terms to `entries`, on two threads if there are many."""

    def add(start: int, stop: int) -> np.ndarray:
        """Add some terms: the first ones to `entries`, and later ones to sums of their own."""
        sums = empty(entries.shape) if start else entries
        if start:
            sums.fill(0)
        targets, places, links = (_NO_INDICES if array is None else array[start:stop] for array in maps[:3])
        weights = _NO_NUMBERS if maps.weights is None else maps.weights[start:stop]
        _add_terms(sums, targets, places, links, weights, products, _NO_NUMBERS if inner is None else inner)
        return sums

    count = len(maps.targets)
    for sums in in_halves(add, count, count * (count >= _TERMS_FOR_TWO_THREADS * len(entries)))[1:]:
        entries += sums


def add_traced(entries: jax.Array, all_terms: Sequence[tuple[IndexMaps, jax.Array, jax.Array | None]]) -> jax.Array:
    """Return `entries` plus the terms of some maps, each with its products and inner entries, in traceable form."""
    values = []
    for maps, products, inner in all_terms:
        terms = take(products, maps.places)
        terms = terms if maps.weights is None else maps.weights * terms
        values.append(terms if inner is None else terms * take(inner, maps.links))
    # One scatter compiles sooner than several.
    targets = jnp.concatenate([maps.targets for maps, _, _ in all_terms])
    return entries.at[targets].add(jnp.concatenate(values), mode="promise_in_bounds", wrap_negative_indices=False)


@compiled
def _list_terms(
    outer: tuple[np.ndarray, np.ndarray, np.ndarray],
    middle: tuple[Any, ...],
    inner: tuple[np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
    columns: np.ndarray,
    places: np.ndarray,
    links: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Count the terms of a triple product, element by element, and fill those of the lists that are not empty."""
    kinds, present, own_rows, row_stride, own_columns, column_stride, own_places, place_stride = middle
    (outer_starts, outer_rows, outer_numbers), (inner_starts, inner_columns, inner_numbers) = outer, inner
    count = 0
    for element in range(len(kinds)):
        for entry in range(len(own_rows)):
            if not present[kinds[element], entry]:
                continue
            row, column = own_rows[entry] + element * row_stride, own_columns[entry] + element * column_stride
            first, last = inner_starts[column], inner_starts[column + 1]
            if not len(rows):
                count += np.int64(outer_starts[row + 1] - outer_starts[row]) * (last - first)
                continue
            for above in range(outer_starts[row], outer_starts[row + 1]):
                for link in range(first, last):
                    rows[count], columns[count] = outer_rows[above], inner_columns[link]
                    places[count] = own_places[entry] + element * place_stride
                    if len(links):
                        links[count] = link
                    if len(weights):
                        weights[count] = outer_numbers[above] * (1.0 if len(links) else inner_numbers[link])
                    count += 1
    return count


@compiled
def _locate(starts: np.ndarray, indices: np.ndarray, rows: np.ndarray, columns: np.ndarray, found: np.ndarray) -> None:
    """Find each entry in its row by bisection."""
    for term in range(len(rows)):
        low = starts[rows[term]]
        length = starts[rows[term] + 1] - low
        while length > 1:
            half = length >> 1
            low += half * (indices[low + half] <= columns[term])
            length -= half
        found[term] = low


@compiled
def _add_terms(
    sums: np.ndarray,
    targets: np.ndarray,
    places: np.ndarray,
    links: np.ndarray,
    weights: np.ndarray,
    products: np.ndarray,
    inner: np.ndarray,
) -> None:
    """Add the terms that `IndexMaps` describes. An empty map stands for a factor of 1."""
    for term in range(len(targets)):
        value = products[places[term]]
        if len(weights):
            value *= weights[term]
        if len(links):
            value *= inner[links[term]]
        sums[targets[term]] += value
