import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import GMRES, SparseLU
from problems import optimal_control, structured_objectives

STIFF = np.where(np.arange(1000) == 300, -1, np.logspace(0, 14, 1000))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lennard_jones(x):
    squares = jnp.sum((x.reshape(3, 2) - jnp.roll(x.reshape(3, 2), 1, 0)) ** 2, axis=1)
    return 4 * jnp.sum(squares**-6 - squares**-3)


def wells(x):
    return jnp.sum((x**2 - 1) ** 2)


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("solver", [None, SparseLU(), GMRES(system="reduced")], ids=repr)
def test_rosenbrocks_valley(solver):
    minimum = nx.minimize(rosenbrock, [-1.2, 1], linear_solver=solver)
    assert_allclose(minimum.x, 1, rtol=1e-7)
    values = [row.value for row in minimum.history]
    assert values == sorted(values, reverse=True)
    assert (minimum.value, len(values) < 30) == (values[-1], True)


@pytest.mark.slow_except(
    "<lambda>-1--0.10546875",
    "<lambda>-x07-0",
    "<lambda>-x012--0.14814814814814814",
    "<lambda>-x013--0.0023148148148148147",
    "<lambda>-x014--0.25",
    "<lambda>--500-0.6137056388801094",
    "<lambda>-30--1",
)
@pytest.mark.parametrize(
    ("function", "x0", "lowest"),
    [
        (lambda x: x[0] ** 2 + x[1] ** 4 / 4 - x[1] ** 2 / 2, [1, 0], -0.25),  # the gradient never leaves the ridge
        (wells, np.zeros(5), 0),  # a maximum
        (wells, np.zeros(120_000), 0),  # the same, by iteration
        (lambda x: x**6 - x**4, 0, -4 / 27),  # the Hessian is zero
        (lambda x: x**4 + x**3, 1, -27 / 256),  # Newton's method closes in on the inflection at 0
        (lambda x: jnp.sqrt(1 + x**2), 100, 1),  # Newton's method diverges
        (lambda x: x - jnp.log(x), 50, 1),  # its step leaves the domain
        (lambda x: (x[0] + x[1] - 1) ** 2, [3, 4, 5], 0),  # singular everywhere
        (lambda x: 1e9 + jnp.sum(jnp.cosh(x - 1)), [0, 3], 1e9 + 2),  # rounding hides the last steps
        (lambda x: 1e8 * x[0] ** 2 + 1e-4 * (x[1] ** 2 - 1) ** 2, [1, 0], 0),  # a faint saddle
        (lambda x: jnp.cos(x / 1e5) * 1e3, 0, -1e3),  # a maximum too wide for a short probe
        (lambda x: x[0] ** 2 + ((x[1] / 1e5) ** 2 - 1) ** 2 * 1e4, [0, 0], 0),
        (lambda x: x[0] ** 6 - x[0] ** 4 + 50 * x[1] ** 4, [0, 0], -4 / 27),  # most flat directions rise
        (lambda x: (x[1] - x[0] ** 2) * (x[1] - 2 * x[0] ** 2) + x[0] ** 6, [0, 0], -1 / 432),  # every line does
        (lambda x: jnp.sum(STIFF * x**2 + x**4), np.zeros(1000), -0.25),
        (lambda x: (x / 1e9 - 1) ** 2, 0, 0),  # the slope is within tol from the start
        (lambda x: jnp.logaddexp(x, -x), 30, np.log(2)),  # Newton's step is 1e25 times too long
        (lambda x: jnp.exp(x) - 2 * x, -500, 2 - 2 * np.log(2)),
        (lambda x: 1e12 + rosenbrock(x), [-1.2, 1], 1e12),
        (lennard_jones, [0, 0, 1.1, 0, 2.2, 0], -3),  # on a line, where every y has been zero from the start
        (lambda t: -jnp.exp(-(((t - 1.7e9) / 10) ** 2)), 1.7e9 + 3, -1),
        (lambda x: -jnp.exp(-(x**2)), 30, -1),  # every derivative underflows at the start
        (lambda x: 1 + jnp.sum(jnp.maximum(x - 1, 0) ** 2), [3, 0, 5], 1),  # a penalty is truly level inside its limits
    ],
)
def test_it_ends_at_a_minimum(function, x0, lowest):
    minimum = nx.minimize(function, x0)
    assert minimum.value == pytest.approx(lowest, abs=1e-10, rel=1e-15)
    assert len(minimum.history) < 60


def test_a_saddle_whose_one_negative_eigenvalue_is_tiny_beside_the_largest():
    """Zero is a saddle of this discrete Allen-Cahn energy, since 15 is above pi^2."""
    n = 3000

    def energy(u):
        return n * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 + jnp.mean(u**4 / 4 - 15 * u**2 / 2)

    minimum = nx.minimize(energy, np.zeros(n))
    assert minimum.value < -4
    assert np.abs(np.sign(minimum.x).sum()) == n


