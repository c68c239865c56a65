"""A wrong `jac` is reported and a right one is not, also where the function's values are noisy."""

import numpy as np
import pytest

import newtonx as nx

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).normal(size=30)


def decay(c):
    return c[0] * np.exp(-c[1] * T) - Y


def decay_jacobian(c):
    return np.exp(-c[1] * T)[:, None] * np.column_stack([np.ones(30), -c[0] * T])


def in_single_precision(c):
    return decay(c.astype(np.float32)).astype(np.float32).astype(float)


def with_noise(c):
    return decay(c) + 1e-9 * np.sin(1e13 * c.sum())


@pytest.mark.parametrize("function", [decay, in_single_precision, with_noise])
@pytest.mark.parametrize("factor", [1.0, 1.1, 0.0])
def test_one_column_of_a_fit_is_judged_beside_the_noise(function, factor):
    fit = nx.least_squares(function, [1.0, 1.0], jac=lambda c: decay_jacobian(c) * [1, factor], throw=False)
    assert ("`jac` disagrees" in fit.message) == (factor != 1)
