"""The arguments of `follow_branch`, and its result."""

import io
import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx

P = nx.Program()
P.output(lambda x, a, b: x**2 + a - b.sum(), P.input("x"), P.parameter("a", 0), P.parameter("b", [0.5, 0.5]))


def follow(**options):
    return nx.follow_branch(P, 2.0, **{"parameter": "a", "span": (0, 2)} | options)


@pytest.mark.slow_except("<lambda>-args1")
@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda x, b, a, c: x - b * a - c, (2.0, 3.0)),
        (lambda x, b=2.0, a=0.0, c=3.0: x - b * a - c, ()),
        (jax.jit(lambda x, b, *, a: x - b * a - 3), 2.0),
    ],
)
def test_the_parameter_is_any_argument_of_a_function(f, args):
    branch = nx.follow_branch(f, 0.0, "a", (0, 1), args=args)
    assert_allclose(branch.x, 2 * branch.parameter + 3)


def test_other_numbers_compile_nothing(compilations):
    for b in (2.0, 3.0):
        compilations.clear()
        branch = nx.follow_branch(lambda x, a, b: x**3 + x - a * b, 0.0, "a", (0, b), args=b)
    assert not compilations
    assert_allclose(branch.x[-1] ** 3 + branch.x[-1], 9)


def test_pytrees_and_complex_unknowns_keep_their_structure_and_pickle():
    def f(x, a):
        u, v = x["pair"]
        return x["z"] ** 2 - (1 + 1j * a), u - a, v + a

    branch = nx.follow_branch(f, {"z": 1 + 0j, "pair": (np.zeros(3), np.zeros(3))}, "a", (0, 2))
    branch = pickle.loads(pickle.dumps(branch))
    assert_allclose(branch.x["z"], np.sqrt(1 + 1j * branch.parameter))
    assert_allclose(branch.x["pair"][1], np.outer(-branch.parameter, np.ones(3)))


def test_a_black_box_that_raises_ends_the_branch():
    def f(x, a):
        if x < -0.5:
            raise ValueError("outside the table")
        return x**2 + a - 1

    p = nx.Program()
    p.output(f, p.input("x"), p.parameter("a", 0.0), derivative="central", pattern=np.ones((1, 1)))
    branch = nx.follow_branch(p, 2.0, "a", (0, 2))
    assert (branch.status, "outside the table" in branch.message) == ("stalled", True)
    assert_allclose([branch.folds[0].parameter, branch.x[-1]], [1, -0.5], atol=1e-4)


def test_the_result_says_how_it_ended():
    branch = follow(parameters={"b": [1, 0.5]}, span=(0, np.inf))
    assert repr(branch) == f"<Branch: end of span after {len(branch.x)} points, a from 0 to 0, 1 fold>"
    assert_allclose(pickle.loads(pickle.dumps(branch)).folds[0].parameter, 1.5)
    assert follow(max_points=len(follow().x)).success
    assert np.abs(np.diff(follow(max_step=0.02, span=(0.7, 2)).parameter)).max() <= 0.02
    empty = follow(span=(2, 3))
    assert (empty.status, empty.success, empty.x.shape, empty.folds) == ("no start", False, (0,), [])
    assert "No root was found at a = 2" in repr(empty)


def test_a_callback_and_ctrl_c_keep_the_points():
    def interrupt(a, x):
        if x < 0:
            raise KeyboardInterrupt

    stopped, interrupted = follow(callback=lambda a, x: x < 0), follow(callback=interrupt)
    assert (stopped.status, interrupted.status) == ("stopped", "interrupted")
    assert_array_equal(stopped.x, interrupted.x)
    assert stopped.x[-1] < 0 <= stopped.x[-2]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress(monkeypatch, is_terminal):
    monkeypatch.setattr("sys.stderr", stream := io.StringIO())
    stream.isatty = lambda: is_terminal
    count, text = len(follow(progress=True).x), stream.getvalue()
    assert f"[{'#' * 12:24}]" in text
    assert "a = 1: fold" in text
    assert text.rstrip(" \n").endswith(f"{count} points, a = 0")
    assert text.count("\r") >= count if is_terminal else "\r" not in text


def test_plot():
    branch = follow()
    curve, fold = branch.plot(ax=Figure().subplots()).lines
    assert_array_equal(curve.get_xydata(), np.column_stack([branch.parameter, branch.x]))
    assert_allclose(fold.get_xydata(), [[1, 0]], atol=1e-12)
    with pytest.raises(nx.InputError, match="y must have shape"):
        branch.plot([1, 2])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"parameter": "aa"}, "Did you mean 'a'"),
        ({"parameter": "b"}, "one real number"),
        ({"parameter": 0}, "the name"),
        ({"parameters": {"a": 1}}, "leave it out"),
        ({"span": (1, 1)}, "two different numbers"),
        ({"span": (0, 1, 2)}, "two different numbers"),
        ({"span": (-np.inf, 0)}, "must be finite"),
        ({"start": 3}, "must lie in the span"),
        ({"max_points": 0}, "max_points"),
        ({"max_step": -1}, "max_step"),
        ({"callback": 1}, "callback"),
    ],
)
def test_bad_options(options, text):
    with pytest.raises(nx.InputError, match=text):
        follow(**options)


def test_bad_functions():
    with pytest.raises(nx.InputError, match="After x it has 'a'"):
        nx.follow_branch(lambda x, a: x - a, 0.0, "b", (0, 1))
    with pytest.raises(nx.InputError, match="missing a required argument: 'b'"):
        nx.follow_branch(lambda x, a, b: x - a, 0.0, "a", (0, 1))
    with pytest.raises(nx.InputError, match="square"):
        nx.follow_branch(lambda x, a: x.sum() - a, np.zeros(2), "a", (0, 1))
    with pytest.raises(nx.InputError, match="under jit"):
        jax.jit(lambda b: nx.follow_branch(lambda x, a: x - a * b, 0.0, "a", (0, 1)).x)(1.0)
