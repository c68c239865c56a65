"""What users of `solve_bvp` bring, and breakpoints, interior conditions and mass matrices."""

import pickle
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import newtonx as nx
from tests.pace import slow_after

NODES, SAMPLES, ZEROS = np.linspace(0, 1, 11), np.linspace(0, 1, 98), np.zeros((2, 11))


def oscillator(t, y):
    return [y[1], -y[0]]


def ends(first, last):
    return [first[0], last[0] - 1]


def test_lane_emden():
    def conditions(first, last):
        return [first[1], last[0] - np.sqrt(3) / 2]

    guess, singular = np.outer([np.sqrt(3) / 2, 0], np.ones(11)), [[0, 0], [0, -2]]
    result = nx.shoot(lambda t, y: [y[1], -(y[0] ** 5)], conditions, NODES, guess, S=singular)
    assert_allclose(result(SAMPLES)[0], (1 + SAMPLES**2 / 3) ** -0.5, atol=1e-9)
    assert_allclose(result.yp[:, 0], [0, -1 / 3], atol=1e-7)


def test_the_result_has_scipys_names(capsys):
    result = nx.shoot(oscillator, ends, NODES, ZEROS, verbose=2, bc_tol=1e-12)
    assert (result.status, result.niter, result.success) == (0, 2, True)
    assert_allclose(result.yp, np.array([np.cos(result.x), -np.sin(result.x)]) / np.sin(1), atol=1e-9)
    assert_array_equal(result.sol(result.x), result.y)
    assert [line[:7] for line in capsys.readouterr().out.splitlines()] == ["Mesh 1:", "Mesh 2:", "The err", "Converg"]
    assert_array_equal(pickle.loads(pickle.dumps(result))(SAMPLES), result(SAMPLES))


def test_limits_give_scipys_statuses():
    arguments = (lambda t, y: [y[1], -1e6 * y[0]], ends, NODES, ZEROS)
    result = nx.shoot(*arguments, max_nodes=100, throw=False)
    assert (result.status, len(result.mesh) <= 100, "`max_nodes` = 100" in result.message) == (1, True, True)
    result = nx.shoot(oscillator, lambda a, b: [a[0], 1e30 * (b[0] ** 2 - 2)], NODES, ZEROS + 1, bc_tol=1, throw=False)
    assert (result.status, "bc_tol" in result.message) == (3, True)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [None, "rk4"])
def test_complex_states_and_parameters(integrator):
    def conditions(first, last, p, end):
        return [first[0] - 1, last[0] - end]

    guess, rate = np.ones((1, 11), complex), 0.3 + 1j
    options = {"args": (np.exp(rate),), "integrator": integrator}
    result = nx.shoot(lambda t, y, p, _: p * y, conditions, NODES, guess, [0.5j], **options)
    assert_allclose(result.p, rate, atol=1e-8)
    assert_allclose(result(SAMPLES)[0], np.exp(rate * SAMPLES), atol=1e-8)
    assert_allclose(result.yp, rate * result.y, atol=1e-7)
    assert nx.shoot(lambda t, y, p, _: p * y, conditions, NODES, result, **options).success


def sturm_liouville(x, y, p):
    return np.vstack((y[1], -(p[0] ** 2) * y[0]))


def its_conditions(first, last, p):
    return np.array([first[0], last[0], first[1] - p[0]])


def its_jacobian(x, y, p):
    by_y, by_p = np.zeros((2, 2, len(x))), np.zeros((2, 1, len(x)))
    by_y[0, 1], by_y[1, 0], by_p[1, 0] = 1, -(p[0] ** 2), -2 * p[0] * y[0]
    return by_y, by_p


def its_bc_jacobian(first, last, p):
    return np.array([[1, 0], [0, 0], [0, 1]]), np.array([[0, 0], [1, 0], [0, 0]]), np.array([[0], [0], [-1]])


