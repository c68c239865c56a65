"""Remove colours from a direct cover, by a local search in which an entry that stays uncovered gains weight."""

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx.compression.effort import next_random, random_below
from newtonx.compression.graphs import transpose_permutation
from newtonx.compression.seeds import color_count

_MAX_TABLE_SIZE = 2e7  # vertices times colours; keeps the table of `_repair` within about 320 MB
# Changes to try in the two sides' numbers of colours. The last two also shift a colour from one side to the other.
_CHANGES = ((-1, 0), (0, -1), (1, -2), (-2, 1))
_FIRST_SHARE = 1 / 64  # of the work, for each attempt; a heuristic, doubled whenever all the changes have failed


def reduce_cover_colors(
    graph: sp.csr_array, sides: np.ndarray, colors: np.ndarray, lower_bound: int, work: int
) -> np.ndarray:
    """Return a direct cover with as few colours as the search finds within `work`.

    `sides` holds 0 or 1 for each vertex, and the colour -1 leaves a vertex out of every pass.
    """
    counts = np.array([color_count(colors[sides == side]) for side in (0, 1)])
    if len(colors) * counts.max() > _MAX_TABLE_SIZE:
        return colors
    mirror, share, state = transpose_permutation(graph), _FIRST_SHARE * work, 0
    while counts.sum() > lower_bound and work > 20 * graph.nnz:
        for change in sorted(_CHANGES, key=lambda change: (max(change), counts @ change)):
            limits, state = counts + change, state + 1
            if limits.min() < 0 or (limits[1] and not sides.any()) or work <= 0:
                continue
            trial = _drop_smallest_classes(colors, sides, limits)
            is_cover, spent = _repair(
                graph.indptr, graph.indices, mirror, trial, limits[sides], int(min(share, work)), state
            )
            work -= spent
            if is_cover:
                colors, counts = trial, limits
                break
        else:
            share, work = 2 * share, work - 20 * graph.nnz
    return colors


def _drop_smallest_classes(colors: np.ndarray, sides: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Keep the `limits[side]` largest colour classes of each side, and give the other vertices the colour -1."""
    result = np.full(len(colors), -1, np.int32)
    for side, limit in enumerate(limits):
        own = (sides == side) & (colors >= 0)
        ranks = np.argsort(np.argsort(-np.bincount(colors[own]), kind="stable"))[colors[own]]
        result[own] = np.where(ranks < limit, ranks, -1)
    return result


@compiled
def _repair(
    starts: np.ndarray,
    columns: np.ndarray,
    mirror: np.ndarray,
    colors: np.ndarray,
    limits: np.ndarray,
    work: int,
    state: int,
) -> tuple[bool, int]:
    """Recolour vertices in place until every entry is covered. Return whether that succeeded, and the work.

    An entry is covered while it or its transpose is `alone`: the only one of its column's colour in its row.
    """
    size, most = len(columns), limits.max()
    # For each row and colour: the count of entries, and the sum of their numbers, which names a lone one.
    table, alone = np.zeros((len(colors), most, 2), np.int64), np.zeros(size, np.bool_)
    open_entries, is_listed, count = np.arange(size), np.ones(size, np.bool_), np.full(1, size)
    arrays = (starts, columns, mirror, table, alone, open_entries, is_listed, count)
    for vertex in range(len(colors)):
        _update_counts(arrays, np.int64(vertex), colors[vertex], np.int64(1))
    weights, costs, spent = np.ones(size, np.int64), np.empty(most + 1, np.int64), 10 * size
    while count[0] and spent < work:
        state = next_random(state)
        place = random_below(state, count[0])
        entry = open_entries[place]
        spent += 5
        if alone[entry] or alone[mirror[entry]]:
            count[0] -= 1
            open_entries[place], is_listed[entry] = open_entries[count[0]], False
            continue
        best, moved, new = 1 << 20, -1, -1
        for choice in range(4):  # the entry's column, its row, and the one rival of each
            own = mirror[entry] if choice & 1 else entry
            vertex = columns[own]
            if choice > 1:
                row = columns[mirror[own]]
                if colors[vertex] < 0 or table[row, colors[vertex], 0] != 2:
                    continue
                vertex = columns[table[row, colors[vertex], 1] - own]
            limit = limits[vertex]
            _move_costs(arrays, weights, np.int64(vertex), colors[vertex], costs[: limit + 1])
            spent += (starts[vertex + 1] - starts[vertex] + 1) * (limit + 2)
            for color in range(-1, limit):
                state = next_random(state)
                change = (costs[color + 1] << 20) + (state >> 28)
                if color != colors[vertex] and change < best:
                    best, moved, new = change, vertex, color
        if best >= 0:
            weights[entry] = weights[mirror[entry]] = weights[entry] + 1
        if moved >= 0:
            _update_counts(arrays, np.int64(moved), colors[moved], np.int64(-1))
            colors[moved] = new
            _update_counts(arrays, np.int64(moved), colors[moved], np.int64(1))
    return count[0] == 0, spent


@compiled
def _update_counts(arrays: tuple, vertex: np.int64, color: int, sign: np.int64) -> None:
    """Add a vertex to a colour or take it out, and list the entries that may have lost their cover."""
    starts, columns, mirror, table, alone, open_entries, is_listed, count = arrays
    if color < 0:
        return
    for across in range(starts[vertex], starts[vertex + 1]):
        cell = table[columns[across], color]
        if cell[0] == 1:
            alone[cell[1]] = False
            first = min(cell[1], mirror[cell[1]])
            if not is_listed[first]:
                open_entries[count[0]], is_listed[first] = first, True
                count[0] += 1
        cell[0] += sign
        cell[1] += sign * mirror[across]
        if cell[0] == 1:
            alone[cell[1]] = True


@compiled
def _move_costs(arrays: tuple, weights: np.ndarray, vertex: np.int64, old: int, costs: np.ndarray) -> None:
    """Fill `costs` with the change in uncovered weight if the vertex takes no colour, or each colour in turn."""
    starts, columns, mirror, table, alone = arrays[:5]
    costs[:] = 0
    leaving = 0
    for across in range(starts[vertex], starts[vertex + 1]):
        row, entry = columns[across], mirror[across]
        at_stake = weights[entry] if across == entry or not alone[across] else 0
        for color in range(len(costs) - 1):
            held, other = table[row, color, 0], table[row, color, 1]
            if color == old:
                other -= entry
                if held == 1:
                    leaving += at_stake
                elif held == 2 and not alone[mirror[other]]:
                    leaving -= weights[other]
            elif held == 0:
                costs[color + 1] -= at_stake
            elif held == 1 and (mirror[other] == other or not alone[mirror[other]]):
                costs[color + 1] += weights[other]
    for color in range(len(costs)):
        costs[color] += leaving
