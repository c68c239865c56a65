"""Recover entries from products: a precomputed gather, after a sweep of substitutions if the method is indirect."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled
from newtonx._support.validation import entry_rows
from newtonx._support.vectors import max_norm
from newtonx.compression.graphs import transpose_permutation
from newtonx.compression.seeds import Seeds

_PROBES = 4  # vectors of random signs that estimate the amplification; a heuristic, since each costs a sweep


@dataclass(frozen=True, eq=False)
class Recovery:
    """A precomputed map from the products to the entries of the matrix.

    The work vector holds each forward product in turn, then each reverse one, then `scratch` zeros. Each step of the
    sweep does work[target] -= weight * work[source]. Entry e is then work[places[e]].
    """

    places: np.ndarray
    targets: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    sources: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    scratch: int = 0
    amplification: float = 1.0

    @property
    def is_direct(self) -> bool:
        return not len(self.targets)

    def entries(self, products: np.ndarray) -> np.ndarray:
        """Return a row of matrix entries for each row of concatenated products."""
        if self.is_direct:
            return products[:, self.places]
        work = np.concatenate([products, np.zeros((len(products), self.scratch))], axis=1, dtype=np.float64)
        _sweep(work, self.targets, self.sources, self.weights)
        return work[:, self.places]


def direct_recovery(pattern: sp.csr_array, forward: Seeds, reverse: Seeds, by_reverse: np.ndarray | bool) -> Recovery:
    """Return the recovery that reads each entry from the product of its column or, if `by_reverse`, of its row."""
    (height, width), rows, columns = pattern.shape, entry_rows(pattern.indptr), pattern.indices
    places = forward.groups[columns] * np.int64(height) + rows
    if np.any(by_reverse):
        in_reverse = forward.passes * height + reverse.groups[rows] * np.int64(width) + columns
        places = np.where(by_reverse, in_reverse, places)
    return Recovery(places)


def substitution_recovery(
    pattern: sp.csr_array, forward: Seeds, reverse: Seeds, *, symmetric: bool = False
) -> Recovery:
    """Return the recovery by substitution for seeds of zeros and ones.

    It reads an entry that is alone in an element of a product, subtracts it from the others that hold it, and repeats.
    With `symmetric`, an entry and its transpose are one unknown.
    """
    (height, width), rows, columns = pattern.shape, entry_rows(pattern.indptr), pattern.indices
    entries = np.arange(pattern.nnz)
    unknown_of = np.minimum(entries, transpose_permutation(pattern)) if symmetric else entries
    in_forward, in_reverse = sp.coo_array(forward.sparse()[columns]), sp.coo_array(reverse.sparse()[rows])
    unknowns = unknown_of[np.concatenate([in_forward.row, in_reverse.row])]
    places, equations = np.unique(
        np.concatenate(
            [
                in_forward.col * np.int64(height) + rows[in_forward.row],
                forward.passes * height + in_reverse.col * np.int64(width) + columns[in_reverse.row],
            ]
        ),
        return_inverse=True,
    )
    starts = np.concatenate([[0], np.cumsum(np.bincount(unknowns, minlength=pattern.nnz))])
    read_from, turns = _peel(starts, equations[np.argsort(unknowns, kind="stable")], len(places))
    assert (read_from[unknown_of] >= 0).all(), "these seeds do not determine the matrix"
    steps = np.flatnonzero((turns[equations] >= 0) & (equations != read_from[unknowns]))
    steps = steps[np.argsort(turns[equations[steps]], kind="stable")]
    sweep = places[equations[steps]], places[read_from[unknowns[steps]]], np.ones(len(steps))
    recovery = Recovery(places[read_from[unknown_of]], *sweep)
    if recovery.is_direct:
        return recovery
    errors = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(places)))
    _sweep(errors, equations[steps], read_from[unknowns[steps]], recovery.weights)
    return Recovery(recovery.places, *sweep, amplification=max_norm(errors))


@compiled
def _peel(starts: np.ndarray, equations: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the equation that determines each unknown, and the turn of each equation, or -1 if it is not needed.

    First come, first served keeps chains of substitutions short. Once an equation has one unknown left, the sum of
    its unknowns' numbers names it.
    """
    left, sums = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for unknown in range(len(starts) - 1):
        for equation in equations[starts[unknown] : starts[unknown + 1]]:
            left[equation] += 1
            sums[equation] += unknown
    queue, length = np.empty(count, np.int64), 0
    for equation in range(count):
        if left[equation] == 1:
            queue[length] = equation
            length += 1
    read_from, turns, turn = np.full(len(starts) - 1, -1), np.full(count, -1), 0
    while turn < length:
        if left[queue[turn]] == 1:
            unknown = sums[queue[turn]]
            read_from[unknown], turns[queue[turn]] = queue[turn], turn
            for equation in equations[starts[unknown] : starts[unknown + 1]]:
                left[equation] -= 1
                sums[equation] -= unknown
                if left[equation] == 1:
                    queue[length] = equation
                    length += 1
        turn += 1
    return read_from, turns


@compiled
def _sweep(work: np.ndarray, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> None:
    """Apply the substitution steps to each row of `work`, in place."""
    for vector in work:
        for step in range(len(targets)):
            vector[targets[step]] -= weights[step] * vector[sources[step]]
