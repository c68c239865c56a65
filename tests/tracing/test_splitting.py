"""The stage finder makes the stages that pay, with little work and memory."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from newtonx.tracing import jaxprs
from newtonx.tracing.splitting import fill, split_function
from tests.api.plain_pieces import euler, unrolled
from tests.tracing.sparsity.dense_ad import cases, trace

N = 600
CELLS = (np.arange(4 * N)[:, None] // 4 + np.arange(12)) % N
MIXING = np.random.default_rng(0).normal(size=(12, 12))


def found(function, size=N, **options):
    return [stage.what for stage in split_function(trace(function, size), **options).stages]


def energy(x):
    """Each cell mixes its 12 unknowns twice, and scales them by their own norm."""
    strain = jnp.tanh(jnp.tanh(x[CELLS] @ MIXING) @ MIXING)
    return jnp.sum(jnp.cos(strain * jnp.linalg.norm(strain, axis=1, keepdims=True)))


def trays(x):
    fractions = x.reshape(-1, 6)
    vapour = fractions / fractions.sum(1, keepdims=True)
    return (
        jnp.roll(vapour, 1, 0) + jnp.roll(vapour, -1, 0) - fractions * jnp.roll(x, 1).reshape(-1, 6) @ MIXING[:6, :6]
    ).ravel()


@pytest.mark.parametrize("only_what_pays", [False, True])
@pytest.mark.parametrize(
    **cases(
        elements=jax.grad(energy),
        their_energy=energy,
        trays=trays,
        around_a_transform=lambda x: unrolled(lambda y, _: euler(y))(jnp.fft.fft(x - x.mean()).real),
    )
)
def test_no_cut_that_leaves_the_rows_as_long(function, only_what_pays):
    assert found(function, only_what_pays=only_what_pays) == []


@pytest.fixture(params=[fill._LEAST_WORK, -np.inf], ids=["by index sets", "by shapes"])
def _any_budget(request, monkeypatch):
    monkeypatch.setattr(fill, "_LEAST_WORK", request.param)


@pytest.mark.usefixtures("_any_budget")
def test_an_unrolled_loop_over_a_network_is_cut():
    assert found(unrolled(lambda y, _: jnp.tanh(y[CELLS[::4]].sum(1)))) == ["unrolled loop"]


@pytest.mark.usefixtures("_any_budget")
def test_a_global_sum_is_cut_but_not_the_elements_beside_it():
    (stage,) = split_function(trace(lambda x: jax.grad(energy)(x) + x * x.sum(), N), only_what_pays=True).stages
    assert stage.holder.size == 1


@pytest.mark.slow_except("reduction", "running sum", "loop")
@pytest.mark.parametrize(
    ("function", "small", "large"),
    [
        pytest.param(lambda x: x * x.sum(), 30, 300, id="reduction"),
        pytest.param(jnp.cumsum, 30, 300, id="running sum"),
        pytest.param(lambda x: lax.fori_loop(0, 30, lambda _, y: euler(y), x), 20, 300, id="loop"),
        pytest.param(unrolled(lambda y, _: euler(y), 80), 20, 1000, id="unrolled loop"),
    ],
)
def test_a_stage_must_repay_its_overhead(function, small, large):
    assert not found(function, small, only_what_pays=True)
    assert len(found(function, small)) == len(found(function, large, only_what_pays=True)) == 1


def test_a_loop_with_fewer_inputs_than_its_step_has_entries_in_a_row_stays_whole():
    def shoot(rates):
        return lax.fori_loop(0, 50, lambda _, y: rates[0] * euler(euler(y)) + rates[1], jnp.ones(N))

    assert found(shoot, 2)
    assert not found(shoot, 2, only_what_pays=True)


def test_a_dense_operation_takes_little_memory():
    traced = trace(lambda x: euler(lax.cummax(x)) + x, 20_000)
    tracemalloc.start()
    try:
        assert not split_function(traced).stages
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_a_function_without_stages_computes_no_constant(monkeypatch):
    traced = trace(lambda x: (x * jnp.exp(np.ones(N)))[CELLS].sum(1), N)
    monkeypatch.setattr(jaxprs, "bind", None)
    assert not split_function(traced).stages
