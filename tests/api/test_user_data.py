"""Sparse matrices, masks, labels, narrow types and pytrees keep their meaning, or are refused by name."""

from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import newtonx as nx

T = np.linspace(0, 1, 9)
Y = 2 * T + 1 + 0.1 * np.cos(7 * T)
DESIGN = np.column_stack([T, np.ones(9)])
LINE = np.polyfit(T, Y, 1)
IS_GAP = np.isin(np.arange(9), [2, 8])
MASKED = np.ma.array(np.where(IS_GAP, -999, Y), mask=IS_GAP)
FRAME = pd.DataFrame({"t": T, "y": Y, "site": list("abcabcabc")}, index=np.arange(10, 19))
BANDS = sp.diags_array([-1.0, 2.5, -0.5], offsets=[-1, 0, 1], shape=(6, 6))
DENSE = BANDS.toarray()
START = np.zeros(2)

keeps_matrices = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")


def line(c, t, y):
    return c[0] * t + c[1] - y


def declared(f, *data, size=2, as_parameters=False):
    p = nx.Program()
    p.output(f, p.input("x", size), *(p.parameter(f"a{i}", a) if as_parameters else a for i, a in enumerate(data)))
    return p


# Matrices


@keeps_matrices
@pytest.mark.parametrize("kind", ["csr_matrix", "dia_matrix", "lil_matrix"])
@pytest.mark.parametrize(
    "f",
    [
        lambda x, A: (A.T * A) @ x - 1,
        lambda x, A: A**2 @ x - 1,
        lambda x, A: -(2 * A + A) * x - 1,
        lambda x, A: x * (x[0] * A) - 1,
    ],
)
def test_the_star_of_a_sparse_matrix_is_refused(kind, f):
    with pytest.raises(nx.InputError, match="Write `@`"):
        nx.solve(f, np.ones(6), args=(getattr(sp, kind)(BANDS),))


@keeps_matrices
@pytest.mark.parametrize(
    "call",
    [
        lambda f, A: nx.minimize(lambda x, data: f(x, data["A"]).sum(), np.ones(6), args=({"A": A},)),
        lambda f, A: nx.sparsity(f, np.ones(6), args=(A,)),
        lambda f, A: nx.trace(jax.jit(f), np.ones(6), args=(A,)),
        lambda f, A: declared(f, A, size=6),
        lambda f, A: declared(f, A, size=6, as_parameters=True),
        lambda f, A: nx.shoot(lambda t, y, A: f(y, A), lambda a, b, A: a, T, np.ones((6, 9)), args=(A,)),
    ],
)
def test_the_star_is_refused_at_every_entry_point(call):
    with pytest.raises(nx.InputError, match="Write `@`"):
        call(lambda x, A: A * x, sp.csc_matrix(BANDS))


@pytest.mark.slow
@keeps_matrices
def test_both_remedies_for_the_star_work():
    product = nx.solve(lambda x, A: (2 * A.T @ A) @ x - 2, np.ones(6), args=(sp.csr_matrix(BANDS),))
    assert_allclose(product.x, np.linalg.solve(DENSE.T @ DENSE, np.ones(6)))
    elementwise = nx.solve(lambda x, A: (A.T * A) @ x - 1, np.ones(6), args=(sp.csr_array(BANDS),))
    assert_allclose(elementwise.x, np.linalg.solve(DENSE.T * DENSE, np.ones(6)))


@keeps_matrices
def test_a_dense_matrix_keeps_its_products_or_is_refused():
    M, column = np.matrix(DENSE), np.ones((6, 1))
    for f in (lambda x: M * x - 1, lambda x: x.T * (x[0, 0] * M.T) - 1):
        with pytest.raises(nx.InputError, match=r"M(\.T)? is a numpy.matrix"):
            nx.solve(f, column)
    with pytest.raises(nx.InputError, match=r"args\[0\] is a numpy.matrix"):
        nx.least_squares(lambda x, M: M * x - 1, column, args=(M,))
    with pytest.warns(nx.NewtonxWarning, match="a0 is a numpy.matrix"):
        declared(lambda x, M: M @ x, M, size=6, as_parameters=True)
    assert_allclose(nx.solve(lambda x: (M.T * M) @ x - 1, column).x, np.linalg.solve(DENSE.T @ DENSE, column))
    assert_allclose(nx.solve(lambda x: M * x - 1, column, derivative="central").x, np.linalg.solve(DENSE, column))


