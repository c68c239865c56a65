"""A success is a root, in whatever units, and a root is a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.api.problems import ReducedProblem
from newtonx.linear import AMG, GMRES, SparseLU
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.nonlinear.linear_model import LinearModel
from problems import bratu, dynamical_system, small_problems
from tests.pace import slow_after

EPOCH = 1.7e9


def program_of(function, shape=()):
    p = nx.Program()
    p.output(function, p.input("x", shape))
    return p


def by_solve(function, x0, **options):
    solution = nx.solve(function, x0, throw=False, **options)
    return solution.x if solution.success else np.nan


def by_implicit_function(function, x0):
    with jax.enable_x64(True):
        return np.asarray(nx.implicit_function(program_of(function, np.shape(x0)), x0)())


def by_implicit_stage(function, x0):
    p = nx.Program()
    p.output(lambda y: y, p.implicit("y", lambda y, _: function(y), p.input("x"), guess=x0))
    try:
        return p.evaluate(0.0).reshape(np.shape(x0))
    except (nx.StageError, nx.SingularError):
        return np.nan


every_loop = pytest.mark.parametrize("root_of", slow_after(1, [by_solve, by_implicit_function, by_implicit_stage]))


def ammonia(x):
    h, o, a, b = x
    return jnp.array([h * o - 1e-14, b * o - 1.77e-5 * a, a + b - 1e-3, h + b - o])


def diode(x):
    return jnp.array([x[0] / 1e16 - 1, 1e-12 * jnp.expm1(x[1] / 0.02585) - 1e-3])


@pytest.mark.slow_except("by_solve")
@pytest.mark.parametrize("root_of", [by_solve, by_implicit_function, by_implicit_stage])
def test_a_concentration_far_below_the_tolerance(root_of):
    def charge(h):
        return h + 1.77e-8 / (1.77e-5 + 1e-14 / h) - 1e-14 / h

    h = root_of(ammonia, np.array([1e-7, 1e-7, 1e-3, 0]))[0]
    assert_allclose(h, scipy.optimize.brentq(charge, 1e-12, 1e-9, xtol=1e-30), rtol=1e-9)


@pytest.mark.slow_except("1e-20-by_solve")
@pytest.mark.parametrize("root_of", [by_solve, by_implicit_function, by_implicit_stage])
@pytest.mark.parametrize("product", [1e-20, 1e-14, 6e-37])
def test_a_step_that_shrinks_the_terms_of_an_equation_has_not_solved_it(root_of, product):
    x = root_of(lambda x: jnp.array([x[0] * x[1] - product, x[1] - x[0] - 0.1]), np.array([0.1, 0.1]))
    assert_allclose(x, [10 * product, 0.1], rtol=1e-10)


@every_loop
def test_a_huge_unknown_does_not_settle_a_small_one(root_of):
    assert_allclose(root_of(diode, [1e16, 0.3]), [1e16, 0.02585 * np.log1p(1e9)], rtol=1e-10)


@pytest.mark.slow_except("double, in noise-by_solve")
@every_loop
@pytest.mark.parametrize(
    ("function", "x0", "root", "error"),
    [
        pytest.param(lambda x: 1e12 * (x**2 - 2), 1.0, 2**0.5, 1e-15, id="huge terms"),
        pytest.param(lambda x: 1e-20 * (x**2 - 2), 1.0, 2**0.5, 1e-10, id="tiny terms"),
        pytest.param(lambda x: x**2 - 1e-40, 1.0, 1e-20, 1e-30, id="tiny root"),
        pytest.param(lambda x: 1e20 * jnp.sin(x), 0.5, 0, 0, id="zero"),
        pytest.param(lambda x: x**2, 1.0, 0, 0, id="double zero"),
        pytest.param(lambda x: 1e30 * x**3, 1.0, 0, 0, id="triple zero"),
        pytest.param(lambda x: (x - 5) ** 2, 1.0, 5, 1e-9, id="double"),
        pytest.param(lambda x: x * x - 2.2 * x + 1.1 * 1.1, 3.0, 1.1, 1e-7, id="double, in noise"),
        pytest.param(lambda x: jnp.sin(x + np.pi), 0.0, 0, 1e-15, id="zero, in noise"),
        pytest.param(lambda x: 1e9 * (jnp.exp(x) - 1 - 1e-13), 1.0, 1e-13, 1e-15, id="constants that cancel"),
    ],
)
def test_roots_of_every_size_and_multiplicity(root_of, function, x0, root, error):
    assert abs(root_of(function, x0) - root) <= error


@pytest.mark.slow_except("underflow-by_solve", "pole-by_solve")
@every_loop
@pytest.mark.parametrize(
    ("function", "x0"),
    [
        pytest.param(lambda x: 1e-15 * (x**2 + 1), 0.3, id="tiny terms"),
        pytest.param(lambda x: x**2 + 1e-30, 1.0, id="all but a root"),
        pytest.param(lambda x: jnp.exp(-(x**2)), 1e-3, id="underflow"),
        pytest.param(lambda x: 1 - jnp.tanh(x), 0.0, id="asymptote"),
        pytest.param(lambda x: 1 / x, 1.0, id="root at infinity"),
        pytest.param(lambda x: 1e-12 * (jnp.cos(x) + 2), np.pi, id="stationary start"),
        pytest.param(lambda x: 1e-12 * (x - 1 + jnp.where(x > 1, 1, -1e-3)), 3.0, id="jump"),
        pytest.param(lambda x: 1e-30 * (jnp.tan(x) ** 2 + 1), np.pi / 2, id="pole"),
        pytest.param(lambda t: (t - EPOCH) ** 2 + 1e-3, EPOCH + 5, id="large offset"),
        pytest.param(lambda t: 1e-12 * (jnp.cos(t - EPOCH) + 1.001), EPOCH + 1, id="large offset, tiny terms"),
        pytest.param(lambda x: 1 + 1e-3 * x**2 + 0.3 * jax.lax.stop_gradient(jnp.sin(1e17 * x)), 2.0, id="noise"),
        pytest.param(lambda x: jnp.sinh(x - 1) + jnp.where(x > 1, 1e-4, -1e-5), 2.0, id="small jump"),
    ],
)
def test_a_small_residual_is_not_a_root(root_of, function, x0):
    assert np.isnan(root_of(function, x0))


@pytest.mark.slow
@every_loop
def test_a_leap_onto_a_plateau_is_not_a_root(root_of):
    x = root_of(lambda x: x * jnp.exp(-(x**2)), 0.69)
    assert np.isnan(x) or x == 0


@pytest.mark.parametrize(
    ("function", "x0", "root"),
    [(lambda x: jnp.maximum(jnp.tanh(x - 1), 0), 2, None), (lambda x: x**2 * (1 + 1 / x), 1, 0)],
    ids=["zero from some point on", "undefined at the root"],
)
def test_roots_at_an_edge(function, x0, root):
    x = nx.solve(function, x0).x
    assert x <= 1 if root is None else abs(x) < 1e-12


def test_redundant_equations_are_solved_to_rounding():
    with pytest.warns(nx.NewtonxWarning, match="one of a family"):
        x = nx.solve(lambda x: 1e-14 * (x @ x - 1) * np.array([1, 3]), [2, 1]).x
    assert_allclose(x @ x, 1, rtol=1e-9)


def test_a_conserved_total_draws_a_warning_whose_remedies_work():
    def rates(x):
        u, v = 0.1 * (x[0] - x[1] * x[2]), 0.1 * (x[1] - x[2])
        return jnp.array([-u, u - v, v])

    start, root = np.array([100.0, 1, 1]), np.sqrt(103) - 1  # a = b^2, b = c and a + b + c = 102
    with pytest.warns(nx.NewtonxWarning, match="one of a family.*conserve.*PseudoTransient"):
        assert nx.solve(rates, start).error == np.inf
    assert_allclose(nx.solve(rates, start, method=nx.PseudoTransient()).x, [root**2, root, root], rtol=1e-9)
    assert_allclose(nx.solve(lambda x: rates(x).at[0].set(x.sum() - 102), start).x, [root**2, root, root], rtol=1e-9)


@pytest.mark.parametrize("n", [5, 300])
def test_a_floating_potential_is_one_of_a_family(n):
    charge = 1e-19 * np.sin(2 * np.pi * np.arange(n) / n)
    with pytest.warns(nx.NewtonxWarning, match="one of a family"):
        nx.solve(
            lambda u: 1e-18 * (jnp.sinh(jnp.roll(u, 1) - u) + jnp.sinh(jnp.roll(u, -1) - u)) + charge / n, np.ones(n)
        )


@pytest.mark.slow_except("gaussian-by_solve", "gaussian-by_implicit_function")
@pytest.mark.parametrize("root_of", [by_solve, by_implicit_function, by_implicit_stage])
@pytest.mark.parametrize(
    ("function", "x0"),
    [
        pytest.param(lambda x: jnp.exp(-(x**2)), 30.0, id="gaussian"),
        pytest.param(lambda x: jnp.exp(-((x - 40) ** 2)), 0.0, id="gaussian from zero"),
        pytest.param(lambda x: 1 - jnp.tanh(1e9 * x), 3e-8, id="rounded"),
        pytest.param(lambda x: jnp.array([jnp.exp(-x[0]), x[1] - 1]), np.array([800.0, 3]), id="one of two"),
    ],
)
def test_a_start_where_the_function_has_underflowed_is_not_a_root(root_of, function, x0):
    assert np.isnan(root_of(function, x0)).all()


def test_only_the_lanes_that_have_underflowed_fail():
    with jax.enable_x64(True):
        found = jax.vmap(lambda x0: nx.solve(lambda x: x * jnp.exp(-(x**2)), x0))(np.array([30.0, 0.0, 0.1]))
    assert found.success.tolist() == [False, True, True]


@pytest.mark.parametrize("n", [41, 401])
def test_unknowns_that_are_zero_by_symmetry_do_not_spoil_the_estimate(n):
    """Each of 50 bars is loaded antisymmetrically, so its middle stays where it is."""
    load = np.outer(np.linspace(1, 2, 50), np.linspace(-1, 1, n))

    def equilibrium(u):
        strain = jnp.diff(jnp.pad(u, ((0, 0), (1, 1)))) * n
        return jnp.diff(strain + strain**3) * n + load

    assert nx.solve(equilibrium, np.zeros_like(load)).error < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_inconsistent_equations_are_not_solved_by_drifting_until_rounding_hides_them(unit):
    def barely(x):
        return x[0] - x[1] - np.array([1e-12, 2e-12])

    for f in (lambda x: x.sum() - np.array([1, 2]), lambda x: jnp.array([x[0] + 1 - x[1], x[0] - x[1]]), barely):
        assert not nx.solve(lambda x, f=f: unit * f(x), [0.5, 0], throw=False).success


def test_a_given_tolerance_bounds_the_residual_and_a_loose_one_stops_early():
    assert nx.solve(lambda x: 1e12 * (x**2 - 2), 1, tol=1e-10, throw=False).status == "rounding floor"
    p = program_of(lambda x: jnp.exp(x) - 2)
    loose, tight = nx.solve(p, 3, tol=1e-2), nx.solve(p, 3)
    assert len(loose.history) < len(tight.history)
    assert 1e-10 < abs(loose.residual[0]) <= 1e-2
    assert nx.solve(ammonia, [1e-7, 1e-7, 1e-3, 0], tol=1e-3).x[0] == pytest.approx(8.033e-11, rel=2e-3)


@pytest.mark.slow_except("2-None")
@pytest.mark.parametrize("tol", [1e-2, 1e-5, None])
@pytest.mark.parametrize("power", [1, 2, 4])
def test_the_error_estimate(power, tol):
    solution = nx.solve(lambda x: (jnp.log(x) - 1) ** power, 9, tol=tol)
    error = abs(solution.x / np.e - 1)
    assert error / 3 - 2e-16 <= solution.error <= 3 * error + 1e-15
    assert error <= 2 * (tol or 1e-10)


def test_the_error_estimate_shows_an_ill_conditioned_root():
    hilbert = 1 / (np.arange(10) + np.arange(10)[:, None] + 1)
    solution = nx.solve(lambda x: hilbert @ x - hilbert.sum(axis=1), np.zeros(10))
    assert np.abs(solution.x - 1).max() / 30 <= solution.error < 0.1
    assert nx.solve(lambda x: x**2 + 1, 1, throw=False).error == np.inf


@pytest.mark.parametrize("seed", slow_after(2, range(12)))
def test_the_error_estimate_does_not_rest_on_a_lucky_residual(seed):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(12, 12)))[0] for _ in range(2))
    matrix = np.round(2.0**45 * left * np.append(np.ones(11), 1e-10) @ right) / 2.0**45
    root = random.choice([1.0, 2.0], 12)  # the product with it is exact
    solution = nx.solve(lambda x: matrix @ x - matrix @ root, np.zeros(12))
    assert np.abs(solution.x / root - 1).max() / 10 <= solution.error < 1e-3


@pytest.mark.slow_except("<lambda>-None")
@pytest.mark.parametrize(
    ("build", "solver"),
    [
        (lambda: bratu.build(m=30), SparseLU()),
        (lambda: dynamical_system.build(n=30, steps=20), SparseLU()),  # one of its unknowns is zero
        (lambda: (program_of(lambda x: 3 * x - jnp.roll(x, 1) - 1e-3, 50), np.zeros(50)), None),
    ],
)
def test_the_test_takes_no_factorisation_of_its_own(build, solver, monkeypatch):
    program, x0 = build()
    steps, x = 0, x0
    while np.abs((linearization := program.linearize(x)).residual).max() > 1e-10:
        steps, x = steps + 1, x + linearization.newton_step().dx
    calls, factor = [], DirectAnalysis.factor
    monkeypatch.setattr(DirectAnalysis, "factor", lambda *arguments: calls.append(1) or factor(*arguments))
    assert nx.solve(program, x0, linear_solver=solver).error < 1e-10
    assert len(calls) <= steps


@pytest.mark.parametrize("number", [1, 4, 5, 9, 13, 14, 17, 23])
def test_a_regular_root_is_accepted_with_no_jacobian_and_at_most_two_solves(number, monkeypatch):
    events, evaluate, solve = [], ReducedProblem.evaluate, LinearModel.solve
    monkeypatch.setattr(ReducedProblem, "evaluate", lambda own, x, near: events.append(x) or evaluate(own, x, near))
    monkeypatch.setattr(LinearModel, "solve", lambda own, *a, **k: events.append(own) or solve(own, *a, **k))
    solution = nx.solve(*small_problems.build(number), method="watchdog")
    arrival = next(k for k, event in enumerate(events) if np.array_equal(event, solution.x))
    before, after = ([e for e in part if isinstance(e, LinearModel)] for part in (events[:arrival], events[arrival:]))
    assert after in ([], [before[-1]], [before[-1]] * 2)


@pytest.mark.slow
def test_an_iterative_solver_settles_x_where_the_first_residual_passes():
    program, x0 = bratu.build(m=30)
    solution = nx.solve(program, x0, scale=1e12, linear_solver=GMRES(AMG()))
    assert_allclose(solution.x, nx.solve(program, x0).x, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*differs from JAX's own product")  # those derivatives are rounding error too
@pytest.mark.parametrize("square", slow_after(2, np.linspace(2, 5, 10).round(3).tolist()))
def test_unknowns_that_are_nothing_but_rounding_error(square):
    t = np.linspace(0, 1, 20)

    def drift(x):
        return [x[:1] ** 2 - square, x[1:] - (jnp.sin(x[0] * t) ** 2 + jnp.cos(x[0] * t) ** 2 - 1)]

    assert_allclose(nx.solve(drift, np.eye(21)[0]).x, square**0.5 * np.eye(21)[0], atol=1e-15)
