"""Choose which entries come from forward passes and which from reverse passes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx.arrays import entry_rows, one_of, sparsity_pattern
from newtonx.compression.coloring import color_columns, color_count, longest_row
from newtonx.compression.orders import ORDERS
from newtonx.compression.result import Compression

METHODS = ("auto", "columns", "rows")

# Neighbour visits allowed to each of the costlier orders. "auto" has to stay close to linear time.
_WORK_LIMITS = {"auto": 1e7, "columns": 2e8, "rows": 2e8}


@dataclass(frozen=True)
class _Split:
    """A division of the entries between the two directions."""

    lower_bound: int
    by_reverse: Callable[[], Any]  # one flag per entry, or one for all; made only if the split is tried


def compress(pattern: Any, method: str = "auto", *, order: str | None = None) -> Compression:
    """Find few seeds that determine every matrix with this sparsity pattern.

    Args:
        pattern: A sparse matrix, whose stored entries count even if zero, or a dense one, whose nonzeros count.
        method: "columns" uses forward passes only, and "rows" reverse passes only. "auto" takes the cheaper, or both
            when a few dense rows or columns are better split off.
        order: "natural", "largest-first", "smallest-last" or "incidence-degree". By default the best of them.

    Reference: Coleman and Moré, Estimation of sparse Jacobian matrices and graph coloring problems, 1983.

    >>> import numpy as np, newtonx as nx
    >>> A = np.diag(np.arange(1.0, 51.0))
    >>> A[0, :] = A[:, 0] = 7.0
    >>> c = nx.compress(A)
    >>> c.passes
    3
    >>> np.array_equal(c.recover(A @ c.forward_seed, c.reverse_seed.T @ A).toarray(), A)
    True
    """
    one_of(method, "method", METHODS)
    if order is not None:
        one_of(order, "order", ORDERS)
    pattern = sparsity_pattern(pattern, "pattern")
    splits = _promising_splits(pattern) if method == "auto" else [_Split(0, lambda: method == "rows")]
    best: tuple[np.ndarray, np.ndarray, Any] | None = None
    fewest = np.inf
    for split in splits:
        if split.lower_bound >= fewest:
            break
        by_reverse = split.by_reverse()
        column_colors = color_columns(_part(pattern, np.logical_not(by_reverse)), order, _WORK_LIMITS[method])
        row_colors = color_columns(_part(pattern, by_reverse).T.tocsr(), order, _WORK_LIMITS[method])
        passes = color_count(column_colors) + color_count(row_colors)
        if passes < fewest:
            best, fewest = (column_colors, row_colors, by_reverse), passes
    assert best is not None
    return Compression(pattern, *best)


def _promising_splits(pattern: sp.csr_array) -> list[_Split]:
    """The splits worth colouring, most promising first. On a tie forward mode leads, since it keeps no tape."""
    rows, columns = entry_rows(pattern.indptr), pattern.indices
    splits = [
        _Split(longest_row(pattern), lambda: False),
        _Split(int(np.bincount(columns).max(initial=0)), lambda: True),
    ]
    one_sided = min(split.lower_bound for split in splits)
    if row_cut := _best_cut(rows, columns, one_sided):
        splits.append(_Split(row_cut[0], lambda: row_cut[1][rows]))
    if column_cut := _best_cut(columns, rows, one_sided):
        splits.append(_Split(column_cut[0], lambda: ~column_cut[1][columns]))
    return sorted(splits, key=lambda split: split.lower_bound)


def _best_cut(lines: np.ndarray, crossings: np.ndarray, to_beat: int) -> tuple[int, np.ndarray] | None:
    """Mark the dense lines to read whole from the other direction, and bound the passes. None if no cut pays."""
    lengths = np.bincount(lines)
    best = None
    threshold = int(lengths.max(initial=0))
    while threshold > 1:
        threshold = min(threshold * 3 // 4, to_beat - 2)
        dense = lengths > threshold
        if dense.all():
            break
        threshold = int(lengths[~dense].max())
        dense_passes = int(np.bincount(crossings[dense[lines]]).max())
        if threshold + dense_passes < to_beat:
            to_beat, best = threshold + dense_passes, dense
        if dense_passes >= to_beat:  # taking more lines cannot need fewer passes
            break
    return None if best is None else (to_beat, best)


def _part(pattern: sp.csr_array, keep: Any) -> sp.csr_array:
    if np.ndim(keep) == 0:
        return pattern if keep else sp.csr_array(pattern.shape, dtype=bool)
    part = pattern.copy()
    part.data = keep.copy()
    part.eliminate_zeros()
    return part
