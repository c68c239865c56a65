"""Newton steps as an expert derives them by hand, in NumPy and SciPy, for the models in `problems/`.

Each function does its one-off set-up, and returns a function from x to the step.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgtsv
from scipy.sparse.linalg import splu

from problems.implicit_function import off_diagonal_pattern
from problems.rank_one import coefficients


def superlu(matrix):
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})


def implicit_function(n=1000, matrix=None):
    pattern = off_diagonal_pattern(n, matrix).tocsr()
    n, (rows, columns) = pattern.shape[0], pattern.tocoo().coords
    below, above = np.full(n - 1, -1.0), np.full(n - 1, -2.0)

    def g(v):
        result = (3 - 2 * v * v * v) * v + 1
        result[1:] -= v[:-1]
        result[:-1] -= 2 * v[1:]
        return result

    def on_pattern(entries):
        return sp.csr_array((entries, pattern.indices, pattern.indptr), shape=(n, n))

    def step(x):
        a = x[rows] + x[columns]
        system = on_pattern(a) + sp.diags_array(1 + 2 * np.bincount(rows, a * a, n))
        y2 = superlu(system.T).solve(g(x))  # it is symmetric, so its transpose is the same matrix by columns
        dy2 = dgtsv(below, 3 - 8 * y2 * y2 * y2, above, -g(y2))[3]
        slopes = 4 * a * y2[rows] + y2[columns]
        diagonal = 3 - 8 * x * x * x - np.bincount(rows, slopes, n)
        reduced = sp.diags_array([below, diagonal, above], offsets=[-1, 0, 1]) - on_pattern(slopes)
        return superlu(reduced.tocsc()).solve(system @ dy2)

    return step


def dynamical_system(n=1000, steps=400):
    @jax.jit
    def integrate(x):
        def advance(y, _):
            padded = jnp.pad(y, 1)
            return y + (padded[:-2] - 2 * y + padded[2:] - y**3) / steps, 1 - (2 + 3 * y**2) / steps

        return jax.lax.scan(advance, x, length=steps)

    def run(x):
        with jax.enable_x64(True):
            return map(np.asarray, integrate(x))

    target, _ = run(0.8 * np.sin(np.arange(n) / 5))
    beside = np.full(n - 1, 1 / steps)

    def step(x):
        final, diagonals = run(x)
        dy = target - final
        for diagonal in diagonals[::-1]:
            dy = dgtsv(beside, diagonal, beside, dy)[3]
        return dy

    return step


def rank_one(n=100_000):
    d, a, b = coefficients(n)

    def step(x):
        squares = x * x
        diagonal = d + 3 * squares
        u, v = (1 - (d + squares) * x - b * (a @ x)) / diagonal, b / diagonal
        return u - v * (a @ u / (1 + a @ v))

    return step


def bratu(m=100):
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    laplacian = sp.kronsum(second, second, format="csc")

    def step(u):
        source = 6 * np.exp(u.ravel()) / (m + 1) ** 2
        return superlu((laplacian - sp.diags_array(source)).tocsc()).solve(source - laplacian @ u.ravel()).reshape(m, m)

    return step
