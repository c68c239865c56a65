"""Branches of scalar equations with closed forms: folds, close neighbours, crossings and endings."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx


def family(function):
    """Return the program of function(x, a, c), with units for x, F and a."""
    p = nx.Program()
    arguments = p.input("x"), p.parameter("a", 0.0), p.parameter("c", 0.0), p.parameter("units", np.ones(3))
    p.output(lambda x, a, c, units: units[1] * function(x / units[0], a / units[2], c), *arguments)
    return p


CUBIC = family(lambda x, a, c: x**3 - c * x - a)
CIRCLE = family(lambda x, a, c: x**2 + a**2 - 1)
PITCHFORK = family(lambda x, a, c: a * x - x**3 + c)


def follow(p, x0, span, c=0.0, units=(1, 1, 1), **options):
    return nx.follow_branch(p, x0, "a", span, parameters={"c": c, "units": np.array(units, float)}, **options)


def places(points):
    return np.array([(point.parameter, point.x) for point in points])


@pytest.mark.slow_except("-1-units1")
@pytest.mark.parametrize("units", [(1e-9, 1e9, 1e9), (1e9, 1e-9, 1e-9)])
@pytest.mark.parametrize("way", [1, -1])
def test_an_s_curve_is_the_same_in_any_units_and_either_direction(units, way):
    x_unit, _, a_unit = units
    plain = follow(CUBIC, -3.0 * way, (-6 * way, 6 * way), 1.0)
    branch = follow(CUBIC, -3 * way * x_unit, (-6 * way * a_unit, 6 * way * a_unit), 1.0, units)
    x, a = branch.x / x_unit, branch.parameter / a_unit
    assert (branch.status, branch.parameter[-1], branch.branch_points) == ("end of span", 6 * way * a_unit, [])
    assert abs(len(x) - len(plain.x)) <= 2
    assert (way * np.diff(x) > 0).all()
    assert_allclose(x**3 - x, a, atol=1e-9)
    folds = way * np.array([[2 / 27**0.5, -(3**-0.5)], [-2 / 27**0.5, 3**-0.5]])
    assert_allclose(places(branch.folds) / [a_unit, x_unit], folds, rtol=1e-13)


@pytest.mark.slow_except("-1e-06")
@pytest.mark.parametrize("c", [1e-2, 1e-6, 1e-10, 0.0, -1e-6])
def test_two_folds_are_found_up_to_the_cusp(c):
    branch = follow(CUBIC, -1.0, (-1, 1.3), c)
    assert branch.success
    assert_allclose([fold.x for fold in branch.folds], [-((c / 3) ** 0.5), (c / 3) ** 0.5] if c > 0 else [], rtol=1e-8)


@pytest.mark.slow
def test_a_narrow_s_between_straight_parts_is_not_stepped_over():
    branch = follow(family(lambda x, a, c: x - 2 * c * jnp.tanh((x - 0.1) / c) - a), -1.0, (-1, 1), 1e-4)
    assert_allclose([fold.x for fold in branch.folds], 0.1 + 1e-4 * np.arccosh(2**0.5) * np.array([-1, 1]), rtol=1e-12)


@pytest.mark.slow
def test_close_parallel_branches_are_kept_apart_without_signs():
    p = family(lambda x, a, c: jnp.sin((x - jnp.sin(a)) / c))
    branch = follow(p, 0.0, (0, 7), 1e-4, linear_solver=nx.linear.GMRES())
    assert branch.success
    assert_allclose(branch.x, np.sin(branch.parameter), atol=1e-9)


@pytest.mark.slow_except("0.0-span1-None")
@pytest.mark.parametrize(("x0", "span", "start"), [(1.0, (-2, 2), 0.5), (0.0, (-1, 2), None), (0.3, (-1, 1), None)])
def test_an_isola_closes_once_round_even_from_its_fold(x0, span, start):
    branch = follow(CIRCLE, x0, span, start=start)
    angles = np.unwrap(np.arctan2(branch.x, branch.parameter))
    assert (branch.status, branch.success, branch.x[-1]) == ("closed", True, branch.x[0])
    assert_allclose(abs(angles[-1] - angles[0]), 2 * np.pi)
    assert_allclose(places(branch.folds), [[1, 0], [-1, 0]], atol=1e-13)


@pytest.mark.parametrize("first", [0.5, 1 - 1e-10, -1 + 1e-10])
def test_a_branch_that_turns_back_ends_where_it_entered_the_span(first):
    branch = follow(CIRCLE, 1.0, (first, 2))
    assert (branch.status, branch.parameter[-1], len(branch.folds)) == ("end of span", first, 1)
    assert_allclose(branch.x[-1], -((1 - first**2) ** 0.5), rtol=1e-5)


def test_a_fold_just_outside_the_span_is_not_passed():
    branch = follow(CIRCLE, 1.0, (0.5, 1 - 1e-9))
    assert (branch.parameter[-1], branch.folds) == (1 - 1e-9, [])
    assert_allclose(branch.x[-1], 2e-9**0.5, rtol=1e-6)


@pytest.mark.slow
def test_a_tight_spiral_does_not_close():
    def spiral(x, a):  # the radius grows by 1e-5 a turn
        radius = 1 + 1e-5 * x[1] / (2 * np.pi)
        return jnp.array([x[0] - radius * jnp.sin(x[1] - 1e4), a - radius * jnp.cos(x[1] - 1e4)])

    branch = nx.follow_branch(spiral, [1.0, 1e4 + 1.5], "a", (-2, 2), start=0.0, max_points=200)
    assert (branch.status, branch.success, len(branch.parameter)) == ("point limit", False, 200)
    assert len(branch.folds) > 2


@pytest.mark.parametrize(("x0", "span", "end"), [(0.0, (-1, 1), 0.0), (1.0, (1, -1), -1.0)])
def test_both_branches_of_a_pitchfork_go_straight_on(x0, span, end):
    branch = follow(PITCHFORK, x0, span)
    assert (len(branch.folds), branch.checked_for_branch_points) == (abs(end), True)
    assert_allclose(places(branch.branch_points), [[0, 0]], atol=1e-8)
    assert_allclose([branch.parameter[-1], branch.x[-1]], [1, end], atol=1e-10)


@pytest.mark.parametrize("span", [(0, 1), (-1, 0)])
def test_an_end_of_the_span_may_be_a_branch_point(span):
    branch = follow(PITCHFORK, 0.0, span)
    assert (branch.success, branch.parameter[-1], branch.x.any()) == (True, span[1], False)


def test_an_imperfect_pitchfork_is_followed_round_its_bend():
    branch = follow(PITCHFORK, 0.0, (-1, 1), 1e-8)
    assert (branch.folds, branch.branch_points) == ([], [])
    assert_allclose(branch.x[-1], 1, rtol=1e-7)


def test_a_transcritical_crossing_is_passed():
    branch = nx.follow_branch(lambda x, a: (x - jnp.sin(a)) * (x + a**2 + a), -0.84, "a", (-1, 1))
    assert_allclose(branch.x, np.sin(branch.parameter), atol=1e-9)
    assert_allclose(places(branch.branch_points), [[0, 0]], atol=1e-8)


@pytest.mark.parametrize(
    ("f", "x0", "span", "status", "last"),
    [
        (lambda x, a: x * (1 - a) - 1, 1.0, (0, 2), "unbounded", 1),
        (lambda x, a: x - a - (a > 0.5), 0.0, (0, 1), "stalled", 0.5),
        (lambda x, a: jnp.abs(x) + a - 1, -1.0, (0, 2), "end of span", 0),
        pytest.param(lambda x, a: jnp.sqrt(x) - a, 1.0, (1, -1), "stalled", 0, marks=pytest.mark.slow),
        pytest.param(lambda x, a: x - jnp.sqrt(a * (1 - a)), 0.0, (0, 1), "end of span", 1, marks=pytest.mark.slow),
        pytest.param(lambda x, a: x - a * jnp.exp(x), 0.0, (0, 1), "unbounded", 0, marks=pytest.mark.slow),
    ],
)
def test_endings(f, x0, span, status, last):
    branch = nx.follow_branch(f, x0, "a", span, max_points=1000)
    assert (branch.status, branch.success) == (status, status == "end of span")
    assert_allclose(branch.parameter[-1], last, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("heat", "last"), [(4.001, 1.0), (8.0, 1e4), (25.0, 1.0)])
def test_a_stirred_tank_reactor(heat, last):
    branch = nx.follow_branch(lambda x, a, heat: a * (1 - x) * jnp.exp(heat * x) - x, 0.0, "a", (0, last), args=heat)
    assert branch.success
    assert_allclose([fold.x for fold in branch.folds], 0.5 + (0.25 - 1 / heat) ** 0.5 * np.array([-1, 1]), rtol=1e-11)


@pytest.mark.slow
def test_an_unknown_that_decays_keeps_its_digits():
    branch = nx.follow_branch(lambda x, a: x - jnp.exp(-a), 1.0, "a", (0, 100))
    assert_allclose(branch.x, np.exp(-branch.parameter), rtol=1e-9)
