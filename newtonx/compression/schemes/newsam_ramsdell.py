"""The Newsam-Ramsdell method, with Lagrange seeds at Chebyshev points (Strogies and Griewank).

It needs only as many passes as the longest row has entries.

Each colour gets an abscissa. Those of the Cartesian colours are the nodes of the Lagrange polynomials, so their seeds
stay unit vectors, and a row solves only for its few other colours.
"""

import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import require_memory
from newtonx._support.validation import entry_rows
from newtonx.compression.coloring.greedy import longest_row
from newtonx.compression.effort import work_budget
from newtonx.compression.graphs import distinct_rows, grouped
from newtonx.compression.recovery import Recovery, direct_recovery
from newtonx.compression.result import Scheme
from newtonx.compression.seeds import Seeds, color_count, require_room_for_seeds
from newtonx.errors import AccuracyError

_MAX_SWAPS = 200  # at an effort of 1; a heuristic that trades amplification for time
_ACCEPTABLE_AMPLIFICATION = 20.0  # a heuristic: a loss of about one digit is not worth a search
_REMEDY = 'Replace the compression method "newsam-ramsdell" by "substitution".'


def newsam_ramsdell_scheme(pattern: sp.csr_array, colors: np.ndarray, effort: float) -> Scheme:
    """Return the interpolation scheme for a column colouring, with the colours ordered for low amplification."""
    passes, count, reverse = longest_row(pattern), color_count(colors), Seeds.none(pattern.shape[0])
    if passes == count:  # every colour is Cartesian
        return Scheme(Seeds(colors), reverse, lambda: direct_recovery(pattern, Seeds(colors), reverse, False), passes)
    require_room_for_seeds(count, count)
    compressed = grouped(pattern, colors, count)
    first, kinds = distinct_rows(compressed)
    size = 40.0 * pattern.shape[0] * passes * min(passes, count - passes)
    require_memory(size, "The interpolation of every row", _REMEDY)
    rows, seed = compressed[first].toarray(), _LagrangeSeed(count, passes)
    order = _refine_order(rows, _initial_order(rows, passes), seed, work_budget(pattern.nnz, effort), effort)
    forward = Seeds(np.append(np.argsort(order), -1).astype(np.int32)[colors], seed.matrix)
    return Scheme(forward, reverse, lambda: _recovery(pattern, forward.groups, seed, rows[:, order], kinds), passes)


class _LagrangeSeed:
    """A seed matrix whose row j holds the Lagrange polynomials at the j-th abscissa from the left."""

    def __init__(self, count: int, passes: int) -> None:
        abscissas = -np.cos((np.arange(count) + 0.5) * np.pi / count)
        self.cartesian = np.linspace(0, count - 1, passes).round().astype(int)  # evenly spread, with both ends
        self.others = np.setdiff1d(np.arange(count), self.cartesian)
        nodes = abscissas[self.cartesian]
        # The barycentric form, whose weights are kept in range by their logarithms.
        logarithms = -np.log(np.abs(nodes[:, None] - nodes) + np.eye(passes)).sum(axis=1)
        weights = (-1.0) ** np.arange(passes) * np.exp(logarithms - logarithms.max())
        terms = weights / (abscissas[self.others, None] - nodes)
        self.matrix = np.zeros((count, passes))
        self.matrix[self.cartesian, np.arange(passes)] = 1.0
        self.matrix[self.others] = terms / terms.sum(axis=1, keepdims=True)

    def inverses(self, rows: np.ndarray) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], np.ndarray]:
        """Return the pseudoinverses that give each row's non-Cartesian entries, and each row's amplification.

        They act on the passes that the row's Cartesian colours leave free.

        Rows come in batches of (rows, their other colours, a matrix for each). A short row has passes to spare. Least
        squares over all of them amplifies errors less than any choice among them.
        """
        own, is_free = rows[:, self.others], ~rows[:, self.cartesian]
        batches, amplification = [], np.ones(len(rows))
        for size in np.setdiff1d(own.sum(axis=1), [0]):
            batch = np.flatnonzero(own.sum(axis=1) == size)
            colors = self.others[np.nonzero(own[batch])[1].reshape(-1, size)]
            seeds, free = self.matrix[colors], is_free[batch, None, :]
            sizes = np.maximum(np.abs(seeds).max(axis=1, keepdims=True), ~free)  # of each product, and so its error
            scaled = np.linalg.pinv(np.swapaxes(seeds * free / sizes, 1, 2), rcond=0) * free
            through = np.abs(np.swapaxes(seeds * ~free, 1, 2) @ scaled).sum(axis=2) + sizes[:, 0]
            amplification[batch] = np.maximum(np.abs(scaled).sum(axis=2).max(axis=1), through.max(axis=1))
            batches.append((batch, colors, scaled / sizes))
        return batches, amplification


