import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import AMG, GMRES, BiCGSTAB, SparseLU
from problems import bratu, dynamical_system, implicit_function, small_problems

METHODS = [nx.LineSearch(), nx.LineSearch(merit="natural"), nx.Watchdog(), nx.Dogleg(), nx.LevenbergMarquardt()]
METHODS += [nx.PseudoTransient(), nx.Continuation(), nx.Fallback()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
small = functools.cache(small_problems.build)


@functools.cache
def dynamics():
    return dynamical_system.build(n=20, steps=10)


@functools.cache
def program_of(function):
    p = nx.Program()
    p.output(function, p.input("x"))
    return p


@pytest.mark.slow_except("1")
@pytest.mark.parametrize("number", range(1, 24))
def test_the_default_solves_the_small_problems(number):
    program, x0 = small(number)
    assert np.abs(program.evaluate(nx.solve(program, x0, tol=1e-8).x)).max() <= 1e-8


@pytest.mark.slow_except(
    "0",
    "1",
    "2",
    "3",
    "4",
    "5",
    "6",
    "7",
    "8",
    "9",
    "10",
    "11",
    "12",
    "13",
    "14",
    "16",
    "18",
    "19",
    "20",
    "21",
    "22",
    "24",
    "25",
    "27",
    "28",
    "29",
    "30",
    "32",
    "33",
    "34",
    "35",
    "36",
    "37",
    "38",
    "39",
)
@pytest.mark.parametrize("seed", range(40))
def test_success_always_means_a_small_residual(seed):
    rng = np.random.default_rng(seed)
    program, x0 = small(int(rng.choice([2, 3, 5, 11, 18, 21, 22])))
    x0, tol, scale = x0 + 5 * rng.standard_normal(len(x0)), 10.0 ** rng.integers(-16, -2), 10.0 ** rng.integers(-3, 3)
    bounds = (x0 - rng.uniform(0, 9), x0 + rng.uniform(0, 9)) if seed % 3 == 0 else (-np.inf, np.inf)
    options = {"tol": tol, "scale": scale, "bounds": bounds, "max_steps": 60, "method": METHODS[seed % len(METHODS)]}
    solution = nx.solve(program, x0, throw=False, **options)
    assert np.array_equal(solution.residual, program.evaluate(solution.x))
    assert solution.success == (np.abs(solution.residual / scale).max() <= tol)
    assert np.all((bounds[0] <= solution.x) & (solution.x <= bounds[1]))


@pytest.mark.slow_except(
    "False-line search1",
    "False-watchdog",
    "False-dogleg",
    "False-pseudo-transient",
    "False-continuation",
    "False-fallback",
    "True-line search1",
    "True-watchdog",
    "True-dogleg",
    "True-Levenberg-Marquardt",
    "True-pseudo-transient",
    "True-continuation",
    "True-fallback",
)
@every_method
@pytest.mark.parametrize("lifted", [False, True])
def test_a_staged_program(method, lifted):
    solution = nx.solve(*dynamics(), method=method, lifted=lifted)
    assert_allclose(solution.x, 0.8 * np.sin(np.arange(20) / 5), atol=1e-7)


def no_root(x):
    return x**2 + 1


def steep(x):
    return 1e12 * (x**2 - 2)


def parabola(x):
    return jnp.where(x < 0, jnp.nan, x**2 - x - 2)


def root_of_x(x):
    return jnp.sqrt(x) - 0.1


@every_method
def test_no_root_is_a_quick_failure(method):
    solution = nx.solve(program_of(no_root), 0.3, method=method, throw=False)
    assert solution.status in ("stalled", "singular Jacobian")
    assert len(solution.history) < 150


@every_method
def test_the_rounding_floor_is_named(method):
    with pytest.raises(nx.ConvergenceError, match=r"rounding floor.*`scale`") as caught:
        nx.solve(program_of(steep), 1, method=method, tol=1e-10)
    assert_allclose(caught.value.solution.x, 2**0.5, rtol=1e-14)
    assert nx.solve(program_of(steep), 1, method=method, tol=1e-10, scale=1e12).success
    assert_allclose(nx.solve(program_of(steep), 1, method=method).x, 2**0.5, rtol=1e-14)


@every_method
def test_bounds_hold(method, monkeypatch):
    system, seen = program_of(parabola)._system, []
    evaluate = system.evaluate
    monkeypatch.setattr(system, "evaluate", lambda x, *rest: seen.append(x[0]) or evaluate(x, *rest))
    solution = nx.solve(program_of(parabola), 0.4, bounds=(0, None), method=method, throw=False)
    assert min(seen) >= 0
    assert solution.status == "stalled at a bound" or abs(solution.x - 2) < 1e-9


def test_a_bound_where_the_derivative_is_infinite():
    assert_allclose(nx.solve(program_of(root_of_x), 4, bounds=(0, np.inf), method="line-search").x, 0.01)


def test_the_history_tells_of_a_change_of_method():
    history = nx.solve(*small(21)).history
    change = next(row for row in history[1:] if row.method != "line search")
    assert change.notes[0].startswith("restarted from x0, after line search")


def test_a_singular_start_is_no_obstacle_but_a_singular_pattern_is():
    assert nx.solve(lambda x: [x[0] ** 2, x[1]], [0, 1]).success
    with pytest.raises(nx.SingularError, match=r"structurally singular: no equation depends on x\[1\]"):
        nx.solve(lambda x: [x[0] - 1, x[0] ** 2 - 1], [0, 0])


@pytest.mark.slow
def test_forcing_and_reuse_save_work():
    program, x0 = bratu.build(m=40)

    def history(solver, **options):
        return nx.solve(program, x0, linear_solver=solver, method=nx.LineSearch(nx.Newton(**options))).history

    loose, tight = (history(BiCGSTAB(rtol=1e-10), inexact=inexact) for inexact in (True, False))
    assert sum(row.linear_iterations for row in loose) < 0.7 * sum(row.linear_iterations for row in tight)
    assert any("reused the preconditioner" in row.notes for row in history(GMRES(AMG())))
    assert not any(row.notes for row in history(GMRES(AMG()), reuse_preconditioner=False))
    assert any("reused the Jacobian" in row.notes for row in history(SparseLU(), reuse_jacobian=True))


@pytest.mark.slow
def test_an_iterative_solver_converges_on_the_implicit_function():
    assert nx.solve(*implicit_function.build(n=400), linear_solver=BiCGSTAB()).success


def test_a_linear_solver_that_fails_is_named():
    useless = BiCGSTAB(lambda v: 0 * v)
    assert nx.solve(*dynamics(), linear_solver=useless, throw=False).status == "linear solver failed"


def test_the_callback_can_stop_and_ctrl_c_keeps_the_best_iterate(capsys):
    seen = []
    stopped = nx.solve(
        *dynamics(), callback=lambda row: seen.append(row.x) or row.step == 2, throw=False, progress=True
    )
    assert (stopped.status, len(capsys.readouterr().err.splitlines())) == ("stopped", 4)

    def interrupt(row):
        if row.step == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        nx.solve(*dynamics(), callback=interrupt)
    assert caught.value.solution.status == "interrupted"
    assert np.array_equal(caught.value.solution.x, seen[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "method must be one of"),
        ({"bounds": (2, 0)}, "above its upper"),
        ({"bounds": (2, 3)}, r"x = 1 is outside its bounds \[2, 3\]"),
        ({"bounds": 0}, "a pair"),
        ({"bounds": (np.nan, 2)}, "NaN"),
        ({"bounds": ({"y": 0}, None)}, "the inputs are 'x'"),
        ({"scale": 0}, "positive"),
        ({"x_scale": [1, 2]}, "shape"),
        ({"guess": {}}, "lifted=True"),
        ({"guess": {"y": 1}, "lifted": True}, "guess names 'y'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.solve(program_of(no_root), 1, **options)
