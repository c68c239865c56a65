"""Large programs run stage by stage, share kernels and reuse memory. Small ones take none of those paths."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from experiments import baselines
from newtonx.linear import SparseLU
from problems import dynamical_system, rank_one


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), [(rank_one, {"n": 900_000}), (dynamical_system, {"n": 700})])
def test_earlier_results_survive_later_steps(model, options):
    program, x0 = model.build(**options)
    first = program.linearize(x0)
    step = first.newton_step().dx
    for scale in (0.9, 0.8):
        program.linearize(scale * x0).newton_step()
    expected = getattr(baselines, model.__name__.split(".")[1])(**options)(x0)
    assert_allclose(step, expected, atol=1e-11)
    assert_allclose(first.newton_step().dx, expected, atol=1e-11)
    assert np.array_equal(first.values["x"], x0)


@pytest.mark.slow
@pytest.mark.parametrize("transpose", [False, True])
def test_a_border_of_several_totals(transpose, rng):
    p, weights = nx.Program(), rng.uniform(1, 2, (3, 200)) / 200
    x = p.input("x", 200)
    s, t = p.explicit("s", lambda x: weights[:2] @ x**2, x), p.explicit("t", lambda x: weights[2] @ x, x)
    p.output(lambda x, s, t: x**3 + s @ weights[:2] + t * x - 1, x, s, t)
    lin = p.linearize(rng.uniform(1, 2, 200))
    step = lin.newton_step(nx.linear.BlockSubstitution(), transpose=transpose)
    assert_allclose(step.dx, lin.newton_step(SparseLU(), transpose=transpose).dx, rtol=1e-11)
    assert step.notes == ()


@pytest.mark.slow
def test_a_singular_step_of_a_long_chain_is_named():
    p = nx.Program()
    gains = np.where(np.arange(60) == 30, 0.0, 1.0)
    y = p.repeat("y", lambda y, g: g * (y + 0.01 * jnp.diff(jnp.pad(y, 1), 2)), p.input("x", 300), per_step=gains)
    p.output(jnp.cos, y)
    with pytest.raises(nx.SingularError):
        p.linearize(np.ones(300)).newton_step()


class Smoother:
    def __call__(self, y):
        return y + 0.001 * jnp.sin(jnp.roll(y, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [lambda y: y + 0.001 * jnp.sin(jnp.roll(y, 1)), Smoother()], ids=["plain", "object"]
)
def test_stages_that_share_a_function_compile_it_once(function, caplog):
    p = nx.Program()
    y = p.input("x", 10)
    for number in range(200):
        y = p.explicit(f"y{number}", function, y)
    p.output(lambda y: y - 1, y)
    with jax.log_compiles():
        lin = p.linearize(np.ones(10))
    assert 0 < sum("Finished XLA compilation" in message for message in caplog.messages) < 20
    assert_allclose(lin.jvp(lin.newton_step().dx), -lin.residual)


def test_stages_whose_data_changed_do_not_share():
    p, data = nx.Program(), {"factor": 1.0}

    def scaled(y, shift):
        return data["factor"] * y + shift

    y = p.input("x")
    for number in range(14):
        data["factor"] = 1.0 + number % 2
        y = p.explicit(f"y{number}", scaled, y, float(number == 13))
    p.output(lambda y: y, y)
    assert p.evaluate(1) == 2**7 + 1


def test_stages_that_differ_only_in_a_custom_derivative_do_not_share():
    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    def with_slope(y, slope):
        return y

    with_slope.defjvp(lambda slope, primals, tangents: (primals[0], slope * tangents[0]))
    p = nx.Program()
    p.output(jnp.positive, p.explicit("b", with_slope, p.explicit("a", with_slope, p.input("x"), 2.0), 3.0))
    assert p.linearize(1).jacobian() == 6


@pytest.mark.parametrize("place", [0, 899_999])
def test_a_large_input_is_tested_for_nan_while_it_is_copied(place):
    p, x = nx.Program(), np.zeros(900_000)
    p.output(jnp.sin, p.input("x", len(x)))
    x[place] = np.nan
    with pytest.raises(nx.NonFiniteError, match=rf"x\[{place}\] is nan"):
        p.evaluate(x)


def test_a_zero_on_the_diagonal_of_an_arrow_is_pivoted_around(rng):
    p, weights = nx.Program(), rng.uniform(1, 2, 200)
    x = p.input("x", 200)
    p.output(lambda x, s: x**2 + s - 1, x, p.explicit("s", lambda x: weights @ x, x))
    lin = p.linearize(np.arange(200.0))
    step = lin.newton_step(nx.linear.BlockSubstitution())
    assert_allclose(lin.jacobian() @ step.dx, -lin.residual, rtol=1e-10)
