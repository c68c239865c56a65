"""Branches of larger systems, with every kind of linear solver and stage."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx import linear
from problems import bratu

N = 31
SECOND_DIFFERENCE = (np.eye(N, k=1) - 2 * np.eye(N) + np.eye(N, k=-1)) * (N + 1) ** 2


def heated(u, load, x_units, f_units):
    return f_units * (jnp.diff(jnp.pad(u / x_units, 1), 2) * (N + 1) ** 2 + load * jnp.exp(u / x_units))


ROD = nx.Program()
ROD.output(heated, ROD.input("u", N), ROD.parameter("load", 0), *(ROD.parameter(name, np.ones(N)) for name in "xf"))


def assert_is_fold(load, u):
    """F vanishes, and the dense Jacobian has a zero eigenvalue."""
    assert_allclose(SECOND_DIFFERENCE @ u, -load * np.exp(u), rtol=1e-12)
    assert np.abs(np.linalg.eigvalsh(SECOND_DIFFERENCE + np.diag(load * np.exp(u)))).min() < 1e-10


@pytest.mark.slow_except("GMRES(preconditioner=ILU(level=0), rtol=1e-08)-False")
@pytest.mark.parametrize(
    ("solver", "has_sign"),
    [
        (None, True),
        (linear.GMRES(), False),
        pytest.param(linear.SparseLU(), True, marks=pytest.mark.slow),
        pytest.param(linear.Auto("products"), False, marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_any_solver_passes_the_fold(solver, has_sign):
    branch = nx.follow_branch(ROD, np.zeros(N), "load", (0.5, 4), linear_solver=solver)
    (fold,) = branch.folds
    assert_is_fold(fold.parameter, fold.x)
    assert_allclose(branch.x @ SECOND_DIFFERENCE, -branch.parameter[:, None] * np.exp(branch.x), rtol=1e-8)
    assert (branch.parameter[-1], branch.parameter[fold.index], branch.branch_points) == (0.5, fold.parameter, [])
    assert branch.checked_for_branch_points == has_sign == ("no sign" not in branch.message)


@pytest.mark.slow
def test_each_unknown_and_equation_may_have_its_own_unit(rng):
    x, f = 10.0 ** rng.integers(-9, 10, (2, N))
    plain, scaled = (
        nx.follow_branch(ROD, np.zeros(N), "load", (0, 4), parameters=units, max_points=40)
        for units in (None, {"x": x, "f": f})
    )
    assert abs(scaled.folds[0].index - plain.folds[0].index) <= 2
    assert_is_fold(scaled.folds[0].parameter, scaled.folds[0].x / x)
    again = nx.follow_branch(ROD, plain.folds[0].x, "load", (plain.folds[0].parameter, 3))
    assert (again.success, again.parameter[-1]) == (True, 3)


@pytest.mark.slow
def test_a_start_at_a_fold_where_every_unknown_is_zero():
    for units in np.array([[1, 1], [1e-9, 1e9], [1e9, 1e-9]]):
        branch = nx.follow_branch(
            lambda x, a, s: jnp.array([(x[0] / s[0]) ** 2 + x[1] / s[1] - 2 * a, x[1] / s[1] - a]),
            np.zeros(2),
            "a",
            (0, 1),
            args=units,
        )
        assert (branch.success, len(branch.parameter) < 50) == (True, True)
        assert_allclose(np.abs(branch.x[-1]), units)


def test_a_solver_that_fails_is_named():
    branch = nx.follow_branch(ROD, np.zeros(N), "load", (3, 4), linear_solver=linear.CG())
    assert branch.status == "stalled"
    assert "not definite" in branch.message


@pytest.mark.slow
def test_every_eigenvalue_of_a_trivial_branch_is_found():
    branch = nx.follow_branch(lambda u, load: SECOND_DIFFERENCE @ u + load * jnp.sin(u), np.zeros(N), "load", (0, 3000))
    loads = np.linalg.eigvalsh(-SECOND_DIFFERENCE)
    assert_allclose([point.parameter for point in branch.branch_points], loads[loads < 3000], rtol=1e-7)


@pytest.mark.slow
def test_implicit_and_repeated_stages():
    p = nx.Program()
    x, a = p.input("x"), p.parameter("a", 0)
    y = p.implicit("y", lambda y, x: jnp.sinh(y) - x, x, guess=0.0)
    z = p.repeat("z", lambda z, a: z + a / 4, y, a, steps=4)
    p.output(lambda y, z: y**3 - z, y, z)  # y^3 - y = a
    branch = nx.follow_branch(p, -3.0, "a", (-6, 6))
    assert (branch.branch_points, branch.checked_for_branch_points) == ([], True)
    assert_allclose([fold.x for fold in branch.folds], np.sinh([-(3**-0.5), 3**-0.5]), rtol=1e-11)


@pytest.mark.slow
def test_close_folds_in_one_unknown_among_many():
    slopes = np.linspace(1, 2, 10_000)
    branch = nx.follow_branch(
        lambda x, a: (x["one"] ** 3 - 0.01 * x["one"] - a, x["rest"] - a * slopes),
        {"one": -1.0, "rest": np.zeros(len(slopes))},
        "a",
        (-1, 1),
    )
    assert_allclose([fold.x["one"] for fold in branch.folds], [-((0.01 / 3) ** 0.5), (0.01 / 3) ** 0.5], rtol=1e-11)


@pytest.mark.slow
def test_bratus_fold_extrapolates_to_the_published_value():
    sizes = np.array([15, 21, 31])
    branches = [nx.follow_branch(*bratu.build(m), "strength", (6, 7)) for m in sizes.tolist()]
    folds = [branch.folds[0].parameter for branch in branches]
    assert_allclose(np.polyfit(1 / (sizes + 1) ** 2, folds, 2)[-1], 6.808124423, atol=1e-5)
    assert np.ptp([len(branch.parameter) for branch in branches]) <= 3


def test_a_start_that_is_one_of_a_family_of_roots_gives_no_warning():
    branch = nx.follow_branch(
        lambda x, a: (x[0] - x[1] - a, a * x.sum() + x[0] - x[1] - a), np.arange(2.0), "a", (0, 1)
    )
    assert branch.success
    assert_allclose(branch.x[-1], [0.5, -0.5])
