"""Dense and sparse matrix products, and convolutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from newtonx.tracing import double_precision
from tests.tracing.sparsity.dense_ad import cases, check

TRIDIAGONAL = np.eye(6, k=-1) - 2 * np.eye(6) + np.eye(6, k=1)
ROWS, COLUMNS = np.array([0, 1, 1, 4, 5, 5]), np.array([2, 0, 3, 4, 1, 1])


def weights(*shape):
    random = np.random.default_rng(1)
    return random.normal(size=shape) * (random.random(shape) < 0.5)


with double_precision():
    COO, CSR = sparse.BCOO.fromdense(TRIDIAGONAL), sparse.BCSR.fromdense(weights(4, 6))


@pytest.mark.parametrize(
    **cases(
        tridiagonal=lambda x: TRIDIAGONAL @ x - 1,
        from_the_right=lambda x: x.reshape(3, 2) @ weights(2, 4),
        from_the_left=lambda x: weights(4, 3) @ x.reshape(3, 2),
        both_vary=lambda x: x.reshape(3, 2) @ x.reshape(2, 3),
        batched=lambda x: jnp.einsum("ibj,jb->bi", weights(4, 2, 3), x.reshape(3, 2)),
        outer=lambda x: jnp.einsum("i,j->ji", x, weights(3)),
        product_of_constants=lambda x: (jnp.asarray(TRIDIAGONAL) @ TRIDIAGONAL) @ x,
        varying_band=lambda x: (TRIDIAGONAL @ jnp.diag(x)) @ x,
        kronecker=lambda x: jnp.kron(jnp.eye(2), weights(3, 3)) @ x,
        coo=lambda x: COO @ x,
        coo_from_the_right=lambda x: jnp.stack([x, x[::-1]]) @ COO,
        coo_transposed=lambda x: COO.T @ x,
        csr=lambda x: CSR @ x,
        coo_with_varying_data=lambda x: sparse.BCOO((x, np.c_[ROWS, COLUMNS]), shape=(6, 6)) @ x,
        coo_to_dense=lambda x: sparse.BCOO((x, np.c_[ROWS, COLUMNS]), shape=(6, 6)).todense(),
        csr_with_varying_data=lambda x: sparse.BCSR((x, COLUMNS, np.array([0, 1, 1, 6])), shape=(3, 6)) @ x,
        zero_tap=lambda x: jnp.convolve(x, np.array([1.0, 0, 2]), mode="same"),
        self_convolution=lambda x: jnp.convolve(x[:4], x[4:]),
        stencil=lambda x: jax.scipy.signal.convolve2d(x.reshape(2, 3), weights(3, 3)),
    )
)
def test_is_tight(function):
    check(function, 6, points=3)


@pytest.mark.parametrize(
    ("depth", "options"),
    [
        (4, {"window_strides": (2,), "padding": "SAME"}),
        (4, {"window_strides": (1,), "padding": [(2, -1)], "lhs_dilation": (2,), "rhs_dilation": (3,)}),
        (2, {"window_strides": (1,), "padding": "VALID", "feature_group_count": 2}),
        (4, {"window_strides": (1,), "padding": "VALID", "batch_group_count": 2}),
    ],
)
def test_general_convolution(depth, options):
    layout = ("NWC", "OIW", "CNW")

    def convolve(image, kernel):
        return lax.conv_general_dilated(image, kernel, dimension_numbers=layout, **options)

    check(lambda x: convolve(x, weights(6, depth, 3)), (4, 5, 4), points=1)
    check(lambda x: convolve(weights(4, 5, 4), x), (6, depth, 3), points=1)
