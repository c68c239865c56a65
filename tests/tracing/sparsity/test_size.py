"""Large problems: sparse results need little memory, and dense ones are refused before they take any."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from newtonx.errors import TooLargeError
from tests.tracing.sparsity.dense_ad import cases, detect


@pytest.fixture
def peak_bytes(monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "4")
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


N = 100_000
LEFT, RIGHT = np.arange(N - 1), np.arange(1, N)


@pytest.mark.slow_except("arrow", "edges", "variance", "softmax", "sort", "cumsum of a scalar", "map", "total")
@pytest.mark.parametrize(
    ("function", "entries"),
    [
        pytest.param(lambda x: (x - x[0] ** 2).at[0].set(x.sum() - 1), 3 * N - 2, id="arrow"),
        pytest.param(lambda x: jax.ops.segment_sum(x[LEFT] * x[RIGHT], LEFT, N), 2 * N - 2, id="edges"),
        pytest.param(lambda x: jnp.sum((x - x.mean()) ** 2), N, id="variance"),
        pytest.param(lambda x: jax.nn.softmax(x)[:2], 2 * N, id="softmax"),
        pytest.param(lambda x: jnp.sort(x)[0], N, id="sort"),
        pytest.param(lambda x: jnp.cumsum(x[0] * np.arange(N)), N - 1, id="cumsum of a scalar"),
        pytest.param(lambda x: lax.scan(lambda c, u: (c + u, u * x[0]), 0.0, x), 3 * N - 1, id="scan"),
        pytest.param(lambda x: lax.map(lambda i: x[i] * x[i + 1], LEFT), 2 * N - 2, id="map"),
        pytest.param(lambda x: lax.fori_loop(0, N, lambda i, s: s + x[i] ** 2, 0.0), N, id="total"),
    ],
)
def test_memory_is_linear(function, entries, peak_bytes):
    assert detect(function, N).nnz == entries
    assert peak_bytes() < 1000 * N


@pytest.mark.parametrize(
    **cases(
        total=lambda x: x * x.sum(),
        cumsum=jnp.cumsum,
        fft=lambda x: jnp.fft.fft(x).real,
        recurrence=lambda x: lax.scan(lambda c, u: (c + u, c), 0.0, x)[1],
        spreading_while=lambda x: lax.while_loop(lambda y: y[0] < 1, lambda y: y + jnp.roll(y, 1), x),
        one_way_while=lambda x: lax.while_loop(lambda y: y[0] < 1, lambda y: y + jnp.pad(y[1:], (0, 1)), x),
        long_stencil=lambda x: lax.fori_loop(0, N, lambda i, y: y + jnp.roll(y, 1), x),
        total_in_a_loop=lambda x: lax.fori_loop(0, N, lambda i, y: y * y.sum(), x),
    )
)
def test_a_dense_pattern_is_refused(function, peak_bytes):
    with pytest.raises(TooLargeError, match=r"stage 'y'.* [\d,]{11,} entries.*its own stage"):
        detect(function, N)
    assert peak_bytes() < 3000 * N
