"""A long compilation shows on a terminal, and leaves nothing behind."""

import io
import sys
import threading

import jax
import numpy as np
import pytest

import newtonx as nx
from newtonx._support import progress
from newtonx.tracing import progress as xla_progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_text = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.has_text.set()


@pytest.mark.parametrize(("quiet", "expected"), [(0, "\rnewtonx: a ...\r" + " " * 14 + "\r"), (1e6, "")])
def test_only_a_long_wait_is_shown_and_then_erased(quiet, expected, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_QUIET", quiet)
    with progress.waiting_for("a"), progress.waiting_for("b"):
        assert not expected or terminal.has_text.wait(60)
    assert terminal.getvalue() == expected


@pytest.mark.parametrize(("stream", "is_reporting"), [(io.StringIO(), True), (None, True), (Terminal(), False)])
def test_files_and_other_ranks_get_nothing(stream, is_reporting, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress.ranks, "is_reporting_rank", lambda: is_reporting)
    with progress.waiting_for("a"):
        assert progress.status_line._timer is None


def test_only_our_own_xla_compilations_are_shown(monkeypatch):
    events = []
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress.status_line, "begin", events.append)
    monkeypatch.setattr(progress.status_line, "end", lambda: events.append("end"))
    xla_progress.watch_compilations()
    try:
        jax.jit(lambda x: 3 * x)(1.0)
        assert not events
        nx.solve(lambda x: x - 3, np.ones(2))
    finally:
        jax.monitoring.unregister_scalar_listener(xla_progress._started)
        jax.monitoring.unregister_event_duration_listener(xla_progress._ended)
    assert any("XLA" in event for event in events)
    assert 2 * events.count("end") == len(events)
