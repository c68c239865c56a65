"""Plain functions with further arguments, and with pytrees and complex numbers for unknowns and residuals."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import newtonx as nx


class State(NamedTuple):
    pressure: float
    flow: np.ndarray


def test_every_entry_point_passes_args():
    def f(x, a, options):
        return x ** options["power"] - a if options["name"] == "cube" else x

    def objective(x, a, options):
        return (f(x, a, options) ** 2).sum()

    args, x0 = (np.array([8.0, 27.0]), {"power": 3, "name": "cube"}), np.array([1.5, 2.5])
    for result in (nx.solve(f, x0, args), nx.least_squares(f, x0, args=args), nx.minimize(objective, x0, args=args)):
        assert_allclose(result.x, [2, 3])
    assert_allclose(nx.trace(f, x0, args=args).evaluate([2, 3]), 0)
    assert_allclose(nx.implicit_function(f, x0, args=args)(), [2, 3], rtol=1e-6)
    assert_allclose(nx.gradient(objective, [1, 1], args=args), [-42, -156])
    assert_allclose(nx.hessian(objective, [2, 3], args=args), np.diag([288, 1458]))
    assert_allclose(nx.hessian_operator(objective, [2, 3], args=args) @ [1, 0], [288, 0])
    assert_allclose(nx.sparse_jacobian(f, x0, args=args)([2, 3]).diagonal(), [12, 27])
    assert nx.sparsity(f, x0, args=args).nnz == 2
    assert_allclose(nx.compare(f, [1, 1], [nx.linear.DenseLU()], args=args)[0].dx, [7 / 3, 26 / 3])


def test_one_argument_needs_no_tuple_and_a_program_takes_none():
    assert_allclose(nx.solve(lambda x, s: x - s.flow, [0, 0], args=State(1.0, np.array([1.0, 2.0]))).x, [1, 2])
    with pytest.raises(nx.InputError, match="`args` is for a plain function"):
        nx.solve(nx.trace(jnp.sin, 0.1), 0.1, args=(1,))


@pytest.mark.slow_except("coo_matrix")
@pytest.mark.parametrize("convert", [sp.csr_array, sp.coo_matrix, BCOO.from_scipy_sparse])
def test_sparse_matrices_are_arguments(convert, rng):
    matrix, b = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(80, 80)), rng.normal(size=80)
    x = nx.solve(lambda x, A, b: A @ x + x**3 - b, np.zeros(80), args=(convert(matrix), b)).x
    assert_allclose(matrix @ x + x**3, b, atol=1e-10)
    assert nx.sparsity(lambda x, A: A @ x, x, args=(convert(matrix),)).nnz == 238


def test_results_have_the_structure_of_the_start():
    def f(x):
        pipe, (t, u) = x["pipe"], x["rest"]["pair"]
        return {"z": State(pipe.pressure**3 - 8, pipe.flow - t), "a": (t - 5, u - pipe.pressure)}

    x0, rows = {"rest": {"pair": (0.0, np.zeros((2, 2))), "unused": None}, "pipe": State(1, np.zeros(3))}, []
    solution = nx.solve(f, x0, callback=lambda row: rows.append(row.x), bounds=({"pipe": State(0.5, None)}, 10))
    for x in (solution.x, rows[-1], pickle.loads(pickle.dumps(solution)).x):
        assert jax.tree.structure(x) == jax.tree.structure(x0)
        assert list(x) == ["rest", "pipe"]
        assert_allclose([x["pipe"].pressure, *x["pipe"].flow, *x["rest"]["pair"][1].ravel()], [2, 5, 5, 5, 2, 2, 2, 2])
    assert set(solution.values) == {"rest['pair'][0]", "rest['pair'][1]", "pipe.pressure", "pipe.flow"}
    p = nx.trace(f, x0)
    assert_allclose(p.linearize(x0).newton_step().dx["pipe"].flow, 5)
    assert_allclose(p.linearize(x0).jvp(solution.x)[0], 6)
    assert_allclose(nx.solve(lambda x: x["a"] - 1, {"a": 0.0}).x["a"], 1)


def test_a_tuple_of_one_shape_is_still_an_array():
    assert type(nx.solve(lambda x: x**3 - 8, (1.0, 3.0)).x) is np.ndarray
    x = nx.solve(lambda x: x**3 - np.array([[1], [8]]), (np.ones(3), np.ones(3))).x
    assert isinstance(x, tuple)
    assert x.shape == (2, 3)
    assert_allclose([x[1, 2], (2 * x).sum(), x[0][0], (np.ones(3) - x).min()], [2, 18, 1, -1])
    target = np.ones(2), np.full(2, 2.0)
    x = nx.solve(lambda x: jax.tree.map(jnp.subtract, x, target), (np.zeros(2), np.zeros(2))).x
    assert type(x) is tuple
    assert_allclose(x, target)


def test_an_equinox_module_is_fitted():
    eqx = pytest.importorskip("equinox")

    class Decay(eqx.Module):
        size: jax.Array
        rate: float
        law: callable
        order: int

    t = np.linspace(0, 1, 9)
    fit = nx.least_squares(
        lambda m, y: m.size * m.law(-m.rate * t**m.order) - y,
        Decay(jnp.ones(()), 1.0, jnp.exp, 2),
        3 * np.exp(-2 * t**2),
    )
    assert (fit.x.law, fit.x.order) == (jnp.exp, 2)
    assert_allclose([fit.x.size, fit.x.rate], [3, 2])


@pytest.mark.slow
def test_complex_unknowns_and_residuals():
    z = nx.solve(lambda z, c: z**2 - c, np.array([1 + 1j, 1j]), args=(np.array([2j, -4]),)).x
    assert_allclose(z, [1 + 1j, 2j], atol=1e-12)
    assert_allclose(nx.solve(lambda z: z * z.conj() + z - (3 + 1j), 1 + 0j).x, 1 + 1j)
    w = np.linspace(1, 5, 7)
    fit = nx.least_squares(lambda x: x[0] / (1 + 1j * w * x[1]) - 50 / (1 + 0.3j * w), [10, 1])
    assert_allclose(fit.x, [50, 0.3])


def test_errors_name_the_leaf():
    with pytest.raises(nx.NonFiniteError, match=r"x\.flow\[1\] is nan"):
        nx.solve(lambda s: s, State(1.0, np.array([0, np.nan])))
    with pytest.raises(nx.ConvergenceError, match=r"F\[2\] \(heat\[1\]\)"):
        nx.solve(lambda s: {"mass": s.pressure, "heat": jnp.log(s.flow)}, State(1.0, np.array([1.0, -1.0])))
    with pytest.raises(nx.InputError, match=r"a\['b'\] must be an array of real numbers"):
        nx.solve(lambda x: x, {"a": {"b": "one"}})
    with pytest.raises(nx.InputError, match=r"lower bound does not match the unknowns.*x is a State of 2 items"):
        nx.solve(lambda s: s, State(1.0, np.ones(2)), bounds=((0, 0, 0), None))
