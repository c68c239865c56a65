import os
from pathlib import Path

import numpy as np
import pytest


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
