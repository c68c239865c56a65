import os
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _no_earlier_programs():
    """Keep the plain functions of one test from sharing their programs with those of the next."""
    if module := sys.modules.get("newtonx.api.models.model"):
        module.CACHE.clear()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def matrices():
    """The folder of public Harwell-Boeing matrices, which the project does not ship."""
    folder = os.environ.get("NEWTONX_MATRICES")
    if not folder:
        pytest.skip("set NEWTONX_MATRICES to a folder of Harwell-Boeing matrices in Matrix Market format")
    return Path(folder)


@pytest.fixture
def nist():
    """The folder of NIST's nonlinear regressions, which the project does not ship."""
    folder = os.environ.get("NEWTONX_NIST")
    if not folder:
        pytest.skip("set NEWTONX_NIST to a folder of the .dat files of NIST's nonlinear regressions")
    return Path(folder)


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an item each time that XLA compiles."""
    from jax._src import compiler

    calls, original = [], compiler.compile_or_get_cached
    monkeypatch.setattr(compiler, "compile_or_get_cached", lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls
