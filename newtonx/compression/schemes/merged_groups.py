"""Substitution by merged groups (Hossain and Steihaug).

If every row misses d groups in succession, then sums of d + 1 successive groups determine it, which saves d passes.
"""

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx.compression.coloring.greedy import longest_row
from newtonx.compression.effort import next_random, random_below, work_budget
from newtonx.compression.graphs import distinct_rows, grouped, part_of, transpose_permutation, transposed
from newtonx.compression.recovery import substitution_recovery
from newtonx.compression.result import Scheme
from newtonx.compression.schemes.direct_cover import directly_determined
from newtonx.compression.seeds import Seeds, require_room_for_seeds

_UPHILL_ODDS = 30  # a heuristic: one trial in this many may add 1 to the shortfall, to leave a local minimum


def merge_groups(pattern: sp.csr_array, direct: Scheme, effort: float) -> Scheme:
    """Merge the groups of whichever side of a direct scheme saves more. The other side stays direct."""
    other = transposed(pattern)
    by_forward, by_reverse = np.zeros((2, pattern.nnz), dtype=bool)
    by_forward[:] = directly_determined(pattern, direct.forward.groups)
    by_reverse[transpose_permutation(pattern)] = directly_determined(other, direct.reverse.groups)
    options = [
        (_merged_side(part_of(pattern, ~by_reverse), direct.forward, effort), direct.reverse),
        (direct.forward, _merged_side(transposed(part_of(pattern, ~by_forward)), direct.reverse, effort)),
    ]
    forward, reverse = min(options, key=lambda sides: sides[0].passes + sides[1].passes)
    if forward.passes + reverse.passes == direct.passes:
        return direct
    return Scheme(forward, reverse, lambda: substitution_recovery(pattern, forward, reverse))


def _merged_side(pattern: sp.csr_array, seeds: Seeds, effort: float) -> Seeds:
    """Return one side's seeds with successive groups summed, after ordering the groups to save the most passes."""
    count, most = seeds.passes, seeds.passes - longest_row(pattern)
    if most == 0 or not pattern.nnz:
        return seeds
    compressed = grouped(pattern, seeds.groups, count)
    rows, work = compressed[distinct_rows(compressed)[0]], work_budget(pattern.nnz, effort) // 4
    places = np.arange(count, dtype=np.int32)
    saved = _shortest_run(compressed)
    while saved < most and work > 0:
        # A row with few entries has a long enough run in any order.
        tight = rows[count - np.diff(rows.indptr) <= saved * (np.diff(rows.indptr) + 1)]
        trial = places.copy()
        is_found, spent = _reorder(
            tight.indptr.astype(np.int64), tight.indices.astype(np.int64), trial, saved + 1, work
        )
        if not is_found:
            break
        places, saved, work = trial, _shortest_run(grouped(compressed, trial, count)), work - spent
    require_room_for_seeds(count, count - saved)
    offsets = places[:, None] - np.arange(count - saved)
    return Seeds(seeds.groups, ((offsets >= 0) & (offsets <= saved)).astype(np.float64))


def _shortest_run(compressed: sp.csr_array) -> int:
    """Return the minimum, over the rows, of the longest run of zeros in a row."""
    (height, count), ends = compressed.shape, compressed.indptr[1:]
    fenced = np.insert(compressed.indices, ends, count)
    firsts = compressed.indptr[:-1] + np.arange(height)
    gaps = np.diff(fenced, prepend=0) - 1
    gaps[firsts] = fenced[firsts]
    return int(np.maximum.reduceat(gaps, firsts).min())


@compiled
def _reorder(starts: np.ndarray, groups: np.ndarray, places: np.ndarray, run: int, work: int) -> tuple[bool, int]:
    """Permute `places` until every row has `run` successive zeros. Return whether that succeeded, and the work.

    Each move swaps two groups, or reverses the stretch between them.
    """
    count, state, spent = len(places), run, 0
    trial, marks = places.copy(), np.zeros(count, np.int64)
    shortfall = 1 << 60
    while shortfall and spent < work:
        state = next_random(state)
        allowed, total = shortfall + (random_below(state, _UPHILL_ODDS) == 0), 0
        for row in range(len(starts) - 1):
            spent += 2 * count
            for group in groups[starts[row] : starts[row + 1]]:
                marks[trial[group]] = spent
            longest, length = 0, 0
            for mark in marks:
                length = 0 if mark == spent else length + 1
                longest = max(longest, length)
            total += max(run - longest, 0)
            if total > allowed:
                break
        if total <= allowed:
            shortfall = total
            for group in range(count):
                places[group] = trial[group]
        one, two = next_random(state), next_random(next_random(state))
        state, spent = next_random(two), spent + 20
        one, two = random_below(one, count), random_below(two, count)
        low, high = min(one, two), max(one, two)
        is_swap = random_below(state, 2) == 0
        for group in range(count):
            place = places[group]
            moves = place in (low, high) if is_swap else low <= place <= high
            trial[group] = low + high - place if moves else place
    return shortfall == 0, spent
