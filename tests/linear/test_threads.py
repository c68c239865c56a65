"""Several threads may share a linearization, a factorisation or a solver."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx._support.thread_warnings import ignored_warnings
from newtonx.linear import AMG, CG, GMRES, ILUT, Auto, BiCGSTAB, BlockSubstitution, Cholesky, DenseLU, SparseLU
from newtonx.linear.direct.suitesparse import LU_BACKENDS, is_available
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.matrices.extended_hessian import ExtendedHessian, hessian_layout
from newtonx.linear.matrices.layout import Block, Pattern
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import factorize
from tests.linear.examples import grid
from tests.linear.layouts import random_system

THREADS = 4


def on_threads(work):
    """The result of `work(number)` from each thread. They start together and are switched as often as can be."""
    start, interval = threading.Barrier(THREADS), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(THREADS) as pool:
            return list(pool.map(lambda number: (start.wait(), work(number))[1], range(THREADS)))
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.slow
def test_dense_factors_of_one_linearization(rng):
    matrix, b = rng.normal(size=(600, 600)), rng.normal(size=(600, 40))
    p = nx.Program()
    p.output(lambda x: matrix @ x, p.input("x", 600))
    lin, expected = p.linearize(np.ones(600)), np.linalg.solve(matrix, b)
    for steps in on_threads(lambda _: [lin.newton_step(DenseLU(), rhs=b) for _ in range(8)]):
        for step in steps:
            assert_allclose(step.dx, expected, atol=1e-8)


@pytest.mark.slow_except("BlockSubstitution()")
@pytest.mark.parametrize(
    "solver",
    [
        Auto(),
        BlockSubstitution(),
        SparseLU(),
        BiCGSTAB(rtol=1e-11),
        GMRES(ILUT(), rtol=1e-11),
        CG(AMG(), rtol=1e-11),
        *(SparseLU(backend=backend) for backend in LU_BACKENDS if is_available(backend)),
        *[Cholesky()] * is_available("cholmod"),
    ],
    ids=repr,
)
def test_shared_factors_and_a_shared_analysis(solver, rng):
    matrix, x = BlockMatrix.from_user(grid(64)), rng.normal(size=(THREADS, 2, 64 * 64))
    shared, filters = factorize(solver, matrix), list(warnings.filters)

    def work(number):
        own = factorize(solver, BlockMatrix(matrix.layout, {0: (number + 2) * matrix.values[0]}))
        b = np.ascontiguousarray(x[number] @ grid(64))
        return shared.solve(b, bool(number % 2)).x, (number + 2) * own.solve(b).x

    for expected, solutions in zip(x, on_threads(work), strict=True):
        assert_allclose(solutions, [expected] * 2, atol=1e-7)
    assert warnings.filters == filters


def test_an_iteration_that_gives_way_to_factors(rng):
    matrix, x = grid(40) - 1.37 * sp.eye_array(1600), rng.normal(size=(1, 1600))
    for _ in range(5):
        shared = factorize(Auto(), BlockMatrix.from_user(matrix))
        assert_allclose(on_threads(lambda _: shared.solve(x @ matrix).x), [x] * THREADS, atol=1e-8)  # noqa: B023


@pytest.mark.parametrize("seed", range(12))
def test_plans_that_finish_their_factors_during_a_solve(seed, rng):
    matrix, dense = random_system(seed)
    shared, b = factorize(BlockSubstitution(), matrix), rng.normal(size=len(dense))
    for number, x in enumerate(on_threads(lambda number: shared.solve(b[None], bool(number % 2)).x[0])):
        assert_allclose((dense.T if number % 2 else dense) @ x, b, atol=1e-9)


def test_each_thread_gets_its_own_shift_of_a_hessian():
    layout = BlockMatrix.from_user(np.eye(3)).layout
    hessian = ExtendedHessian(hessian_layout(layout, [Block(Pattern.identity(3), "H")]), {"H": np.ones((1, 3))})
    form = SparseForm(hessian.matrix, Auto())
    results = on_threads(
        lambda shift: [form.shifted(np.full(3, float(shift))).solve(np.ones((1, 3)), False, None).x for _ in range(200)]
    )
    for shift, steps in enumerate(results):
        assert_allclose(steps, 1 / (1 + shift))


def test_large_work_arrays_are_not_shared():
    matrix = BlockMatrix.from_user(sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(250_000,) * 2))
    shared, b = factorize(Auto(), matrix), matrix.multiply(np.ones(250_000), False)[None]
    for number, solutions in enumerate(on_threads(lambda number: [shared.solve(number * b).x for _ in range(3)])):
        assert_allclose(solutions, number)


def test_a_thread_may_outlive_the_main_one():
    script = (
        "import threading\n"
        "from newtonx._support.workspace import in_halves\n"
        "late = lambda: (threading.main_thread().join(), print(sum(in_halves(lambda a, b: b - a, 10, 1e9))))\n"
        "threading.Thread(target=late).start()"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "10\n"


def test_warnings_are_ignored_only_in_the_thread_that_asks():
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        ignored_warnings(),
        ThreadPoolExecutor(1) as pool,
    ):
        warnings.warn("ours", stacklevel=1)
        pool.submit(warnings.warn, "theirs").result()
    assert [str(each.message) for each in caught] == ["theirs"]
