"""Read a few dense rows or columns from one direction and the rest from the other, in close to linear time."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows
from newtonx.compression.coloring.greedy import color_columns, longest_row
from newtonx.compression.graphs import part_of, transposed
from newtonx.compression.recovery import direct_recovery
from newtonx.compression.result import Scheme, fewest_passes
from newtonx.compression.seeds import Seeds

QUICK_PAIRS = 1e7  # replaces `MAX_PAIRS` where a colouring must be quick; a heuristic that trades passes for time

# Makes the mask of the entries read in reverse, or one flag for all. It is called only if its split is tried.
_Split = Callable[[], np.ndarray | bool]


def dense_line_scheme(
    pattern: sp.csr_array, effort: float, order: str | None, max_pairs: float = QUICK_PAIRS
) -> Scheme:
    """Return the best direct scheme among forward alone, reverse alone, and splitting off dense rows or columns."""

    def colored(split: _Split) -> Scheme:
        """Colour the columns of the forward part and the rows of the reverse part."""
        by_reverse = split()
        parts = part_of(pattern, np.logical_not(by_reverse)), transposed(part_of(pattern, by_reverse))
        forward, reverse = (Seeds(color_columns(part, effort, order, max_pairs).colors) for part in parts)
        return Scheme(forward, reverse, lambda: direct_recovery(pattern, forward, reverse, by_reverse))

    return fewest_passes((bound, partial(colored, split)) for bound, split in _promising_splits(pattern))


def _promising_splits(pattern: sp.csr_array) -> list[tuple[int, _Split]]:
    """Return each split to try with its lower bound, lowest first. Forward mode keeps no tape, so wins ties."""
    rows, columns = entry_rows(pattern.indptr), pattern.indices
    splits: list[tuple[int, _Split]] = [
        (longest_row(pattern), lambda: False),
        (int(np.bincount(columns).max(initial=0)), lambda: True),
    ]
    one_sided = min(bound for bound, _ in splits)
    if row_cut := _best_cut(rows, columns, one_sided):
        splits.append((row_cut[0], lambda: row_cut[1][rows]))
    if column_cut := _best_cut(columns, rows, one_sided):
        splits.append((column_cut[0], lambda: ~column_cut[1][columns]))
    return sorted(splits, key=lambda pair: pair[0])


def _best_cut(lines: np.ndarray, crossings: np.ndarray, to_beat: int) -> tuple[int, np.ndarray] | None:
    """Choose dense lines to read whole from the other direction.

    `lines` and `crossings` give each entry's row and column, or the reverse. Returns a lower bound on the passes and a
    mask of the dense lines, or None if no bound is below `to_beat`.
    """
    lengths = np.bincount(lines)
    best = None
    threshold = int(lengths.max(initial=0))
    while threshold > 1:
        threshold = min(threshold * 3 // 4, to_beat - 2)  # geometric, so that few cuts are tried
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
