"""Diffrax, Optimistix, Lineax and Equinox inside a function. Any warning of newtonx fails a test."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.api.model import CACHE
from newtonx.tracing import double_precision, fingerprint
from tests.tracing.sparsity.dense_ad import trace


def flow(field, y, rate, solver=None, **options):
    term, controller = diffrax.ODETerm(field), diffrax.PIDController(1e-10, 1e-10)
    solver = solver or diffrax.Tsit5()
    return diffrax.diffeqsolve(term, solver, 0.0, 0.2, None, y, rate, stepsize_controller=controller, **options).ys[-1]


def van_der_pol(t, y, mu):
    return jnp.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def root(y):
    solver = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda z, y: z**3 + z + 0.1 * z[::-1] - y, solver, jnp.zeros(2), y).value


def linear_solve(y, solver=None):
    operator = lineax.MatrixLinearOperator(0.1 * jnp.outer(y, y) + jnp.eye(2))
    return lineax.linear_solve(operator, y, solver or lineax.LU()).value


def network(y):
    return y + eqx.nn.MLP(2, 2, 4, 2, jnp.tanh, key=jax.random.key(0))(y)


def guarded(y):
    return eqx.error_if(y, y[0] > 1e9, "too large") + 0.1 * y[::-1] ** 2


BLOCKS = {
    "lineax": linear_solve,
    "error_if": guarded,
    "mlp": network,
    "optimistix": root,
    "gmres": lambda y: linear_solve(y, lineax.GMRES(1e-13, 1e-13)),
    "qr": lambda y: linear_solve(y, lineax.QR()),
    "nested_vmap": lambda y: jax.vmap(linear_solve)(jnp.stack([y, y / 2])).sum(0),
    "diffrax": lambda y: flow(van_der_pol, y, 1.0),
    "forward_mode": lambda y: flow(van_der_pol, y, 1.0, adjoint=diffrax.ForwardMode()),
    "saved_steps": lambda y: flow(van_der_pol, y, 1.0, saveat=diffrax.SaveAt(ts=[0.1, 0.2])),
    "stiff": lambda y: flow(van_der_pol, y, 1.0, diffrax.Kvaerno5(), adjoint=diffrax.ForwardMode()),
}


def quick_only(quick, names):
    return [pytest.param(name, marks=[] if name in quick else [pytest.mark.slow]) for name in names]


def mapped(name):
    return lambda x: jax.vmap(BLOCKS[name])(x.reshape(-1, 2)).ravel()


@pytest.mark.slow_except("error_if")
@pytest.mark.parametrize("name", quick_only({"lineax", "error_if", "forward_mode"}, BLOCKS))
def test_the_members_of_a_batch_stay_apart(name):
    assert np.array_equal(nx.sparsity(mapped(name), np.ones(80)).toarray(), np.kron(np.eye(40), np.ones((2, 2))))


@pytest.mark.slow
@pytest.mark.parametrize("name", quick_only({"lineax"}, [name for name in BLOCKS if name != "saved_steps"]))
def test_a_stage_has_the_step_of_dense_ad(name):
    x0, function = np.random.default_rng(0).uniform(0.2, 0.8, 80), mapped(name)
    p = nx.Program()
    x = p.input("x", 80)
    p.output(lambda x, y: y + 0.3 * jnp.roll(x, 2) - 0.5, x, p.explicit("y", function, x))
    with double_precision():
        differentiate = jax.jacrev if name == "diffrax" else jax.jacfwd
        jacobian, y = jax.jit(differentiate(lambda x: (function(x),) * 2, has_aux=True))(x0)
    assert not np.any(np.asarray(jacobian)[np.kron(np.eye(40), np.ones((2, 2))) == 0])
    step = np.linalg.solve(
        np.asarray(jacobian) + 0.3 * np.roll(np.eye(80), 2, 0), 0.5 - 0.3 * np.roll(x0, 2) - np.asarray(y)
    )
    assert_allclose(p.linearize(x0).newton_step().dx, step, atol=1e-7)


@pytest.mark.parametrize(
    "name", quick_only({"error_if"}, ["error_if", "lineax", "mlp", "optimistix", "diffrax", "forward_mode"])
)
def test_a_plain_function_is_solved_and_solved_again(name):
    CACHE.clear()
    function = mapped(name)
    with double_precision():
        compiled = jax.jit(function)
        targets = {value: np.asarray(compiled(np.full(80, value))) for value in (0.4, 0.6)}
    for value, target in targets.items():
        assert_allclose(nx.solve(lambda x, b: function(x) - b, np.full(80, 0.5), args=(target,)).x, value, rtol=1e-7)
    assert len(CACHE) == 1 or name == "optimistix"  # its derivative rule holds Python functions


def key(function):
    return fingerprint(trace(function, 2))


def test_checks_with_other_messages_have_other_keys():
    first, same, other = (key(lambda y, text=text: eqx.error_if(y, y[0] > 1, text)) for text in ("a", "a", "b"))
    assert first == same != other


def test_a_linear_solve_has_a_lasting_key_unless_it_holds_the_users_code():
    class Solver(lineax.LU):
        pass

    assert key(linear_solve) == key(linear_solve) != key(lambda y: linear_solve(y, lineax.QR()))
    assert key(lambda y: linear_solve(y, Solver())) != key(lambda y: linear_solve(y, Solver()))

    def double(v):
        return 2 * v

    def by_function(y):
        return lineax.linear_solve(lineax.FunctionLinearOperator(double, jax.eval_shape(lambda: y)), y).value

    assert key(by_function) != key(by_function)


@pytest.mark.slow
def test_a_python_float_in_an_ode_never_goes_stale():
    def start(rate):
        return nx.solve(lambda y: flow(lambda t, y, k: -k * y, y, rate, adjoint=diffrax.ForwardMode()) - 1, 1.0).x

    assert_allclose([start(1.5), start(2.5)], np.exp([0.3, 0.5]), rtol=1e-7)