@pytest.mark.slow
@pytest.mark.parametrize(("n", "rank"), [(2, 1), (30, 10), (200, 50)])
def test_rounding_errors_along_a_level_valley_are_no_way_down(n, rank, rng):
    p = nx.Program()
    data = p.parameter("A", np.eye(n)), p.parameter("b", np.zeros(n))
    p.output(lambda x, A, b: x @ A @ x / 2 - b @ x, p.input("x", n), *data)
    for case in range(6):
        factor = rng.normal(size=(n, rank)) * 10.0 ** (case % 3 - 2)
        A, best = factor @ factor.T, rng.normal(size=n) * (case % 2)
        minimum = nx.minimize(p, rng.normal(size=n) * (case > 1), parameters={"A": A, "b": A @ best})
        assert_allclose(A @ minimum.x, A @ best, atol=1e-7)


@pytest.mark.slow
def test_optimal_control_ends_where_the_dense_hessian_is_definite():
    program, u0 = optimal_control.build(steps=50)
    minimum = nx.minimize(program, u0)
    assert np.abs(nx.gradient(program, minimum.x)).max() < 1e-8
    assert np.linalg.eigvalsh(nx.hessian(program, minimum.x)).min() > 0
    assert np.abs(minimum.values["y"]).max() < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*AD makes nan")  # wherever an element of y rounds to exactly 0
def test_the_dynamic_system_reaches_browns_minimum_at_zero():
    minimum = nx.minimize(*structured_objectives.build("dynamic", 2000, inner=1))
    assert np.abs(minimum.values["y"]).max() < 1e-8
    assert minimum.history[-1].linear_iterations > 0


@pytest.mark.slow
def test_a_nonlinear_implicit_stage_with_several_inputs_and_a_parameter():
    p = nx.Program()
    x, s, target = p.input("x", 4), p.input("s"), p.parameter("target", 0.0)
    y = p.implicit("y", lambda y, x: y**3 + y - x, x, guess=np.zeros(4))
    p.output(lambda y, s, target: jnp.sum((y - s) ** 2) + (s - target) ** 2, y, s, target)
    minimum = nx.minimize(p, {"x": np.zeros(4), "s": 0}, parameters={"target": 2}, tol=1e-11)
    assert_allclose([*minimum.x["x"], minimum.x["s"]], [10, 10, 10, 10, 2])


@pytest.mark.slow_except("<lambda>-x00-options0-unbounded", "<lambda>-0-options5-plateau")
@pytest.mark.parametrize(
    ("function", "x0", "options", "status"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, [1, 0], {}, "unbounded"),
        (jnp.sum, [1, 0], {}, "unbounded"),
        (lambda x: x**3, 1, {}, "unbounded"),
        (lambda x: -jnp.log(x), 1, {}, "unbounded"),  # although the slope vanishes
        (lambda x: x[0] ** 2 + x[1], [1, 0], {}, "unbounded"),
        (lambda x: jnp.exp(-x), 0, {}, "plateau"),
        (lambda x: 1 + jnp.exp(-x.sum()) + (x[0] - x[1]) ** 2, [1, 0], {}, "plateau"),
        (lambda x: jnp.abs(x - 0.3), 1, {}, "stalled"),
        (jnp.log, -1, {}, "non-finite start"),
        (jnp.sqrt, 0, {}, "non-finite derivative"),
        (rosenbrock, [-1.2, 1], {"max_steps": 3}, "step limit"),
        (wells, [0, 0], {"max_steps": 0}, "step limit"),
        (rosenbrock, [-1.2, 1], {"callback": lambda row: row.value < 4}, "stopped"),
        (lambda x: 1e12 * (x**2 - 2) ** 2, 1, {"tol": 1e-8}, "rounding floor"),
    ],
)
def test_failures_are_told_apart(function, x0, options, status):
    with pytest.raises(nx.ConvergenceError, match=status) as caught:
        nx.minimize(function, x0, **options)
    assert (caught.value.solution.status, caught.value.solution.success) == (status, False)


@pytest.mark.slow_except("<lambda>-x03-minimiser3")
@pytest.mark.parametrize(
    ("function", "x0", "minimiser"),
    [
        (lambda x: 1e12 * (x**2 - 2) ** 2, 1, 2**0.5),
        (lambda x: 1e-20 * rosenbrock(x), [-1.2, 1], [1, 1]),
        (lambda x: (x[0] - 1e9) ** 2 + 1e-30 * jnp.cosh(1e9 * x[1] - 1), [0, 0], [1e9, 1e-9]),
        (lambda x: 1e15 + 1e-3 * wells(x), [0], [1]),  # only the gradient shows that the start is a maximum
    ],
)
def test_the_size_of_the_gradient_decides_nothing(function, x0, minimiser):
    minimum = nx.minimize(function, x0)
    assert_allclose(np.abs(minimum.x), minimiser, rtol=1e-9)
    assert minimum.error < 1e-9


def test_an_iterate_with_no_hessian_is_kept():
    assert nx.minimize(lambda x: jnp.abs(x - 1) ** 1.5, 3, throw=False).x == 1


@pytest.mark.slow
def test_steps_that_shrink_to_nothing_at_a_kink_are_an_ordinary_failure():
    minimum = nx.minimize(jnp.linalg.norm, [1, 2], throw=False)
    assert (minimum.success, minimum.value < 1e-10) == (False, True)
