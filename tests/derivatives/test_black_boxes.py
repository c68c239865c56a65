"""NumPy code that JAX never sees, against derivatives by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from tests.compression.patterns import EISENSTAT, band

TOLERANCES = {"forward": 1e-5, "central": 1e-8, "complex-step": 1e-12}
BAND = band(12, 1)


class Counted:
    """It spoils its argument and reuses its result, as compiled code may."""

    def __init__(self, function):
        self.function, self.calls, self.buffers = function, 0, {}

    def __call__(self, x, *others):
        self.calls += 1
        result = self.function(x, *others)
        buffer = self.buffers.setdefault(result.dtype, result)
        buffer[...], x[...] = result, np.nan
        return buffer


@pytest.mark.parametrize("derivative", TOLERANCES)
@pytest.mark.parametrize(
    ("method", "passes"), [("auto", 6), ("columns", 6), ("segments", 4), ("substitution", 5), ("newsam-ramsdell", 3)]
)
def test_one_call_for_each_pass(derivative, method, passes, rng):
    f, x = Counted(lambda x: EISENSTAT @ np.exp(x / 2)), rng.normal(size=6)
    jacobian = nx.sparse_jacobian(f, np.zeros(6), EISENSTAT, method, derivative)
    value, f.calls = f.function(x), 0
    assert_allclose(jacobian(x, value).toarray(), EISENSTAT * np.exp(x / 2) / 2, atol=TOLERANCES[derivative])
    assert jacobian.passes <= passes
    assert f.calls == jacobian.passes * (2 if derivative == "central" else 1)
    assert_allclose(jacobian(x).data, jacobian(x, value).data, rtol=0)


@pytest.mark.parametrize("derivative", TOLERANCES)
@pytest.mark.parametrize("method", ["star", "acyclic"])
def test_symmetric_methods_with_unknowns_of_unlike_sizes(derivative, method):
    x = np.geomspace(0.1, 30, 12) * (-1) ** np.arange(12)
    jacobian = nx.sparse_jacobian(lambda x: BAND @ x + np.sin(x), x, BAND, method, derivative)
    assert_allclose(jacobian(x).toarray(), BAND + np.diag(np.cos(x)), atol=10 * TOLERANCES[derivative])
    with pytest.raises(nx.PatternError, match="not symmetric"):
        nx.sparse_jacobian(lambda x: BAND @ x**2, x, BAND, method, derivative)


@pytest.mark.slow_except("False-complex-step", "True-complex-step")
@pytest.mark.parametrize("derivative", TOLERANCES)
@pytest.mark.parametrize("lifted", [False, True])
def test_a_program_of_black_boxes(derivative, lifted):
    p, how = nx.Program(), {"derivative": derivative}
    x, k = p.input("x", 12), p.parameter("k", 2.0)
    box = Counted(lambda x, k: (k * x + BAND @ np.sin(x) / 4).reshape(3, 4))
    b = p.explicit("b", box, x, k, pattern=BAND, shape=(3, 4), **how)
    y = p.implicit("y", lambda y, b: y**3 + y - b.ravel(), b, guess=np.zeros(12), pattern=[np.eye(12)] * 2, **how)
    p.output(lambda y, x: np.tanh(y) + x - 1, y, x, pattern=sp.hstack([sp.eye_array(12)] * 2), **how)
    solution = nx.solve(p, np.zeros(12), lifted=lifted)
    root, y = solution.x, solution.values["y"]
    assert_allclose(y**3 + y, 2 * root + BAND @ np.sin(root) / 4, atol=1e-9)
    assert_allclose(np.tanh(y) + root, 1, atol=1e-9)
    box.calls = 0
    expected = (2 * np.eye(12) + BAND.toarray() * np.cos(root) / 4) / (np.cosh(y) ** 2 * (3 * y**2 + 1))[:, None]
    assert_allclose(p.linearize(root).jacobian(), expected + np.eye(12), atol=100 * TOLERANCES[derivative])
    assert box.calls == 1 + (6 if derivative == "central" else 3)
    assert "3 by" in p.summary()
    with pytest.raises(nx.InputError, match="stage 'b' is a black box"):
        nx.implicit_function(p, root)


@pytest.mark.parametrize("derivative", TOLERANCES)
def test_a_missing_entry_is_named_even_if_it_is_zero_at_the_start(derivative):
    with pytest.raises(nx.PatternError, match="row 0, column 1"):
        nx.sparse_jacobian(lambda x: x + np.array([x[0] * x[1], 0]), np.zeros(2), np.eye(2), derivative=derivative)


def test_the_extra_pass_checks_every_later_point():
    def f(x):
        return x + np.array([max(x[1] - 5, 0), 0])

    jacobian = nx.sparse_jacobian(f, np.zeros(2), method=nx.compress(np.eye(2), verify=True), derivative="central")
    assert (jacobian.passes, jacobian([1, 1]).nnz) == (2, 2)
    with pytest.raises(nx.PatternError, match="in row 0"):
        jacobian([1, 9])


def test_a_function_that_refuses_nearby_points_is_confirmed_where_it_is():
    def f(x):
        if x[0] > 1.001:
            raise RuntimeError("out of range")
        return x**2

    assert_allclose(nx.sparse_jacobian(f, [1], [[1]], derivative="forward")([1]).data, 2, rtol=1e-7)


def test_a_badly_scaled_function_needs_no_step_but_a_bad_one_is_reported():
    jacobian = nx.sparse_jacobian(lambda x: np.sin(1e7 * x), [0], [[1]], derivative="forward")
    assert_allclose(jacobian([0]).data, 1e7, rtol=1e-6)
    with pytest.warns(nx.NewtonxWarning, match="Set `step`"):
        nx.sparse_jacobian(lambda x: np.sin(1e7 * x), [0], [[1]], derivative="forward", step=1.5e-8)
    jacobian = nx.sparse_jacobian(lambda x: np.sin(1e7 * x), [0], [[1]], derivative="central", step=1e-12)
    assert_allclose(jacobian([0]).data, 1e7, rtol=1e-8)


@pytest.mark.parametrize(
    ("f", "x", "options"),
    [
        (lambda x: x / (1e-6 + x), 1e-6, {"derivative": "central", "step": 6e-6}),
        (lambda x: x + 1e9, 1, {"derivative": "forward"}),
    ],
)
def test_a_step_that_suits_nearby_points_but_not_this_one(f, x, options):
    with pytest.warns(nx.NewtonxWarning, match="Set `step`"):
        nx.sparse_jacobian(f, [x], [[1]], **options)


@pytest.mark.parametrize("derivative", TOLERANCES)
@pytest.mark.parametrize("from_zero", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_steps_do_not_depend_on_units(derivative, from_zero, seed):
    rng = np.random.default_rng(seed)
    units, weights = 10.0 ** rng.integers(-12, 13, (2, 12))

    def f(x):
        return weights * (BAND @ np.exp(x / units / 2) + np.sin(x / units))

    first = np.zeros(12) if from_zero else rng.normal(size=12)
    jacobian = nx.sparse_jacobian(f, first * units, BAND, derivative=derivative)
    for y in (first, rng.normal(size=12), np.zeros(12)):
        scaled = jacobian(y * units).toarray() * units / weights[:, None]
        assert_allclose(scaled, BAND.toarray() * np.exp(y / 2) / 2 + np.diag(np.cos(y)), atol=1e-5)


@pytest.mark.parametrize("derivative", ["forward", "central"])
def test_the_step_follows_an_unknown_that_becomes_tiny(derivative):
    jacobian = nx.sparse_jacobian(np.log, [1, 1], np.eye(2), derivative=derivative)
    assert_allclose(jacobian([1e-13, 3]).diagonal(), [1e13, 1 / 3], rtol=1e-6)


def test_hidden_cancellation_does_not_shrink_the_step():
    jacobian = nx.sparse_jacobian(lambda x: (np.sin(x) + 1e3) - 1e3, [0, 0.3], np.eye(2), derivative="forward")
    assert_allclose(jacobian([0, 0.3]).diagonal(), np.cos([0, 0.3]), rtol=1e-4)


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1e12), (1e12, 1e-12)])
@pytest.mark.parametrize("term", [lambda y: y**2, lambda y: min(y, 0)])
def test_a_missing_entry_is_found_in_any_units_and_on_either_side(units, term):
    def f(x):
        y = x / units
        return np.exp(y) + np.array([term(y[1]), 0])

    with pytest.raises(nx.PatternError, match="row 0, column 1"):
        nx.sparse_jacobian(f, np.zeros(2), np.eye(2), derivative="central")


def test_a_stage_is_checked_again_as_the_point_moves():
    p = nx.Program()
    p.output(lambda x: x + np.array([max(x[1] - 5, 0), 0]), p.input("x", 2), pattern=np.eye(2), derivative="central")
    p.linearize([0, 0])
    with pytest.raises(nx.PatternError, match="row 0, column 1"):
        p.linearize([1, 9])


@pytest.mark.parametrize("derivative", ["forward", "central"])
def test_a_flat_point_or_a_kink_is_no_reason_to_warn(derivative):
    jacobian = nx.sparse_jacobian(
        lambda x: [x[0] ** 2, 1 + x[1] ** 3, max(x[2], 0), 5], np.zeros(4), np.eye(4), derivative=derivative
    )
    assert_allclose(jacobian(np.ones(4)).diagonal(), [2, 3, 1, 0], atol=1e-6)


def test_the_complex_step_is_exact_where_a_difference_is_not():
    assert_allclose(nx.sparse_jacobian(np.sin, [1e6], [[1]], derivative="complex-step")([1e6]).data, np.cos(1e6))


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (np.sin, {"method": "rows"}, "needs reverse mode"),
        (np.sin, {"method": "bidirectional"}, "needs reverse mode"),
        (np.sin, {"method": "bidirectional-substitution"}, "needs reverse mode"),
        (np.sin, {"method": nx.compress(np.eye(2), "rows")}, "needs reverse mode"),
        (np.sin, {"pattern": None}, "Give the `pattern`"),
        (np.sin, {"step": 0}, "step must be positive"),
        (np.sin, {"step": 1e-20}, "lost in rounding"),
        (np.sum, {}, "returned 1 number, but its pattern has 2 rows"),
        (lambda x: None, {}, "must return an array of real numbers"),
        (np.float16, {}, "too coarse to difference"),
        (np.abs, {"derivative": "complex-step"}, "returns real numbers for complex arguments"),
        (np.cbrt, {"derivative": "complex-step"}, "refuses complex arguments"),
        (lambda x: x * np.abs(x), {"derivative": "complex-step"}, "a central difference contradicts"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(f, options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.sparse_jacobian(f, np.ones(2), **{"pattern": np.eye(2), "derivative": "forward", **options})


@pytest.mark.parametrize(("value", "message"), [(np.zeros(3), "3 numbers"), (np.zeros(2, np.float32), "too coarse")])
def test_a_given_value_is_checked_like_a_result(value, message):
    with pytest.raises(nx.InputError, match=f"gave `value` .*{message}"):
        nx.sparse_jacobian(np.sin, np.zeros(2), np.eye(2), derivative="forward")(np.zeros(2), value)


def test_a_difference_outside_the_domain_is_named():
    with pytest.raises(nx.NonFiniteError, match=r"f\[1\] with respect to x\[1\] is nan"):
        nx.sparse_jacobian(np.sqrt, [1, 1], np.eye(2), derivative="central")([1, 0])


def test_a_declaration_refuses_at_once():
    p = nx.Program()
    x, how = p.input("x", 2), {"pattern": np.eye(2), "derivative": "forward"}
    with pytest.raises(nx.InputError, match="needs reverse mode"):
        p.explicit("y", np.sin, x, method="rows", **how)
    with pytest.raises(nx.InputError, match="cannot be a black box"):
        p.repeat("y", np.sin, x, steps=2, **how)
    p.output(lambda y: y, p.explicit("y", lambda x: x[None], x, **how))
    with pytest.raises(nx.InputError, match="Declare that with `shape=`"):
        p.evaluate([1, 2])