@pytest.mark.parametrize(
    "options",
    [{"derivative": "central"}, {"fun_jac": its_jacobian}, {"fun_jac": its_jacobian, "bc_jac": its_bc_jacobian}],
)
def test_numpy_code_for_solve_bvp(options):
    guess = np.array([[0, 1, 0, -1, 0], np.zeros(5)])
    result = nx.shoot(sturm_liouville, its_conditions, np.linspace(0, 1, 5), guess, [6.0], **options)
    assert_allclose(result.p, 2 * np.pi, rtol=1e-9)
    assert_allclose(result(SAMPLES)[0], np.sin(2 * np.pi * SAMPLES), atol=1e-8)


def test_numpy_code_alone_is_told_what_to_write():
    with pytest.raises(nx.TracingError, match='To keep NumPy code as it is, give derivative="central"'):
        nx.shoot(sturm_liouville, its_conditions, NODES, ZEROS, [6.0])


def test_a_given_jacobian_is_used_and_checked():
    arguments = (lambda t, y: [y[1], -(1 + 1j) * y[0]], ends, NODES, ZEROS + 0j)
    result, k = nx.shoot(*arguments, fun_jac=lambda t, y: [[0, 1], [-1 - 1j, 0]]), np.sqrt(1 + 1j)
    assert result.newton_steps == result.niter
    assert_allclose(result.y[0], np.sin(k * NODES) / np.sin(k), atol=1e-9)
    with pytest.raises(nx.InputError, match="fun_jac disagrees"):
        nx.shoot(*arguments, fun_jac=lambda t, y: [[0, 1], [-1 + 1j, 0]])
    with pytest.raises(nx.InputError, match=r"fun_jac must return 1 array of shape \(2, 2\)"):
        nx.shoot(*arguments, fun_jac=lambda t, y: jnp.ones(3))


class Material(NamedTuple):
    stiffness: object
    load: dict


@pytest.mark.slow
def test_args_may_be_pytrees_and_sparse_matrices():
    def rate(t, y, material):
        return material.stiffness @ y + material.load["body"]

    material = Material(sp.csr_array([[0.0, 1], [0, 0]]), {"body": [0, 2]})
    result = nx.shoot(rate, lambda a, b, _: ends(a, b), NODES, ZEROS, args=(material,))
    assert_allclose(result.y[0], NODES**2, atol=1e-12)


