import numpy as np
import pytest

from newtonx.linear import BlockSubstitution, DenseLU, SparseLU
from newtonx.linear.matrices.reduced import ReducedJacobian
from newtonx.linear.solvers.base import analyze
from tests.linear.layouts import random_system

SEEDS = range(80)


@pytest.mark.slow_except(
    "0",
    "1",
    "3",
    "8",
    "9",
    "10",
    "11",
    "12",
    "14",
    "16",
    "17",
    "19",
    "20",
    "23",
    "24",
    "25",
    "26",
    "27",
    "30",
    "31",
    "34",
    "35",
    "36",
    "37",
    "38",
    "40",
    "41",
    "42",
    "43",
    "44",
    "46",
    "47",
    "48",
    "49",
    "51",
    "52",
    "54",
    "56",
    "57",
    "60",
    "62",
    "63",
    "64",
    "65",
    "66",
    "67",
    "68",
    "69",
    "70",
    "72",
    "73",
    "74",
    "75",
    "76",
    "77",
    "78",
    "79",
)
@pytest.mark.parametrize("seed", SEEDS)
def test_plans_and_products_match_dense_algebra(seed, rng):
    matrix, dense = random_system(seed)
    np.testing.assert_allclose(matrix.assembled().toarray(), dense, atol=1e-15)
    rhs = rng.standard_normal((2, len(dense)))
    for transpose in (False, True):
        expected = np.linalg.solve(dense.T if transpose else dense, rhs.T).T
        for solver in (BlockSubstitution(), DenseLU(), SparseLU()):
            # The bare plan: refinement or a fall-back would hide a faulty one.
            x = np.full_like(rhs, np.nan)
            analyze(solver, matrix.layout).plan.factor(matrix.values).solve(rhs.copy(), x, transpose)
            np.testing.assert_allclose(x, expected, atol=1e-7 * np.abs(expected).max())

    n, s = len(matrix.layout.inputs), matrix.layout.stage_size
    jacobian = dense[s:, :n] - dense[s:, n:] @ np.linalg.solve(dense[:s, n:], dense[:s, :n])
    reduced = ReducedJacobian(matrix)
    np.testing.assert_allclose(reduced.dense(), jacobian, atol=1e-11)
    np.testing.assert_allclose(reduced.apply(np.eye(n), True), jacobian, atol=1e-11)


def test_the_random_systems_reach_every_kind_of_step():
    plans = "\n".join(
        line for seed in SEEDS for line in analyze(BlockSubstitution(), random_system(seed)[0].layout).describe()
    )
    kinds = ["forward sweep", "backward sweep", "eliminated", "dense border", "diagonal solve", "banded LU", "dense LU"]
    assert [kind for kind in [*kinds, "sparse LU", "after reordering"] if kind not in plans] == []