# Masks


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"derivative": "central"},
        {"derivative": "complex-step"},
        {"derivative": "forward", "pattern": np.ones((9, 2)), "bounds": (0, 5)},
        {"jac": lambda c, t, y: DESIGN},
        {"jac": lambda c, t, y: sp.csr_array(DESIGN)},
        {"jac": lambda c, t, y: aslinearoperator(DESIGN)},
        {"jac": lambda c, t, y: np.ma.column_stack([t + 0 * y, np.ones(9)])},
    ],
)
def test_masked_points_are_left_out_of_a_fit(options):
    fit = nx.least_squares(line, START, args=(T, MASKED), **options)
    expected, covariance = np.polyfit(T[~IS_GAP], Y[~IS_GAP], 1, cov=True)
    assert_allclose(fit.x, expected, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)


@pytest.mark.parametrize("derivative", ["ad", "central"])
@pytest.mark.parametrize(
    "f",
    [
        lambda c: c[0] * T + c[1] - MASKED,
        lambda c: {"weighted": (MASKED - c[1] - c[0] * T) / MASKED.std()},
        lambda c: [c[0] * t + c[1] - y for t, y in zip(T, MASKED, strict=True)],
    ],
)
def test_a_captured_mask_is_kept(f, derivative):
    assert_allclose(nx.least_squares(f, START, derivative=derivative).x, np.polyfit(T[~IS_GAP], Y[~IS_GAP], 1))


def test_nan_under_a_mask_reaches_no_derivative():
    y = np.ma.masked_invalid(np.where(IS_GAP, np.nan, Y))

    def mean_square(c):
        return ((c * y - T) ** 2).mean()

    best = (y * T).sum() / (y * y).sum()
    assert_allclose(nx.minimize(mean_square, 0.0).x, best)
    assert_allclose(nx.gradient(mean_square, 0.0), -2 * (y * T).mean())
    assert_allclose(jax.jit(lambda c: nx.least_squares(lambda c: c * y - T, c).x)(0.0), best, rtol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda c, y: jnp.sum(line(c, T, y) ** 2),
        lambda c, y: line(c, T, jnp.asarray(y)).sum(),
        lambda c, y: jnp.concatenate([line(c, T, y), c]).sum(),
        lambda c, y: line(c, T, jnp.array([y, y])).sum(),
        lambda c, y: line(c, T, y) @ T,
        lambda c, y: line(c, T, y).max(),
        jax.jit(lambda c, y: line(c, T, y).sum()),
    ],
)
def test_what_would_drop_a_mask_is_refused(f):
    with pytest.raises(nx.NewtonxError, match="Select the unmasked points"):
        nx.gradient(f, START, args=(MASKED,))


@pytest.mark.parametrize(
    "call",
    [
        lambda: nx.solve(lambda x: x, MASKED),
        lambda: nx.solve(lambda x: x, (MASKED, MASKED)),
        lambda: nx.solve(lambda x: x, MASKED * 1j),
        lambda: nx.solve(lambda x: x, T, bounds=(MASKED - 9, 9)),
        lambda: nx.solve(lambda x: x, T, scale=abs(MASKED)),
        lambda: nx.Program().parameter("y", {"runs": [MASKED, MASKED]}),
        lambda: declared(line, T, Y, as_parameters=True).evaluate(START, {"a1": MASKED}),
        lambda: declared(line, T, MASKED),
        lambda: nx.sparsity(line, START, args=(T, MASKED)),
        lambda: nx.sparse_jacobian(line, START, np.ones((9, 2)), derivative="central", args=(T, MASKED)),
    ],
)
def test_a_mask_is_refused_where_it_has_no_meaning(call):
    with pytest.raises(nx.InputError, match="masked elements"):
        call()


