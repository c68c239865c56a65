"""Pytrees, complex numbers, integers and sparse matrices in declared programs."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import newtonx as nx

X = np.array([0.3, 0.5, 0.9])
JOINED = np.append(2 * X, X.sum())


class State(NamedTuple):
    q: object
    v: object


def started():
    p = nx.Program()
    return p, p.input("x", 3)


def read(stage, reader):
    p, x = started()
    p.output(reader, p.explicit("y", stage, x))
    return p.evaluate(X)


def pair(x):
    return 2 * x, x.sum()


@pytest.mark.slow_except(
    "<lambda>-expected2",
    "<lambda>-expected5",
    "<lambda>-5.1000000000000005",
    "<lambda>-expected8",
    "beyond",
)
@pytest.mark.parametrize(
    ("reader", "expected"),
    [
        (lambda y: y[0] * y[1], 2 * X * X.sum()),
        (jax.jit(lambda y: y[1]), X.sum()),
        (lambda y: (lambda a, b: a - b)(*y), 2 * X - X.sum()),
        (lambda y: jax.tree.map(jnp.sin, y), np.sin(JOINED)),
        (lambda y: y - 1, JOINED - 1),
        (lambda y: 2 * y, 2 * JOINED),
        (lambda y: y.sum(), JOINED.sum()),
        (jnp.sin, np.sin(JOINED)),
        (lambda y: y[:3], JOINED[:3]),
        (lambda y: y[-1], JOINED[-1]),
        pytest.param(lambda y: y[2] + y[3], JOINED[2] + JOINED[3], id="beyond"),
    ],
)
def test_a_tuple_is_its_items_or_the_joined_array(reader, expected):
    assert_allclose(read(pair, reader), expected)


@pytest.mark.parametrize(
    ("stage", "reader", "expected"),
    [
        (lambda x: pair(x)[::-1], lambda y: y[-1], 2 * X[-1]),
        (pair, lambda y: y[1:], JOINED[1:]),
        (pair, lambda y: y.sum() + y[1], JOINED.sum() + JOINED[1]),
        (pair, lambda y: y[1] + 0 * y[2], JOINED[1]),
        (pair, lambda y: y[3] + y[0], JOINED[3] + JOINED[0]),
        (pair, lambda y: y[:3].sum() * y[2] + y[1], JOINED[:3].sum() * JOINED[2] + JOINED[1]),
        (lambda x: pair(x)[::-1], jax.jit(lambda y: y[2] * y[1]), 4 * X[1] * X[0]),
        (pair, sum, 2 * X + X.sum()),
        (lambda x: (x, 2 * x), jax.vmap(lambda row: row[0]), X),
    ],
)
def test_two_plausible_readings_are_warned_of(stage, reader, expected):
    with pytest.warns(nx.NewtonxWarning, match="tuple 'y'"):
        assert_allclose(read(stage, reader), expected)


def test_values_of_a_tuple_are_both():
    p, x = started()
    p.output(lambda y: y[0], p.explicit("y", pair, x))
    y = pickle.loads(pickle.dumps(p.linearize(X).values["y"]))
    assert isinstance(y, tuple)
    assert y.shape == (4,)
    assert_allclose(y[0], 2 * X)
    assert_allclose(y - 1, JOINED - 1)


@pytest.mark.slow
def test_pytrees_through_every_kind_of_stage():
    p, x = started()
    k = p.parameter("k", {"gain": 2.0, "shift": State(np.ones(3), 1j)})
    a = p.explicit(
        "a", lambda d: {"z": d["x"] * d["k"]["shift"].v + d["c"], "s": d["x"].sum()}, {"x": x, "k": k, "c": 1}
    )
    guess = {"w": np.ones(3, complex), "t": 0.0}
    y = p.implicit("y", lambda y, a: {"t": y["t"] - a["s"], "w": y["w"] ** 2 - a["z"]}, a, guess=guess)
    rows = {"h": np.array([0.1, 0.2]), "i": np.array([2, 0])}

    def step(z, row, y, k):
        return State(z.q + row["h"] * k["gain"] * y["w"].imag, z.v + z.q[row["i"]] * y["t"])

    z = p.repeat("z", step, State(x, 0.0), y, k, per_step=rows)
    p.output(lambda z, states: {"q": z.q - 1, "v": states.v}, z, z.trajectory)

    def whole(x):
        w = jnp.sqrt(1j * x + 1).imag
        q, v = x + 0.2 * w, x[2] * x.sum()
        return jnp.hstack([q + 0.4 * w - 1, v, v + q[0] * x.sum()])

    lin = p.linearize(X)
    with jax.enable_x64(True):
        assert_allclose(lin.residual, jax.jit(whole)(X))
        assert_allclose(lin.jacobian(), jax.jit(jax.jacfwd(whole))(X), atol=1e-13)
    assert_allclose(lin.values["y"]["w"], np.sqrt(1j * X + 1))
    assert lin.values["z.trajectory"].q.shape == (2, 3)
    assert lin.values["k"]["shift"].v == 1j
    with pytest.raises(nx.InputError, match=r"k\['shift'\].q in parameter 'k' must have shape \(3,\)"):
        p.evaluate(X, {"k": {"gain": 1, "shift": State(np.ones(2), 1)}})


def test_errors_name_the_leaf():
    p, x = started()
    with pytest.raises(nx.InputError, match=r"turns z\['b'\]"):
        p.repeat("z", lambda z: {"a": z["a"], "b": z["a"]}, {"a": x, "b": 0.0}, steps=2)
    z = p.repeat("z", lambda z: {"b": z["b"] - 1, "a": jnp.log(z["b"]) + z["a"]}, {"a": x, "b": 0.5}, steps=2)
    p.output(lambda z: z["a"], z)
    with pytest.raises(nx.NonFiniteError, match=r"z.trajectory\['a'\]\[1, 0\]"):
        p.evaluate(X)
    with pytest.raises(nx.InputError, match=r"jax\.lax\.complex"):
        p.input("w", np.zeros(2, complex))


def test_states_that_are_arrays_stay_so():
    p, x = started()
    z = p.repeat("z", lambda z: [z[1], z[2], z[0]], x, steps=2)
    w = p.repeat("w", lambda w: 2 * w, (1.0, 2.0), steps=3)
    t = p.repeat("t", lambda t: (t[1], t[0]), (X, 2 * X), steps=3)
    p.output(lambda z, w, t: z + w.sum() + t[0], z, w, t)
    values = p.linearize(X).values
    assert type(values["z"]) is type(values["w.trajectory"]) is np.ndarray
    assert_allclose(values["w"], [8, 16])
    assert_allclose(list(values["t.trajectory"])[1], [X, 2 * X, X])


def test_a_pytree_parameter_gives_rows_and_a_counter_indexes():
    p, x = started()
    rows = p.parameter("rows", {"w": np.array([1.0, 2.0]), "i": np.array([0, 2])})
    z = p.repeat(
        "z",
        lambda z, r, x: {"s": z["s"] + r["w"] * x[r["i"]] * x[z["n"]], "n": z["n"] + 1},
        {"s": 0.0, "n": 0},
        x,
        per_step=rows,
    )
    p.output(lambda z: z["s"], z)
    assert_allclose(p.evaluate(X), X[0] ** 2 + 2 * X[2] * X[1])
    with pytest.raises(nx.InputError, match="needs it as int64"):
        p.evaluate(X, {"rows": {"w": 1, "i": [0.5, 1]}})


@pytest.mark.slow
def test_integers_keep_their_type_where_a_stage_needs_it():
    p, x = started()
    a, order, mask = p.parameter("a", 1), p.parameter("order", [2, 0, 1]), p.parameter("mask", [True, False, True])
    p.output(lambda x, a, order, mask: x[order] - a * jnp.where(~mask, 1, jnp.arange(3.0) + 2), x, a, order, mask)
    solution = nx.solve(p, X, parameters={"a": 2.5, "order": [1, 2, 0]})
    assert_allclose(solution.x, [10, 5, 2.5])
    assert [solution.values[name].dtype.kind for name in ("a", "order", "mask")] == ["f", "i", "b"]
    with pytest.raises(nx.InputError, match=r"parameter 'order' holds 0\.5"):
        p.evaluate(X, {"order": [0.5, 1, 2]})
    root = nx.implicit_function(p, X)
    slope = jax.jit(jax.grad(lambda a, order: root({"a": a, "order": order})[0]))
    assert_allclose(slope(1.5, np.arange(3)), 2)


@pytest.mark.slow_except("from_scipy_sparse1")
@pytest.mark.parametrize("kind", [sp.csr_array, BCOO.from_scipy_sparse, BCSR.from_scipy_sparse])
def test_sparse_matrices_keep_their_sparsity(kind):
    matrix, p = sp.diags_array([1.0, 4.0, 2.0], offsets=[-1, 0, 1], shape=(80, 80), format="csr"), nx.Program()
    x, point = p.input("x", 80), np.linspace(0, 1, 80)
    p.output(lambda x, a, b: a @ x + b @ x, x, kind(matrix), p.parameter("b", kind(matrix)))
    lin = p.linearize(point, {"b": kind(sp.csr_array(2 * matrix.T))})
    assert lin.extended_jacobian.nnz == matrix.nnz
    assert_allclose(lin.jacobian(), (matrix + 2 * matrix.T).toarray())
    assert_allclose(lin.values["b"].todense(), 2 * matrix.T.toarray())
    with pytest.raises(nx.InputError, match=r"entry at \(0, 5\)"):
        p.evaluate(point, {"b": sp.eye_array(80, k=5)})


def test_gradient_by_a_pytree_of_parameters():
    p, x = started()
    matrix = BCOO.fromdense(np.diag([1.0, 2.0, 4.0]))
    k = p.parameter("k", {"A": matrix, "b": (X, 1.0)})
    p.output(lambda y: y["r"], p.explicit("y", lambda x, k: {"r": k["A"] @ x - k["b"][0] * k["b"][1]}, x, k))

    def total(matrix, b):
        return nx.solve(p, X, parameters={"k": {"A": matrix, "b": b}}).x.sum()

    by_b = jax.jit(jax.grad(total, 1))(matrix, (X, 2.0))
    assert_allclose(by_b[0], [2, 1, 0.5], rtol=1e-6)
    assert_allclose(by_b[1], X @ [1, 0.5, 0.25], rtol=1e-6)


def test_equinox_modules():
    eqx = pytest.importorskip("equinox")

    class Layer(eqx.Module):
        weight: object
        order: object
        activation: object

    p, x = started()
    layer = p.parameter("layer", Layer(X, np.array([1, 2, 0]), jnp.tanh))
    scaled = p.explicit("scaled", lambda m, x: Layer(m.weight * x, m.order, m.activation), layer, x)
    p.output(lambda m, fixed: m.activation(m.weight[m.order]) + fixed.weight, scaled, Layer(X, None, jnp.sin))
    assert_allclose(p.evaluate(X, {"layer": Layer(2 * X, np.arange(3), jnp.tanh)}), np.tanh(2 * X**2) + X)
    with pytest.raises(nx.InputError, match="only in its arrays"):
        p.evaluate(X, {"layer": Layer(X, np.arange(3), jnp.sin)})


def test_a_black_box_takes_pytrees():
    p, x = started()
    k = p.parameter("k", {"A": sp.eye_array(3, format="csr"), "i": [2, 1, 0]})
    p.output(lambda x, k: k["A"].dot(x)[k["i"]], x, k, derivative="central", pattern=np.ones((3, 3)))
    assert_allclose(p.linearize(X).jacobian(), np.eye(3)[::-1], atol=1e-9)


def test_an_index_into_the_trajectory_of_a_fixed_tuple_is_still_a_step():
    p = nx.Program()
    z = p.repeat("z", lambda z, k: (z[0] + k, z[1] * k), (1.0, 5.0), p.input("k"), steps=3)
    with pytest.warns(nx.NewtonxWarning, match="It gets the array"):
        p.output(lambda states: states[0], z.trajectory)
    p.output(lambda states: states[:, 1], z.trajectory)
    assert_allclose(p.evaluate(2.0), [3, 10, 10, 20, 40])
    sums, _ = states = p.linearize(2.0).values["z.trajectory"]
    assert_allclose(sums, [3, 5, 7])
    with pytest.warns(nx.NewtonxWarning, match="It gets the array"):
        assert_allclose(states[1], [5, 20])
