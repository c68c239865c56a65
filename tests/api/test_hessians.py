"""Gradients and Hessians, against `jax.grad` and `jax.hessian`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from experiments.plain_functions import structured_objective
from problems import structured_objectives
from tests.api.plain_pieces import euler, second
from tests.program.random_programs import Twins

TOLERANCES = {"explicit": 1e-12, "implicit": 1e-12, "differences": 1e-5}


def dense(function, x):
    with jax.enable_x64(True):
        hessian, gradient = jax.jit(jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True))(x)
    return np.asarray(gradient), np.asarray(hessian)


def check(program, x, gradient, hessian, methods=TOLERANCES, **options):
    found = nx.gradient(program, x, **options)
    assert_allclose(
        np.concatenate(list(found.values()) if isinstance(found, dict) else [found], None), gradient, atol=1e-12
    )
    for method in methods:
        assert_allclose(
            nx.hessian(program, x, method, **options), hessian, atol=TOLERANCES[method] * np.abs(hessian).max()
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 0, 1, 2, 3])
def test_random_programs_of_every_kind_of_stage(seed, rng, monkeypatch):
    monkeypatch.setattr("newtonx.program.objectives.pattern._FEWEST_UNKNOWNS", 0)
    monkeypatch.setattr("newtonx.program.objectives.pattern._DENSE", 1e9)
    twins, k = Twins(seed, is_objective=True), rng.normal(size=2)
    flat = rng.normal(size=sum(variable.size for variable in twins.inputs))
    with jax.enable_x64(True):
        x = jax.tree.map(np.asarray, twins.split(flat))
    check(twins.program, x, *dense(lambda flat: twins.function(flat, k)[0][0], flat), parameters={"k": k})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dynamic", "separable", "general"])
def test_the_functions_of_the_thesis(kind):
    program, x = structured_objectives.build(kind, 80, stages=3, inner=1)
    function = structured_objective(kind, 3, 1)
    check(program, x, *(expected := dense(function, x)))
    assert program._system.prepared["objective"].compression.passes <= 15
    assert_allclose(nx.hessian(function, x), expected[1], atol=1e-11)


@pytest.mark.slow
def test_a_plain_function_is_cut_where_its_hessian_would_fill(rng):
    x, v = rng.normal(size=(2, 100_000))
    product = nx.hessian_operator(jax.nn.logsumexp, x) @ v
    shares = np.exp(x) / np.exp(x).sum()
    assert_allclose(product, shares * (v - shares @ v), atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_the_operator_takes_vectors_and_blocks(method, rng):
    def f(x):
        return jnp.sum(jnp.cos(euler(jnp.cumsum(x) / 9)))

    x, block = rng.normal(size=9), rng.normal(size=(9, 2))
    operator, hessian = nx.hessian_operator(f, x, method), dense(f, x)[1]
    assert_allclose(operator @ block, hessian @ block, atol=1e-13)
    assert_allclose(operator.T @ block[:, 0], hessian @ block[:, 0], atol=1e-13)


def test_a_stage_with_one_mode_only(rng):
    @jax.custom_vjp
    def cube(y):
        return y**3

    cube.defvjp(lambda y: (y**3, y), lambda y, bar: (3 * y**2 * bar,))

    def looped(y):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] ** 3), (0, y))[1]

    x = rng.uniform(0.5, 1, 6)
    expected = dense(lambda x: jnp.sum(second(x**9) ** 2), x)
    for function, methods in ((cube, TOLERANCES), (looped, ["differences"])):
        p = nx.Program()
        y = p.repeat("y", function, p.input("x", 6), steps=2)
        p.output(lambda y: jnp.sum(second(y) ** 2), y)
        check(p, x, *expected, methods)
    with pytest.raises(nx.TracingError, match='method="differences"'):
        nx.hessian(p, x)


def test_a_black_box_has_a_gradient_but_no_hessian():
    p = nx.Program()
    p.output(jnp.sum, p.explicit("y", np.sin, p.input("x", 3), pattern=np.eye(3), derivative="complex-step"))
    assert_allclose(nx.gradient(p, [0, 1, 2]), np.cos([0, 1, 2]))
    with pytest.raises(nx.InputError, match="stage 'y' is a black box"):
        nx.hessian(p, [0, 1, 2])


def test_a_linear_or_constant_objective_has_a_zero_hessian():
    for function in (jnp.sum, lambda x: 1.0):
        for method in TOLERANCES:
            assert not nx.hessian(function, np.ones(3), method).any()


def test_non_finite_derivatives_are_named():
    with pytest.raises(nx.NonFiniteError, match=r"with respect to x\[1\] is inf"):
        nx.gradient(lambda x: jnp.sqrt(x).sum(), [1, 0])
    with pytest.raises(nx.NonFiniteError, match=r"the gradient for x\[1\] with respect to x\[1\]"):
        nx.hessian(lambda x: (x**1.5).sum(), [1, 0])


@pytest.mark.parametrize("entry", [nx.gradient, nx.hessian, nx.hessian_operator, nx.minimize])
def test_an_output_that_is_not_scalar_is_refused(entry):
    with pytest.raises(nx.InputError, match=r"needs a scalar output, but this one has 3 elements, of shape \(3,\)"):
        entry(jnp.sin, np.ones(3))


def test_a_hessian_that_cannot_fit_points_to_the_operator():
    with pytest.raises(nx.TooLargeError, match="hessian_operator"):
        nx.hessian(lambda x: jnp.sum(x**4), np.ones(10**6))
