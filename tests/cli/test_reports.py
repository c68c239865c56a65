import itertools
import json

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose

from newtonx.cli import inspect

TREE = """
def build():
    return lambda v: (v[0]["u"] ** 2 - 4, v[1] ** 2 + 1), ({"u": np.ones(2)}, 0.1 + 0.8j)
"""


def test_a_small_solution_is_shown(newtonx):
    model = "def build(n=2): return lambda x: x - 1.5, np.ones(n)"
    assert "\nx = [1.5, 1.5]\nConverged" in newtonx("solve", model)[1]
    assert "x =" not in newtonx("solve", model, "--set", "n=21")[1]
    assert json.loads(newtonx("solve", model, "--json")[1])["x"] == [1.5, 1.5]


def test_a_pytree_with_a_complex_leaf_is_reported_and_saved(newtonx):
    x = json.loads(newtonx("solve", TREE, "--json", "--output", "x.npz")[1])["x"]
    assert_allclose([*x["x[0]['u']"], x["x[1]"]["real"], x["x[1]"]["imag"]], [2, 2, 0, 1], atol=1e-9)
    with np.load("x.npz") as saved:
        assert_allclose(saved["x[1]"], 1j, atol=1e-9)
    newtonx("solve", TREE, "--output", "x.npy")
    assert_allclose(np.load("x.npy"), [2, 2, 1j], atol=1e-9)


@pytest.mark.parametrize("command", ["solve", "compare", "color"])
def test_bad_input_gives_json(newtonx, command, capsys):
    status, out, err = newtonx(command, "1 / 0", "--json")
    report = json.loads(out)
    assert (status, report["success"], report["exception"]) == (2, False, "InputError")
    assert err == f"error: {report['message']}\n"
    with pytest.raises(SystemExit, match="2"):
        newtonx(command, "", "--json", "--nonsense")
    assert "--nonsense" in json.loads(capsys.readouterr().out)["message"]


@pytest.mark.slow
def test_the_labels_of_many_blocks_do_not_overlap(newtonx, monkeypatch):
    model = """
    def build():
        p = nx.Program()
        y = p.input("x", 3)
        for k in range(40):
            y = p.explicit(f"a stage with a long name {k}", jnp.sin, y)
        p.output(jnp.sin, y)
        return p, np.ones(3)
    """
    figures = []
    monkeypatch.setattr(inspect, "save_figure", lambda figure, path: figures.append(figure))
    newtonx("inspect", model, "--plot")
    (figure,) = figures
    FigureCanvasAgg(figure).draw()
    labels = [*figure.axes[0].get_xticklabels(), *figure.axes[0].get_yticklabels(), *figure.legends[0].texts]
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
