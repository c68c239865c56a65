"""Every entry point takes the cheapest way, and wastes no Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import Auto
from newtonx.linear.jacobians import dense
from newtonx.linear.jacobians.jacobian import Jacobian
from problems.field import liquid
from tests.linear.jacobians.models import convolution_equation, decaying_equation, notes, smoothing


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.2")


@pytest.mark.slow
@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize(
    "method",
    [None, *(pytest.param(m, marks=pytest.mark.slow) for m in ("dogleg", "levenberg-marquardt", "pseudo-transient"))],
)
def test_a_transform_is_solved_where_no_matrix_fits(method):
    f, root = convolution_equation(8192)
    solution = nx.solve(f, np.full(8192, 0.5), method=method)
    assert_allclose(solution.x, root, rtol=1e-9)
    assert sum(row.linear_iterations for row in solution.history) > 0


@pytest.mark.slow
@pytest.mark.usefixtures("little_memory")
def test_products_cope_with_a_unit_for_each_equation(rng):
    (f, root), rows = convolution_equation(4096), 10.0 ** rng.uniform(-9, 9, 4096)
    assert_allclose(nx.solve(lambda u: rows * f(u), np.full(4096, 0.5)).x, root, rtol=1e-9)


@pytest.mark.slow_except("1.0-8192-None")
@pytest.mark.parametrize(("n", "way"), [(8192, None), (200, "dense"), (200, "sparse")])
@pytest.mark.parametrize("unit", [1.0, pytest.param(1e-20, marks=pytest.mark.slow)])
def test_a_root_may_decay_below_the_rounding_errors_of_a_transform(n, way, unit):
    f, root = decaying_equation(n)
    solution = nx.solve(lambda u: unit * f(u), np.zeros(n), linear_solver=Auto(way))
    assert_allclose(solution.x, root, atol=1e-13)
    assert len(solution.history) <= 9


@pytest.mark.slow
@pytest.mark.parametrize("jump", [0.5, 0.37, -0.5])
def test_shared_rounding_errors_do_not_excuse_an_equation_without_a_root(jump):
    f, _ = decaying_equation(200)

    def with_jump(x):
        return jnp.insert(f(x[1:]), 180, 1e-25 * (x[0] + jnp.where(x[0] / jump < 1, -2 * jump, 0.0)))

    assert not nx.solve(with_jump, np.zeros(201), method="line search", throw=False).success


@pytest.mark.slow
def test_scale_and_bounds_hold_for_products():
    f, root = convolution_equation(64)
    solution = nx.solve(f, np.full(64, 0.2), scale=np.linspace(1, 9, 64), bounds=(0, 2), linear_solver=Auto("products"))
    assert_allclose(solution.x, root, rtol=1e-9)


def test_the_history_notes_a_change_of_way(rng):
    matrix = np.linalg.qr(rng.normal(size=(700, 700)))[0]
    solution = nx.solve(lambda x: matrix @ jnp.sinh(x) - 0.1, np.zeros(700))
    assert_allclose(solution.x, np.arcsinh(0.1 * matrix.sum(axis=0)), atol=1e-11)
    assert "changed from products only to a dense Jacobian" in solution.history[1].notes[0]


def test_chord_steps_save_jacobians_unless_they_are_forbidden(rng, monkeypatch):
    matrix, made, make = np.eye(400) + rng.normal(size=(400, 400)) / 40, [], Jacobian.__init__
    monkeypatch.setattr(Jacobian, "__init__", lambda *arguments: made.append(1) or make(*arguments))
    root = rng.uniform(0.5, 1, 400)
    program, counts = nx.trace(lambda x: matrix @ (x - root) + (x**3 - root**3) / 4, root), []
    for reuse in (True, False):
        method = nx.LineSearch(nx.Newton(reuse_preconditioner=reuse))
        solution = nx.solve(program, 1.3 * root, method=method, linear_solver=Auto("dense"))
        assert_allclose(solution.x, root, rtol=1e-10)
        assert ("chord step" in notes(solution)) == reuse
        counts.append(len(made) - sum(counts))
    assert counts[0] <= counts[1] / 2


@pytest.mark.slow
def test_chord_steps_do_not_take_a_double_root_for_settled(rng):
    matrix = np.eye(300) + rng.normal(size=(300, 300)) / 40

    def f(x):
        return jnp.append(matrix @ (x[:-1] ** 2 - 1), (x[-1] - 1) ** 2)

    solution = nx.solve(f, np.full(301, 1.2), linear_solver=Auto("dense"))
    assert abs(solution.x[-1] - 1) <= max(10 * solution.error, 1e-9)


def test_a_fit_of_few_unknowns_factors_its_jacobian_once_a_point(monkeypatch):
    times, heights, factor = np.linspace(0, 1, 300), [], dense._Householder.__init__
    monkeypatch.setattr(dense._Householder, "__init__", lambda own, a: heights.append(len(a)) or factor(own, a))
    points, make = [], Jacobian.__init__
    monkeypatch.setattr(Jacobian, "__init__", lambda *arguments: points.append(1) or make(*arguments))

    def misfit(c):
        decay = jax.lax.fori_loop(0, 50, lambda _, y: y - c[1] * times * y / 50, c[0] * jnp.ones(300))
        return decay - 2 * (1 - 3 * times / 50) ** 50

    assert_allclose(nx.least_squares(misfit, [0.1, 30.0]).x, [2, 3], rtol=1e-9)
    assert 0 < heights.count(300) <= len(points) < heights.count(4)


@pytest.mark.slow
@pytest.mark.usefixtures("little_memory")
def test_a_large_fit_runs_on_products(rng):
    n, smooth = 4096, smoothing(4096)
    data, symbol = rng.normal(size=n), np.exp(-0.02 * np.arange(n // 2 + 1.0) ** 2)
    fit = nx.least_squares(lambda u: [smooth(u) - data, u / 10], np.zeros(n))
    assert_allclose(fit.x, np.fft.irfft(np.fft.rfft(data) * symbol / (symbol**2 + 0.01), n), atol=1e-7)


@pytest.mark.usefixtures("little_memory")
def test_a_large_minimisation_runs_on_products_and_leaves_a_saddle():
    smooth = smoothing(n := 4096)
    # Zero is a saddle, whose only ways down are the smoothest waves. The minima are the constants 1 and -1.
    minimum = nx.minimize(lambda u: jnp.sum(u**2 / 2 + u**4 / 400 - 1.01 * u * smooth(u) / 2), np.zeros(n))
    assert_allclose(np.abs(minimum.x), 1, rtol=1e-7)


@pytest.mark.usefixtures("little_memory")
def test_an_implicit_stage_may_hold_a_transform():
    smooth, p = smoothing(n := 4096), nx.Program()
    shape, level = np.linspace(0.5, 1.5, n), p.input("level")
    u = p.implicit("u", lambda u, level: u + smooth(u**3) / 2 - level * shape, level, guess=np.ones(n))
    p.output(lambda u: u.mean() - 1, u)
    solution = nx.solve(p, 1.0)
    found = solution.values["u"]
    with jax.enable_x64(True):
        assert_allclose(found + smooth(found**3) / 2, solution.x * shape, rtol=1e-11)
    assert found.mean() == pytest.approx(1, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "way"), [pytest.param(4096, None, marks=pytest.mark.slow), (40, "dense")])
def test_implicit_function_and_its_derivatives_need_no_pattern(n, way, little_memory):
    smooth, p = smoothing(n), nx.Program()
    p.output(lambda u, a: u + smooth(u**3) - a, p.input("u", n), p.parameter("a", 2.0))
    root = nx.implicit_function(p, np.linspace(0.4, 0.6, n), linear_solver=Auto(way))

    def level(a):  # the root is the constant u with u + u^3 = a
        return root({"a": a}).mean()

    with jax.enable_x64(True):
        value, slope = jax.value_and_grad(level)(2.0)
        assert_allclose([value, slope, jax.jacfwd(jax.grad(level))(2.0)], [1, 1 / 4, -6 / 64], rtol=1e-9)
        assert np.isnan(jax.value_and_grad(level)(np.nan)).all()


@pytest.mark.slow
def test_implicit_function_finds_a_root_that_decays_below_rounding_errors():
    (f, root), p = decaying_equation(4096), nx.Program()
    p.output(f, p.input("u", 4096))
    with jax.enable_x64(True):
        assert_allclose(nx.implicit_function(p, np.zeros(4096))(), root, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("case", [(32, 1.0), (257, 1e12), (64, 1.0), (40, 1e-12), (128, 1.0)])
def test_a_transform_may_spread_rounding_errors_that_a_tiny_change_does_not_renew(case):
    n, unit = case
    f, x0 = liquid.build(n)  # it holds exp(x) - 1 at tiny x
    solution = nx.solve(lambda x: unit * f(x), x0)
    assert np.abs(solution.residual).max() < 1e-13 * unit
