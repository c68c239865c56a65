import numpy as np
import pytest

from experiments.nist import MODELS, fit, read

HARDEST = ["BoxBOD", "Lanczos1", "MGH10"]


@pytest.mark.slow_except("BoxBOD", "Lanczos1")
@pytest.mark.parametrize("name", [*HARDEST, *sorted(MODELS.keys() - set(HARDEST))])
def test_the_certified_values_in_any_units(name, nist):
    regression = read(nist, name)
    for start in regression.starts:
        for rng in (None, np.random.default_rng(0), np.random.default_rng(1)):
            result, is_right = fit(regression, start, rng)
            assert result.success
            assert is_right
            assert result.error < 1e-4
