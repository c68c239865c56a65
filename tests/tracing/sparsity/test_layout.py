"""Primitives that only move elements."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.tracing.sparsity.dense_ad import cases, check


@pytest.mark.parametrize(
    **cases(
        reshape=lambda x: x.reshape(2, 6)[1],
        permuting_reshape=lambda x: lax.reshape(x, (6, 2), dimensions=(1, 0)),
        transpose=lambda x: x.reshape(2, 3, 2).transpose(2, 0, 1),
        strided_slice=lambda x: x[::2, 3:0:-2],
        pad=lambda x: jnp.pad(x, ((1, 0), (0, 2))),
        interior_and_negative_pad=lambda x: lax.pad(x, x[0, 0], [(-1, 2, 1), (2, -4, 2)]),
        pad_that_cuts_everything=lambda x: lax.pad(x, x[1, 1], [(-4, 3, 0), (5, -6, 0)]),
        reflecting_pad=lambda x: jnp.pad(x, 2, mode="reflect"),
        concatenate=lambda x: jnp.concatenate([x**2, jnp.ones((3, 1)), x[:, :2]], axis=1),
        split=lambda x: jnp.split(x, [1, 3], axis=1)[1],
        stack=lambda x: jnp.stack([x[0], x[1] * x[2]], axis=1),
        unstack=lambda x: jnp.unstack(x, axis=1)[2],
        tile=lambda x: jnp.tile(x, (2, 1, 2)),
        repeat=lambda x: jnp.repeat(x, np.array([2, 0, 1]), axis=0),
        roll=lambda x: jnp.roll(x, (1, -2), (0, 1)),
        triangle_and_diagonal=lambda x: [jnp.tril(x), jnp.diagonal(x), jnp.diag(x[0])],
        difference=lambda x: jnp.diff(x, 2),
        empty_piece=lambda x: jnp.concatenate([x[:0], x[1:]]) + x[:0].sum(),
        empty_result=lambda x: x[:0],
        barrier=lambda x: lax.optimization_barrier((x, x[0]))[1].copy(),
        shared_rows=lambda x: (x - x.mean(0) - x.mean(1, keepdims=True)).T[::2],
    )
)
def test_is_tight(function):
    check(function, (3, 4), points=3)
