import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import Auto, BlockSubstitution, DenseLU, SparseLU
from newtonx.linear.solvers.direct import DirectAnalysis

every_solver = pytest.mark.parametrize("solver", [Auto(), BlockSubstitution(), DenseLU(), SparseLU()], ids=repr)


def one_stage(function, n):
    p = nx.Program()
    p.output(function, p.input("x", n))
    return p


def diagonal_plus_rank_one(d, a, b):
    p = nx.Program()
    x = p.input("x", len(d))
    p.output(lambda x, s, d: d * x + b * s - 1, x, p.explicit("s", lambda x: a @ x, x), p.parameter("d", d))
    return p, np.diag(d) + np.outer(b, a)


@pytest.fixture(scope="module")
def squares():
    """F = y^2 - 1 with 2 y = x, on a 2 x 2 grid, so J = diag(x / 2)."""
    p = nx.Program()
    p.output(lambda y: y**2 - 1, p.implicit("y", lambda y, x: 2 * y - x, p.input("x", (2, 2)), guess=np.zeros((2, 2))))
    return p


@pytest.mark.slow
def test_the_extended_jacobian_has_the_documented_layout():
    p = nx.Program()
    x = p.input("x", 1)
    y = p.explicit("y", lambda x: 2 * x, x)
    z = p.repeat("z", lambda z, x: 3 * z + 5 * x, y, x, steps=2)
    p.output(lambda x, z: 7 * x + 11 * z, x, z)
    expected = [[-2, 1, 0, 0], [-5, -3, 1, 0], [-5, 0, -3, 1], [7, 0, 0, 11]]
    assert p.linearize(1).extended_jacobian.toarray().tolist() == expected


@pytest.mark.slow
def test_a_linearization_outlives_later_ones_and_the_users_changes(squares):
    x = np.array([[2.0, 4.0], [6.0, 8.0]])
    lin = squares.linearize(x)
    x[:] = 1
    squares.linearize(x).newton_step()
    lin.residual[:] = lin.values["y"][:] = lin.extended_jacobian.data[:] = lin.extended_jacobian.indices[:] = 0
    assert_allclose(lin.newton_step().dx, [[0, -3 / 2], [-8 / 3, -15 / 4]])
    assert_allclose(lin.jacobian(), np.diag([1, 2, 3, 4]))


def test_vectors_may_be_flat_shaped_or_blocks(squares):
    lin = squares.linearize([[2, 4], [6, 8]])
    for ones in (np.ones(4), np.ones((2, 2)), [1, 1, 1, 1]):
        assert_allclose(lin.jvp(ones), [1, 2, 3, 4], strict=False)
        assert_allclose(lin.vjp(ones), [1, 2, 3, 4])
        assert_allclose(lin.newton_step(rhs=ones).dx, [[1, 1 / 2], [1 / 3, 1 / 4]])
    assert lin.jvp(np.ones((4, 3))).shape == lin.newton_step(rhs=np.ones((4, 3))).dx.shape == (4, 3)
    assert lin.vjp(np.ones((4, 3))).shape == (3, 4)
    with pytest.raises(nx.InputError, match=r"v must have shape \(4,\)"):
        lin.jvp(np.ones(5))
    with pytest.raises(nx.InputError, match=r"write SparseLU\(\)"):
        lin.newton_step(SparseLU)


def test_the_operator_works_in_scipy(rng):
    p, jacobian = diagonal_plus_rank_one(*rng.uniform(1, 2, (3, 8)))
    operator = p.linearize(0).operator
    assert_allclose(operator @ np.eye(8), jacobian)
    assert_allclose(operator.T @ np.eye(8), jacobian.T)
    assert_allclose(operator @ (1j * np.ones(8)), 1j * jacobian.sum(axis=1))
    assert_allclose(scipy.sparse.linalg.lsqr(operator, jacobian @ np.ones(8), atol=0, btol=0)[0], 1)


def test_factors_are_reused_for_other_right_hand_sides_and_transposes(squares, monkeypatch):
    lin, calls, factor = squares.linearize(2), [], DirectAnalysis.factor
    monkeypatch.setattr(DirectAnalysis, "factor", lambda *arguments: calls.append(1) or factor(*arguments))
    lin.newton_step(SparseLU())
    lin.newton_step(SparseLU(), rhs=np.ones(4))
    lin.newton_step(SparseLU(), transpose=True)
    assert len(calls) == 1


@pytest.mark.slow_except("Auto()")
@every_solver
def test_an_unknown_that_no_equation_reads_is_named(solver):
    lin = one_stage(lambda x: jnp.array([x[0] - 1, x[0] ** 2 - 1]), 2).linearize([2, 2])
    with pytest.raises(nx.SingularError, match=r"structurally singular: no equation depends on x\[1\]"):
        lin.newton_step(solver)


