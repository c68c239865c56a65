"""Reductions, cumulative and windowed operations, sorts and transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.tracing.sparsity.dense_ad import cases, check


@pytest.mark.parametrize(
    **cases(
        sum=lambda x: [x.sum(0), x.sum(1), x.sum()],
        product=lambda x: x.prod(1),
        extremes=lambda x: [x.max(0), x.min(1)],
        softmax=lambda x: jax.nn.softmax(x, axis=0),
        general=lambda x: lax.reduce(x, 1.0, lambda a, b: a * b + 0, [0]),
        cumsum=lambda x: [jnp.cumsum(x, 0), lax.cumsum(x, 1, reverse=True)],
        cumsum_with_gaps=lambda x: jnp.cumsum(jnp.tile(x[0] * np.array([0, 1, 0, 1]), (2, 2)), 1),
        cumprod=lambda x: jnp.cumprod(x, 1),
        cummax=lambda x: lax.cummax(x, 0, reverse=True),
        window_sum=lambda x: lax.reduce_window(x, 0.0, lax.add, (2, 2), (1, 2), "SAME"),
        dilated_window=lambda x: lax.reduce_window(x, 0.0, lax.add, (2, 2), (1, 1), ((1, 0), (0, 2)), (2, 1), (1, 2)),
        window_max=lambda x: lax.reduce_window(x, -np.inf, lax.max, (1, 2), (2, 1), "VALID"),
        sort=lambda x: jnp.sort(x, axis=0),
        sort_by_key=lambda x: lax.sort((x[0], x[1]), num_keys=1)[1],
        top_k=lambda x: lax.top_k(x, 2)[0],
        fft=lambda x: jnp.abs(jnp.fft.fft(x + 1j, axis=0)),
        real_fft=lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
        fft2=lambda x: jnp.abs(jnp.fft.fft2(x + 1j)),
    ),
)
def test_is_tight(function):
    check(function, (3, 4), tight=True, points=80)


def test_the_gradient_of_pooling_stays_within_its_windows():
    def pooled(x):
        return jnp.sum(lax.reduce_window(x, -np.inf, lax.max, (2,), (2,), "VALID") ** 2)

    assert np.array_equal(check(jax.grad(pooled), 6, tight=False), np.kron(np.eye(3), np.ones((2, 2))))
