import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import newtonx as nx
from problems import parameter_estimation


@pytest.mark.parametrize("seed", range(4))
def test_linear_problems_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    matrix, b, units = rng.normal(size=(12, 4)), rng.normal(size=12), 10.0 ** rng.integers(-8, 8, 4)
    size = 10.0 ** rng.integers(-15, 15)
    solution = nx.least_squares(lambda x: size * (matrix @ (units * x) - b), np.zeros(4))
    assert_allclose(units * solution.x, np.linalg.lstsq(matrix, b)[0], atol=1e-7)


def test_parameters_of_an_ode():
    program, k0 = parameter_estimation.build()
    solution = nx.least_squares(program, k0)
    expected = scipy.optimize.least_squares(program.evaluate, k0, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    assert_allclose(solution.x, expected, rtol=1e-6)
    assert_allclose(solution.x, parameter_estimation.TRUE_RATES, rtol=0.02)


def test_bounds(rng):
    matrix, b = rng.normal(size=(20, 6)), rng.normal(size=20)
    solution = nx.least_squares(lambda x: matrix @ x - b, np.ones(6), bounds=(0, np.inf))
    assert_allclose(solution.x, scipy.optimize.nnls(matrix, b)[0], atol=1e-7)


T = np.arange(1, 21) / 5


@pytest.mark.parametrize(
    ("f", "start", "sum_of_squares"),
    [  # The first two, with their minima, are from Moré, Garbow and Hillstrom.
        pytest.param(
            lambda x: 2 + 2 * np.arange(1, 11) - jnp.exp(x[:, None] * np.arange(1, 11)).sum(0),
            [0.3, 0.4],
            124.362,
            id="Jennrich-Sampson",
        ),
        pytest.param(
            lambda x: (x[0] + T * x[1] - np.exp(T)) ** 2 + (x[2] + x[3] * np.sin(T) - np.cos(T)) ** 2,
            [25, 5, -5, -1],
            85822.2,
            id="Brown-Dennis",
        ),
        pytest.param(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], 0.0], [-1.2, 1], 0, id="exact fit"),
        pytest.param(lambda x: jnp.exp(x * T) - np.exp(0.3 * T), 5, 0, id="exact to rounding"),
        pytest.param(lambda x: [x**2, x**3], 1, 0, id="singular root"),
        pytest.param(lambda x: x.sum() - np.arange(3), [5, 0], 2, id="deficient rank"),
        pytest.param(lambda x: x**2 + 1, 3, 1, id="singular minimum"),
    ],
)
def test_minima(f, start, sum_of_squares):
    assert_allclose(np.sum(nx.least_squares(f, start).residual ** 2), sum_of_squares, rtol=1e-5, atol=1e-20)


def test_failures():
    assert nx.least_squares(lambda x: [jnp.exp(x) - 2, x], 30, max_steps=3, throw=False).status == "step limit"
    with pytest.raises(nx.InputError, match="needs a square system"):
        nx.least_squares(jnp.sin, 1, method="dogleg")
