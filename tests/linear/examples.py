"""Small matrices of known kinds."""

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
