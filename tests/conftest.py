import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest

# Tracing makes many short-lived objects, and each full collection walks all that JAX and Numba keep.
gc.set_threshold(50_000, 20, 100)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Mark as slow all cases of a test but those that its `slow_except` mark names."""
    collected = yield
    cases = collected if isinstance(collected, list) else []
    if cases and (mark := cases[0].get_closest_marker("slow_except")):
        if unknown := set(mark.args) - {case.callspec.id for case in cases}:
            pytest.fail(f"{cases[0].originalname} has no cases {sorted(unknown)}", pytrace=False)
        for case in cases:
            if case.callspec.id not in mark.args:
                case.add_marker(pytest.mark.slow)
    return collected


@pytest.fixture(autouse=True)
def _no_earlier_programs():
    """Keep the plain functions of one test from sharing their programs with those of the next."""
    if module := sys.modules.get("newtonx.api.model"):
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
