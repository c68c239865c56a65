"""Tracing: results, captured data, precision and error messages."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from newtonx.errors import InputError, NewtonxWarning, TracingError
from newtonx.tracing import double_precision
from tests.tracing.sparsity.dense_ad import cases, detect, trace

X = np.array([1.0, 2.0, 3.0])
SINGLE = np.array([0.1, 0.2, 0.3], np.float32)


def run(traced, *arguments):
    with double_precision():
        return np.asarray(traced(traced.constants, *arguments))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x[:, None], X[:, None]),
        (lambda x: 2, 2.0),
        (lambda x: x > 1, [0, 1, 1]),
        (lambda x: np.arange(2), [0, 1]),
        (lambda x: [x[0], 0.1], [1, 0.1]),
        (lambda x: (x, [1, 2, x[0]]), [X, [1, 2, 1]]),
        (lambda x: [x[:2, None], x.sum()], [1, 2, 6]),
        (lambda x: [], []),
        (lambda x: jnp.fft.fft(x).real[0], 6),
    ],
)
def test_the_result_is_one_float64_array(function, expected):
    traced = trace(function, 3)
    assert traced.shape == np.shape(expected)
    np.testing.assert_array_equal(run(traced, X), np.asarray(expected, float), strict=True)


@pytest.mark.parametrize(
    **cases(
        none=lambda x: None,
        dict=lambda x: {"a": x},
        text=lambda x: "x",
        complex=lambda x: 1j * x,
        item=lambda x: [x, None],
    )
)
def test_other_results_are_refused(function):
    with pytest.raises(InputError, match="stage 'y' returned"):
        trace(function, 3)


def assigns(x):
    x[0] = 1
    return x


def fills_numpy_array(x):
    result = np.zeros(3)
    result[0] = x[0]
    return result


@pytest.mark.parametrize(
    ("function", "line", "remedy"),
    [
        (lambda x: np.sin(x), "np.sin(x)", "jnp.sin for numpy.sin"),
        (lambda x: math.sin(x[0]), "math.sin(x[0])", "jnp.sin for math.sin"),
        (lambda x: x if x[0] > 0 else -x, "if x[0] > 0", "jnp.where"),
        (lambda x: x[x > 0], "x[x > 0]", "jnp.where(mask"),
        (lambda x: x + x[1:], "x + x[1:]", "Check the shapes"),
        (lambda x: {}["key"], '{}["key"]', "KeyError"),
        (lambda x: lax.map(lambda a: np.cos(a), x), "np.cos(a)", "jax.numpy"),
        (assigns, "x[0] = 1", ".at[i].set"),
        (fills_numpy_array, "result[0] = x[0]", ".at[i].set"),
    ],
)
def test_a_failure_names_label_line_and_remedy(function, line, remedy):
    with pytest.raises(TracingError, match="stage 'y'") as caught:
        trace(function, 3)
    advice, location, cause = str(caught.value).split("\n")
    assert "test_function.py:" in location
    assert line in location
    assert remedy in advice + cause
    assert caught.value.__cause__ is not None


def test_a_wrong_argument_count():
    with pytest.raises(TracingError, match=r"stage 'y', called with 1 argument.*one parameter for each"):
        trace(lambda x, y: x, 3)


def test_a_captured_tracer_is_refused():
    with pytest.raises(TracingError, match=r"stage 'y' captures.*parameter"):
        jax.jit(lambda p: trace(lambda x: x * p, 3).shape)(1.0)


def test_detection_works_inside_a_jit():
    order = np.array([2, 0, 1])
    assert jax.jit(lambda: detect(lambda x: x[jnp.argsort(order)], 3).nnz)() == 3


WRAPPERS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "jit in a loop": lambda f: lambda x, jitted=jax.jit(f): lax.fori_loop(0, 1, lambda i, y: jitted(y), x),  # noqa: B008
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("shape", [(), (3,)])
def test_each_trace_keeps_the_data_of_its_moment(wrap, shape):
    data = {"factor": np.full(shape, 2.0)}
    function = wrap(lambda x: x * data["factor"])
    first = trace(function, 3)
    data["factor"][...] = 3
    second = trace(function, 3)
    data["factor"] = np.full(shape, 4.0)
    third = trace(function, 3)
    assert [run(traced, X)[0] for traced in (first, second, third)] == [2, 3, 4]


@pytest.mark.parametrize("name", [name for name in WRAPPERS if name != "jit in a loop"])  # that one keeps its own
def test_captured_arrays_are_hoisted(name):
    data = np.arange(3.0)
    traced = trace(WRAPPERS[name](lambda x: jax.nn.relu(x) * data), 3)
    (constant,) = traced.constants
    assert isinstance(constant, jax.Array)
    with double_precision():
        assert jax.jit(traced)((constant + 1,), X).tolist() == [1, 4, 9]


def test_transformations_do_not_call_the_function_again():
    calls = []
    traced = trace(lambda x: calls.append(1) or jax.nn.relu(x) * X, 3)

    def function(x):
        return traced(traced.constants, x)

    with double_precision():
        assert jax.vmap(function)(np.stack([X, -X])).tolist() == [[1, 4, 9], [0, 0, 0]]
        assert lax.scan(lambda y, _: (function(y), None), X, length=2)[0].tolist() == [1, 8, 27]
        # The derivative at 0 is that of relu's own rule; that of max(x, 0) is 1/2.
        assert np.diag(jax.jacfwd(function)(X - 1)).tolist() == [0, 2, 3]
        assert np.diag(jax.jacrev(function)(X - 1)).tolist() == [0, 2, 3]
    assert len(calls) == 1


def test_double_precision_is_local():
    before = jax.config.jax_enable_x64
    assert run(trace(lambda x: x - (1 + 1e-10), ()), 1.0) == 1 - (1 + 1e-10)
    assert jax.config.jax_enable_x64 == before


SINGLE_JAX, SINGLE_SCALAR, SINGLE_SPARSE = jnp.asarray(SINGLE), jnp.float32(0.1), sparse.BCOO.fromdense(np.diag(SINGLE))


@pytest.mark.parametrize(
    **cases(
        numpy=lambda x: x * SINGLE,
        jax=lambda x: x * SINGLE_JAX,
        scalar=lambda x: x * SINGLE_SCALAR,
        half=lambda x: x * SINGLE.astype(np.float16),
        jit=jax.jit(lambda x: x * SINGLE),
        scan=lambda x: lax.fori_loop(0, 2, lambda i, y: jax.jit(lambda z: z * SINGLE)(y), x),
        sparse=lambda x: SINGLE_SPARSE @ x,
        result=lambda x: x.astype(np.float32),
        intermediate=lambda x: x + jnp.sin(x.astype(np.float32)),
    )
)
def test_low_precision_warns(function):
    with pytest.warns(NewtonxWarning, match="stage 'y' .*float(32|16)") as caught:
        trace(function, 3)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("function", "widest"),
    [
        (lambda x: x.sum(), 10),
        (lambda x: jnp.outer(x, x).sum(), 100),
        (lambda x: (2 * jnp.ones((50, 10))) @ x, 50),
        (jax.jit(lambda x: jnp.tile(x, 7).sum()), 70),
        (lambda x: lax.fori_loop(0, 30, lambda i, y: jnp.sin(y), x), 300),
    ],
)
def test_widest(function, widest):
    assert trace(function, 10).widest == widest
