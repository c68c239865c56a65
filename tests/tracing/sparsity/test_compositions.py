"""A property: the sparse Jacobian of any composition is the dense one."""

import jax
import numpy as np
import pytest

import newtonx as nx
from tests.tracing.sparsity.compositions import SHAPE, random_function
from tests.tracing.sparsity.dense_ad import check


@pytest.mark.slow_except("4", "9", "11")
@pytest.mark.parametrize("seed", range(30))
def test_no_entry_is_missed(seed):
    check(random_function(seed), SHAPE, tight=False, points=8)


@pytest.mark.slow_except("31", "35")
@pytest.mark.parametrize("seed", range(30, 36))
def test_the_values_are_those_of_dense_ad(seed):
    function, x = random_function(seed), np.random.default_rng(seed).normal(size=SHAPE)
    jacobian = nx.sparse_jacobian(function, np.zeros(SHAPE))(x)
    with jax.enable_x64(True):
        expected = jax.jit(jax.jacfwd(function))(x).reshape(12, 12)
    np.testing.assert_allclose(jacobian.toarray(), expected, rtol=1e-9, atol=1e-11)
