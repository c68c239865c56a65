"""Test in one pass whether the numbers on a pattern are symmetric."""

import numpy as np

from newtonx._support.numba_kernels import compiled
from newtonx.linear.matrices.layout import Pattern, read_only

_TOLERANCE = 1e-12  # a heuristic, of some thousand eps: the two halves of a Jacobian are rounded differently


class SymmetryCheck:
    """A test of symmetry for one square pattern. `images` holds the place of each entry's transpose, or -1."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self.images = _transposed_entries(pattern.starts, pattern.columns)
        self.diagonal = diagonal_entries(pattern)

    def asymmetric_entry(self, data: np.ndarray) -> int | None:
        """Return the first entry that differs from its transpose, or None."""
        pattern = self._pattern
        entry = _first_asymmetry(pattern.starts, pattern.columns, self.images, self.diagonal, read_only(data))
        return None if entry < 0 else entry


def diagonal_entries(pattern: Pattern) -> np.ndarray:
    """Return the position of each row's diagonal entry, or -1."""
    rows = pattern.rows
    found = np.flatnonzero(rows == pattern.columns)
    entries = np.full(pattern.shape[0], -1, np.int32)
    entries[rows[found]] = found
    return entries


@compiled
def _transposed_entries(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the position of entry (j, i) for each entry (i, j), or -1."""
    images = np.full(len(columns), -1, np.int32)
    cursor = starts[:-1].copy()  # rows are visited in order, so each one's cursor only moves on
    for row in range(len(cursor)):
        for entry in range(starts[row], starts[row + 1]):
            other = columns[entry]
            while cursor[other] < starts[other + 1] and columns[cursor[other]] < row:
                cursor[other] += 1
            if cursor[other] < starts[other + 1] and columns[cursor[other]] == row:
                images[entry] = cursor[other]
    return images


@compiled
def _first_asymmetry(
    starts: np.ndarray, columns: np.ndarray, images: np.ndarray, diagonal: np.ndarray, data: np.ndarray
) -> int:
    """Return the first entry whose asymmetry is large beside both itself and sqrt(|a_ii a_jj|), or -1."""
    for row in range(len(diagonal)):
        for entry in range(starts[row], starts[row + 1]):
            gap = abs(data[entry] - (data[images[entry]] if images[entry] >= 0 else 0.0))
            if gap > _TOLERANCE * abs(data[entry]):
                here, there = diagonal[row], diagonal[columns[entry]]
                if min(here, there) < 0 or gap > _TOLERANCE * np.sqrt(abs(data[here])) * np.sqrt(abs(data[there])):
                    return entry
    return -1
