import json
import sys
import threading

import numpy as np
import pytest

from experiments import benchmark_field
from experiments.field.cases import CASES, SCALING_CASES
from experiments.workers import Worker, WorkerError


@pytest.mark.parametrize(
    ("method", "time_limit", "memory_limit", "message"),
    [
        ("wait", 0.1, 1e12, "none in 0.1 s"),
        pytest.param(
            "wait", 60, 1e6, "over 0.001 GB", marks=pytest.mark.skipif(sys.platform != "linux", reason="/proc")
        ),
        ("no_such_method", 60, 1e12, "AttributeError"),
    ],
)
def test_a_worker_reports_a_limit_or_an_error(method, time_limit, memory_limit, message):
    with pytest.raises(WorkerError, match=message):
        Worker(threading.Event, memory_limit=memory_limit).call(method, time_limit=time_limit)


@pytest.mark.parametrize("name", SCALING_CASES)
def test_scaling_multiplies_the_unknowns(name):
    small, large = (CASES[name].scaled(factor).build().start.size for factor in (0.03, 0.3))
    assert 8 < large / small < 12


def test_ratios_are_to_the_peer_and_the_mean_shows_what_failed(monkeypatch, tmp_path, capsys):
    warm = iter([2.0, 1.0, 1.0, 8.0, 1.0, None])

    def measure(case, contender, options):
        if (seconds := next(warm)) is None:
            return {"failure": "none in 75 s"}, None
        return {"first_seconds": 1.0, "warm_seconds": seconds, "peak_mb": 1.0}, np.array([seconds, -10])

    monkeypatch.setattr(benchmark_field, "measure", measure)
    benchmark_field.main(["--cases", "cavity", "liquid", "households", "--json", str(tmp_path / "figures.json")])
    report = json.loads((tmp_path / "figures.json").read_text())
    assert (report["rows"][1]["warm_ratio"], report["rows"][1]["distance"]) == (0.5, 0.1)
    assert report["geometric_means"][0]["warm_ratio"] == pytest.approx(2)
    table = capsys.readouterr().out
    assert "2 of 3 field cases" in table
    assert "none in 75 s" in table


@pytest.mark.slow
def test_a_race_in_real_processes(tmp_path):
    benchmark_field.main(["--cases", "glass", "--scale", "0.02", "--json", str(tmp_path / "figures.json")])
    peer, plain = json.loads((tmp_path / "figures.json").read_text())["rows"]
    assert max(peer["residual"], plain["residual"]) <= CASES["glass"].tol
    assert plain["distance"] < 1e-8
    assert plain["memory_ratio"] > 1.5  # the peer has not loaded JAX
