import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

PARABOLA = """
def build():
    return lambda x, load=0.5: x**2 + load - 1, 2.0
"""
INTERRUPTED = """
def f(x, load):
    if x < 0:
        raise KeyboardInterrupt
    return x**2 + load - 1

def build():
    p = nx.Program()
    p.output(f, p.input("x"), p.parameter("load", 0.0), derivative="central", pattern=np.ones((1, 1)))
    return p, 2.0
"""


def test_it_prints_saves_and_draws(newtonx):
    status, out, _ = newtonx("follow", PARABOLA, "--parameter", "load", "--output", "b.npz", "--plot")
    saved = np.load("b.npz")
    assert status == 0
    assert [row.split()[1::2] for row in out.splitlines()[1:4]] == [["0.5", "first"], ["1", "fold"], ["0.5", "last"]]
    assert_allclose(saved["x"] ** 2 + saved["load"], 1)
    assert_allclose(saved["load"][saved["folds"]], [1])
    assert Path("branch.png").read_bytes().startswith(b"\x89PNG")
    status, _, err = newtonx("follow", PARABOLA, "--parameter", "load", "--output", "b.npz", "--max-points", "3")
    assert (status, "--max-points" in err, len(np.load("b.unfinished.npz")["x"])) == (1, True, 3)


def test_json(newtonx):
    status, out, err = newtonx("follow", PARABOLA, "--parameter", "load", "--span", "-1e-3", "2", "--json")
    report = json.loads(out)
    assert (status, err, report["status"], report["parameter"][-1]) == (0, "", "end of span", -1e-3)
    assert report["x"][report["folds"][0]["index"]] == report["folds"][0]["x"]
    status, out, _ = newtonx("follow", PARABOLA, "--parameter", "lode", "--json")
    assert (status, json.loads(out)["status"]) == (2, "bad input")


def test_ctrl_c_saves_the_points(newtonx):
    status, _, err = newtonx("follow", INTERRUPTED, "--parameter", "load")
    assert (status, "interrupted.npz" in err) == (130, True)
    assert np.load("interrupted.npz")["load"].max() > 0.9
