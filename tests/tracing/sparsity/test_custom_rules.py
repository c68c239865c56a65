"""Nested calls, custom derivative rules, and primitives with no rule or no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad

from newtonx.errors import NewtonxWarning, TracingError
from newtonx.tracing import find_dependence
from tests.tracing.sparsity.dense_ad import cases, check, detect, real, trace


@jax.custom_jvp
def wider_than_its_primal(x):
    return jnp.sin(x)


wider_than_its_primal.defjvps(lambda tangent, result, x: tangent + tangent[::-1])


@jax.custom_vjp
def reverse_only(x):
    return x[1:] * x[:-1]


reverse_only.defvjp(
    lambda x: (reverse_only(x), x), lambda x, w: (jnp.pad(w * x[1:], (0, 1)) + jnp.pad(w * x[:-1], (1, 0)),)
)


def on_the_host(x):
    return jax.pure_callback(np.sin, real(*x.shape), x)


def printing(x):
    jax.debug.callback(lambda value: None, x)
    return x**2


@pytest.mark.slow_except(
    "jit",
    "checkpoint",
    "custom_jvp",
    "custom_jvp_in_a_loop",
    "relu",
    "stop_gradient",
    "custom_vjp",
    "custom_vjp_with_a_counter",
    "custom_vjp_of_a_constant",
    "debugging",
)
@pytest.mark.parametrize(
    **cases(
        jit=lambda x: jax.jit(lambda a, b: (a * b[::-1], b.sum()))(x, x)[0],
        checkpoint=jax.checkpoint(lambda x: x * x[0]),
        custom_jvp=wider_than_its_primal,
        custom_jvp_in_a_loop=lambda x: lax.fori_loop(0, 2, lambda i, y: wider_than_its_primal(y), x),
        relu=jax.nn.relu,
        stop_gradient=lambda x: x * lax.stop_gradient(x.sum()),
        custom_vjp=lambda x: reverse_only(x)[::2] + x[0],
        custom_vjp_in_a_loop=lambda x: lax.fori_loop(0, 2, lambda i, y: jnp.append(reverse_only(y), 1), x),
        custom_vjp_with_a_counter=lambda x: lax.fori_loop(0, 4, lambda i, a: a.at[i].set(reverse_only(x)[i]), x),
        custom_vjp_of_a_constant=lambda x: x[1:] * reverse_only(jnp.ones(5)),
        debugging=printing,
    )
)
def test_is_tight(function):
    check(function, 5, points=12)


def test_modes_are_those_of_the_arguments_that_vary():
    traced = trace(lambda x, p: x[1:] * reverse_only(p), 3, 3)
    by_x, by_both = find_dependence(traced, [0]), find_dependence(traced, [1, 0])
    assert (by_x.forward, by_x.reverse) == (True, True)
    assert (by_both.forward, by_both.reverse) == (False, True)
    assert [pattern.nnz for pattern in by_both.patterns] == [4, 2]
    assert find_dependence(traced, []).patterns == ()


def test_no_mode_is_an_error():
    with pytest.raises(TracingError, match=r"stage 'y'.*custom_vjp.*while_loop"):
        detect(lambda x: reverse_only(lax.while_loop(lambda y: y[0] < 1, jnp.exp, x)), 3)


def test_a_callback_has_no_derivative():
    with pytest.raises(TracingError, match=r"(?s)stage 'y'.*custom_jvp.*callback"):
        detect(on_the_host, 3)


def test_a_callback_with_a_rule_is_never_run():
    @jax.custom_jvp
    def function(x):
        return jax.pure_callback(lambda x: 1 / 0, real(3), x)

    function.defjvps(lambda tangent, result, x: tangent * result * function(jnp.ones(3)))
    assert np.array_equal(detect(function, 3).toarray(), np.eye(3))


def test_an_unknown_primitive_goes_dense():
    primitive = Primitive("mystery")
    primitive.def_abstract_eval(lambda x: x)
    ad.deflinear2(primitive, lambda cotangent, x: [primitive.bind(cotangent)])
    with pytest.warns(NewtonxWarning, match="stage 'y' uses 'mystery'"):
        pattern = detect(lambda x: [primitive.bind(x[:2]), x[2]], 3)
    assert pattern.toarray().astype(int).tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]


def test_a_mutable_reference_goes_dense():
    def function(x):
        reference = jax.new_ref(x)
        reference[0] = x[1] * x[2]
        return reference[...]

    with pytest.warns(NewtonxWarning, match="stage 'y' uses"):
        assert detect(function, 3).nnz == 9