def test_the_remedies_for_a_mask_work():
    def f(c, y):
        keep = ~np.ma.getmaskarray(y)
        return jnp.sum(line(c, T[keep], y.data[keep]) ** 2) + 0 * np.asarray(y)[0]

    expected = np.polyfit(T[~IS_GAP], Y[~IS_GAP], 1)
    assert_allclose(nx.minimize(f, START, (MASKED,)).x, expected)
    with pytest.raises(nx.InputError, match="masked, give it only for the others"):
        nx.least_squares(line, START, (T, MASKED), scale=np.ones(9))
    assert_allclose(nx.least_squares(line, START, (T, MASKED), scale=np.ones(7)).x, expected)


def test_a_program_can_leave_masked_points_out():
    p = declared(lambda c, y: line(c, T, y).compressed(), MASKED)
    assert_allclose(p.evaluate(START), -Y[~IS_GAP])


def test_a_mask_that_depends_on_the_unknowns():
    root = nx.solve(lambda x: np.ma.log(x) + 3, np.ones(1), derivative="central")  # whose first step is masked
    assert_allclose(root.x, np.exp(-3))
    with pytest.raises(nx.InputError, match="unmasks"):
        nx.least_squares(lambda c: np.ma.sqrt(c - T) - 2, 0.3, derivative="central")


# pandas and xarray


@dataclass
class Experiment:
    frame: pd.DataFrame

    def residual(self, c):
        return line(c, self.frame.t, self.frame.y)


def of_global_frame(c):
    return c[0] * FRAME.t + c[1] - FRAME["y"]


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float64"])
def test_the_columns_of_a_frame_are_fitted(dtype):
    frame = FRAME.astype({"t": dtype, "y": dtype})
    holder = SimpleNamespace(data={"run": frame})
    for f, args in [
        (lambda c: c[0] * frame.t + c[1] - frame.y, ()),
        (lambda c, frame: frame.t * c[0] + c[1] - frame.y, (frame,)),
        (lambda c, d: line(c, **d), ({"t": frame.t, "y": frame.y},)),
        (lambda c, holder: line(c, holder.data["run"].t, holder.data["run"].y), (holder,)),
        (lambda c, own=frame: own.assign(one=1)[["t", "one"]] @ c - own.y, ()),
        (partial(line, t=frame.t, y=frame.y), ()),
        (Experiment(frame).residual, ()),
        (lambda c: of_global_frame(c), ()),
    ]:
        assert_allclose(nx.least_squares(f, START, args).x, LINE, rtol=1e-6)
    assert_allclose(nx.least_squares(line, START, (frame.t, frame.y), jac="3-point").x, LINE, rtol=1e-4)


def test_pandas_does_the_arithmetic_on_data_alone():
    shuffled, gaps = FRAME.y.iloc[::-1], FRAME.y.where(~IS_GAP)

    def f(c, xp):
        data = (FRAME.t - shuffled) / FRAME.t.std() + gaps.mean() + FRAME.y[10]
        return xp.exp(c[0] * FRAME.t) * xp.cos(FRAME.y) - data * c[1] + xp.where(FRAME.site == "a", c[0], 0)

    c = np.array([0.3, 0.7])
    assert_allclose(nx.trace(f, START, args=(jnp,)).evaluate(c), f(c, np))


