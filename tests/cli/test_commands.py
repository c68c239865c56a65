import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from newtonx import solve

ROOTS = """
def build(n=3, square=4.0, flip=False):
    print("building")
    p = nx.Program()
    y = p.explicit("y", jnp.square, p.input("x", n))
    p.output(jnp.subtract, y, square * jnp.ones(n))
    return p, np.full(n, -1.3 if flip else 1.3)
"""


def test_solve_prints_a_row_for_each_step_and_saves_x(newtonx):
    status, out, _ = newtonx("solve", ROOTS, "--set", "n=1e1", "--set", "flip=true", "--output", "x.npy")
    header, *rows, last = out.splitlines()
    assert status == 0
    assert header.split()[0] == "step"
    assert [int(row.split()[0]) for row in rows] == list(range(len(rows)))
    assert last.startswith(f"Converged in {len(rows) - 1} steps")
    assert_allclose(np.load("x.npy"), np.full(10, -2))


@pytest.mark.slow_except("DenseLU")
@pytest.mark.parametrize("solver", ["sparse-lu", "DenseLU", "SparseLU(ordering='column-count')"])
def test_json_is_alone_on_stdout(newtonx, solver):
    status, out, err = newtonx("solve", ROOTS, "--json", "--solver", solver)
    report = json.loads(out)
    assert (status, report["success"], report["status"], err) == (0, True, "converged", "building\n")
    assert report["history"][-1]["max_residual"] == report["max_residual"] <= 1e-10


def test_a_failed_solve_exits_with_1_and_keeps_an_earlier_answer(newtonx):
    newtonx("solve", ROOTS, "--output", "x.npy")
    status, _, err = newtonx("solve", ROOTS, "--set", "square=-1", "--output", "x.npy")
    assert status == 1
    assert "not a solution, to x.unconverged.npy" in err
    assert_allclose(np.load("x.npy"), 2)


def test_the_summary_comes_first_and_stays_out_of_json(newtonx):
    model = "def build(): return lambda x: x**2 - 4, np.ones(3)"
    assert newtonx("solve", model, "--summary")[1].startswith("3 equations in 3 unknowns")
    _, out, err = newtonx("solve", model, "--summary", "--json")
    assert (json.loads(out)["success"], err.startswith("3 equations")) == (True, True)


def test_json_has_no_nan(newtonx):
    status, out, _ = newtonx("solve", "build = lambda: (jnp.log, -1.0)", "--json")
    assert (status, json.loads(out)["max_residual"]) == (1, None)


def test_several_inputs_are_saved_by_name_or_end_to_end(newtonx):
    model = "build = lambda: (lambda v: [v['a'] - 1, v['file'] - 2], {'a': 0, 'file': [0, 0]})"
    assert newtonx("solve", model, "--output", "x.npz")[0] == newtonx("solve", model, "--output", "x.npy")[0] == 0
    with np.load("x.npz") as saved:
        assert {name: value.tolist() for name, value in saved.items()} == {"a": 1, "file": [2, 2]}
    assert np.load("x.npy").tolist() == [1, 2, 2]


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (ROOTS, ["--set", "m=3"], "no option 'm'. It has n, square and flip"),
        (ROOTS, ["--set", "n"], "--set takes NAME=VALUE"),
        (ROOTS, ["--set", "n=many"], "--set n takes a number"),
        (ROOTS, ["--set", "flip=maybe"], "--set flip takes true or false"),
        (ROOTS, ["--set", "n=-1"], "model.py, line 6: Each dimension of the input 'x'"),
        (ROOTS, ["--output", "x.txt"], "must end in .npy or .npz"),
        (ROOTS, ["--output", "missing/x.npy"], "no folder missing"),
        (ROOTS, ["--solver", "magic"], "there is no 'magic'; the choices are"),
        (ROOTS, ["--solver", "SparseLU(order=1)"], "unexpected keyword"),
        (ROOTS, ["--tol", "nan"], "tol must be"),
        ("", [], "must define build"),
        ("def build(:", [], "SyntaxError"),
        ("def build(size): pass", [], "needs --set size=VALUE"),
        ("def build(): return 1 / 0", [], "model.py, line 2: ZeroDivisionError"),
        ("def build(): return nx.Program()", [], "must return (program, x0)"),
    ],
)
def test_bad_input_is_one_line_and_status_2(newtonx, model, arguments, message):
    status, out, err = newtonx("solve", model, *arguments)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_inspect_prints_the_summary_and_draws_the_blocks(newtonx):
    status, out, _ = newtonx("inspect", ROOTS, "--plot")
    assert status == 0
    assert "Extended Jacobian: 6 x 6, 9 nonzeros" in out
    assert Path("extended_jacobian.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["$x^$", "cost $a and $b", r"a\$b"])
def test_a_plot_shows_a_name_as_it_was_typed(newtonx, name):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert newtonx("inspect", ROOTS.replace('"y"', repr(name)), "--plot", "blocks.svg")[0] == 0
    assert Path("blocks.svg").read_text().count(f">{name}</text>") == 2


def test_tol_is_passed_on_only_if_it_is_given(newtonx, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "newtonx.cli.solve.solve", lambda *given, **options: calls.append(options) or solve(*given, **options)
    )
    assert newtonx("solve", ROOTS)[0] == newtonx("solve", ROOTS, "--tol", "1e-3")[0] == 0
    assert [options.get("tol", "left out") for options in calls] == ["left out", 1e-3]


def test_compare(newtonx, tmp_path):
    model = "def build(): return lambda x: x**3 + jnp.roll(x, 1) - 2, np.full(5, 2.0)"
    status, out, _ = newtonx("compare", model, "--plot", "times.png")
    assert (status, "CGS(preconditioner=ILU(level=0)" in out) == (0, True)
    assert (tmp_path / "times.png").read_bytes().startswith(b"\x89PNG")
    status, out, _ = newtonx("compare", model, "--json", "--solver", "cg", "--solver", "GMRES(ILUT(0.1), rtol=1e-3)")
    refused, solved = json.loads(out)["solvers"]
    assert "not symmetric" in refused["failure"]
    assert solved["relative_residual"] <= 1e-3
    assert newtonx("compare", model, "--solver", "cg")[0] == 1


def test_methods_and_least_squares(newtonx):
    status, out, _ = newtonx("solve", "def build(): return jnp.arctan, 2.0", "--method", "Dogleg(radius=0.5)")
    assert (status, "dogleg" in out) == (0, True)
    status, out, _ = newtonx("solve", "def build(): return lambda x: [x - 1, x - 3], 0.0", "--least-squares")
    assert (status, "to a minimum" in out) == (0, True)


def test_ctrl_c_keeps_the_best_iterate(newtonx, tmp_path, monkeypatch):
    def interrupt(self, row):
        if row.step == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr("newtonx.nonlinear.display.Display.__call__", interrupt)
    status, _, err = newtonx("solve", "def build(): return lambda x: x**2 - 4, 4.0")
    assert (status, "interrupted.npy" in err, np.load(tmp_path / "interrupted.npy")) == (130, True, 2.5)


def test_a_scalar_objective_is_minimised(newtonx):
    status, out, _ = newtonx("solve", "def build(): return lambda x: jnp.sum((x**2 - 1) ** 2) + 3, np.zeros(2)")
    assert (status, "max |g|" in out, "to a minimum of 3;" in out) == (0, True, True)
    status, out, _ = newtonx("solve", "def build(): return lambda x: (x - 1) ** 2 - 4, 0.0", "--minimize", "--json")
    assert (status, json.loads(out)["value"]) == (0, -4)
