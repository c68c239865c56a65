"""Every compression method inside compiled kernels, with dense AD as the judge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.compression import METHODS
from newtonx.derivatives import seeded
from tests.compression.patterns import EISENSTAT, band


def dense(f, x):
    with jax.enable_x64(True):
        return np.asarray(jax.jacfwd(f)(jnp.asarray(x)))


def slope(x):
    """A gradient, so its Jacobian is symmetric. The long offset makes it hard to colour."""
    return jax.grad(lambda x: (x**4).sum() + jnp.sin(x[1:] * x[:-1]).sum() + (x[4:] * x[:-4] ** 2).sum() / 9)(x)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_function_and_a_program_take_every_method(method, rng):
    x = rng.uniform(1, 2, 13)
    jacobian = nx.sparse_jacobian(slope, x, method=method, effort=0.05)
    assert jacobian.passes == nx.compress(jacobian.pattern, method, effort=0.05).passes
    assert_allclose(jacobian(x).toarray(), dense(slope, x), atol=1e-12)
    p = nx.Program()
    y = p.repeat("y", lambda y: y - slope(y) / 100, p.input("x", 13), steps=3, method=method, effort=0.05)
    p.output(slope, y, method=jacobian.compression)
    expected = dense(lambda x: slope(jax.lax.fori_loop(0, 3, lambda _, y: y - slope(y) / 100, x)), x)
    assert_allclose(p.linearize(x).jacobian(), expected, atol=1e-12)
    assert method == "auto" or f"({method})" in p.summary()


@pytest.mark.slow_except("bidirectional-substitution")
@pytest.mark.parametrize("method", ["segments", "newsam-ramsdell", "bidirectional-substitution"])
def test_passes_in_several_batches(method, rng, monkeypatch):
    monkeypatch.setattr(seeded, "BATCH_ELEMENTS", 100)
    x, f = rng.normal(size=6), lambda x: jnp.sin(EISENSTAT @ x**2)
    assert_allclose(nx.sparse_jacobian(f, x, method=method)(x).toarray(), dense(f, x), atol=1e-13)


@pytest.mark.slow_except("acyclic")
@pytest.mark.parametrize("method", ["acyclic", "newsam-ramsdell"])
def test_a_large_sweep_runs_on_the_host(method, rng):
    x = rng.uniform(1, 2, 5000)
    found, expected = (nx.sparse_jacobian(slope, x, method=m, effort=0)(x) for m in (method, "auto"))
    assert abs(found - expected).max() < 1e-10


@pytest.mark.slow
def test_an_implicit_stage_solves_and_differentiates_by_substitution():
    p = nx.Program()
    x, a = p.input("x", 13), p.parameter("a", 1.0)
    y = p.implicit("y", lambda y, x: slope(y) - x, x, guess=np.ones(13), method="acyclic", effort=0)
    p.output(lambda y, a: y - a, y, a)
    root = nx.implicit_function(p, np.full(13, 4.0))
    with jax.enable_x64(True):
        assert_allclose(jax.jacfwd(lambda a: root({"a": a}))(1.1), dense(slope, np.full(13, 1.1)).sum(1), rtol=1e-9)


def lopsided(x):
    """Symmetric only where x is zero."""
    return 3 * x + jnp.pad(x[1:] ** 2, (0, 1)) + jnp.pad(x[:-1] ** 3, (1, 0))


@pytest.mark.slow
def test_symmetry_is_checked_at_every_point():
    jacobian = nx.sparse_jacobian(lopsided, np.zeros(8), method="acyclic")
    p = nx.Program()
    p.output(lambda x, a: lopsided(x) - a, p.input("x", 8), p.parameter("a", 0.0), method="acyclic")
    for differentiate in (jacobian, p.linearize):
        differentiate(np.zeros(8))
        with pytest.raises(nx.PatternError, match="not symmetric at this point"):
            differentiate(np.ones(8))
    assert np.isnan(nx.implicit_function(p, np.zeros(8))({"a": 1.0})).all()


@pytest.mark.slow
def test_a_given_pattern_is_checked_in_every_step():
    p = nx.Program()
    gains = np.array([0.0, 1.0, 0.0])
    y = p.repeat("y", lambda y, g: y + g * y[::-1], p.input("x", 2), per_step=gains, pattern=np.eye(2))
    p.output(jnp.sin, y)
    with pytest.raises(nx.PatternError, match="stage 'y' lacks an entry"):
        p.linearize([1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "starry"}, "method must be one of"),
        ({"method": {"z": "rows"}}, "method names 'z', but the unknowns that stage 'y' reads are x and s"),
        ({"method": {"s": "star"}}, r"with respect to s: Method \"star\" needs a symmetric pattern"),
        ({"pattern": np.eye(3)}, r"must have shape \(3, 4\)"),
        ({"pattern": [np.eye(3)]}, "pattern has 1 matrices, for x and s"),
        ({"method": nx.compress(band(3, 1)), "pattern": {"x": np.eye(3)}}, "is for another pattern"),
        ({"step": 1e-3}, "step is for differences"),
    ],
)
def test_bad_options_leave_the_program_as_it_was(options, message):
    p = nx.Program()
    x, s = p.input("x", 3), p.input("s")
    with pytest.raises(nx.InputError, match=message):
        p.explicit("y", jnp.multiply, x, s, **options)
    assert p.explicit("y", jnp.multiply, x, s, pattern={x: np.eye(3)}).shape == (3,)