@pytest.mark.slow
def test_columns_at_the_other_entry_points():
    assert_allclose(nx.sparse_jacobian(of_global_frame, START)(START).toarray(), DESIGN)
    assert_allclose(nx.hessian(lambda c: jnp.sum(of_global_frame(c) ** 2) / 2, START), DESIGN.T @ DESIGN)
    assert_allclose(declared(lambda c, d: line(c, d.t, d.y), FRAME).evaluate(LINE), DESIGN @ LINE - Y)
    assert_allclose(declared(line, FRAME.t, FRAME.y, as_parameters=True).evaluate(LINE), DESIGN @ LINE - Y)
    assert_allclose(nx.implicit_function(lambda x, a: x - a * FRAME.y, T)(2.0), 2 * Y, rtol=1e-6)
    branch = nx.follow_branch(lambda x, a: x - a * FRAME.y, 0 * T, "a", (0, 1))
    assert_allclose(branch.x[-1], Y)


@pytest.mark.parametrize("y", [FRAME.y.iloc[::-1], FRAME.y.set_axis(np.arange(11, 20))])
def test_labels_that_do_not_match_are_refused(y):
    with pytest.raises(nx.InputError, match=r"labels of FRAME\.t and y "):
        nx.least_squares(lambda c: c[0] * FRAME.t + c[1] - y, START)
    with pytest.raises(nx.InputError, match="labels"):
        nx.least_squares(lambda c: FRAME[["t", "t"]] @ c - y, START)


def test_reordered_labels_in_bounds_and_parameters():
    start, backwards = pd.Series({"a": 0.0, "b": 0.0}), FRAME.y.iloc[::-1]
    with pytest.raises(nx.InputError, match=r"upper bound.*labels"):
        nx.least_squares(line, start, (T, Y), bounds=(0, pd.Series({"b": 9.0, "a": 1.0})))
    assert nx.least_squares(line, start, (T, Y), bounds=(0, pd.Series({"a": 1.0, "b": 9.0}))).x[0] == 1
    with pytest.raises(nx.InputError, match="labels of a0 and a1"):
        declared(line, FRAME.t, backwards, as_parameters=True)
    with pytest.warns(nx.NewtonxWarning, match="labels of a1"):
        declared(line, FRAME.t, FRAME.y, as_parameters=True).evaluate(START, {"a1": backwards})


@pytest.mark.parametrize("derivative", ["ad", "central"])
def test_a_missing_value_fails_the_fit(derivative):
    y = FRAME.y.astype("Float64").where(~IS_GAP)
    fit = nx.least_squares(line, START, (FRAME.t, y), derivative=derivative, throw=False)
    assert fit.status is nx.Status.NON_FINITE_START


def test_a_column_that_cannot_be_converted_is_named():
    with pytest.raises(nx.TracingError, match=r"(?s)to_numpy.*FRAME\.t > 0"):
        nx.least_squares(lambda c: line(c, T, Y)[FRAME.t > 0] - FRAME.y[1:], START)
    with pytest.raises(nx.InputError, match=r"FRAME\.site must hold numbers"):
        nx.least_squares(lambda c: c[0] * FRAME.site, START)


def test_xarray_broadcasts_by_name_or_is_refused():
    u, v = xr.DataArray(T, dims="u"), xr.DataArray(Y, dims="v")
    outer = nx.trace(lambda c: c[0] * u + c[1] * v, START).evaluate([1, 2])
    assert_allclose(outer, (T[:, None] + 2 * Y).ravel())
    with pytest.raises(nx.InputError, match="labels of u and v"):
        nx.trace(lambda c: jnp.exp(c[0] * u) + c[1] * v, START)
    both = xr.Dataset(dict(zip("ab", xr.broadcast(u, v), strict=True)))
    outer = nx.trace(lambda c, d: jnp.exp(c[0] * d.a) + c[1] * d["b"], START, args=(both,)).evaluate([1, 2])
    assert_allclose(outer, (np.exp(T)[:, None] + 2 * Y).ravel())