@pytest.mark.slow_except("DenseLU()")
@every_solver
def test_a_bottleneck_stage_is_structurally_singular(solver):
    p = nx.Program()
    p.output(lambda s: s * np.arange(1, 41), p.explicit("s", jnp.sum, p.input("x", 40)))
    with pytest.raises(nx.SingularError, match=r"structurally singular: too few equations depend on x\[0\]"):
        p.linearize(1).newton_step(solver)


@pytest.mark.slow_except("BlockSubstitution()")
@every_solver
def test_dependent_equations_are_named(solver):
    lin = one_stage(lambda x: jnp.array([x[0] + x[1] - 1, x[2], x[0] + x[1] - 2]), 3).linearize(0)
    with pytest.raises(nx.SingularError, match=r"numerically singular: the equations F\[0\] and F\[2\] are"):
        lin.newton_step(solver)


def test_a_singular_step_of_a_chain_is_named():
    factors = np.ones((9, 3))
    factors[5, 1] = 0
    p = nx.Program()
    p.output(lambda z: z - 1, p.repeat("z", jnp.multiply, p.input("x", 3), per_step=factors))
    with pytest.raises(nx.SingularError, match=r"equation z.trajectory\[5, 1\] has only zero"):
        p.linearize(1).newton_step()


@pytest.mark.slow_except("1e-320-fell back")
@pytest.mark.parametrize(
    ("pivot", "note"), [(0.0, "fell back"), (1e-320, "fell back"), (1e-300, "refinement"), (1e-9, "refinement")]
)
def test_elimination_recovers_from_a_bad_pivot_and_says_so(pivot, note, rng):
    d, a, b = rng.uniform(1, 2, (3, 50))
    d[7] = pivot
    p, jacobian = diagonal_plus_rank_one(d, a, b)
    step = p.linearize(0).newton_step(BlockSubstitution())
    assert_allclose(step.dx, np.linalg.solve(jacobian, np.ones(50)), rtol=1e-10, atol=1e-13)
    assert note in step.notes[0]


@pytest.mark.slow_except("DenseLU()")
@every_solver
def test_a_rank_one_update_that_cancels_is_singular(solver, rng):
    d, a, b = rng.uniform(1, 2, (3, 50))
    p, _ = diagonal_plus_rank_one(d, -a / (a @ (b / d)), b)
    with pytest.raises(nx.SingularError, match="numerically singular"):
        p.linearize(0).newton_step(solver)


@pytest.mark.slow
def test_unstable_dynamics_with_conditions_at_both_ends():
    """y'' = 100^2 y with y(0) = 1 and y(1) = 0, stepped exactly. Condensing loses every digit; y'(0) is -100."""
    c, s = np.cosh(0.5), np.sinh(0.5)
    p = nx.Program()
    x = p.input("x", 2)
    z = p.repeat("z", lambda y: np.array([[c, s / 100], [100 * s, c]]) @ y, x, steps=200)
    p.output(lambda x, z: [x[0] - 1, z[0]], x, z)
    assert_allclose(p.linearize(0).newton_step(BlockSubstitution()).dx, [1, -100], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "steps", "plan"), [(100, 50, "dense border of 100"), (600, 4, "LU")])
def test_a_periodic_state_of_a_long_or_short_chain(n, steps, plan):
    def advance(y):
        return 0.9 * y + 0.02 * (jnp.roll(y, 1) + jnp.roll(y, -1)) + 0.06

    p = nx.Program()
    x = p.input("x", n)
    p.output(jnp.subtract, p.repeat("z", advance, x, steps=steps), x)
    step = p.linearize(0).newton_step(BlockSubstitution())
    assert_allclose(step.dx, 1, rtol=1e-12)
    assert step.notes == ()
    assert plan in p.summary()


@pytest.mark.slow
def test_a_dense_jacobian_that_cannot_fit_is_refused():
    lin = one_stage(jnp.exp, 10**6).linearize(0)
    for attempt in (lin.jacobian, lambda: lin.newton_step(DenseLU())):
        with pytest.raises(nx.TooLargeError, match=r"1,000,000 x 1,000,000 Jacobian .* 'x' would need .* limit is"):
            attempt()
    assert_allclose(lin.newton_step().dx, -1)


def test_a_dense_pattern_that_cannot_fit_is_refused():
    p = nx.Program()
    p.output(jnp.sin, p.explicit("scaled", lambda x: x * x.sum(), p.input("x", 10**6)))
    with pytest.raises(nx.TooLargeError, match=r"(?s)tage 'scaled'.*1,000,000.*limit is"):
        _ = p.linearize(1).extended_jacobian
    assert p.evaluate(0).shape == (10**6,)
