"""A minimal-residual method that keeps its subspace: for further right-hand sides, and to precondition the next matrix.

It is GMRES in the form A Z = C R, with C orthonormal, so that the residual is at hand after every product. SciPy's
GMRES shows neither that residual nor its subspace.

Reference: Jiránek and Rozložník, Adaptive version of simpler GMRES, 2010.
"""

import numpy as np
from scipy.linalg.lapack import dtrtrs

from newtonx._support.numba_kernels import compiled_with_reassociation
from newtonx._support.vectors import dot, norm
from newtonx.linear.krylov.restarts import Operator

# Heuristics.
_PROGRESS = 0.9  # after a step that leaves less than this, the residual is the better direction to expand by
_DEPENDENT = 1e-11  # an image with no more than this share outside the subspace adds only rounding errors
_FIRST_CAPACITY = 16


class Subspace:
    """Directions Z and their images under a matrix, which are orthonormal after they are multiplied by `weights`."""

    def __init__(self, size: int, weights: np.ndarray | None, precondition: Operator | None) -> None:
        self.weights, self.precondition, self.count = weights, precondition, 0
        self._directions, self._images = np.empty((_FIRST_CAPACITY, size)), np.empty((_FIRST_CAPACITY, size))
        self._triangle = np.zeros((_FIRST_CAPACITY, _FIRST_CAPACITY), order="F")
        self._reciprocal = 1.0  # of the eigenvalue that the latest direction suggests

    def weighted(self, vector: np.ndarray) -> np.ndarray:
        """Return a weighted copy of a residual."""
        return vector.copy() if self.weights is None else self.weights * vector

    def unweighted(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.weights is None else vector / self.weights

    def project(self, residual: np.ndarray, first: int = 0) -> np.ndarray:
        """Remove from a weighted residual its parts along the images from `first` on, and return their sizes."""
        return _orthogonalize(self._images[first : self.count], residual)

    def combination(self, parts: np.ndarray) -> np.ndarray:
        """Return the vector whose image has these parts along the first images."""
        count = len(parts)
        return _combine(self._directions[:count], dtrtrs(self._triangle[:count, :count], parts)[0] if count else parts)

    def expand(self, multiply: Operator, residual: np.ndarray, reduction: float) -> bool:
        """Add a direction, by one product. `reduction` is what the last one left. Return False if there is none."""
        count = self.count
        source = self._images[count - 1] if count and not reduction < _PROGRESS else residual / norm(residual)
        direction = self.unweighted(source)
        direction = direction if self.precondition is None else self.precondition(direction)
        image = self.weighted(multiply(direction))
        length, alignment = norm(image), dot(source, image)
        parts = self.project(image)
        if (left := norm(image)) < 1e-3 * length:  # cancellation has spoilt the orthogonality
            parts += self.project(image)
            left = norm(image)
        if not _DEPENDENT * length < left < np.inf:
            return False
        if count == len(self._images):
            self._grow()
        self._directions[count], self._images[count] = direction, image / left
        self._triangle[:count, count], self._triangle[count, count] = parts, left
        self._reciprocal, self.count = np.copysign(1 / length, alignment), count + 1
        return True

    def inverse(self, vector: np.ndarray) -> np.ndarray:
        """Apply an approximate inverse: the exact one on the images, and the preconditioner on the rest."""
        rest = self.weighted(vector)
        x = self.combination(self.project(rest))
        rest = self.unweighted(rest)
        return x + self._reciprocal * (rest if self.precondition is None else self.precondition(rest))

    def _grow(self) -> None:
        count = self.count
        for name in ("_directions", "_images"):
            grown = np.empty((2 * count, self._images.shape[1]))
            grown[:count] = getattr(self, name)
            setattr(self, name, grown)
        self._triangle = np.asfortranarray(np.pad(self._triangle, (0, count)))


@compiled_with_reassociation
def _orthogonalize(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Orthogonalise a vector in place against the rows of `basis`, by modified Gram-Schmidt. Return its parts."""
    parts = np.empty(len(basis))
    for k in range(len(basis)):
        row, part = basis[k], 0.0
        for i in range(len(vector)):
            part += row[i] * vector[i]
        for i in range(len(vector)):
            vector[i] -= part * row[i]
        parts[k] = part
    return parts


@compiled_with_reassociation
def _combine(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return a linear combination of the rows of `basis`. NumPy's would wake BLAS threads."""
    total = np.zeros(basis.shape[1])
    for k in range(len(basis)):
        row = basis[k]
        for i in range(len(total)):
            total[i] += coefficients[k] * row[i]
    return total
