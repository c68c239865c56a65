"""A bare Newton step is the same in all three ways, and needs no pattern in two of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import CG, GMRES, ILU, Auto, DenseLU
from tests.linear.jacobians.models import convolution_equation, decaying_equation, dense_jacobian, smoothing
from tests.pace import slow_after
from tests.program.random_programs import Twins
from tests.program.test_random_programs import flat

WAYS = ["products", "dense", "sparse"]


def check_steps(seed, rng, solvers):
    twins = Twins(seed)
    n, k = sum(variable.size for variable in twins.inputs), rng.normal(size=2)
    x, _, residual, jacobian = twins.dense(rng.normal(size=n), k)
    lin, block = twins.program.linearize(x, parameters={"k": k}), rng.normal(size=(n, 2))
    assert_allclose(lin.jvp(block), jacobian @ block, atol=1e-11)
    assert_allclose(lin.vjp(block), block.T @ jacobian, atol=1e-11)
    assert_allclose(lin.jacobian(), jacobian, atol=1e-11)
    for solver in solvers:
        step = lin.newton_step(solver)
        assert_allclose(flat(step.dx), np.linalg.solve(jacobian, -residual), rtol=1e-9, atol=1e-11)
        assert step.relative_residual < 1e-11
        transposed = lin.newton_step(solver, rhs=block, transpose=True)
        assert_allclose(transposed.dx, np.linalg.solve(jacobian.T, block), rtol=1e-9, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [22, 21, *range(23, 28)])
def test_the_three_ways_agree_with_dense_ad_on_random_programs(seed, rng):
    check_steps(seed, rng, map(Auto, WAYS))


@pytest.mark.usefixtures("without_patterns")
@pytest.mark.parametrize("seed", slow_after(0, [33, 31, 30]))
def test_random_programs_need_no_pattern(seed, rng):
    check_steps(seed, rng, [Auto(), Auto("products"), DenseLU(), GMRES(rtol=1e-12, system="reduced")])


@pytest.mark.slow
def test_a_transform_is_stepped_by_products_at_a_size_where_no_matrix_fits(monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.5")
    smooth, x = smoothing(n := 20_000), np.full(20_000, 0.9)
    f = convolution_equation(n)[0]
    program = nx.trace(f, x)
    lin = program.linearize(x)
    step = lin.newton_step()
    with jax.enable_x64(True):
        assert_allclose(step.dx + 1.5 * smooth(x**2 * step.dx), -lin.residual, atol=1e-12)
    assert step.iterations > 0
    assert "Way: products only" in program.summary()
    with pytest.raises(nx.TooLargeError):
        _ = lin.extended_jacobian


@pytest.mark.slow_except("products")
@pytest.mark.parametrize("way", WAYS[:2])
def test_each_unknown_is_exact_in_any_units(way, rng):
    f, x = convolution_equation(60)[0], rng.uniform(0.5, 1.5, 60)
    rows, columns = 10.0 ** rng.integers(-9, 10, (2, 60))
    jacobian, residual = dense_jacobian(f, x)
    step = nx.trace(lambda y: rows * f(y / columns), x * columns).linearize(x * columns).newton_step(Auto(way))
    assert_allclose(step.dx / columns, np.linalg.solve(jacobian, -residual), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_products_allow_for_the_rounding_errors_of_a_transform():
    f, root = decaying_equation(512)
    jacobian, residual = dense_jacobian(f, root / 2)
    step = nx.trace(f, root).linearize(root / 2).newton_step(Auto("products"))
    assert_allclose(step.dx, np.linalg.solve(jacobian, -residual), atol=1e-12)


def test_a_singular_but_consistent_system_is_not_solved_in_silence():
    smooth, x = smoothing(600), np.sin(np.arange(600.0))
    lin = nx.trace(lambda u: u - smooth(u), x).linearize(x)  # it ignores the mean
    assert "may be singular" in lin.newton_step().notes[0]
    with pytest.raises(nx.SingularError):
        lin.newton_step(rhs=np.ones(600))
    with pytest.raises(nx.IterationError):
        lin.newton_step(Auto("products"))


@pytest.mark.slow
def test_products_give_way_once_they_have_cost_as_much_and_are_not_soon_tried_again(rng):
    matrix = np.linalg.qr(rng.normal(size=(700, 700)))[0]  # its eigenvalues surround the origin
    program = nx.trace(lambda x: matrix @ jnp.sinh(x) - 1, np.zeros(700))
    first, second = (program.linearize(np.zeros(700)).newton_step() for _ in range(2))
    assert "changed from products only to a dense Jacobian" in first.notes[0]
    assert (second.notes, second.iterations) == ((), 0)
    for step in (first, second):
        assert_allclose(step.dx, matrix.sum(axis=0), atol=1e-11)


def test_a_dense_jacobian_that_the_stages_have_spoilt_gives_way_to_the_extended_system():
    p, growth = nx.Program(), np.array([[1.0, 0.5], [0.5, 1.0]])
    x = p.input("x", 2)
    z = p.repeat("z", lambda z: growth @ z, p.explicit("z0", lambda x: x[:, None] * np.ones(2000), x), steps=40)
    p.output(lambda x, z: z[:, 0] - x - 1, x, z)  # both rows of J are nearly those of the growing mode
    step = p.linearize([0, 0]).newton_step()
    assert "changed from a dense Jacobian to the sparse extended system" in step.notes[0]
    assert_allclose(step.dx, 1 / (1.5**40 - 1), rtol=1e-7)


@pytest.mark.slow_except("dense")
@pytest.mark.usefixtures("without_patterns")
@pytest.mark.parametrize("way", WAYS[:2])
def test_functions_that_have_only_one_mode(way):
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, w: (3 * x**2 * w,))

    def doubled(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, 2 * s[1]), (0, x))[1]

    x = np.array([1.0, 2.0, 3.0])
    assert_allclose(nx.trace(cube, x).linearize(x).newton_step(Auto(way)).dx, -x / 3)
    assert_allclose(nx.trace(doubled, x).linearize(x).newton_step(Auto(way)).dx, -x)


@pytest.mark.slow
def test_a_derivative_that_is_not_finite_is_raised_by_linearize():
    smooth = smoothing(4000)
    with pytest.raises(nx.NonFiniteError):
        nx.trace(lambda u: u + smooth(jnp.sqrt(u)), np.ones(4000)).linearize(np.arange(4000.0))


def test_an_index_out_of_range_is_reported_without_a_pattern():
    with pytest.warns(nx.NewtonxWarning, match="out of range|index"):
        nx.solve(lambda x: x + x[jnp.arange(1, 4)] - 1, np.zeros(3))


@pytest.mark.slow_except("<lambda>0", "<lambda>1")
@pytest.mark.parametrize("make", [lambda M: Auto(preconditioner=M), lambda M: GMRES(M, 1e-12), lambda M: CG(M, 1e-12)])
def test_products_take_the_preconditioner_of_the_user(make):
    n = 4096
    symbol, load = 1 + np.arange(n // 2 + 1.0) ** 2 / 100, np.cos(np.arange(n) ** 2.0)
    program = nx.trace(lambda u: jnp.fft.irfft(symbol * jnp.fft.rfft(u), n) + jnp.sin(u) / 2 - load, load)
    step = program.linearize(np.zeros(n)).newton_step(make(lambda v: np.fft.irfft(np.fft.rfft(v) / symbol, n)))
    assert_allclose(step.dx, np.fft.irfft(np.fft.rfft(load) / (symbol + 0.5), n), atol=1e-10)
    assert 0 < step.iterations < 40


def test_compare_has_all_three_ways():
    f, root = convolution_equation(700)
    trials = {repr(trial.solver): trial for trial in nx.compare(f, root / 2)}
    assert trials["Auto(way='products')"].distance < 1e-10
    assert trials["Auto(way='dense')"].derivative_seconds > 0
    assert "too dense" in trials["Auto(way='sparse')"].failure


@pytest.mark.parametrize(
    "options", [{"way": "quick"}, {"preconditioner": ILU()}, {"way": "dense", "preconditioner": np.eye(2)}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(nx.InputError):
        Auto(**options)
