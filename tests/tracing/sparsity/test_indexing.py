"""Gathers, scatters and dynamic slices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from newtonx.tracing import find_dependence, trace_function
from tests.tracing.sparsity.dense_ad import cases, check, real

INSIDE, OUTSIDE = np.array([3, 0, 0, -1]), np.array([1, 7, -9, 2])


def sign_index(x):
    return (x > 0).astype(int)


@pytest.mark.slow_except(
    "rows",
    "elements",
    "constant_mask",
    "fill",
    "clip",
    "along_axis",
    "computed_index",
    "index_of_index",
    "windows",
    "varying_row",
    "varying_per_lane",
    "upwind",
    "clipped_varying",
    "varying_slice",
)
@pytest.mark.parametrize(
    **cases(
        rows=lambda x: x[INSIDE],
        elements=lambda x: x[INSIDE, np.array([0, 1, 2, 2])],
        constant_mask=lambda x: x[np.arange(12).reshape(4, 3) % 5 == 0],
        fill=lambda x: x.at[OUTSIDE].get(mode="fill", fill_value=0),
        clip=lambda x: x.at[OUTSIDE].get(mode="clip"),
        along_axis=lambda x: jnp.take_along_axis(x, np.array([[0], [2], [1], [1]]), axis=1),
        computed_index=lambda x: x[(jnp.arange(4) * 3 + 1) % 4 // 2],
        index_of_index=lambda x: x[jnp.asarray(INSIDE)[jnp.argsort(OUTSIDE)]],
        windows=lambda x: jax.vmap(lambda i: lax.dynamic_slice(x, (i, 1), (2, 2)))(jnp.arange(3)),
        varying_row=lambda x: x[jnp.argmax(x[:, 0])],
        varying_per_lane=lambda x: jax.vmap(lambda row: row[jnp.argmin(row)])(x),
        upwind=lambda x: x[jnp.arange(3) + sign_index(x[0]), 0],
        clipped_varying=lambda x: x[jnp.clip((3 * x[0, 0]).astype(int), 1, 2)],
        varying_slice=lambda x: lax.dynamic_slice(x, (sign_index(x[0, 0]), 1), (2, 2)),
        interpolation=lambda x: jnp.interp(np.array([0.5, 2.25]), np.arange(4.0), x[:, 0]),
        table_lookup=lambda x: jnp.interp(x, np.linspace(-9, 9, 7), np.arange(7.0) ** 2),
    )
)
def test_reading_is_tight(function):
    check(function, (4, 3))


@pytest.mark.slow_except(
    "set",
    "set_constant_twice",
    "set_slice",
    "add",
    "subtract",
    "multiply",
    "drop",
    "clip",
    "segment_sum",
    "batched",
    "update_slice",
    "varying_update_slice",
    "varying_add",
    "varying_set",
    "assembled_matrix",
)
@pytest.mark.parametrize(
    **cases(
        set=lambda x: x.at[np.array([2, 0])].set(x[:2] ** 2),
        set_constant_twice=lambda x: x.at[INSIDE].set(0.0),
        set_slice=lambda x: x.at[1:3, 1].set(x[0, 0]),
        add=lambda x: x.at[INSIDE].add(x[::-1] ** 2),
        subtract=lambda x: x.at[INSIDE].subtract(x**2),
        multiply=lambda x: x.at[np.array([2, 0])].multiply(x[:2], unique_indices=True),
        minimum=lambda x: x.at[INSIDE].min(x[:, ::-1] * 1.5),
        drop=lambda x: x.at[OUTSIDE].set(x**2, mode="drop"),
        clip=lambda x: x.at[OUTSIDE].add(x**2, mode="clip"),
        segment_sum=lambda x: jax.ops.segment_sum(x, np.array([2, 0, 2, 3]), 5),
        segment_max=lambda x: jax.ops.segment_max(x, np.array([1, 0, 1, 1]), 2),
        batched=lambda x: jax.vmap(lambda row, i: row.at[i].set(row[0] ** 2))(x, np.array([1, 2, 0, 1])),
        update_slice=lambda x: lax.dynamic_update_slice(x, x[:2, :2] ** 2, (2, 1)),
        varying_update_slice=lambda x: lax.dynamic_update_slice(x, x[3:] ** 2, (sign_index(x[0, 0]), 0)),
        varying_add=lambda x: jnp.zeros((2, 3)).at[sign_index(x[:, 0])].add(x),
        varying_set=lambda x: x.at[sign_index(x[0, 0]) + 1].set(x[0] ** 2),
        assembled_matrix=lambda x: jnp.zeros((4, 4)).at[np.arange(4), INSIDE].add(x[:, 0]) @ x[:, 1],
    )
)
def test_writing_is_tight(function):
    check(function, (4, 3))


def test_any_of_several_writes_to_one_element_may_win():
    pattern = check(lambda x: x.at[np.array([0, 0])].set(x[1:3]), 4, tight=False)
    assert pattern[0].tolist() == [False, True, True, False]


def test_an_integer_argument_may_point_anywhere():
    arguments = [real(300, 2), jax.ShapeDtypeStruct((100,), np.int32)]
    for function in (lambda x, i: x[i], lambda x, i: jnp.zeros((100, 2)).at[jnp.tile(i, 3)].add(x)):
        by_x, by_index = find_dependence(trace_function(function, arguments, "stage 'y'"), [0, 1]).patterns
        assert np.array_equal(by_x.toarray(), np.kron(np.ones((100, 300)), np.eye(2)))
        assert (by_index.shape, by_index.nnz) == ((200, 100), 0)


def test_an_index_that_rounding_decides_stays_local():
    pattern = check(lambda x: x[jnp.floor(jnp.linspace(0.2, 0.8, 7) * 10).astype(int)], 10, tight=False)
    assert pattern.sum(axis=1).max() == 2
