"""Match rows to columns, which decides whether a pattern can be nonsingular at all.

SciPy's `maximum_bipartite_matching` is not used: it takes a minute on a shuffled 4,000-row chain of tridiagonal blocks.
"""

import numpy as np

from newtonx._support.numba_kernels import compiled
from newtonx.linear.matrices.layout import Pattern


class DeficientPatternError(Exception):
    """A square part of a matrix is singular whatever its numbers. The solver turns this into a `SingularError`."""


def matched_rows(pattern: Pattern) -> np.ndarray:
    """Return each column's row in a maximum matching, or -1. A full diagonal is kept as it is."""
    rows = pattern.rows
    on_diagonal = rows[rows == pattern.columns]
    row_of = np.full(pattern.shape[1], -1, np.int64)
    if len(on_diagonal) == pattern.shape[0]:
        row_of[on_diagonal] = on_diagonal
    else:
        shortest_first = np.argsort(np.diff(pattern.starts), kind="stable")
        _augment(pattern.starts, pattern.columns, shortest_first, row_of)
    return row_of


def perfect_matching(pattern: Pattern) -> np.ndarray:
    """Return a row order that leaves no gap on the diagonal, or raise `DeficientPatternError`."""
    row_of = matched_rows(pattern)
    if (row_of < 0).any():
        raise DeficientPatternError
    return row_of


@compiled
def _augment(starts: np.ndarray, columns: np.ndarray, unmatched: np.ndarray, row_of: np.ndarray) -> None:
    """Grow `row_of` to a maximum matching along disjoint augmenting paths.

    This is Pothen and Fan's search, in alternating directions (Duff, Kaya and Uçar, 2011).
    """
    height = len(starts) - 1
    remaining = height
    lookahead = starts[:-1].copy()
    visited_in = np.full(len(row_of), -1, np.int64)
    path_rows, path_columns, tried = np.empty(height, np.int64), np.empty(height, np.int64), np.empty(height, np.int64)
    phase = 0
    while remaining:
        failed = 0
        for root in unmatched[:remaining]:
            depth = 0
            path_rows[0], tried[0] = root, 0
            while depth >= 0:
                row = path_rows[depth]
                while lookahead[row] < starts[row + 1] and row_of[columns[lookahead[row]]] >= 0:
                    lookahead[row] += 1
                if lookahead[row] < starts[row + 1]:
                    path_columns[depth] = columns[lookahead[row]]
                    break
                if tried[depth] == starts[row + 1] - starts[row]:
                    depth -= 1
                    continue
                column = columns[starts[row + 1] - 1 - tried[depth] if phase % 2 else starts[row] + tried[depth]]
                tried[depth] += 1
                if visited_in[column] != phase:
                    visited_in[column] = phase
                    path_columns[depth] = column
                    depth += 1
                    path_rows[depth], tried[depth] = row_of[column], 0
            if depth < 0:
                unmatched[failed] = root
                failed += 1
                continue
            visited_in[path_columns[depth]] = phase
            for level in range(depth + 1):
                row_of[path_columns[level]] = path_rows[level]
        if failed == remaining:
            return
        remaining = failed
        phase += 1
