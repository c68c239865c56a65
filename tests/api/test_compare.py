import pytest

import newtonx as nx
from newtonx.linear import CG, CGS, GMRES, DenseLU, SparseLU
from problems import bratu, implicit_function


def test_every_default_solver_gives_the_direct_step():
    comparison = nx.compare(*bratu.build(m=12))
    assert [trial.failure for trial in comparison if trial.failure] == []
    assert max(trial.distance for trial in comparison) < 1e-6
    assert any(isinstance(trial.solver, CG) for trial in comparison)
    assert f"Fastest at each new point: {comparison.fastest.solver!r}" in str(comparison)


@pytest.mark.slow
def test_failures_are_rows_with_reasons(monkeypatch):
    monkeypatch.setenv("NEWTONX_MEMORY_GB", "0.02")
    solvers = [DenseLU(), GMRES(None, max_iterations=2), CGS(), GMRES(lambda v: v, max_iterations=2)]
    too_large, unconverged, solved, own = nx.compare(*implicit_function.build(n=1000), solvers)  # in a child process
    assert "would need" in too_large.failure
    assert "iteration limit" in unconverged.failure
    assert "iteration limit" in own.failure
    assert (solved.nonzeros, solved.failure) == (17_868, None)
    assert 0 < solved.distance < 1e-6


def test_a_slow_solver_is_given_up():
    (trial,) = nx.compare(*bratu.build(m=50), [SparseLU()], time_limit=1e-4)
    assert "time limit" in trial.failure


def test_bad_arguments():
    for options in ({"solvers": CGS()}, {"solvers": [CGS]}, {"time_limit": 0}, {"rtol": 2}):
        with pytest.raises(nx.InputError):
            nx.compare(lambda x: x, [1.0], **options)
