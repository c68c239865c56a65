"""Small matrices of known kinds."""

import numpy as np
import scipy.sparse as sp


def band(n, offsets, rng):
    return sp.diags_array([rng.uniform(-1, 1, n - abs(k)) for k in offsets], offsets=offsets).tocsr()


def grid(m):
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    return sp.kronsum(second, second, format="csr")


def laplacian(n, rng):
    weights = sp.triu(band(n, [1], rng) + sp.random_array((n, n), density=min(1, 2 / n), rng=rng), k=1)
    weights = abs(weights + weights.T)
    return sp.diags_array(weights.sum(axis=1)) - weights


def shuffled(matrix, rng):
    return matrix[rng.permutation(matrix.shape[0])][:, rng.permutation(matrix.shape[0])]


def cube(m):
    return sp.kronsum(grid(m), sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)), format="csr")


def truss(m):
    """The stiffness of a braced cubic lattice of bars that is held at one face: three unknowns to a node."""
    points = np.indices((m, m, m)).reshape(3, -1).T
    stiffness = sp.diags_array(np.repeat(points[:, 0] == 0, 3).astype(float))
    for offset in np.indices((2, 2, 2)).reshape(3, -1).T[1:]:
        first = np.flatnonzero((points + offset < m).all(axis=1))
        ends = sp.eye_array(m**3, format="csr")
        bars = ends[first] - ends[first + offset @ [m * m, m, 1]]
        stiffness = stiffness + sp.kron(bars.T @ bars, np.outer(offset, offset) + 0.02)
    return sp.csr_array(stiffness)
