"""Results pickle and describe themselves briefly, and `compare` leaves compilation out of its times."""

import copy
import pickle
import pickletools
import queue
from collections import namedtuple
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx
from newtonx import linear
from newtonx._support import numba_kernels as compiled
from newtonx.api import step_timing as way_trial
from newtonx.linear import timing as trial


def oscillator(**options):
    fun, bc = lambda t, y, p: [y[1], -(p[0] ** 2) * y[0]], lambda a, b, p: [a[0], b[0], a[1] - 1]
    t = np.linspace(0, 3, 4)
    return nx.shoot(fun, bc, t, np.array([np.sin(t), np.cos(t)]), [1.0], **options)


def test_a_shooting_solution_pickles_as_arrays_although_its_function_does_not():
    result, t = oscillator(), np.linspace(0, 3, 102).reshape(2, -1)
    data = pickle.dumps(result)
    loaded = pickle.loads(pickle.dumps(pickle.loads(data)))
    assert_allclose(loaded.sol(t), result.sol(t), atol=1e-13, rtol=0)
    assert_allclose(loaded(t)[0], 3 / np.pi * np.sin(np.pi * t / 3), atol=1e-7)
    assert_array_equal(loaded.sol(3.0), result.y[:, -1])
    assert {text for _, text, _ in pickletools.genops(data) if str(text).startswith("newtonx")} == {"newtonx"}
    assert repr(loaded).startswith("<ShootingSolution: converged")
    with pytest.raises(nx.ConvergenceError) as caught:
        oscillator(max_steps=1)
    assert repr(pickle.loads(pickle.dumps(caught.value)).solution).startswith("<ShootingSolution: failed")


@pytest.mark.parametrize("name", [name for name in nx.__all__ if name.endswith(("Error", "Warning"))])
def test_errors_pickle(name):
    loaded = pickle.loads(pickle.dumps(getattr(nx, name)("why")))
    assert (type(loaded), str(loaded)) == (getattr(nx, name), "why")


def test_objects_with_compiled_code_say_what_to_pickle_instead():
    for value in (nx.trace(jnp.sin, np.ones(2)).linearize(np.ones(2)), nx.sparse_jacobian(jnp.sin, np.ones(2))):
        assert repr(copy.deepcopy(value)).startswith(f"<{type(value).__name__}: 2 x 2, ")
        with pytest.raises(nx.InputError, match=r"cannot be pickled\. Pass the"):
            pickle.dumps(value)


LARGE = np.linspace(0, 1, 10**6)
Pair = namedtuple("Pair", "a b")


@pytest.mark.parametrize(
    "x", [LARGE, LARGE.reshape((10,) * 6), dict.fromkeys(range(999), LARGE), Pair([LARGE] * 999, {"z": LARGE * 1j})]
)
def test_reprs_are_one_short_line_with_the_status_first(x):
    history = [nx.Iteration(step=k, max_residual=1.0, residual_norm=1.0) for k in range(999)]
    solution = nx.Solution(x, False, nx.Status.STALLED, "why\n" * 999, LARGE, {"x": LARGE}, history)
    assert repr(solution).startswith("<Solution: stalled after 998 steps, x=")
    for value in (solution, nx.NewtonStep(x, 3, 1e-9), linear.LinearSolution(x, 0, 0.0), history[1]):
        assert (len(repr(value)) < 800, "\n" in repr(value)) == (True, False)


def test_reprs_show_small_values_and_no_addresses():
    assert repr(linear.SparseLU().solve(sp.eye_array(2), [1, 2])).endswith("x=[1., 2.]>")
    assert repr(nx.RK4(oscillator)) == "RK4(oscillator)"
    assert "0x" not in repr(linear.GMRES(linear.CustomPreconditioner(lambda A: A)))


def test_summaries_and_comparisons_display_as_they_print():
    p = nx.Program()
    p.output(jnp.sin, p.input("<b>", 2))
    summary = p.summary()
    assert (isinstance(summary, str), repr(summary), type(pickle.loads(pickle.dumps(summary)))) == (True, summary, str)
    comparison = nx.Comparison([nx.Trial(solver=linear.DenseLU(), failure="<b> is singular")])
    assert repr(comparison) == str(comparison)
    assert repr(comparison[0]) == "<Trial: failed, DenseLU(), <b> is singular>"
    for text in (summary._repr_html_(), comparison._repr_html_()):
        assert ("&lt;b&gt;" in text, "<b>" in text) == (True, False)


def test_the_solve_clock_stands_still_while_numba_compiles(monkeypatch):
    now, clock = [0.0], compiled._SolveClock()
    monkeypatch.setattr(compiled, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    with clock.stopped(), clock.stopped():
        now[0] += 100
        assert clock() == 0
    now[0] += 1
    assert clock() == 1


def test_a_run_in_which_xla_compiles_is_not_the_one_timed(monkeypatch):
    now, calls = [0.0], iter(range(99))
    monkeypatch.setattr(way_trial, "solve_clock", lambda: now[0])

    def compute():
        if is_late := next(calls) < 2:
            jax.jit(lambda x: x + 1)(1.0)
        now[0] += 100 if is_late else 1

    assert way_trial._timed(compute, 2.5)[:2] == (100, 1)


def test_the_time_limit_waits_while_the_child_compiles():
    replies, timeouts = iter([True, False]), []

    def get(timeout):
        timeouts.append(timeout)
        if (reply := next(replies, None)) is None:
            raise queue.Empty
        return reply

    with pytest.raises(queue.Empty):
        trial._await_trial(SimpleNamespace(get=get), 5.0)
    assert [timeout is None for timeout in timeouts] == [False, True, False]
