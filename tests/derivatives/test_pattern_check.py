"""A Jacobian is checked where the check can fail, in any units, and no mismatch passes unreported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.scipy.sparse.linalg import cg
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.derivatives import blocks, pattern_check
from newtonx.program import fused
from newtonx.program.objectives import objective


@pytest.fixture
def faulty_detection(monkeypatch):
    """Every pattern comes out diagonal."""
    detect = blocks.find_dependence

    def faulty(traced, positions, **options):
        found = detect(traced, positions, **options)
        diagonals = tuple(sp.eye_array(*pattern.shape, dtype=bool, format="csr") for pattern in found.patterns)
        object.__setattr__(found, "patterns", diagonals)
        return found

    monkeypatch.setattr(blocks, "find_dependence", faulty)


@pytest.fixture(params=["packed", "by stages"])
def either_path(request, monkeypatch):
    if request.param == "by stages":
        monkeypatch.setattr(fused, "_MOST_STAGES", 0)


def program_of(f, size, **options):
    p = nx.Program()
    p.output(f, p.input("x", size), **options)
    return p


def flat_at_zero(x):
    return x + jnp.roll(x, 1) ** 2 - 1


@pytest.mark.slow
@pytest.mark.usefixtures("faulty_detection", "either_path")
def test_an_entry_that_vanishes_at_the_first_point():
    repeated = nx.Program()
    repeated.output(jnp.sin, repeated.repeat("z", lambda z: z + jnp.roll(z, 1) ** 2, repeated.input("x", 4), steps=3))
    for p in (program_of(flat_at_zero, 4), repeated):
        with pytest.raises(nx.PatternError, match="lacks an entry"):
            p.linearize(0)


@pytest.mark.slow_except("1.0")
@pytest.mark.usefixtures("faulty_detection")
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_sparse_jacobian_looks_beyond_the_first_point(unit):
    with pytest.raises(nx.PatternError, match="lacks an entry"):
        nx.sparse_jacobian(lambda x: flat_at_zero(x / unit), np.zeros(4))(np.zeros(4))


@pytest.mark.slow
@pytest.mark.usefixtures("faulty_detection")
def test_a_hessian_entry_that_vanishes_at_the_first_point():
    p = program_of(lambda x: (x**2 * jnp.roll(x, 1) + x**2).sum(), 4, pattern=np.ones((1, 4)))
    with pytest.raises(nx.PatternError, match="gradient of the output lacks an entry"):
        nx.hessian(p, np.zeros(4))


@pytest.mark.usefixtures("faulty_detection", "either_path")
def test_a_branch_that_only_a_later_point_takes():
    p = program_of(lambda x: x + jnp.maximum(x[::-1] - 5, 0), 2)
    p.linearize(0)
    with pytest.raises(nx.PatternError, match="row 0, column 1"):
        p.linearize([1, 9])


@pytest.mark.slow_except("differences")
@pytest.mark.parametrize("method", ["explicit", "differences"])
def test_the_pattern_of_a_whole_hessian_is_checked(method, monkeypatch, rng):
    monkeypatch.setattr(objective, "hessian_pattern", lambda *_: sp.eye_array(5, dtype=bool, format="csr"))
    hessian = nx.hessian(lambda x: x[1:] @ x[:-1], rng.normal(size=5), method)
    assert_allclose(hessian, np.eye(5, k=1) + np.eye(5, k=-1), atol=1e-6)


@pytest.mark.slow_except("by stages-units1-weights1-True")
@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("is_reverse", [False, True])
@pytest.mark.parametrize(("units", "weights"), [((1e-12, 1e12), (1e-12, 1e12)), ((1e12, 1e-12), (1e12, 1e-12))])
def test_a_given_pattern_is_checked_in_any_units(units, weights, is_reverse):
    matrix = np.array(weights)[:, None] * np.array([[1, 1], [0, 1]]) / units
    by_rule = jax.custom_gradient(lambda x: (matrix @ x, lambda w: w @ matrix))
    p = program_of(by_rule if is_reverse else lambda x: matrix @ x, 2, pattern=np.eye(2))
    with pytest.raises(nx.PatternError, match="row 0, column 1"):
        p.linearize(units)


def test_rows_that_are_only_rounding_errors_raise_no_alarm(rng):
    def f(x):
        return jnp.fft.ifft(jnp.fft.fft((x * x - 2) ** 2)).real

    x = np.where(np.arange(64) % 2, np.sqrt(2), rng.normal(size=64))
    jacobian = nx.sparse_jacobian(f, x, pattern=np.eye(64))(x)
    assert_allclose(jacobian.diagonal(), 4 * x * (x * x - 2), atol=1e-12)


BLOCKS, SCALES = np.kron(np.diag([1, 7]), [[2.0, 1], [1, 3]]), np.array([1e6, 1e6, 1, 1])


def unequal_solves(x):
    return cg(BLOCKS, SCALES * x)[0] - 1


@pytest.mark.slow
@pytest.mark.parametrize("x", [np.zeros(4), np.ones(4)])
def test_columns_that_cannot_share_an_iterative_solve(x):
    expected = np.linalg.inv(BLOCKS) * SCALES
    assert_allclose(nx.sparse_jacobian(unequal_solves, x)(x).toarray(), expected)
    assert_allclose(program_of(unequal_solves, 4).linearize(x).jacobian(), expected)


@pytest.mark.slow
def test_too_many_such_columns_are_an_error(monkeypatch):
    monkeypatch.setattr(pattern_check, "MOST_UNCOMPRESSED", 3)
    with pytest.raises(nx.AccuracyError, match=r"differs from JAX's own product .* f\[[23]\]"):
        nx.sparse_jacobian(unequal_solves, np.ones(4))(np.ones(4))


@pytest.mark.slow
def test_solves_that_become_unequal_at_a_later_point():
    jacobian = nx.sparse_jacobian(lambda x: cg(BLOCKS, x**2 / 2)[0], np.ones(4))
    for x in (np.ones(4), np.ones(4), SCALES):
        assert_allclose(jacobian(x).toarray(), np.linalg.inv(BLOCKS) * x)


def test_a_solve_that_stops_early_is_reported_once():
    matrix = np.diag(np.arange(1.0, 7)) + 0.5
    jacobian = nx.sparse_jacobian(lambda x: cg(matrix, x, maxiter=2)[0], np.ones(6))
    with pytest.warns(nx.NewtonxWarning, match="unconverged"):
        jacobian(np.ones(6))
    jacobian(np.ones(6))


@pytest.mark.usefixtures("either_path")
def test_substitution_does_not_lose_a_small_column():
    matrix = (np.eye(8) + 2 * np.eye(8, k=1) + 3 * np.eye(8, k=-3)) * 10.0 ** np.tile([12, -12], 4)
    p = program_of(lambda x: matrix @ x, 8, method="newsam-ramsdell")
    assert_allclose(p.linearize(10.0 ** np.tile([-12, 12], 4)).jacobian(), matrix)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "weight"), [(1e12, 1.0), (1e-12, 1e-12), (1.0, 1e12)])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_the_check_of_a_traced_solve_sees_small_equations(unit, weight, start):
    """The solver reads one triangle, so the solve's equations have another derivative than it has."""

    def f(x):
        y = x[1:] / unit
        return jnp.append(
            1e9 * (x[0] - 2), weight * jax.scipy.linalg.solve(np.eye(30, k=1) + jnp.diag(y + 3), y + 1, assume_a="pos")
        )

    x = start * np.append(1, np.full(30, unit))
    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(jax.jacfwd(f))(x))
    assert_allclose(nx.trace(f, x).linearize(x).jacobian(), expected, atol=1e-12 * weight / unit)


