"""Whatever goes wrong in a solve is reported in newtonx's own terms, with the best iterate."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx


def checked_log(x):
    return jnp.log(equinox.error_if(x, x <= 0, "x must be positive"))


class OutOfRangeError(Exception):
    def __init__(self, value, limit):
        super().__init__(f"{value} is below {limit}")
        self.limit = limit


def numpy_log(x):
    if x <= 0:
        raise OutOfRangeError(x, 0)
    return np.log(x)


def staged(function, **options):
    p = nx.Program()
    p.output(lambda y: y, p.explicit("rate", function, p.input("x"), **options))
    return p


def black_box():
    return staged(numpy_log, pattern=np.ones((1, 1)), derivative="central", shape=())


@pytest.mark.slow_except("black_box")
@pytest.mark.parametrize("build", [lambda: checked_log, lambda: staged(checked_log), black_box])
def test_an_error_at_a_trial_point_shortens_the_step(build):
    solution = nx.solve(build(), 3)
    assert_allclose(solution.x, 1)
    assert solution.history[1].step_length < 1


@pytest.mark.slow
def test_fits_minimisations_and_implicit_stages_shorten_it_too():
    assert_allclose(nx.least_squares(lambda x: [checked_log(x), checked_log(x) - 2], 100).x, np.e)
    assert_allclose(nx.minimize(lambda x: x - checked_log(x), 50).x, 1)
    p = nx.Program()
    p.output(lambda y: y, p.implicit("y", lambda y, x: checked_log(y) - x, p.input("x"), guess=3.0))
    assert_allclose(p.evaluate(0.0), 1)


@pytest.mark.slow_except("minimize")
@pytest.mark.parametrize("entry", [nx.solve, nx.least_squares, nx.minimize])
def test_an_error_at_the_start_names_its_stage(entry):
    program = staged(checked_log)
    with pytest.raises(nx.EvaluationError, match=r"Stage 'rate' raised an error.*x must be positive") as caught:
        entry(program, -1)
    assert pickle.loads(pickle.dumps(caught.value)).solution.status == "evaluation failed"
    assert entry(program, -1, throw=False).x == -1


def test_outside_a_solve_the_error_keeps_its_own_class():
    with pytest.raises(OutOfRangeError, match=r"Stage 'rate' raised.*-1.0 is below 0") as caught:
        black_box().evaluate(-1.0)
    assert caught.value.limit == 0
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), nx.EvaluationError)


def test_a_failure_tells_of_the_errors_that_hemmed_it_in():
    solution = nx.solve(lambda x: equinox.error_if(x, x <= 1, "too small") + 1, 3, throw=False, method="line search")
    assert "too small" in solution.message
    assert 1 < solution.x < 1.01


@pytest.mark.slow
def test_an_integrator_that_reaches_its_step_limit_at_a_trial_point():
    def excess(y0):
        term, controller = diffrax.ODETerm(lambda t, y, _: y**2), diffrax.PIDController(1e-9, 1e-9)
        options = {"stepsize_controller": controller, "max_steps": 300, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.01, y0, **options).ys[0] - 4

    solution = nx.solve(excess, 0.1)
    assert_allclose(solution.x, 0.8, rtol=1e-7)
    assert solution.history[1].step_length < 1


def test_any_other_error_carries_the_best_iterate():
    with pytest.raises(ZeroDivisionError) as caught:
        nx.solve(jnp.arctan, 2, callback=lambda row: 1 / (2 - row.step))
    assert abs(caught.value.solution.x) < 2


@pytest.mark.slow
def test_a_chain_that_doubles_every_rounding_error():
    """Its residual can be at rounding level where the last unknown is seven times too large."""
    solution = nx.solve(lambda x: [x[:1] - 1, 2 * (x[1:] - x[:-1] ** 2)], np.full(100, 3.0), throw=False)
    assert not solution.success or np.allclose(solution.x, 1, rtol=1e-9, atol=0)


def test_a_pipe_network_that_starts_with_no_flow():
    resistances = np.array([500, 800, 300, 900, 400])

    def balance(v):
        q, (a, b) = v[:5], v[5:]
        drops = jnp.array([10 - a, 10 - b, a - b, a, b])
        return [drops - resistances * jnp.sign(q) * jnp.abs(q) ** 1.852, q[0] - q[2] - q[3], q[1] + q[2] - q[4]]

    assert_allclose(nx.solve(balance, np.zeros(7)).x[5:], [4.946735, 4.659230], rtol=1e-6)


def test_too_few_equations_point_to_least_squares():
    with pytest.raises(nx.InputError, match=r"`least_squares`.*`minimize`"):
        nx.solve(lambda x: x @ x - 1, [1, 2])


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("is_fused", [False, True])
def test_an_implicit_stage_with_no_solution_gives_up_soon(is_fused, monkeypatch):
    monkeypatch.setattr("newtonx.program.fused._MOST_STAGES", 12 * is_fused)
    calls = []

    def residual(y, x):
        jax.debug.callback(lambda: calls.append(1))
        return y**2 + 0.1 * jnp.sin(jnp.roll(y, 1)) - x

    p = nx.Program()
    p.output(lambda y: y, p.implicit("y", residual, p.input("x"), guess=np.linspace(1, 2, 8)))
    p.evaluate(4.0)
    calls.clear()
    with pytest.raises(nx.StageError):
        p.evaluate(-1.0)
    jax.effects_barrier()
    assert len(calls) < 300


@pytest.mark.slow
def test_threads_may_share_a_program():
    p = nx.Program()
    x, load = p.input("x", 200), p.parameter("load", 1.0)
    y = p.implicit("y", lambda y, x: y**3 + 3 * y - jnp.roll(y, 1) - x, x, guess=np.zeros(200))
    p.output(lambda y, load: y - load, y, load)
    loads = np.linspace(0.5, 2, 12)
    with ThreadPoolExecutor(4) as pool:
        roots = list(pool.map(lambda load: nx.solve(p, np.zeros(200), parameters={"load": load}).x, loads))
    assert_allclose(roots, np.outer(loads**3 + 2 * loads, np.ones(200)), rtol=1e-9)
