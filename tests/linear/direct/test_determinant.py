"""The sign of the determinant that factors show, against that of the dense matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from newtonx.linear import Auto, BlockSubstitution, DenseLU, SparseLU
from newtonx.linear.direct.banded import BandedKernel
from newtonx.linear.direct.dense import DenseKernel
from newtonx.linear.direct.sparse import SparseKernel
from newtonx.linear.direct.superlu import SuperLUKernel
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import factorize
from tests.linear.layouts import random_system


@pytest.mark.parametrize("width", [1, 3])
def test_kernels_give_the_true_sign(rng, width):
    pattern = Pattern(sp.csr_array(np.abs(np.subtract.outer(*[np.arange(30)] * 2)) <= width))
    kernels = [BandedKernel(pattern), BandedKernel(pattern, rng.permutation(30), rng.permutation(30))]
    kernels += [DenseKernel(pattern), SparseKernel(pattern), SuperLUKernel(pattern, "colamd")]
    for data in rng.standard_normal((8, pattern.nnz)):
        sign = np.linalg.slogdet(pattern.matrix(data).toarray())[0]
        assert [kernel.factor(data).determinant_sign for kernel in kernels] == [sign] * len(kernels)


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 30))])
def test_plans_give_it_up_to_a_constant(rng, seed):
    first, constants = random_system(seed)[0], {}
    for _ in range(6):
        values = {key: data * rng.choice([-1, 1], data.shape) for key, data in first.values.items()}
        matrix = BlockMatrix(first.layout, values)
        sign = np.linalg.slogdet(matrix.assembled().toarray())[0]
        for solver in (Auto(), BlockSubstitution(), BlockSubstitution(SparseLU()), DenseLU()):
            factors = factorize(solver, matrix)
            factors.solve(np.ones((1, first.layout.shape[0])))
            found = factors.determinant_sign()
            assert constants.setdefault(id(found.plan), found.sign * sign) == found.sign * sign
