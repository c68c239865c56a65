import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.derivatives import blocks, jacobian, seeded


def dense_jacobian(f, x, mode=jax.jacfwd):
    with jax.enable_x64(True):
        return np.asarray(mode(f)(jnp.asarray(x, float))).reshape(-1, np.size(x))


def arrowhead(x):
    return jnp.concatenate([x.sum(keepdims=True) - 1, x[1:] - x[0] ** 2])


@pytest.mark.slow_except("100-rows")
@pytest.mark.parametrize("method", ["auto", "columns", "rows"])
@pytest.mark.parametrize("batch", [1 << 24, 100])
def test_every_method_matches_dense_ad_whole_or_in_chunks(method, batch, monkeypatch, rng):
    monkeypatch.setattr(seeded, "BATCH_ELEMENTS", batch)

    def f(x):
        return jnp.sin(arrowhead(x.reshape(-1))) * jnp.roll(x, 1).reshape(-1)

    x = rng.normal(size=(5, 6))
    assert_allclose(nx.sparse_jacobian(f, 0 * x, method=method)(x).toarray(), dense_jacobian(f, x), atol=1e-14)


def test_steps_are_differentiated_in_batches(monkeypatch):
    monkeypatch.setattr(jacobian, "BATCH_ELEMENTS", 12)
    p = nx.Program()
    p.output(lambda z: z, p.repeat("z", jnp.multiply, p.input("x", 3), per_step=np.arange(1.0, 8.0)))
    assert_allclose(p.linearize(1).jacobian(), 5040 * np.eye(3))


def test_a_branch_that_is_inactive_at_first_is_kept():
    prepared = nx.sparse_jacobian(lambda x: jnp.array([x[0] + 5 * jnp.maximum(x[1] - 10, 0) - 1, x[1] - 12]), [0, 0])
    assert prepared([0, 0])[0, 1] == 0
    assert prepared([0, 11])[0, 1] == 5


def test_a_tridiagonal_matrix_stored_densely_takes_three_passes():
    matrix = np.eye(40, k=-1) + 2 * np.eye(40) + 3 * np.eye(40, k=1)
    prepared = nx.sparse_jacobian(lambda x: matrix @ x - 1, np.zeros(40))
    assert prepared.passes == 3
    assert_allclose(prepared(np.ones(40)).toarray(), matrix)


@pytest.mark.slow
def test_a_large_arrowhead_takes_three_passes_and_solves():
    n = 10**5
    prepared = nx.sparse_jacobian(arrowhead, np.zeros(n))
    assert (prepared.passes, prepared.pattern.nnz) == (3, 3 * n - 2)
    assert_allclose(prepared(np.full(n, 3.0)) @ np.ones(n), [n, *[-5] * (n - 1)])
    assert_allclose(nx.solve(arrowhead, np.full(n, 0.01)).x[0], (np.sqrt(4 * n - 3) - 1) / (2 * n - 2))


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_a_wrong_pattern_names_the_entry(scale):
    prepared = nx.sparse_jacobian(lambda x: jnp.array([scale * (x[0] + 2 * x[1]), x[1]]), [0, 0], pattern=np.eye(2))
    with pytest.raises(nx.PatternError, match=r"row 0, column 1: f\[0\] depends on x\[1\]"):
        prepared([1, 1])


def test_a_users_pattern_is_checked_at_every_point():
    prepared = nx.sparse_jacobian(lambda x: x.at[30].add(x[7] ** 2), np.zeros(50), pattern=sp.eye_array(50))
    assert_allclose(prepared(np.zeros(50)).toarray(), np.eye(50))
    with pytest.raises(nx.PatternError, match="row 30, column 7"):
        prepared(np.ones(50))


@pytest.mark.slow
def test_a_users_pattern_may_know_more_than_detection():
    def f(x):
        return jnp.diff(jnp.cumsum(x**2), prepend=0)

    n = 10**5
    assert_allclose(nx.sparse_jacobian(f, np.zeros(n), pattern=sp.eye_array(n))(np.ones(n)).diagonal(), 2)


