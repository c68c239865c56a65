import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def rtol(request):
    with jax.enable_x64(request.param):
        yield 1e-9 if request.param else 1e-5


def scalar_root(f, x0):
    p = nx.Program()
    p.output(f, p.input("x"), p.parameter("a", 1.0))
    root = nx.implicit_function(p, x0)
    return lambda a: root({"a": a})


@pytest.mark.slow
def test_derivatives_from_a_start_at_the_root(rtol):
    root = scalar_root(lambda x, a: x**2 - a, 2.0)
    assert_allclose([root(4), jax.grad(root)(4.0), jax.jacfwd(root)(4.0)], [2, 1 / 4, 1 / 4], rtol)
    for second in (jax.hessian(root), jax.jit(jax.grad(jax.grad(root)))):
        assert_allclose(second(4.0), -1 / 32, rtol)


@pytest.mark.slow_except("float64")
def test_a_failed_lane_is_nan_and_spoils_no_other(rtol):
    root, a = scalar_root(lambda x, a: x**3 + x - a, 0.0), np.array([-9, -2, 0.5, np.nan, 1, 2, 30, 400])
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(root)))(a)
    assert_allclose(x**3 + x, a, rtol)
    assert_allclose(slopes, 1 / (3 * np.asarray(x) ** 2 + 1), rtol)
    assert np.isnan(x).sum() == 1


@pytest.mark.slow_except("<lambda>1")
@pytest.mark.parametrize("f", [lambda x, a: x**2 + a, lambda x, a: x - 2 * a + jnp.log(-1.0)])
def test_a_failure_has_no_plausible_gradient(f):
    root = scalar_root(f, 0.3)
    assert np.isnan([root(1.0), jax.grad(root)(1.0), jax.jacfwd(root)(1.0)]).all()


@pytest.mark.slow
def test_a_hundred_jitted_calls_do_not_hang():
    p = nx.Program()
    p.output(lambda x, a: x**3 + 3 * x - jnp.roll(x, 1) - a, p.input("x", 5000), p.parameter("a", np.zeros(5000)))
    root = nx.implicit_function(p, np.zeros(5000))
    jitted = jax.jit(lambda a: root({"a": a}).mean())
    x = np.array([jitted(float(a)) for a in range(100)])
    assert_allclose(x**3 + 2 * x, np.arange(100), rtol=1e-4)


@pytest.mark.slow
def test_every_kind_of_stage_against_differences(rng):
    def heat(new, old, k):
        return new + new**3 - 0.1 * k[0] * (jnp.roll(new, 1) + jnp.roll(new, 11)) - old

    p = nx.Program()
    x, s, k = p.input("x", 120), p.input("s"), p.parameter("k", [1.0, 0.5])
    y = p.implicit("y", heat, p.explicit("b", lambda x, s: x + 0.1 * s, x, s), k, guess=np.zeros(120))
    z = p.repeat("z", lambda z, k: z + 0.1 * jnp.sin(k[1] * z), y, k, steps=3)
    w = p.repeat("w", heat, z, k, steps=2, implicit=True)
    p.output(lambda w, s, k: [w - 0.3 * np.cos(np.arange(120)), s - k[1] * w[0]], w, s, k)
    x0, k0 = {"x": np.zeros(120), "s": 0.0}, np.array([1.2, 0.7])

    def on_the_host(k):
        return nx.solve(p, x0, parameters={"k": k}, tol=1e-14).x["x"]

    expected = np.array([on_the_host(k0 + e) - on_the_host(k0 - e) for e in 1e-5 * np.eye(2)]).T / 2e-5
    with jax.enable_x64(True):
        root = nx.implicit_function(p, x0)
        assert_allclose(root({"k": k0}, x0={"x": 0.1, "s": 0})["x"], on_the_host(k0), atol=1e-9)
        assert_allclose(jax.jacrev(lambda k: root({"k": k})["x"])(k0), expected, atol=1e-7)


@pytest.mark.slow
def test_it_can_be_made_inside_a_jit():
    assert_allclose(jax.jit(lambda a: scalar_root(lambda x, a: x**2 - a, 1.0)(a))(9.0), 3)


@pytest.mark.slow
def test_bad_parameters():
    p = nx.Program()
    p.output(jnp.subtract, p.input("x", 2), p.parameter("a", [1.0, 2.0]))
    root = nx.implicit_function(p, [0, 0])
    assert_allclose(root(), [1, 2])
    for parameters in ({"b": 1}, {"a": [1, 2, 3]}, {"a": 1j}, [1, 2]):
        with pytest.raises(nx.InputError):
            root(parameters)


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "unit"), [(1.0, 1e9), (0.0, 1.0)])
def test_roots_below_the_resolution_of_constants_that_cancel(x0, unit):
    a = np.logspace(-17, -3, 200)
    with jax.enable_x64(True):
        assert_allclose(jax.vmap(scalar_root(lambda x, a: unit * (jnp.exp(x) - 1 - a), x0))(a), np.log1p(a), atol=1e-15)
