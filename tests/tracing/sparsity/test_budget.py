"""Detection under a budget gives the same pattern, or gives up before it has taken much memory."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from newtonx.tracing import DetectionAbandonedError, DetectionBudget, find_dependence, jaxprs
from tests.tracing.sparsity.dense_ad import cases, trace

N, WORK = 20_000, 3e8
GRID = np.linspace(0, 1, N)


def abandoned(function, size, work=WORK):
    traced = trace(function, size)
    tracemalloc.start()
    try:
        with pytest.raises(DetectionAbandonedError) as caught:
            find_dependence(traced, [0], budget=DetectionBudget(work))
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    return caught.value


@pytest.mark.parametrize("size", [1000, N])
@pytest.mark.parametrize(
    **cases(
        fft=lambda x: x - jnp.fft.fft(x).real,
        interp=lambda x: jnp.interp(x, GRID[: len(x)], x),
        histogram=lambda x: jnp.zeros_like(x).at[jnp.searchsorted(GRID[: len(x)], x)].add(x),
        product=lambda x: x + np.ones((len(x), 3)) @ (np.ones((3, len(x))) @ x),
        cumsum=jnp.cumsum,
        total_in_a_loop=lambda x: lax.fori_loop(0, 50, lambda _, y: y * y.sum(), x),
    )
)
def test_a_dense_pattern_is_abandoned_for_good(function, size):
    assert abandoned(function, size).is_dense


@pytest.mark.slow_except("wide_band", "all_pairs")
@pytest.mark.parametrize(
    **cases(
        wide_band=lambda x: lax.fori_loop(0, 1000, lambda _, y: y + jnp.roll(y, 1), x),
        step_by_step=lambda x: lax.fori_loop(1, N, lambda i, y: y.at[i].set(x[i] * x[i - 1]), x),
        all_pairs=lambda x: jnp.diag(jnp.sin(x[:, None] - x)),
    )
)
def test_a_costly_sparse_pattern_may_be_tried_again(function):
    assert not abandoned(function, N, WORK / 3).is_dense


@pytest.mark.parametrize(
    ("function", "size", "entries"),
    [
        pytest.param(jnp.sum, 400_000, 400_000, id="one full row"),
        pytest.param(lambda x: x.sum() * np.ones(100_000), 4, 400_000, id="four full columns"),
        pytest.param(lambda x: jnp.where(GRID > 0, x, x * x.sum()), N, 2 * N - 1, id="masked sum"),
        pytest.param(lambda x: jnp.fft.fft(x).real, 100, 10_000, id="small"),
    ],
)
def test_a_thin_or_small_block_is_not_dense(function, size, entries):
    assert find_dependence(trace(function, size), [0], budget=DetectionBudget(WORK)).patterns[0].nnz == entries


def test_work_is_repeatable_and_shared():
    traced, budget = trace(lambda x: jnp.diff(x) ** 2, 50), DetectionBudget(WORK)
    find_dependence(traced, [0], budget=budget)
    budget.work = 1.5 * (once := WORK - budget.work)
    find_dependence(traced, [0], budget=budget)
    assert budget.work == pytest.approx(once / 2)
    with pytest.raises(DetectionAbandonedError):
        find_dependence(traced, [0], budget=budget)
    assert find_dependence(traced, [0]).patterns[0].nnz == 98


def test_the_memory_limit_abandons_instead_of_raising(monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.001")
    assert abandoned(lambda x: x + jnp.roll(x, 1), N).is_dense


def test_folding_common_constants_runs_nothing_in_xla(monkeypatch):
    phasors = np.exp(1j * GRID[:5])
    traced = trace(lambda x: x * jnp.angle(phasors) * jax.nn.sigmoid(jnp.eye(5) @ GRID[:5]) ** 0.5, 5)
    monkeypatch.setattr(jaxprs, "bind", None)
    assert find_dependence(traced, [0]).patterns[0].nnz == 4
