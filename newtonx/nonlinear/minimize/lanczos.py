"""Estimate the lowest eigenpair of a symmetric matrix from its products, by the Lanczos process."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from newtonx._support.vectors import dot, norm

Product = Callable[[np.ndarray], np.ndarray]

_LARGEST_BASIS = 3e7  # elements, or 240 MB: a heuristic cap on memory


class RitzPair(NamedTuple):
    """An approximate eigenvalue and eigenvector."""

    value: float  # never below the true one
    vector: np.ndarray
    error: float  # some eigenvalue lies this near
    scale: float  # an estimate of the matrix's norm


def lowest_eigenpair(product: Product, start: np.ndarray, steps: int) -> RitzPair:
    """Return the lowest Ritz pair after at most `steps` Lanczos steps, with full reorthogonalisation."""
    basis = np.empty((min(steps, len(start), max(10, int(_LARGEST_BASIS // len(start)))), len(start)))
    diagonal, off_diagonal, vector = [], [norm(start)], start  # type: tuple[list[float], list[float], np.ndarray]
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


class Descent(NamedTuple):
    x: np.ndarray
    iterations: int
    is_solved: bool
    curvature: float  # that of a direction in which it is not positive, or else infinity


def conjugate_gradients(product: Product, rhs: np.ndarray, rtol: float, most_iterations: int) -> Descent:
    """Every iterate is a direction of descent, so it may stop anywhere."""
    size = norm(rhs)
    x, residual = np.zeros(len(rhs)), rhs / size
    direction, squares = residual.copy(), 1.0
    for iteration in range(1, most_iterations + 1):
        image = product(direction)
        if not (curvature := dot(direction, image)) > 0:
            return Descent(size * x, iteration, False, curvature / dot(direction, direction))
        x += squares / curvature * direction
        residual -= squares / curvature * image
        before, squares = squares, dot(residual, residual)
        if squares <= rtol**2:
            return Descent(size * x, iteration, True, np.inf)
        direction = residual + squares / before * direction
    return Descent(size * x, most_iterations, False, np.inf)