@pytest.mark.slow_except("x1")
@pytest.mark.parametrize("x", [np.zeros(4), np.ones(4)])
def test_trace_gives_the_derivative_of_unequal_solves(x):
    assert_allclose(nx.trace(unequal_solves, x).linearize(x).jacobian(), np.linalg.inv(BLOCKS) * SCALES)


@pytest.mark.slow
def test_a_converged_solve_passes_although_its_unknowns_span_many_orders_of_magnitude():
    bump = np.exp(-(np.linspace(-5, 5, 200) ** 2))
    program = nx.trace(lambda x: cg(lambda v: v - jnp.diff(jnp.pad(v, 1), 2), x)[0] - bump, bump)
    assert "linear_solve1" in program.linearize(bump).values


@pytest.mark.slow_except("1.0")
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_hessian_by_differences_in_any_units(start):
    units = np.array([1e-12, 1, 1e12])
    hessian = nx.hessian(lambda x: jnp.exp((x / units).sum()), start * units, "differences")
    assert_allclose(hessian * units * units[:, None], np.exp(3 * start), rtol=1e-5)


def test_a_product_that_underflows_is_no_mismatch():
    x = np.array([1e-291, 1.0])
    assert nx.sparse_jacobian(lambda x: x / 1e8 * 1e-12, x)(x).diagonal() == pytest.approx([1e-20, 1e-20], abs=0)
