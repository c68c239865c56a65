"""Warnings about constant indices out of range. Any other NewtonxWarning fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from newtonx.errors import NewtonxWarning
from newtonx.tracing import DetectionBudget, check_indices, find_dependence
from newtonx.tracing.sparsity.interpreter import Interpreter
from tests.tracing.sparsity.dense_ad import cases, check, detect, trace

NEXT = np.arange(1, 6)


@pytest.mark.parametrize(
    **cases(
        gather=lambda x: x[NEXT],
        scalar=lambda x: x[5],
        before_the_start=lambda x: x[np.array([-6])],
        constant_data=lambda x: x * jnp.arange(5.0)[NEXT],
        index_table=lambda x: x[jnp.arange(5)[NEXT]],
        dynamic_slice=lambda x: lax.dynamic_slice(x, (3,), (3,)),
        dynamic_update=lambda x: lax.dynamic_update_slice(x, x[:3], (3,)),
        set=lambda x: x.at[NEXT].set(x),
        add=lambda x: x.at[5].add(1.0),
        segment_sum=lambda x: jax.ops.segment_sum(x, NEXT, 5),
        jitted=jax.jit(lambda x: x[NEXT]),
        mapped=lambda x: jax.vmap(lambda i: x[i])(NEXT),
        in_a_loop=lambda x: lax.fori_loop(0, 100, lambda i, y: y + y[NEXT], x),
        by_a_counter=lambda x: lax.fori_loop(0, 5, lambda i, y: y.at[i].set(x[i + 1]), x),
        by_a_map=lambda x: lax.map(lambda i: x[i], NEXT),
    )
)
def test_warns_once_with_label_and_line(function):
    with pytest.warns(
        NewtonxWarning, match=r"(?s)stage 'y' uses .*index.* length 5.*test_out_of_bounds.py:\d+"
    ) as caught:
        check(function, 5, tight=False, points=2)
    assert len(caught) == 1
    traced = trace(function, 5)
    with pytest.warns(NewtonxWarning) as without_a_pattern:
        check_indices(traced)
    assert [str(warning.message) for warning in without_a_pattern] == [str(caught[0].message)]
    check_indices(traced)
    find_dependence(traced, [0], budget=DetectionBudget(1e9))


@pytest.mark.slow_except(
    "negative",
    "clip",
    "fill",
    "drop",
    "masked",
    "weighted_by_zero",
    "sliced_off",
    "adds_zero",
    "masked_in_a_loop",
    "untaken_branch",
    "repeat",
    "bincount",
)
@pytest.mark.parametrize(
    **cases(
        negative=lambda x: x[np.array([-5, -1])],
        clip=lambda x: x.at[NEXT].get(mode="clip"),
        fill=lambda x: jnp.take(x, NEXT, fill_value=0),
        drop=lambda x: x.at[NEXT].set(x, mode="drop"),
        masked=lambda x: jnp.where(NEXT < 5, x[NEXT], 0),
        weighted_by_zero=lambda x: jnp.sin(x[NEXT]) * (NEXT < 5),
        sliced_off=lambda x: x[NEXT][:-1],
        adds_zero=lambda x: x.at[NEXT].add(jnp.where(NEXT < 5, x, 0)),
        masked_in_a_loop=lambda x: lax.fori_loop(0, 5, lambda i, y: y.at[i].set(jnp.where(i < 4, x[i + 1], 0)), x),
        untaken_branch=lambda x: lax.map(lambda i: lax.cond(i < 5, lambda: x[i], lambda: 0.0), NEXT),
        repeat=lambda x: jnp.repeat(x, jnp.array([1, 2, 0, 1, 0]), total_repeat_length=4),
        bincount=lambda x: jnp.bincount(NEXT, x, length=3),
        nonzero=lambda x: x[jnp.nonzero(NEXT > 1, size=2)[0]],
        padded_sparse_matrix=lambda x: sparse.BCOO.fromdense(jnp.eye(5), nse=8) @ x,
    )
)
def test_is_silent(function):
    detect(function, 5)
    check_indices(trace(function, 5))


def test_only_what_feeds_an_index_is_interpreted(monkeypatch):
    seen, apply = set(), Interpreter.apply
    monkeypatch.setattr(Interpreter, "apply", lambda self, step: seen.add(step.name) or apply(self, step))
    check_indices(trace(lambda x: lax.fori_loop(0, 9, lambda _, y: jnp.sin(y), x), 5))
    assert not seen
    check_indices(trace(lambda x: jnp.cos(jnp.sin(x)[NEXT - 1]), 5))
    assert seen & {"sin", "gather", "cos"} == {"gather"}
