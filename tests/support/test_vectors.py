"""Norms and scans agree with their definitions, for short vectors and for long ones."""

import math

import numpy as np
import pytest

from newtonx._support.vectors import dot, first_non_finite, max_norm, norm

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parametrize("size", [0, 6, 100, 20_000])]


@pytest.mark.parametrize("scale", [1.0, 1e200, 1e-200])
def test_norms_neither_overflow_nor_underflow(size, scale):
    x = np.random.default_rng(0).normal(size=size)
    assert norm(scale * x.reshape(2, -1).T) == pytest.approx(scale * math.hypot(*x), rel=1e-13, abs=0)
    assert max_norm(scale * x) == max(abs(scale * x), default=0)
    assert dot(x, x) == pytest.approx(math.fsum(x * x))
    assert first_non_finite(scale * x) is None


def test_nan_is_never_hidden(size):
    x = np.append(np.ones(size), [-np.inf, np.nan, np.inf])
    assert np.isnan([norm(x), max_norm(x)]).all()
    assert (norm(x[:-2]), max_norm(x[:-2]), first_non_finite(x)) == (np.inf, np.inf, size)
