import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.program.stages.implicit import RootFinder


def root_of(residual, guess, shape=()):
    """A program whose output is the implicit stage itself."""
    p = nx.Program()
    p.output(lambda y: y, p.implicit("y", residual, p.input("x", shape), guess=guess))
    return p


def second_difference(y):
    padded = jnp.pad(y, 1)
    return padded[:-2] - 2 * y + padded[2:]


@pytest.mark.slow_except("False-<lambda>-1000000000000.0-0.001-0.001")
@pytest.mark.parametrize(
    ("residual", "guess", "x", "root"),
    [
        (lambda y, x: jnp.arctan(y - x), 0.0, 30.0, 30.0),
        (lambda y, x: jnp.log(y) - x, 5.0, -3.0, np.exp(-3)),
        (lambda y, x: 1e-20 * (y**2 - x), 1.0, 2.0, np.sqrt(2)),
        (lambda y, x: 1e20 * (y**2 - x), 1.0, 2.0, np.sqrt(2)),
        (lambda y, x: y**2 - x, 1e-12, 2e-24, np.sqrt(2) * 1e-12),
        (lambda y, x: y**3 - x, 1e6, 8.0, 2.0),
        (lambda y, x: y + y**3 - x, 1.0, 0.0, 0.0),
        (lambda y, x: y - x, 1e12, 1e-3, 1e-3),
        (lambda y, x: y + 0.1 * jnp.sign(y) - x, -1.0, 1.0, 0.9),
    ],
)
@pytest.mark.parametrize("is_fused", [False, True])
def test_implicit_stages_are_solved_to_rounding_at_any_scale(residual, guess, x, root, is_fused, monkeypatch):
    monkeypatch.setattr("newtonx.program.fused._MOST_STAGES", 12 * is_fused)
    assert_allclose(root_of(residual, guess).evaluate(x), root, rtol=1e-14, atol=1e-300)


@pytest.mark.slow
def test_a_small_unknown_converges_beside_a_large_one():
    p = root_of(lambda y, x: y**2 - x, [1e10, 1.0], 2)
    assert_allclose(p.evaluate([2e20, 2e-10]), np.sqrt([2e20, 2e-10]), rtol=1e-14)


@pytest.mark.slow
def test_noise_from_cancelling_constants_is_accepted():
    p = root_of(lambda y, x: jnp.exp(y) - 1 - x, np.ones(50), 50)
    x = np.logspace(-14, -3, 50)
    assert_allclose(p.evaluate(x), np.log1p(x), rtol=0, atol=1e-15)


@pytest.mark.slow
def test_an_ill_conditioned_stage_is_not_stopped_early():
    n = 50_000
    t = np.arange(1, n + 1) / (n + 1)
    exact = t * (1 - t)
    p = root_of(lambda y, x: second_difference(y) + (2 + x * (exact**2 - y**2)) / (n + 1) ** 2, np.zeros(n))
    assert_allclose(p.evaluate(10.0), exact, atol=1e-8)


def test_a_linear_stage_takes_one_factorisation(monkeypatch, rng):
    monkeypatch.setattr("newtonx.program.fused._MOST_STAGES", 0)  # inside XLA they cannot be counted
    p = root_of(lambda y, x: (1 + x**2) * y - second_difference(y) - x, np.zeros(500), 500)
    calls, factor = [], DirectAnalysis.factor
    monkeypatch.setattr(DirectAnalysis, "factor", lambda *arguments: calls.append(1) or factor(*arguments))
    for _ in range(5):
        p.evaluate(rng.normal(size=500))
    assert len(calls) == 5


def test_a_linear_stage_that_iterates_is_differentiated_once(monkeypatch, rng):
    monkeypatch.setattr("newtonx.program.fused._MOST_STAGES", 0)
    one, other = rng.integers(3000, size=(2, 12_000))  # a random graph, whose factors would be dense
    p = root_of(lambda y, x: ((40 + x**2) * y).at[one].add(y[other]).at[other].add(y[one]) - x, np.zeros(3000), 3000)
    calls, factor = [], DirectAnalysis.factor
    monkeypatch.setattr(DirectAnalysis, "factor", lambda *arguments: calls.append(1) or factor(*arguments))
    p.evaluate(rng.normal(size=3000))
    assert len(calls) == 1


@pytest.mark.slow
def test_results_do_not_depend_on_earlier_calls():
    """y^3 - y = x has three roots at 0, and a warm start from x = 6 would end on the upper one."""
    p = root_of(lambda y, x: y**3 - y - x, 0.0)
    upper = p.linearize(6.0)
    assert p.evaluate(0.0) == 0.0
    assert_allclose(p.linearize(0.0, warm_start=upper).residual, 1.0)
    with pytest.raises(nx.InputError, match="warm_start must be a Linearization of this program"):
        root_of(jnp.subtract, 0.0).linearize(0.0, warm_start=upper)


