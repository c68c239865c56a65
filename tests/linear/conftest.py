import pytest

from newtonx import cost


@pytest.fixture
def costly_factors(monkeypatch):
    """Make `Auto` iterate on a grid that is small enough for a quick test, as it would on a far larger one."""
    monkeypatch.setattr(cost, "sparse_lu", lambda fill: cost.supernodal_lu(fill) * 5)
