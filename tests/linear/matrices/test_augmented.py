import numpy as np
import pytest
from numpy.testing import assert_allclose

from newtonx.linear import Auto
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.matrices.augmented import DampedSystem, shifted, with_scaled_outputs, without_stages
from newtonx.linear.solvers.base import factorize
from tests.linear.layouts import random_system


@pytest.mark.slow_except("3", "6", "9", "10", "11", "14", "17", "22", "23", "24")
@pytest.mark.parametrize("seed", range(25))
def test_damped_and_shifted_steps_match_dense_algebra(seed, rng):
    matrix, dense = random_system(seed)
    n, s = len(matrix.layout.inputs), matrix.layout.stage_size
    factors = rng.uniform(1, 2, n)
    matrix, dense[s:] = with_scaled_outputs(matrix, factors), factors[:, None] * dense[s:]
    jacobian = dense[s:, :n] - dense[s:, n:] @ np.linalg.solve(dense[:s, n:], dense[:s, :n])
    for blocks, whole in ((matrix, jacobian), (without_stages(matrix), dense)):
        b, damping, system = rng.normal(size=len(whole)), rng.uniform(0.1, 1, len(whole)), DampedSystem(blocks)
        solution = factorize(Auto(), system.matrix(damping)).solve(system.rhs(b))
        expected = np.linalg.solve(whole.T @ whole + np.diag(damping), whole.T @ b)
        assert_allclose(solution.x[0, : len(b)], expected, atol=1e-9)
        assert not any("fell back" in note for note in solution.notes)
    b = rng.normal(size=(1, n))
    step = SparseForm(shifted(matrix, 0.37), Auto()).solve(b, False, None).x[0]
    assert_allclose((jacobian + 0.37 * np.eye(n)) @ step, b[0], atol=1e-8)