def wall(z, y):
    return [y[1] / jnp.where(z <= 0.103, 1, 10), 0.0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wall_of_two_layers_needs_no_refinement(sign):
    result = nx.shoot(wall, lambda *both: ends(*both[::sign]), NODES[::sign], ZEROS, breakpoints=[0.103])
    assert (result.niter, 0.103 in result.mesh) == (2, True)
    assert_allclose(result.y[1], 1 / 0.1927, rtol=1e-13)


def test_interior_conditions_may_replace_continuity():
    def contact(before, after):
        return [after[0] - before[0] - 0.05 * before[1], after[1] - before[1]]

    result, flux = nx.shoot(wall, ends, NODES, ZEROS, breakpoints=[0.103], interior=contact), 1 / 0.2427
    assert_allclose(result([0.103 - 1e-13, 0.103]), flux * np.array([[0.103, 0.153], [1, 1]]), rtol=1e-11)


@pytest.mark.parametrize("count", slow_after(1, [2, 40]))
def test_interior_conditions_may_replace_boundary_conditions(count):
    points = np.linspace(0.25, 0.5, count)
    result = nx.shoot(
        oscillator, lambda a, b: a[0], NODES, ZEROS, breakpoints=points, interior=lambda y, _: y[0, -1] - 1
    )
    assert_allclose(result.y[0], np.sin(NODES) / np.sin(0.5), atol=1e-10)


def pendulum(t, state):
    x, y, u, v, tension = state
    return [u, v, -tension * x, -tension * y - 9.81, u**2 + v**2 - 9.81 * y - tension * (x**2 + y**2)]


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("gives_algebraic", [False, True])
def test_a_pendulum_as_a_system_of_index_one(gives_algebraic):
    """It starts at rest, and passes below its pivot at the end."""

    def conditions(first, last):
        given = [first[0] ** 2 + first[1] ** 2 - 1, first[2], first[3], last[0]]
        return given + [pendulum(0.0, first)[4]] * gives_algebraic

    t, angle = np.linspace(0, 0.55, 11), np.linspace(1, 0, 11)
    guess = [np.sin(angle), -np.cos(angle), -2 + 2 * angle, 0 * angle, 10 + 0 * angle]
    result = nx.shoot(pendulum, conditions, t, guess, mass=np.diag([1, 1, 1, 1, 0]))
    start = [np.arcsin(result.y[0, 0]), 0]
    at = np.linspace(0, 0.55, 50)
    angle, speed = solve_ivp(
        lambda t, a: [a[1], -9.81 * np.sin(a[0])], t[[0, -1]], start, "DOP853", at, rtol=1e-13, atol=1e-13
    ).y
    assert abs(angle[-1]) <= 1e-8
    assert_allclose(result(at)[[0, 4]], [np.sin(angle), speed**2 + 9.81 * np.cos(angle)], atol=1e-8, rtol=1e-8)


def test_a_mass_matrix_in_any_basis_and_an_algebraic_state_that_jumps(rng):
    left, right = rng.normal(size=(2, 2, 2)) * [[[1e-9], [1e6]], [[1], [1]]]

    def rate(t, y):
        _, z = right @ y
        return left @ jnp.array([z, z - jnp.where(t < 0.4, 1, -2)])

    mass = left @ np.diag([1, 0]) @ right
    result = nx.shoot(rate, lambda a, b: (right @ a)[0], NODES, ZEROS, mass=mass, breakpoints=[0.4])
    exact = [np.minimum(SAMPLES, 1.2 - 2 * SAMPLES), np.where(SAMPLES < 0.4, 1, -2)]
    assert_allclose(right @ result(SAMPLES), exact, atol=1e-10)


def test_a_small_mass_is_not_taken_for_none():
    result = nx.shoot(lambda t, y: [y[1], -y[1]], ends, NODES, ZEROS, mass=[1, 1e-9])
    assert_allclose(result(1e-9)[0], 1 - np.exp(-1), rtol=1e-8)


def test_an_inconsistent_algebraic_state_is_no_success():
    arguments = (lambda t, y: [y[1], y[1] - y[0]], lambda a, b: [a[0] - 1, a[1]], NODES, ZEROS)
    assert not nx.shoot(*arguments, mass=[1, 0], throw=False, max_nodes=500).success


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"S": np.eye(3)}, r"S must have shape \(2, 2\)"),
        ({"mass": [0, 0]}, "mass is zero"),
        ({"mass": [1, np.nan]}, "must be finite"),
        ({"mass": [1, 0], "bc": lambda a, b: [a, b]}, "1 residual, one for each differential equation"),
        ({"breakpoints": [0.5, 0.2]}, "in the same order as t"),
        ({"breakpoints": [1.0]}, "between 0 and 1"),
        ({"interior": lambda a, b: a - b}, "interior needs `breakpoints`"),
        ({"interior": lambda a, b: a[0], "breakpoints": 0.5}, "2 residuals.*or 4 to replace continuity.*are 3"),
        ({"S": np.eye(2), "integrator": "rk4"}, "Only collocation takes `S`"),
        ({"verbose": 3}, "verbose must be"),
        ({"fun_jac": np.eye(2)}, "fun_jac must be a function"),
        ({"fun": lambda t, y: 1j * y}, "Give a complex guess"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(nx.NewtonxError, match=message):
        nx.shoot(**{"fun": oscillator, "bc": ends, "t": NODES, "y": ZEROS} | changes)
