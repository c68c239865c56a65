"""Where AD gives NaN and the function is smooth, differences take its place."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx

DOSES, TRUE = np.array([0, 0.3, 0.7, 1, 2, 4, 9]), np.array([2, 1.5, 0.8])


def hill(c, doses=DOSES):
    return c[0] * (doses / c[1]) ** c[2] / (1 + (doses / c[1]) ** c[2])


def by_differences():
    return pytest.warns(nx.NewtonxWarning, match="finite differences")


@pytest.mark.slow
def test_a_fit_with_a_dose_of_zero():
    with by_differences() as caught:
        fit = nx.least_squares(lambda c: hill(c) - hill(TRUE), np.ones(3))
    assert_allclose(fit.x, TRUE)
    assert len(caught) == 1
    assert all(part in str(caught[0].message) for part in ("The output", "F[0]"))


@pytest.mark.slow
def test_the_other_entries_stay_those_of_ad():
    with by_differences():
        jacobian = nx.sparse_jacobian(hill, TRUE)(TRUE).toarray()
    assert not jacobian[0].any()
    assert_allclose(jacobian[1:], nx.sparse_jacobian(lambda c: hill(c, DOSES[1:]), TRUE)(TRUE).toarray(), rtol=1e-14)


def objective(doses):
    p = nx.Program()
    p.output(lambda y: ((y - hill(TRUE, doses)) ** 2).sum(), p.explicit("y", hill, p.input("c", 3), doses))
    return p


@pytest.mark.slow
@pytest.mark.parametrize("method", ["explicit", "implicit", "differences"])
def test_gradients_and_hessians(method):
    c, program, reference = np.array([1.7, 1.2, 0.7]), objective(DOSES), objective(DOSES[1:])
    with by_differences():
        gradient, hessian = nx.gradient(program, c), nx.hessian(program, c, method)
    assert_allclose(gradient, nx.gradient(reference, c), rtol=1e-8)
    assert_allclose(hessian, nx.hessian(reference, c), atol=1e-5)


@pytest.mark.slow
def test_minimize():
    with by_differences():
        assert_allclose(nx.minimize(objective(DOSES), np.ones(3)).x, TRUE, rtol=1e-5)


def test_a_step_of_a_repeated_stage_is_named():
    p = nx.Program()
    p.output(lambda z: z, p.repeat("z", lambda z, d: z + jnp.sqrt(d * z), p.input("x"), per_step=[0.0, 0.0, 1.0]))
    with pytest.warns(nx.NewtonxWarning, match="Stage 'z' .* in step 1"):
        assert_allclose(p.linearize(4).jacobian(), 1.25)


@pytest.mark.slow
def test_an_implicit_stage():
    p = nx.Program()
    y = p.implicit(
        "y", lambda y, x: y + jnp.sqrt(np.array([0, 1]) * y * x) - 2 * x, p.input("x"), guess=np.full(2, 3.0)
    )
    p.output(lambda y: y, y)
    with by_differences() as caught:
        assert_allclose(p.linearize(2).jacobian(), [[2], [1]])
    assert len(caught) == 1


@pytest.mark.slow_except("<lambda>-0-3-1.0")
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("f", "x", "slope"),
    [
        (lambda y: jnp.sqrt(0 * y) + jnp.exp(y), 0.5, np.exp(0.5)),
        (lambda y: jnp.sqrt(y**4) + jnp.exp(y), 0, 1),
        (lambda y: y * jnp.sqrt(y * y) ** 0.852 - 5, 0, 0),
        (lambda y: y * jnp.sqrt(y * y) ** 0.852, 0, 0),
        (lambda y: y * jnp.sqrt(y) + 3 * y, 0, 3),
        (lambda y: 1 / (1 + jnp.exp(800 * y)) + y, 1, 1),
    ],
)
def test_slopes_in_any_units(f, x, slope, unit):
    with by_differences():
        jacobian = nx.sparse_jacobian(lambda x: f(x / unit), [0])([x * unit])
    assert_allclose(jacobian.data * unit, slope, atol=1e-4 if x == 0 else 1e-8)


@pytest.mark.slow_except("<lambda>1-1e-12")
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("f", [jnp.sqrt, jnp.cbrt, lambda y: jnp.sqrt(y * y), lambda y: y + jnp.sqrt(y * y) / 10])
def test_where_there_is_no_derivative_the_right_unknown_is_blamed(f, unit):
    with pytest.raises(nx.NonFiniteError, match=r"with respect to x\[1\]"):
        nx.sparse_jacobian(lambda x: x[0] * (1 + f(x[1] / unit)) + x[2], np.ones(3))([1, 0, 1])
