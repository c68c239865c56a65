"""Estimate the lowest eigenpair of a symmetric matrix from its products, by the Lanczos process."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from newtonx._support.vectors import dot, norm
from newtonx.linear.krylov.restarts import Operator

_LARGEST_BASIS = 3e7  # elements, or 240 MB: a heuristic cap on memory


class RitzPair(NamedTuple):
    """An approximate eigenvalue and eigenvector."""

    value: float  # never below the true one
    vector: np.ndarray
    error: float  # some eigenvalue lies this near
    scale: float  # an estimate of the matrix's norm


def lowest_eigenpair(product: Operator, start: np.ndarray, steps: int) -> RitzPair:
    """Return the lowest Ritz pair after at most `steps` Lanczos steps, with full reorthogonalisation."""
    basis = np.empty((min(steps, len(start), max(10, int(_LARGEST_BASIS // len(start)))), len(start)))
    diagonal, off_diagonal, vector = [], [norm(start)], start
    for step in range(len(basis)):
        basis[step] = vector / off_diagonal[-1]
        vector = product(basis[step])
        diagonal.append(dot(basis[step], vector))
        size = norm(vector)
        for _ in range(2):
            vector = vector - (basis[: step + 1] @ vector) @ basis[: step + 1]
        off_diagonal.append(norm(vector))
        if off_diagonal[-1] <= 1e-13 * size:
            break
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[1:-1]))
    lowest = vectors[:, 0]
    return RitzPair(values[0], lowest @ basis[: len(lowest)], abs(off_diagonal[-1] * lowest[-1]), np.abs(values).max())
