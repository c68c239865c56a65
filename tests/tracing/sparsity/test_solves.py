"""Linear solves, factorisations and implicit functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse.linalg import spsolve
from jax.scipy import linalg
from scipy import sparse

from tests.tracing.sparsity.dense_ad import cases, check, detect

BLOCKS = np.kron(np.eye(2), [[3.0, 1], [1, 2]])
CHAIN = np.eye(4) + np.diag([1.0, 0, 1], -1)


def general(x):
    return x + 4 * jnp.eye(2)


def definite(x):
    return x @ x.mT + jnp.eye(2)


@pytest.mark.slow_except("log_determinant", "cholesky")
@pytest.mark.parametrize(
    **cases(
        solve=lambda x: jnp.linalg.solve(general(x), x[:, :, :1]),
        inverse=lambda x: jnp.linalg.inv(general(x)),
        log_determinant=lambda x: jnp.linalg.slogdet(general(x))[1],
        cholesky=lambda x: jnp.linalg.cholesky(definite(x))[:, 1, 1],
        cholesky_solve=lambda x: linalg.cho_solve(linalg.cho_factor(definite(x)), x[:, :, :1]),
        eigenvalues=lambda x: jnp.linalg.eigh(definite(x))[0],
        singular_values=lambda x: jnp.linalg.svd(x, compute_uv=False),
        qr=lambda x: jnp.linalg.qr(x)[1][:, 1, 1],
        lu=lambda x: linalg.lu_factor(x)[0][:, 1, 1],
    )
)
def test_batches_stay_apart(function):
    check(function, (3, 2, 2), points=4)


def square_roots(x):
    def solve(residual, guess):
        return lax.while_loop(lambda y: jnp.abs(residual(y)).max() > 1e-12, lambda y: y - residual(y) / (2 * y), guess)

    return lax.custom_root(lambda y: y**2 - 1 - x**2, jnp.ones(4), solve, lambda g, y: y / g(jnp.ones(4)))


def tridiagonal(x):
    lower, upper = np.array([0, 1.0, 0, 1]), np.array([1.0, 1, 0, 0])
    return lax.linalg.tridiagonal_solve(lower, np.full(4, 4.0), upper, jnp.stack([x, x[::-1]], axis=1))


@pytest.mark.slow_except("tridiagonal", "root", "determinant")
@pytest.mark.parametrize(
    **cases(
        constant_blocks=lambda x: jnp.linalg.solve(BLOCKS, x),
        constant_chain=lambda x: jnp.linalg.solve(CHAIN + np.eye(4, k=-1), x),
        varying_blocks=lambda x: jnp.linalg.solve(BLOCKS + jnp.diag(x**2), x),
        conjugate_gradients=lambda x: jax.scipy.sparse.linalg.cg(lambda v: BLOCKS @ v + x**2 * v, x, tol=1e-14)[0],
        tridiagonal=tridiagonal,
        root=square_roots,
        determinant=lambda x: jnp.linalg.det(x.reshape(2, 2)),
    )
)
def test_follows_the_operator(function):
    check(function, 4, points=4)


@pytest.mark.parametrize("matrix", [np.ones((4, 4)), CHAIN + CHAIN.T], ids=["full", "sparse"])
@pytest.mark.parametrize("lower", [False, True])
def test_triangular_solve(matrix, lower):
    matrix = matrix * np.random.default_rng(0).uniform(1, 2, (4, 4))

    def solves(x):
        return [
            lax.linalg.triangular_solve(matrix, x if left else x.T, left_side=left, lower=lower, transpose_a=transpose)
            for left in (False, True)
            for transpose in (False, True)
        ]

    check(solves, (4, 2), points=1)


def test_sparse_direct_solve():
    matrix = sparse.csr_array(BLOCKS)
    pattern = detect(lambda x: spsolve(matrix.data, matrix.indices, matrix.indptr, x), 4)
    assert np.array_equal(pattern.toarray(), BLOCKS != 0)


def test_a_thousand_small_solves_are_block_diagonal():
    pattern = detect(lambda x: jnp.linalg.solve(x[:, :, None] * x[:, None, :] + jnp.eye(3), x[..., None]), (1000, 3))
    assert (pattern != sparse.kron(sparse.eye_array(1000), np.ones((3, 3))).astype(bool)).nnz == 0
