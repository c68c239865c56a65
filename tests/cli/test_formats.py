"""Files and JSON keep the layout of each release: version 1 is that of 0.1.0, and version 2 that of 0.2.0."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.pages import ROOT

DATA = ROOT / "tests" / "data"
MODEL = (DATA / "parabola.py").read_text()
FOLLOW = ["--parameter", "load", "--span", "0.5", "2", "--max-step", "0.5"]


def keys(value, path=""):
    """The paths of all the keys in a JSON value."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {key for name, item in items for key in (f"{path}.{name}", *keys(item, f"{path}.{name}"))}


@pytest.mark.parametrize(("command", "name", "options"), [("solve", "solve-v1", []), ("follow", "follow-v2", FOLLOW)])
def test_every_stored_key_and_array_is_still_written(newtonx, command, name, options):
    _, out, _ = newtonx(command, MODEL, *options, "--json", "--output", "new.npz")
    assert keys(json.loads((DATA / f"{name}.json").read_text())) <= keys(json.loads(out))
    with np.load(DATA / f"{name}.npz") as old, np.load("new.npz") as new:
        for key in old:
            assert (new[key].dtype, new[key].shape[1:]) == (old[key].dtype, old[key].shape[1:])
        assert_allclose(new["y"][-1], old["y"][-1])


def test_a_flat_file_keeps_its_order(newtonx):
    newtonx("solve", MODEL.replace("y - x", "y - 2 * x"), "--output", "new.npy")
    assert_allclose(np.load("new.npy"), np.load(DATA / "solve-v1.npy") * [1, 2, 2])
