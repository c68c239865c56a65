"""Compare a claimed Jacobian A with a trusted product r = J v, for a random probe v. Every check of one comes here.

Each row is judged by its own terms and its own rounding errors, so the units of the equations do not matter:

    mismatch_i = (|(A v)_i - r_i| - 100 noise_i) / ((|A| |v|)_i + |r_i|)

With a probe that is scaled by the sizes of the unknowns, their units do not matter either.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from newtonx.compression.result import probe

# Limits of the mismatch. Each is a heuristic margin above the error that it names.
CLEAR_MISMATCH = 1e-8  # more than a chain of substitutions explains
INEXACT = 1e-6  # more than arithmetic in float32 explains
GROSS_MISMATCH = 1e-3  # more than the usual tolerance of an iterative solve explains

# Scaling a probe by these factors renews the rounding errors of its product, even in float32. Each costs a product.
NOISE_FACTORS = 1 + 1e-5 * np.sqrt([2, 3, 5, 7])
_NOISE_MARGIN = 100  # a heuristic, since so few samples may all be small
_PROBES = 4  # that estimate |A| |v|; a heuristic, so many that no row is small in all of them by chance
_LEAST_ENTRY = 1e-14  # about 45 eps, beside the terms of its row; a smaller entry is taken for a rounding error
# XLA flushes any result below 2e-308 to zero, also one that a later factor would have enlarged.
_UNDERFLOW = 1e-250  # is added to the terms of each row, which allows for such factors up to 1e46
_MOST_SUSPECTS = 4  # rows to search for a missing entry; a heuristic, since each search is a bisection

Product = Callable[[np.ndarray], np.ndarray]  # A v for a vector
BlockProducts = Callable[[np.ndarray], np.ndarray]  # the same for each row of an array


def relative_mismatch(claimed: Any, reference: Any, terms: Any, noise: Any = 0.0) -> Any:
    """Return the mismatch of each row, for NumPy's or JAX's arrays. It is NaN where a product is not finite."""
    return (abs(claimed - reference) - _NOISE_MARGIN * noise) / (terms + abs(reference) + _UNDERFLOW)


def estimated_terms(multiply: BlockProducts, sizes: np.ndarray) -> np.ndarray:
    """Estimate |A| sizes from a few products, for an A whose entries are not at hand."""
    return np.abs(multiply(sizes * probe(_PROBES * len(sizes)).reshape(_PROBES, -1))).max(axis=0)


class Reference:
    """A probe with its trusted product. The error of that product is measured when it is needed, unless it is given."""

    def __init__(self, product: Product, vector: np.ndarray, noise: np.ndarray | None = None) -> None:
        self.product, self.vector, self.value, self._given_noise = product, vector, product(vector), noise

    @cached_property
    def noise(self) -> np.ndarray:
        """The error of each row. A product is linear in the probe, so only its errors change with the probe's scale."""
        if self._given_noise is not None:
            return self._given_noise
        return self.spread(self.product(factor * self.vector) / factor for factor in NOISE_FACTORS)

    def spread(self, samples: Iterable[np.ndarray]) -> np.ndarray:
        """Return the largest finite distance of each row from other evaluations of the same product."""
        return np.nan_to_num(np.abs(np.array(list(samples)) - self.value), posinf=0).max(axis=0)


class Discrepancy(NamedTuple):
    """A row that disagrees with its product. `column` is an entry that the pattern lacks, if that is the reason."""

    row: int
    column: int | None
    mismatch: float  # beyond the noise, relative to the row's terms


def operator_mismatch(multiply: BlockProducts, references: Sequence[Reference], limit: float) -> float:
    """Return an operator's largest mismatch, taking each row at the reference with which it agrees best.

    The terms and the noise cost further products, so they are estimated only if the mismatch is above `limit` without.
    """
    pairs = [(multiply(reference.vector[None])[0], reference) for reference in references]
    rows = [relative_mismatch(claimed, reference.value, 0.0) for claimed, reference in pairs]
    if np.min(rows, axis=0).max() > limit:
        rows = [
            relative_mismatch(claimed, reference.value, estimated_terms(multiply, reference.vector), reference.noise)
            for claimed, reference in pairs
        ]
    return float(np.min(rows, axis=0).max())


def matrix_discrepancy(
    matrix: sp.csr_array, reference: Reference, limit: float, nearby: Iterable[np.ndarray] | None = None
) -> Discrepancy | None:
    """Return a sparse matrix's worst row if any has a mismatch above `limit`. A row that lacks an entry comes first.

    `nearby` yields the product at points that differ only in their last digits, which shows more of its noise.
    """
    with np.errstate(all="ignore"):
        claimed, terms = matrix @ reference.vector, abs(matrix) @ np.abs(reference.vector)
        # Zero times an infinite derivative of something unused is NaN too, so only an infinity is evidence.
        raw = np.where(np.isinf(reference.value), 1.0, relative_mismatch(claimed, reference.value, terms))
        suspects = np.flatnonzero(raw > limit)
        if not len(suspects):
            return None
        clear = np.nan_to_num(relative_mismatch(claimed, reference.value, terms, reference.noise))
        worst = [suspects[np.argsort(-size[suspects], kind="stable")[:_MOST_SUSPECTS]] for size in (clear, raw)]
        for row in dict.fromkeys(np.concatenate(worst).tolist()):
            least = _LEAST_ENTRY * np.nan_to_num(terms[row] + abs(reference.value[row]) + _UNDERFLOW, posinf=0)
            if (column := _missing_column(matrix, reference, row, least)) is not None:
                return Discrepancy(row, column, float(raw[row]))
        if nearby is not None and clear.max() > limit:
            noise = reference.noise + reference.spread(nearby)
            clear = np.nan_to_num(relative_mismatch(claimed, reference.value, terms, noise))
    return Discrepancy(int(np.argmax(clear)), None, float(clear.max()))


def _missing_column(matrix: sp.csr_array, reference: Reference, row: int, least: float) -> int | None:
    """Return the column of an entry that the pattern lacks in `row`, or None.

    With the row's own entries left out of the probe, its product is zero unless it has another, which bisection finds.
    """
    outside = np.setdiff1d(np.arange(matrix.shape[1]), matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]])

    def size(columns: np.ndarray, factor: float = 1.0) -> float:
        part = np.zeros(matrix.shape[1])
        part[columns] = factor * reference.vector[columns]
        return float(np.nan_to_num(abs(reference.product(part)[row]), nan=np.inf, posinf=np.inf))

    if not len(outside) or size(outside) <= reference.noise[row]:
        return None
    while len(outside) > 1:
        outside = max(np.array_split(outside, 2), key=size)
    # An entry is the same for a slightly longer probe, and a rounding error is not.
    entry = size(outside)
    return int(outside[0]) if entry > least and np.isclose(entry, size(outside, NOISE_FACTORS[0]), 0.01, 0) else None


class CheckSchedule:
    """A count of Jacobians that picks the 1st, 2nd, 8th, 32nd and so on, so that checks cost a vanishing share."""

    def __init__(self) -> None:
        self.calls, self._next = 0, 1

    def count_call(self) -> bool:
        """Return whether a check is due. It stays due until one has `passed`."""
        self.calls += 1
        return self.calls >= self._next

    def passed(self) -> None:
        self._next = 2 if self.calls == 1 else 4 * self.calls
