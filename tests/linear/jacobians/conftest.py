import pytest

from newtonx.program.stages.base import Stage
from newtonx.tracing import DetectionAbandonedError


@pytest.fixture
def without_patterns(monkeypatch):
    """Make every pattern seem dense, so that small programs take the paths of large ones."""

    def detect(stage, budget, positions=()):
        assert budget is not None, "a pattern was asked for"
        raise DetectionAbandonedError(is_dense=True)

    monkeypatch.setattr(Stage, "detect", detect)