def test_a_detected_pattern_is_confirmed(monkeypatch):
    detect = blocks.find_dependence

    def faulty(traced, positions, **options):
        found = detect(traced, positions, **options)
        object.__setattr__(found, "patterns", (sp.eye_array(3, dtype=bool, format="csr"),))
        return found

    monkeypatch.setattr(blocks, "find_dependence", faulty)
    p = nx.Program()
    p.output(jnp.sin, p.repeat("z", lambda z: z + 0.1 * jnp.roll(z, 1), p.input("x", 3), steps=3))
    for _ in range(2):
        with pytest.raises(nx.PatternError, match="pattern of stage 'z' lacks an entry"):
            p.linearize(1)


@pytest.mark.slow
def test_an_inexact_inner_solve_is_not_taken_for_a_wrong_pattern(rng):
    matrices = np.eye(8) * 4 + np.ones((3, 8, 8)) / 8 + np.diag(np.arange(8))

    def f(x):
        return jax.vmap(lambda a, b: jax.scipy.sparse.linalg.cg(a, b, tol=1e-4)[0])(matrices, x)

    result = nx.sparse_jacobian(f, np.zeros((3, 8)))(rng.normal(size=(3, 8)))
    assert_allclose(result.toarray(), sp.block_diag(list(np.linalg.inv(matrices))).toarray(), atol=1e-3)


def test_a_custom_vjp_gets_reverse_mode(rng):
    @jax.custom_vjp
    def f(x):
        return x * jnp.roll(x, 1)

    f.defvjp(lambda x: (f(x), x), lambda x, w: (w * jnp.roll(x, 1) + jnp.roll(w * x, -1),))
    x = rng.normal(size=6)
    p = nx.Program()
    p.output(jnp.sin, p.explicit("y", f, p.input("x", 6)))
    assert_allclose(p.linearize(x).jacobian(), dense_jacobian(lambda x: jnp.sin(f(x)), x, jax.jacrev))
    assert "2 reverse" in p.summary()
    with pytest.raises(nx.TracingError, match="only a custom_vjp"):
        nx.sparse_jacobian(f, x, method="columns")


def test_a_while_loop_gets_forward_mode():
    def f(x):
        return jax.lax.while_loop(lambda total: total < 10, lambda total: total + (x**2).sum(), 0.0)

    assert_allclose(nx.sparse_jacobian(f, np.ones(4))(np.ones(4)).toarray(), [[6, 6, 6, 6]])
    with pytest.raises(nx.TracingError, match="no reverse mode"):
        nx.sparse_jacobian(f, np.ones(4), method="rows")


@pytest.mark.slow
def test_an_infinite_derivative_names_the_stage_and_the_row():
    p = nx.Program()
    p.output(jnp.sin, p.explicit("y", lambda x: jnp.array([x[0] + jnp.sqrt(x[1]), x[1] - 1]), p.input("x", 2)))
    with pytest.raises(nx.NonFiniteError, match=r"Stage 'y' .* row 0: that of y\[0\] with respect to x\[1\] is inf"):
        p.linearize([1, 0])
    assert np.isfinite(p.linearize([1, 1]).jacobian()).all()


def test_choosing_reverse_mode_does_not_make_nan_of_an_unused_branch():
    prepared = nx.sparse_jacobian(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0).sum(), np.ones(3))
    assert prepared.passes == 1
    assert_allclose(prepared([-1, 4, 1]).toarray(), [[0, 0.25, 0.5]])


def test_a_constant_function_has_an_empty_jacobian():
    result = nx.sparse_jacobian(lambda x: jnp.ones(2), np.ones(3))(np.ones(3))
    assert (result.shape, result.nnz) == ((2, 3), 0)


def test_results_are_independent_of_each_other():
    prepared = nx.sparse_jacobian(jnp.square, [0, 0])
    prepared([0, 1]).eliminate_zeros()
    assert prepared([1, 2]).toarray().tolist() == [[2, 0], [0, 4]]


def test_bad_arguments_are_named():
    with pytest.raises(nx.InputError, match=r"pattern must have shape \(2, 2\)"):
        nx.sparse_jacobian(jnp.sin, [1, 2], pattern=np.eye(3))
    with pytest.raises(nx.InputError, match=r"x must have shape \(2,\)"):
        nx.sparse_jacobian(jnp.sin, [1, 2])([1, 2, 3])
    with pytest.raises(nx.InputError, match="f must be a function"):
        nx.sparsity([1, 2], jnp.sin)
