import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from experiments import baselines
from problems import bratu, dynamical_system, implicit_function, rank_one


def check_norms(model, residual, step):
    program, x0 = model
    lin = program.linearize(x0)
    result = lin.newton_step()
    assert_allclose([np.linalg.norm(lin.residual), np.linalg.norm(result.dx)], [residual, step], rtol=1e-9)
    assert not any("fell back" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options", "residual", "step"),
    [
        (implicit_function, {"n": 1000}, 31.6300320923, 57181.1251318),
        (implicit_function, {"n": 40_000}, 200.090949925, 983125.171932),
        (dynamical_system, {"n": 100, "steps": 400}, 1.04575931308, 1.66470280501),
        (dynamical_system, {"n": 1000, "steps": 400}, 3.34731366187, 5.31777596171),
        (rank_one, {"n": 10**6}, 739.509966914, 181.384279933),
        (bratu, {"m": 300}, 0.0198673303827, 106.827872752),
    ],
)
def test_reference_norms(problem, options, residual, step):
    check_norms(problem.build(**options), residual, step)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "residual", "step"),
    [("1138_bus", 34.0553005774, 10926.3263596), ("bcspwr10", 72.8987777208, 147707.053838)],
)
def test_reference_norms_on_public_patterns(matrices, name, residual, step):
    check_norms(implicit_function.build(matrix=matrices / f"{name}.mtx"), residual, step)


@pytest.mark.slow
def test_the_implicit_function_has_the_thesis_pattern_and_converges():
    program, x0 = implicit_function.build(n=1000)
    extended = program.linearize(x0).extended_jacobian
    assert (extended.shape, extended.nnz) == ((3000, 3000), 17_868)
    assert "17,868 nonzeros" in program.summary()
    assert nx.solve(program, x0).success


@pytest.mark.slow_except("False-1")
@pytest.mark.parametrize(("nonlinear", "steps"), [(True, 5), (False, 1)])
def test_the_initial_state_is_recovered(nonlinear, steps):
    solution = nx.solve(*dynamical_system.build(n=100, nonlinear=nonlinear))
    assert_allclose(solution.x, 0.8 * np.sin(np.arange(100) / 5), atol=1e-8)
    assert solution.history[-1].step <= steps


@pytest.mark.slow_except("problems.rank_one-options2-plan2")
@pytest.mark.parametrize(
    ("problem", "options", "plan"),
    [
        (implicit_function, {"n": 4900}, ["y2: tridiagonal LU", "y1: eliminated", "x: iteration"]),
        (dynamical_system, {"n": 4900, "steps": 20}, ["backward sweep of 19 steps, tridiagonal LU"]),
        (rank_one, {"n": 4900}, ["s: dense border of 1 unknown", "x: diagonal solve"]),
        (bratu, {"m": 70}, ["u: iteration"]),
    ],
)
def test_the_step_is_the_hand_derived_one_and_nothing_is_dense(problem, options, plan):
    nx.solve(*problem.build(**options), max_steps=1, throw=False)  # so that Numba's compiler is not measured
    tracemalloc.start()
    program, x0 = problem.build(**options)
    step = program.linearize(x0).newton_step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x0.size**2  # less than even a boolean n x n array
    expected = getattr(baselines, problem.__name__.rpartition(".")[2])(**options)(x0)
    assert np.linalg.norm(step.dx - expected) <= 1e-10 * np.linalg.norm(expected)
    assert [part for part in plan if part not in program.summary()] == []