# Results of fewer digits


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e4])
def test_a_residual_in_single_precision_is_fitted(jac, unit):
    def decay(c, t=T * unit, y=4 - Y):
        return c[0] * np.exp(-c[1] * t) - y

    def single(c):
        c = c.astype(np.complex64 if np.iscomplexobj(c) else np.float32)
        return decay(c, np.float32(T * unit), np.float32(4 - Y))

    exact, fit = (nx.least_squares(f, [1, 1 / unit], jac=jac) for f in (decay, single))
    assert_allclose(fit.x, exact.x, rtol=2e-4)
    assert_allclose(fit.standard_errors, exact.standard_errors, rtol=1e-2)


@pytest.mark.parametrize("options", [{"jac": "2-point"}, {"jac": "3-point"}, {"jac": lambda x: np.diag(3 * x**2 + 1)}])
def test_a_root_in_single_precision(options):
    def f(x):
        x = np.float32(x)
        return x**3 + x - np.float32(Y**3 + Y)

    assert_allclose(nx.solve(f, np.ones(9), **options).x, Y, rtol=1e-6)


def test_one_leaf_in_single_precision_decides_the_steps():
    def f(c):
        return {"data": line(np.float32(c), np.float32(T), np.float32(Y)), "prior": 1e-6 * c}

    assert_allclose(nx.least_squares(f, START, jac="2-point").x, LINE, rtol=1e-4)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_results_that_cannot_be_differenced(jac):
    with pytest.raises(nx.InputError, match="float16") as caught:
        nx.least_squares(lambda c: np.float16(line(c, T, Y)), START, jac=jac)
    assert "step" not in str(caught.value)
    for scale in (1, 30, 1e4):
        with pytest.raises(nx.InputError, match="only integers"):
            nx.least_squares(lambda c, scale: np.rint(scale * line(c, T, Y)).astype(int), START, scale, jac=jac)
    with pytest.warns(nx.NewtonxWarning, match="one of a family"):
        assert_allclose(nx.solve(lambda x: [min(x[0] - 1, 0)], [2.0], jac=jac, throw=False).residual, 0)


# Messages


def test_a_plain_function_is_never_told_to_set_a_step():
    with pytest.warns(nx.NewtonxWarning, match="give `jac`") as caught:
        nx.solve(lambda x: x + 1e9, 1.0, derivative="forward", throw=False)
    assert "`step`" not in str(caught[0].message)
    failed = nx.solve(lambda x: np.sqrt(x) - 1, 0.0, derivative="central", throw=False)
    assert "give `bounds`" in failed.message
    assert_allclose(nx.solve(lambda x: np.sqrt(x) - 1, 0.25, derivative="central", bounds=(0, None)).x, 1)


@pytest.mark.parametrize("call", [nx.solve, nx.least_squares, nx.sparse_jacobian])
def test_differences_are_advised_where_they_are_taken(call):
    with pytest.raises(nx.TracingError, match='derivative="central"'):
        call(np.sin, START)


@pytest.mark.parametrize("call", [nx.trace, nx.gradient, nx.hessian, nx.sparsity, nx.compare])
def test_differences_are_not_advised_elsewhere(call):
    with pytest.raises(nx.TracingError) as caught:
        call(np.sin, START)
    assert not any(option in str(caught.value) for option in ("derivative=", "`jac`", "`pattern`"))


# Pytrees


@jax.tree_util.register_dataclass
@dataclass
class Duration:
    value: float
    unit: str = field(metadata={"static": True})


class Span(NamedTuple):
    low: float
    high: float


def distance(x):
    return sum(jnp.sum((leaf - 5) ** 2) for leaf in jax.tree.leaves(x))


def test_static_fields_must_agree():
    start, minutes = Duration(1.0, "s"), Duration(2.0, "min")
    with pytest.raises(nx.InputError, match="same static fields"):
        nx.minimize(distance, start, bounds=(0, minutes))
    with pytest.raises(nx.InputError, match=r"X_scale.*same static fields"):
        nx.solve(lambda x: x["d"].value, {"d": start}, x_scale={"d": minutes})
    with pytest.raises(nx.InputError, match="same static fields"):
        nx.minimize(nx.trace(distance, start), minutes)
    assert nx.minimize(distance, start, bounds=(0, Duration(2.0, "s"))).x == Duration(2.0, "s")


