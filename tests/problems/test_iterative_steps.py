import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from experiments.thesis.cases import TABLE_4_2
from newtonx.linear import CG, CGS, GMRES, ILU, BiCGSTAB, BlockSubstitution
from problems import dynamical_system, implicit_function


def distance(step, exact):
    return np.linalg.norm(step.dx - exact.dx) / np.linalg.norm(exact.dx)


@functools.cache
def on_the_grid(n=1000):
    program, x0 = implicit_function.build(n)
    return program.linearize(x0)


def check_ilu_converges(lin):
    for method in (CGS, BiCGSTAB):
        step = lin.newton_step(method(preconditioner=ILU(level=0), rtol=1e-6))
        assert (step.iterations <= 10, step.relative_residual <= 1e-6) == (True, True)
        step = lin.newton_step(method(preconditioner=ILU(level=0), rtol=1e-12))
        assert step.relative_residual <= 1e-12
        assert distance(step, lin.newton_step()) < 1e-10


def test_ilu_converges_on_the_grid():
    check_ilu_converges(on_the_grid())


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE_4_2)
def test_ilu_converges_on_the_thesis_patterns(name, matrices):
    program, x0 = implicit_function.build(matrix=matrices / f"{name}.mtx")
    check_ilu_converges(program.linearize(x0))


@pytest.mark.slow_except(
    "BiCGSTAB(preconditioner=ILU(level=0), rtol=1e-08, system='reduced')",
    "BlockSubstitution(block_solver=CGS(preconditioner=ILU(level=0), rtol=1e-08))",
    "BlockSubstitution(block_solver=CG(preconditioner=Jacobi(), rtol=1e-08))",
)
@pytest.mark.parametrize(
    "solver",
    [GMRES(system="reduced"), BiCGSTAB(ILU(), system="reduced"), BlockSubstitution(CGS()), BlockSubstitution(CG())],
    ids=repr,
)
def test_every_system_gives_the_direct_step(solver):
    lin = on_the_grid(150)
    assert distance(lin.newton_step(solver), lin.newton_step()) < 1e-6
    assert distance(lin.newton_step(solver, transpose=True), lin.newton_step(transpose=True)) < 1e-6


@pytest.mark.slow
def test_blocks_count_their_iterations():
    program, x0 = dynamical_system.build(n=30, steps=7)
    assert program.linearize(x0).newton_step(BlockSubstitution(GMRES())).iterations == 7


def test_a_failed_step_carries_dx():
    with pytest.raises(nx.IterationError) as caught:
        on_the_grid().newton_step(GMRES(system="reduced", max_iterations=3))
    assert caught.value.solution.x.shape == (1000,)


@pytest.mark.slow_except("BiCGSTAB(preconditioner=ILU(level=0), rtol=1e-08)")
@pytest.mark.parametrize("solver", [GMRES(None), BiCGSTAB(), CGS()], ids=repr)
def test_huge_outputs_do_not_hide_the_stages(solver):
    p = nx.Program()
    y = p.explicit("y", lambda x: 4 * x + jnp.roll(x, 1) + jnp.roll(x, 7), p.input("x", 40))
    p.output(lambda y: 1e12 * (y - np.arange(40)), y)
    lin = p.linearize(np.zeros(40))
    assert distance(lin.newton_step(solver), lin.newton_step()) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("solver", [CG(), GMRES(rtol=1e-3)], ids=repr)
def test_implicit_stages_take_a_solver(solver):
    def heat(new, old):
        return new + new**3 - jnp.diff(jnp.pad(new, 1), 2) - old

    def declare(**options):
        p = nx.Program()
        y = p.implicit("y", heat, p.input("x", 30), guess=np.zeros(30), **options)
        p.output(jnp.sin, p.repeat("z", heat, y, steps=3, implicit=True, **options))
        return p

    assert_allclose(declare(solver=solver).evaluate(np.ones(30)), declare().evaluate(np.ones(30)), rtol=1e-12)
    with pytest.raises(nx.StageError, match="linear solver of stage 'y' failed"):
        declare(solver=CG(max_iterations=1)).evaluate(np.ones(30))
