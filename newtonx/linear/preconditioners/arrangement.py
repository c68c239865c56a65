"""Permute and scale a matrix for a factorisation that does not pivot."""

from dataclasses import dataclass, replace

import numpy as np

from newtonx._support.numba_kernels import compiled
from newtonx.linear.matrices.layout import Pattern, read_only
from newtonx.linear.matrices.symmetry import diagonal_entries
from newtonx.linear.orderings.weighted_matching import max_product_matching

# Match again once a row's largest scaled entry is this factor from 1, or its diagonal entry has lost this factor
# against it. A heuristic that trades the cost of matching for the quality of the pivots.
_MAX_DRIFT = 10.0


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A permutation and scaling B = diag(row_scale) A[rows][:, columns] diag(column_scale), with a large diagonal."""

    rows: np.ndarray
    columns: np.ndarray
    row_scale: np.ndarray
    column_scale: np.ndarray
    pattern: Pattern  # of B; the same object for as long as the orders stay the same
    sources: np.ndarray  # the entry of A behind each entry of B
    diagonal: np.ndarray  # the diagonal entries of B
    weakest: np.ndarray  # for each row, the least share of its largest entry that the diagonal may fall to

    def scaled(self, data: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the entries of B, and whether they are still within `_MAX_DRIFT` of what the matching gave."""
        scaled = np.empty(len(data))
        structure = *self.pattern.unsigned, self.sources
        scales = self.row_scale, self.column_scale
        return scaled, _scale(*structure, *scales, self.diagonal, self.weakest, read_only(data), scaled)


class Arranger:
    """A cache of one pattern's `Arrangement`, which matches again only when the values have drifted far."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._last: Arrangement | None = None

    def arrange(self, data: np.ndarray) -> tuple[Arrangement, np.ndarray]:
        """Return an arrangement that suits these values, and the entries of the permuted, scaled matrix."""
        if (last := self._last) is not None:
            scaled, is_strong = last.scaled(data)
            if is_strong:
                return last, scaled
        fresh = self._match(data)
        scaled, _ = fresh.scaled(data)
        self._last = fresh = replace(fresh, weakest=np.abs(scaled[fresh.diagonal]) / _MAX_DRIFT)
        return fresh, scaled

    def _match(self, data: np.ndarray) -> Arrangement:
        """Compute a new matching and scaling, reusing the last permuted pattern if the order is unchanged."""
        pattern, size = self._pattern, self._pattern.shape[0]
        matching = max_product_matching(pattern, data)
        # A dense line goes last. Anywhere else, every later row would be combined with all of it.
        # The threshold 10 sqrt(n) is the default of AMD and COLAMD; four times the mean length is a heuristic.
        lengths = np.maximum(np.diff(pattern.starts)[matching.rows], np.bincount(pattern.columns, minlength=size))
        columns = np.argsort(lengths > max(10 * np.sqrt(size), 4 * pattern.nnz / size), kind="stable").astype(np.uint32)
        rows = matching.rows[columns].astype(np.uint32)
        scales = matching.row_scale[rows], matching.column_scale[columns]
        if (last := self._last) is not None and np.array_equal(last.rows, rows):
            return replace(last, row_scale=scales[0], column_scale=scales[1])
        places = pattern.matrix(np.arange(1, pattern.nnz + 1, dtype=np.int32))[rows][:, columns]
        places.sort_indices()
        arranged, sources = Pattern(places), (places.data - 1).astype(np.uint32)
        return Arrangement(rows, columns, *scales, arranged, sources, diagonal_entries(arranged), np.zeros(size))


@compiled
def _scale(
    starts: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
    row_scale: np.ndarray,
    column_scale: np.ndarray,
    diagonal: np.ndarray,
    weakest: np.ndarray,
    data: np.ndarray,
    scaled: np.ndarray,
) -> bool:
    """Write the entries of B into `scaled`, and return whether every row is within the limits of drift."""
    is_strong = True
    for row in range(len(diagonal)):
        peak, factor = 0.0, row_scale[row]
        for entry in range(starts[row], starts[row + 1]):
            scaled[entry] = data[sources[entry]] * factor * column_scale[columns[entry]]
            peak = max(peak, abs(scaled[entry]))
        is_strong &= (1 / _MAX_DRIFT < peak < _MAX_DRIFT) & (abs(scaled[diagonal[row]]) >= weakest[row] * peak)
    return is_strong