def test_static_fields_that_equal_only_themselves():
    class Neuron(eqx.Module):
        weight: float
        activation: object
        unit: str
        rule: object = eqx.field(static=True)

    rule = partial(jnp.multiply, 2)
    start, upper, other = (Neuron(w, jax.nn.relu, unit, rule) for w, unit in [(0.0, "s"), (2.0, "s"), (2.0, "min")])
    lower = jax.tree.map(lambda _: -1.0, start)
    assert nx.minimize(lambda n: (n.weight - 5) ** 2, start, bounds=(lower, upper)).x.weight == 2
    with pytest.raises(nx.InputError, match="same static fields"):
        nx.minimize(lambda n: (n.weight - 5) ** 2, start, bounds=(lower, other))


@pytest.mark.parametrize("derivative", ["ad", "central"])
@pytest.mark.parametrize("empty", [(), [], {}, None, ((), ()), np.zeros((0, 3))])
def test_an_empty_node_stays_in_the_root(empty, derivative):
    start = (np.zeros(2), empty)
    root = nx.solve(lambda x: jax.tree.map(lambda a: a - 3, x), start, x_scale=(1, empty), derivative=derivative).x
    assert jax.tree.structure(root) == jax.tree.structure(start)
    assert_allclose(root[0], 3)


@pytest.mark.parametrize(
    ("start", "lower", "upper", "expected"),
    [
        ((0.0, {"b": -2.0}), (-1.0, {"b": -3.0}), (1.0, {"b": 0.5}), [1, 0.5]),
        ((0.0, (0.0,)), (-1.0, (-3.0,)), (1.0, (9.0,)), [1, 5]),
        (Span(1.0, 1.0), Span(0.0, 1.0), Span(0.5 + 1, 2.0), [1.5, 2]),
        ((np.ones(2), None), (0.0, None), (1.0, None), [1, 1]),
        ((np.ones(2), np.ones(2)), (None, 0.0), (2.0, np.array([3.0, 9.0])), [2, 2, 3, 5]),
    ],
)
def test_bounds_with_the_structure_of_the_start(start, lower, upper, expected):
    best = nx.minimize(distance, start, bounds=(lower, upper)).x
    assert_allclose(np.hstack(list(best) if type(best) is not tuple else jax.tree.leaves(best)), expected)


@pytest.mark.parametrize("derivative", ["ad", "central"])
def test_a_dict_of_one_key_stays_a_dict(derivative):
    root = nx.solve(lambda x: x["u"] - 2, {"u": START}, derivative=derivative).x
    assert list(root) == ["u"]
    assert_allclose(root["u"], 2)


def test_a_complex_gradient_is_the_conjugate_of_that_of_jax():
    def f(z):
        return jnp.abs(z - (1 + 2j)) ** 2

    assert_allclose(nx.gradient(f, 0j), -2 - 4j)
    assert_allclose(nx.gradient(f, 0j), np.conj(jax.grad(f)(0j)), rtol=1e-6)


def test_shoot_takes_a_captured_column_and_refuses_a_masked_rate():
    rates, nodes = pd.Series([-1.0, -2.0], index=["a", "b"]), np.linspace(0, 1, 5)
    result = nx.shoot(lambda t, y: y * rates, lambda a, b: a - 1, nodes, np.ones((2, 5)))
    assert_allclose(result.y[:, -1], np.exp([-1, -2]), rtol=1e-7)
    masked = np.ma.array([-1.0, -999.0], mask=[False, True])
    for derivative in ("ad", "central"):
        with pytest.raises(nx.InputError, match="masked"):
            nx.shoot(lambda t, y: masked * y, lambda a, b: a - 1, nodes, np.ones((2, 5)), derivative=derivative)
