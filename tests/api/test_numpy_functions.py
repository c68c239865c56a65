"""NumPy functions in `solve` and `least_squares`, by differences or with the user's Jacobian."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import newtonx as nx

N = 40
A = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
ROOT = np.linspace(1, 2, N)
T = np.linspace(0, 2, 30)
Y = 2 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).standard_normal(30)


def chain(x, matrix):
    return matrix @ np.asarray(x - ROOT) + x * x[::-1] / 10 - ROOT * ROOT[::-1] / 10


def chain_jacobian(x, matrix):
    return matrix.toarray() + (np.diag(x[::-1]) + np.diag(x)[:, ::-1]) / 10


def decay(c):
    return c[0] * np.exp(-c[1] * T) - Y


def decay_jacobian(c):
    return np.stack([np.exp(-c[1] * T), -c[0] * T * np.exp(-c[1] * T)], axis=1)


OPTIONS = {
    "forward": {"derivative": "forward"},
    "pattern": {"derivative": "central", "pattern": chain_jacobian(ROOT, A)},
    "cs": {"jac": "cs"},
    "dense": {"jac": chain_jacobian},
    "varying": {"jac": lambda *args: sp.csr_array(chain_jacobian(*args))},
    "krylov": {"jac": lambda *args: sp.csr_array(chain_jacobian(*args)), "linear_solver": nx.linear.GMRES()},
    "operator": {"jac": lambda *args: LinearOperator((N, N), chain_jacobian(*args).dot)},
}


@pytest.mark.slow_except(
    "forward-least_squares",
    "dense-solve",
    "dense-least_squares",
    "varying-solve",
    "varying-least_squares",
    "krylov-solve",
    "krylov-least_squares",
    "operator-solve",
    "operator-least_squares",
)
@pytest.mark.parametrize("entry", [nx.solve, nx.least_squares])
@pytest.mark.parametrize("name", OPTIONS)
def test_every_kind_of_derivative_finds_the_root(entry, name):
    assert np.allclose(entry(chain, np.zeros(N), (A,), **OPTIONS[name]).x, ROOT, rtol=1e-8)


def test_a_large_operator_stays_matrix_free():
    products = []

    def jac(x):
        return LinearOperator((5000, 5000), lambda v: products.append(1) or (3 * x**2 + 1) * v, dtype=float)

    assert np.allclose(nx.solve(lambda x: x**3 + x - 2, np.linspace(0.5, 2, 5000), jac=jac).x, 1)
    assert len(products) < 1000


def test_pytrees_complex_numbers_and_pairs():
    x = nx.solve(lambda p: {"u": np.exp(p["a"]) - 2, "v": p["b"] ** 2 - 4}, {"a": 0.0, "b": [1, 1]}, jac="3-point").x
    assert np.allclose([x["a"], *x["b"]], [np.log(2), 2, 2])
    for options in ({"derivative": "central", "pattern": np.eye(1)}, {"jac": lambda z: 2 * z}):
        assert np.isclose(nx.solve(lambda z: np.square(z) + 4, 1 + 1j, **options).x, 2j)
    assert np.isclose(nx.solve(lambda x: (np.exp(x) - 2, np.exp(x)), 0.0, jac=True).x, np.log(2))


def test_args_are_passed_as_they_are():
    table = {"target": 2.0, 3: "keys that JAX cannot sort"}
    assert np.isclose(nx.solve(lambda x, own: x - own["target"] * (own is table), 0.0, (table,), jac="2-point").x, 2)


def test_a_jax_function_takes_a_pattern():
    assert np.allclose(nx.solve(lambda x: x**3 - 8, np.ones(3), pattern=np.eye(3)).x, 2)


@pytest.mark.parametrize("options", [{"derivative": "forward"}, {"derivative": "central"}, {"jac": decay_jacobian}])
def test_differences_stay_within_the_bounds(options):
    seen = []
    fit = nx.least_squares(lambda c: seen.append(c) or decay(c), [0.0, 0.0], bounds=(0, [5, 0.5]), **options)
    shape = np.exp(-0.5 * T)
    assert np.allclose(fit.x, [shape @ Y / (shape @ shape), 0.5])
    assert np.all((np.array(seen) >= 0) & (np.array(seen) <= [5, 0.5]))


@pytest.mark.parametrize("error", [lambda J: J * [1, 0], lambda J: J + 0.01, lambda J: 1e14 * J, lambda J: -J])
def test_a_wrong_jacobian_fails_a_fit(error):
    with pytest.raises(nx.ConvergenceError, match="`jac` disagrees"):
        nx.least_squares(decay, [1.0, 1.0], jac=lambda c: error(decay_jacobian(c)), max_steps=50)


def test_a_root_with_a_wrong_jacobian_stands_only_on_its_residual():
    with pytest.raises(nx.ConvergenceError, match="`jac` disagrees"):
        nx.solve(lambda x: 1e-12 * (x**2 - 2), 1.0, jac=lambda x: 1e6, max_steps=50)
    with pytest.warns(nx.NewtonxWarning, match="`jac` disagrees"):
        assert np.isclose(nx.solve(lambda x: x**2 - 2, 1.0, jac=lambda x: 3.0).x, 2**0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nx.solve(np.sin, 1.0), 'give derivative="central" or `jac`'),
        (lambda: nx.solve(lambda x: A @ x, ROOT), "in `args`"),
        (lambda: nx.minimize(np.cos, 1.0), "scipy.optimize.minimize"),
        (lambda: nx.minimize(lambda x: x**2, 1.0, method="BFGS"), "Leave `method`"),
        (lambda: nx.solve(lambda x: x, 1.0, method="hybr"), "Dogleg"),
        (lambda: nx.least_squares(lambda x: x, 1.0, method="trf"), "LevenbergMarquardt"),
        (lambda: nx.least_squares(decay, [1, 1], jac=lambda c: decay_jacobian(c).T), r"shape \(30, 2\)"),
        (lambda: jax.grad(lambda a: nx.solve(np.subtract, 0.0, (a,), jac="cs").x)(1.0), "Solve outside"),
        (lambda: jax.grad(lambda a: nx.solve(lambda x: x - a, 0.0, jac="cs").x)(1.0), "Solve outside"),
        (lambda: jax.jit(lambda a: nx.solve(np.sin, a, derivative="central").x)(1.0), "Solve outside"),
        (lambda: jax.jit(lambda a: nx.solve(lambda x: np.sin(x) - a, 0.0, jac=np.cos).x)(0.5), "Solve outside"),
    ],
)
def test_refusals_say_what_to_write(call, message):
    with pytest.raises(nx.NewtonxError, match=message):
        call()
