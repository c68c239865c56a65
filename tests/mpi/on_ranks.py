"""Run by `mpiexec` with the name of a case. Each case asserts on every rank."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx._support import ranks
from newtonx.derivatives.jacobian import BlockJacobian
from newtonx.linear import PETSc
from newtonx.linear.distributed import petsc
from problems import bratu, dynamical_system, implicit_function, optimal_control, rank_one
from tests.program.random_programs import Twins

RANK, SIZE = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
SOLVER = PETSc("-ksp_type bcgs -pc_type asm")


def distance(step, exact):
    return np.linalg.norm(step - exact) / np.linalg.norm(exact)


def workloads():
    for model, size in ((implicit_function, 2000), (dynamical_system, 100), (bratu, 40), (rank_one, 500)):
        program, x0 = model.build(size)
        lin = program.linearize(x0)
        step = lin.newton_step(SOLVER)
        assert distance(step.dx, lin.newton_step().dx) < 1e-8
        assert 0 < step.relative_residual < 1e-10
        assert lin._jacobian(SOLVER).nonzeros <= lin.extended_jacobian.nnz * (
            0.6 if SIZE == 2 and model is not rank_one else 1
        )


def own_steps():
    counts, differentiate = [], BlockJacobian.__call__

    def counted(kernel, *operands):
        counts.extend([(kernel._steps.first, kernel._steps.count)] if kernel._steps else [])
        return differentiate(kernel, *operands)

    BlockJacobian.__call__ = counted
    program, x0 = dynamical_system.build(50, 40)
    solution = nx.solve(program, x0, linear_solver=SOLVER, scale=2.0, tol=1e-12)
    assert_allclose(solution.x, 0.8 * np.sin(np.arange(50) / 5), atol=1e-9)
    assert set(counts) == {(20 * RANK, 20)}


def every_layout():
    for seed in (2, 3):
        twins, rng = Twins(seed), np.random.default_rng(seed)
        lin = twins.program.linearize({variable.name: rng.normal(size=variable.shape) for variable in twins.inputs})
        block = rng.normal(size=(len(lin.residual), 2))
        for transpose in (False, True):
            steps = (lin.newton_step(solver, rhs=block, transpose=transpose).dx for solver in (SOLVER, None))
            assert distance(*steps) < 1e-8
    shuffled = np.eye(5)[[2, 0, 4, 1, 3]] * np.arange(1, 6)
    assert_allclose(SOLVER.solve(shuffled, shuffled @ np.ones(5)).x, 1)
    stored_zeros = sp.csr_array(([0.0, 1, 2, 0], [0, 1, 0, 1], [0, 2, 4]))
    assert_allclose(SOLVER.solve(stored_zeros, [1, 2]).x, 1)
    assert_allclose(SOLVER.solve([[2.0]], [4.0]).x, 2)  # one rank has no row
    fit = nx.least_squares(lambda x: jnp.append(x - 1, x.sum()), np.zeros(3), linear_solver=PETSc("-ksp_type gmres"))
    assert_allclose(fit.x, 0.25, rtol=1e-6)
    robust = PETSc("-ksp_type gmres -sub_pc_type lu -sub_pc_factor_shift_type nonzero")
    minima = [nx.minimize(*optimal_control.build(20, 2.0), linear_solver=solver).value for solver in (robust, None)]
    assert_allclose(*minima)


def args_and_pytrees():
    def heater(state, data):
        conduction = data["matrix"] @ state["T"]
        return {"balance": conduction + state["T"] ** 3 - state["power"], "mean": state["T"].mean() - data["mean"]}

    matrix = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    start = {"T": np.ones(30), "power": 0.0}
    for mean in (1.0, 2.0):  # the second reuses the first one's program
        data = {"matrix": matrix, "mean": mean}
        x = nx.solve(heater, start, args=(data,), linear_solver=SOLVER).x
        assert_allclose([*(matrix @ x["T"] + x["T"] ** 3), x["T"].mean()], [x["power"]] * 30 + [mean], rtol=1e-9)
    targets = np.exp(1j * np.linspace(0, 1, 6))
    assert_allclose(
        nx.solve(lambda z, w: z**2 - w**2, np.ones(6, complex), (targets,), linear_solver=SOLVER).x, targets
    )

    p = nx.Program()
    rates, first = p.parameter("rates", {"u": 0.9, "v": 1.1}), p.input("first", 8)
    state = p.explicit("state", lambda x: {"u": x, "v": 2 * x}, first)
    last = p.repeat("last", lambda s, r: {name: r[name] * s[name] for name in s}, state, rates, steps=10)
    p.output(lambda s: s["u"] + s["v"] - 1, last)
    solution = nx.solve(p, np.zeros(8), parameters={"rates": {"u": 1.0, "v": 0.5}}, linear_solver=SOLVER)
    assert_allclose(solution.x, 1 / (1 + 2 * 0.5**10))


def other_entry_points():
    def cube_roots(a):
        return nx.solve(lambda x, a: x**3 - a, np.ones(6), args=(a,), linear_solver=SOLVER).x.sum()

    assert_allclose(jax.jit(jax.grad(cube_roots))(8.0), 0.5, rtol=1e-6)
    branch = nx.follow_branch(lambda x, a: x**2 + a - 1, 1.0, "a", (0, 2), linear_solver=SOLVER)
    assert_allclose(branch.folds[0].parameter, 1)
    t = np.linspace(0, 1, 9)
    result = nx.shoot(
        lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1], t, np.zeros((2, 9)), linear_solver=SOLVER
    )
    assert_allclose(result.y[0], np.sin(t) / np.sin(1), atol=1e-8)
    assert result.niter == 2


def shared_errors():
    p = nx.Program()
    gaps = np.arange(7.0, -1, -1) ** 2  # y stays 1, so the last step takes the square root of 0
    y = p.repeat("y", lambda y, g: y + (jnp.sqrt(y - 1 + g) - jnp.sqrt(g)), p.input("x", 3), per_step=gaps)
    p.output(jnp.sin, y)
    with pytest.raises(nx.NonFiniteError, match="in step 8"):  # which only the last rank differentiates
        p.linearize(np.ones(3)).newton_step(SOLVER)
    with pytest.raises(nx.InputError, match="not solving the same problem"):
        SOLVER.solve(np.eye(4), np.full(4, 1.0 + RANK))
    with pytest.raises(nx.InputError, match="Unable to find requested KSP type best"):
        PETSc("-ksp_type best").solve(np.eye(4), np.ones(4))
    with pytest.raises((nx.IterationError, nx.PreconditionerError), match="singular matrix"):
        SOLVER.solve(np.ones((4, 4)), np.arange(4.0))
    assert_allclose(SOLVER.solve(2 * np.eye(4), np.ones(4)).x, 0.5)


def one_rank_raises():
    if RANK == 1:
        raise RuntimeError("the disk is full")
    SOLVER.solve(np.eye(4), np.ones(4))


def one_rank_fails_inside_petsc():
    if RANK == 1:
        ranks._ABORT_TIMEOUT = 0.5
        petsc._PETScFactorization._solve = lambda *_: bytearray(2**62)
    SOLVER.solve(np.eye(4), np.ones(4))


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print("passed")