@pytest.mark.slow_except("<lambda>-0.0-SingularError-structurally singular: no equation depends on y")
@pytest.mark.parametrize(
    ("residual", "guess", "error", "message"),
    [
        (lambda y, x: y**2 + x, 0.3, nx.StageError, "Stage 'y' could not be solved.*residual of 'y'"),
        (lambda y, x: jnp.exp(y) + 0 * x, 0.0, nx.StageError, "Stage 'y' could not be solved"),
        (lambda y, x: y**2 - x, 0.0, nx.SingularError, "stage 'y' with respect to its own variable is numerically"),
        (lambda y, x: x, 0.0, nx.SingularError, "structurally singular: no equation depends on y"),
        (lambda y, x: jnp.log(y) - x, -1.0, nx.NonFiniteError, "Stage 'y' is not finite"),
    ],
)
def test_an_implicit_stage_that_fails_is_named(residual, guess, error, message):
    with pytest.raises(error, match=message):
        root_of(residual, guess).evaluate(1.0)


def test_non_finite_values_name_the_stage_and_the_step():
    p = nx.Program()
    p.output(jnp.sin, p.repeat("z", lambda z: jnp.sqrt(z) - 1, p.input("x", 2), steps=9))
    with pytest.raises(nx.NonFiniteError, match=r"Stage 'z' is not finite at this point: z.trajectory\[2, 1\] is nan"):
        p.evaluate([1e9, 2])


@pytest.mark.slow_except("per_step1")
@pytest.mark.parametrize(
    "per_step",
    [np.array([1.0, 2.0, 3.0]), [1, 2, 3], (1.0, 2.0, 3.0), [np.arange(1, 4)], (np.arange(1, 4),), [[1], [2], [3]]],
)
def test_per_step_rows_come_after_the_state(per_step):
    p = nx.Program()
    z = p.repeat("z", lambda z, row, k: k * z + row, p.input("x", 1), p.parameter("k", 10), per_step=per_step)
    p.output(lambda states: states, z.trajectory)
    assert p.evaluate(0).tolist() == [1, 12, 123]


def test_integer_rows_can_index_and_the_initial_state_can_be_fixed():
    p = nx.Program()
    z = p.repeat("z", lambda z, i, x: 2 * z + x[i], 1.0, p.input("x", 3), per_step=np.array([2, 0, 0, 1]))
    p.output(lambda z: z, z)
    assert p.linearize(0).jacobian().tolist() == [[6, 1, 8]]


@pytest.mark.slow
def test_a_long_chain_is_traced_once():
    calls = []
    p = nx.Program()
    z = p.repeat("z", lambda y: calls.append(1) or y + jnp.sin(y) / 5000, p.input("x", 3), steps=5000)
    p.output(lambda z: z - 1, z)
    assert_allclose(nx.solve(p, 0.5).x, 2 * np.arctan(np.tan(0.5) / np.e), rtol=1e-4)
    assert len(calls) == 1
    assert len(p._system.layout.blocks) == 4


def spread_on_a_grid(y):
    grid = jnp.pad(y.reshape(-1, 40), 1)
    return (grid[:-2, 1:-1] + grid[2:, 1:-1] + grid[1:-1, :-2] + grid[1:-1, 2:]).reshape(-1)


@pytest.mark.slow_except("150-<lambda>-False")
@pytest.mark.parametrize(
    ("n", "coupling", "is_compiled"),
    [
        (1, lambda y: 0 * y, True),
        (150, second_difference, True),
        (150, lambda y: jnp.concatenate([y[:147].reshape(-1, 3)[:, ::-1].reshape(-1), y[147:]]), True),
        (150, lambda y: jnp.roll(y, 1), False),
        (1600, spread_on_a_grid, False),
    ],
)
def test_implicit_steps_undo_explicit_ones(n, coupling, is_compiled, monkeypatch, rng):
    def back(y):
        return y + y**3 / 10 - coupling(y) / 8

    p = nx.Program()
    x = p.input("x", n)
    z = p.repeat("z", lambda new, old: back(new) - old, p.repeat("y", back, x, steps=4), steps=4, implicit=True)
    p.output(lambda z: z, z)
    calls, solve = [], RootFinder.solve
    monkeypatch.setattr(RootFinder, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    start = rng.uniform(-1, 1, n)
    lin = p.linearize(start)
    assert_allclose(lin.residual, start, atol=1e-13)
    assert_allclose(lin.newton_step().dx, -start, atol=1e-12)
    assert_allclose(lin.vjp(start), start, atol=1e-12)
    assert len(calls) == (0 if is_compiled else 4)


@pytest.mark.slow
def test_an_implicit_step_with_no_solution_is_named():
    p = nx.Program()
    z = p.repeat("z", lambda new, old: new**2 - (old**2 - 1), p.input("x"), steps=9, implicit=True)
    p.output(lambda z: z, z)
    with pytest.raises(nx.StageError, match="Step 4 of stage 'z' could not be solved"):
        p.evaluate(np.sqrt(3.3))
    assert_allclose(p.evaluate(5.0), 4.0)
