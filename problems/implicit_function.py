"""F(x) = g(A(x)^-1 g(x)). Its Jacobian is dense, and every stage is sparse (Hossain, 1998, section 4.2.1).

Off the diagonal a_ij = x_i + x_j, and a_ii = 1 + 2 sum_j a_ij^2.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import newtonx as nx


def g(v):
    padded = jnp.pad(v, 1)
    return (3 - 2 * v**3) * v - padded[:-2] - 2 * padded[2:] + 1


def off_diagonal_pattern(n=1000, matrix=None):
    """The symmetric pattern of a matrix file, or else four full diagonals as on a square grid."""
    if matrix is None:
        if not isinstance(n, int) or n < 2:
            raise ValueError(f"n must be a whole number of at least 2, not {n!r}")
        pattern = sp.eye_array(n, k=1) + sp.eye_array(n, k=math.isqrt(n))
    else:
        pattern = sp.coo_array(nx.read_matrix(matrix))
        if pattern.shape[0] != pattern.shape[1]:
            raise ValueError(f"{matrix} must hold a square matrix, but its shape is {pattern.shape}")
        pattern.data = np.ones(pattern.nnz)  # a stored zero is part of the pattern
    upper = sp.triu(pattern + pattern.T, k=1)
    return sp.coo_array((upper + upper.T).tocsr())


def build(n=1000, matrix=None):
    """`n` unknowns on a grid, or as many as the file `matrix` has rows, in any format of `nx.read_matrix`."""
    pattern = off_diagonal_pattern(n, matrix)
    n, (rows, columns) = pattern.shape[0], pattern.coords

    def linear_system(y2, x, y1):
        a = x[rows] + x[columns]
        return y2 + jax.ops.segment_sum(2 * a**2 * y2[rows] + a * y2[columns], rows, n) - y1

    p = nx.Program()
    x = p.input("x", n)
    y1 = p.explicit("y1", g, x)
    y2 = p.implicit("y2", linear_system, x, y1, guess=np.zeros(n))
    p.output(g, y2)
    return p, -1 + 0.1 * np.sin(np.arange(n))