def _initial_order(rows: np.ndarray, passes: int) -> np.ndarray:
    """Return a first order of the colours along the abscissas.

    Each end gets a set that covers the longest rows. Between them, successive colours share as few rows as possible.
    """
    needs = 2 - (passes - rows.sum(axis=1))  # a longest row should reach both ends, and one that is shorter by 1 either
    waiting, ends = list(range(rows.shape[1])), ([], [])  # type: tuple[list[int], tuple[list[int], list[int]]]
    while waiting and (needs > 0).any():
        color = waiting.pop(int(np.argmax(rows[needs > 0][:, waiting].sum(axis=0))))
        min(ends, key=len).append(color)
        needs = needs - rows[:, color]
    path, shared = ends[0], rows.T.astype(np.float64) @ rows
    while waiting:
        path.append(waiting.pop(int(np.argmin(shared[path[-1], waiting]))))
    return np.array(path + ends[1][::-1])


def _refine_order(rows: np.ndarray, order: np.ndarray, seed: _LagrangeSeed, work: int, effort: float) -> np.ndarray:
    """Improve the order by swapping a colour of the worst row with one that it lacks, if the amplification falls."""
    rng, errors = np.random.default_rng(0), seed.inverses(rows[:, order])[1]
    cost = len(rows) * (5 * seed.matrix.shape[1] * len(seed.others) + 2000)
    for _ in range(min(int(_MAX_SWAPS * effort), work // cost)):
        if errors.max() < _ACCEPTABLE_AMPLIFICATION:
            break
        worst = rows[np.argmax(errors), order]
        pair, trial = [rng.choice(np.flatnonzero(worst)), rng.choice(np.flatnonzero(~worst))], order.copy()
        trial[pair] = order[pair[::-1]]
        changed, trial_errors = rows[:, order[pair[0]]] != rows[:, order[pair[1]]], errors.copy()
        trial_errors[changed] = seed.inverses(rows[changed][:, trial])[1]
        if trial_errors.max() < errors.max():
            order, errors = trial, trial_errors
    return order


def _recovery(
    pattern: sp.csr_array, colors: np.ndarray, seed: _LagrangeSeed, rows: np.ndarray, kinds: np.ndarray
) -> Recovery:
    """Return the interpolation of every row as a `Recovery`.

    A row's other colours are summed in scratch places, then subtracted from the passes of its Cartesian ones.
    """
    height, (count, passes) = pattern.shape[0], seed.matrix.shape
    batches, amplification = seed.inverses(rows)
    if not np.isfinite(amplification).all():
        raise AccuracyError(f"The interpolation of a row is singular in float64. {_REMEDY}")
    pass_of = np.full(count, -1)
    pass_of[seed.cartesian] = np.arange(passes)
    entry_colors, entry_lines = colors[pattern.indices], entry_rows(pattern.indptr)
    places = pass_of[entry_colors] * height + entry_lines
    others = np.flatnonzero(pass_of[entry_colors] < 0)
    others = others[np.lexsort((entry_colors[others], entry_lines[others]))]
    places[others] = passes * height + np.arange(len(others))
    first_scratch = passes * height + np.searchsorted(entry_lines[others], np.arange(height))
    steps = []
    for batch, own_colors, inverses in batches:
        lines = np.flatnonzero(np.isin(kinds, batch))
        which = np.searchsorted(batch, kinds[lines])
        scratch = first_scratch[lines, None, None] + np.arange(own_colors.shape[1])[:, None]
        products = np.arange(passes) * height + lines[:, None, None]
        in_products = seed.matrix[own_colors[which]] * rows[kinds[lines]][:, None, seed.cartesian]
        for step in ((scratch, products, -inverses[which]), (products, scratch, in_products)):
            steps.append([part[step[2] != 0] for part in np.broadcast_arrays(*step)])
    targets, sources, weights = map(np.concatenate, zip(*steps, strict=True))
    return Recovery(places, targets, sources, weights, len(others), float(amplification.max()))
