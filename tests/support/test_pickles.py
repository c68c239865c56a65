"""The stored pickles must always load. `tests/data/write_pickles.py` wrote v1 with 0.1.0, and v2 with 0.2.0."""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx import linear
from tests.data.write_pickles import arrowhead, later_results, results
from tests.pages import ROOT

STORED = {version: ROOT / "tests" / "data" / f"results-{version}.pickle" for version in ("v1", "v2")}


@pytest.fixture(scope="module")
def fresh():
    return results()


@pytest.mark.parametrize("source", ["v1", "v2", "fresh"])
def test_results_load_whole(source, fresh):
    loaded = pickle.loads(STORED[source].read_bytes() if source in STORED else pickle.dumps(fresh))
    solution, minimum, failure = loaded["solution"], loaded["minimum"], loaded["failure"]
    assert (type(solution), type(minimum), type(loaded["step"])) == (nx.Solution, nx.Minimum, nx.NewtonStep)
    assert_allclose([*solution.x, *solution.values["y"], minimum.x, minimum.value], [2, -2, 4, 4, 3, 1])
    assert (solution.status, solution.history[1].method) == (nx.Status.CONVERGED, "line search")
    assert (solution.error == np.inf) == (source == "v1")
    assert_allclose([*loaded["step"].dx, *loaded["comparison"].fastest.dx], 1.5)
    assert_allclose(loaded["linear solution"].x, 0.5)
    assert isinstance(failure, nx.SingularError)
    assert failure.solution.status == nx.Status.SINGULAR
    assert [trial.solver for trial in loaded["comparison"]] == [linear.SparseLU(), linear.GMRES(linear.ILU(1))]
    assert loaded["options"] == fresh["options"]
    for compression in loaded["compressions"]:
        products = arrowhead() @ compression.forward_seed, compression.reverse_seed.T @ arrowhead()
        assert_allclose(compression.recover(*products).toarray(), arrowhead(), atol=1e-12)


@pytest.mark.parametrize("source", ["v2", pytest.param("fresh", marks=pytest.mark.slow)])
def test_fits_branches_and_boundary_value_solutions_load_whole(source):
    loaded = pickle.loads(STORED[source].read_bytes() if source in STORED else pickle.dumps(later_results()))
    fit, branch = loaded["fit"], loaded["branch"]
    assert_allclose([fit.x, fit.standard_errors, *fit.covariance.ravel()], [3, (7 / 3) ** 0.5, 7 / 3], rtol=1e-7)
    assert_allclose([branch.folds[0].parameter, *(branch.x**2 + branch.parameter)], 1)
    assert_allclose(loaded["batch"].x, [2, 3], rtol=1e-6)
    assert loaded["batch"].success.all()
    for result in (loaded["collocation"], loaded["shooting"]):
        assert result.success
        assert_allclose([*result.sol(0.3), *result.y[0], *-result.yp[0]], np.exp(-np.r_[0.3, result.t, result.t]), 1e-7)


@pytest.mark.slow
def test_an_old_pickle_loads_before_newtonx_is_imported():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['minimum'].value)"
    assert subprocess.check_output([sys.executable, "-c", script, STORED["v1"]], cwd=ROOT, text=True) == "1.0\n"


@pytest.mark.parametrize("name", ["solution", "minimum", "step", "linear solution", "comparison", "options"])
def test_new_pickles_name_only_public_paths(name, fresh):
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(fresh[name])) if isinstance(text, str)}
    assert set() < {text for text in texts if text.startswith("newtonx")} <= {"newtonx", "newtonx.linear"}
