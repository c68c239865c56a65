"""`results-v1.pickle` was written by version 0.1.0, with `tests/data/write_pickles.py`. It must always load."""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx import linear
from tests.data.write_pickles import arrowhead, results
from tests.pages import ROOT

STORED = ROOT / "tests" / "data" / "results-v1.pickle"


@pytest.fixture(scope="module")
def fresh():
    return results()


@pytest.mark.parametrize("source", ["stored", "fresh"])
def test_results_load_whole(source, fresh):
    loaded = pickle.loads(STORED.read_bytes() if source == "stored" else pickle.dumps(fresh))
    solution, minimum, failure = loaded["solution"], loaded["minimum"], loaded["failure"]
    assert (type(solution), type(minimum), type(loaded["step"])) == (nx.Solution, nx.Minimum, nx.NewtonStep)
    assert_allclose([*solution.x, *solution.values["y"], minimum.x, minimum.value], [2, -2, 4, 4, 3, 1])
    assert (solution.status, solution.history[1].method) == (nx.Status.CONVERGED, "line search")
    assert (solution.error == np.inf) == (source == "stored")
    assert_allclose([*loaded["step"].dx, *loaded["comparison"].fastest.dx], 1.5)
    assert_allclose(loaded["linear solution"].x, 0.5)
    assert isinstance(failure, nx.SingularError)
    assert failure.solution.status == nx.Status.SINGULAR
    assert [trial.solver for trial in loaded["comparison"]] == [linear.SparseLU(), linear.GMRES(linear.ILU(1))]
    assert loaded["options"] == fresh["options"]
    for compression in loaded["compressions"]:
        products = arrowhead() @ compression.forward_seed, compression.reverse_seed.T @ arrowhead()
        assert_allclose(compression.recover(*products).toarray(), arrowhead(), atol=1e-12)


@pytest.mark.slow
def test_an_old_pickle_loads_before_newtonx_is_imported():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['minimum'].value)"
    assert subprocess.check_output([sys.executable, "-c", script, STORED], cwd=ROOT, text=True) == "1.0\n"


@pytest.mark.parametrize("name", ["solution", "minimum", "step", "linear solution", "comparison", "options"])
def test_new_pickles_name_only_public_paths(name, fresh):
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(fresh[name])) if isinstance(text, str)}
    assert set() < {text for text in texts if text.startswith("newtonx")} <= {"newtonx", "newtonx.linear"}
