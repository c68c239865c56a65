import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx

X = np.array([0.3, 0.7])
GAIN = 2.0


def cubic(y, x, a):
    return y**3 + y - a * x


def decay(t, y):
    return -jax.nn.softplus(y)


def amplified(x):
    return GAIN * x - 1


def running(x, a):
    return {"u": jnp.cumsum(x["u"]) + jnp.linalg.solve(jnp.eye(2) + jnp.diag(x["u"] ** 2), x["u"]) - a}


def staged():
    p = nx.Program()
    x = p.input("x", 2)
    y = p.implicit("y", cubic, x, p.parameter("a", 2.0), guess=np.zeros(2))
    z = p.repeat("z", nx.RK4(decay), y, 0.1, per_step=np.arange(3.0))
    p.output(jnp.subtract, z, [0.1, 0.2])
    return p, z


class Model:
    """It holds its program, whose function is its own method."""

    def __init__(self):
        self.program, self.target = nx.Program(), 3.0
        self.program.output(self.residual, self.program.input("x", 2))

    def residual(self, x):
        return x - self.target


@pytest.mark.slow_except("<lambda>")
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_used_program_is_copied_with_its_variables(duplicate):
    p, z = staged()
    expected, p.note = p.evaluate(X), "mine"
    q, own = duplicate(duplicate((p, z)))
    q.output(lambda states, z: states[-1] - z, own.trajectory, own)
    assert_allclose(q.evaluate(X), [*expected, 0, 0], atol=1e-14)
    assert (repr(p), q.note) == ("<Program: 2 equations in 2 unknowns, 2 stages>", "mine")


@pytest.mark.slow
def test_a_traced_program_keeps_its_pytree_and_args():
    p = nx.trace(running, {"u": X}, args=(2.0,))
    assert_array_equal(pickle.loads(pickle.dumps(p)).evaluate({"u": X}), p.evaluate({"u": X}))


def test_a_lambda_needs_cloudpickle_and_the_error_says_so():
    p = nx.Program()
    y = p.explicit("wave", lambda x: np.sin(x), p.input("x", 2), derivative="central", pattern=np.eye(2))
    p.output(lambda y: y - X, y)
    with pytest.raises(nx.InputError, match=r"stage 'wave' cannot.*cloudpickle") as caught:
        pickle.dumps(p)
    assert isinstance(caught.value, pickle.PicklingError)
    assert_allclose(pickle.loads(cloudpickle.dumps(p)).evaluate(X), np.sin(X) - X)


@pytest.mark.parametrize("changed", ["closure", "argument", "rule", "parameter"])
def test_changed_data_is_refused(changed):
    data = {name: np.ones(9) for name in ("closure", "argument", "rule", "parameter")}
    g = jax.custom_jvp(lambda x: x)
    g.defjvp(lambda x, dx: (x[0], dx[0] * data["rule"]))
    p = nx.Program()
    arguments = p.input("x", 9), data["argument"], p.parameter("a", data["parameter"])
    p.output(lambda x, b, a: g(x) * data["closure"] + b + a, *arguments, name="sum")
    cloudpickle.dumps(p)
    data[changed][4] = 2
    with pytest.raises(nx.InputError, match=r"'(sum|a)' is no longer what was declared"):
        cloudpickle.dumps(p)
    assert_array_equal(copy.deepcopy(p).evaluate(np.ones(9)), 3)


def test_a_global_that_differs_on_loading_raises_at_the_first_use(monkeypatch):
    data = pickle.dumps(nx.trace(amplified, X))
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    loaded = pickle.loads(data)
    with pytest.raises(nx.InputError, match="no longer what was declared"):
        nx.solve(loaded, X)


def test_a_function_may_refer_to_its_program():
    assert_array_equal(pickle.loads(pickle.dumps(Model())).program.evaluate(X), X - 3)


@pytest.mark.slow
def test_a_spawned_process_solves_a_program():
    programs = staged()[0], nx.trace(running, {"u": X}, args=(2.0,))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solution = pool.submit(nx.solve, programs[0], X).result()
        residual = pool.submit(programs[1].evaluate, {"u": X}).result()
    assert_allclose(programs[0].evaluate(solution.x), 0, atol=1e-9)
    assert_allclose(residual, programs[1].evaluate({"u": X}))


def test_a_minimum_shows_its_value():
    assert "value=3, x=1." in repr(nx.minimize(lambda x: (x - 1) ** 2 + 3, 0))


def coupled(state, data):
    return {"b": data["A"] @ state["b"], "a": state["a"] * data["z"]}


def total(state, x):
    return state["b"] + state["a"].real - x[0]


def test_pytrees_and_sparse_parameters_pickle():
    p = nx.Program()
    x, data = p.input("x", 2), p.parameter("data", {"A": 2 * sp.eye_array(2), "z": 1j})
    state = p.repeat("state", coupled, {"b": x, "a": np.ones(2, complex)}, data, steps=2)
    q, state, x = pickle.loads(pickle.dumps((p, state, x)))
    q.output(total, state, (x, x))
    assert_allclose(q.evaluate(X), 3 * X - 1)
