"""Real MPI jobs on this machine. `make test-mpi` installs what they need."""

import importlib.util
import json
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx.linear import PETSc
from tests.pages import MPI_PAGE, ROOT, commands, script

HAS_PETSC = importlib.util.find_spec("petsc4py") is not None
pytestmark = pytest.mark.skipif(not HAS_PETSC and not os.environ.get("NEWTONX_REQUIRE_MPI"), reason="run make test-mpi")


def launch(count, *arguments, cwd=ROOT):
    """A hang fails the test, by the launcher's own time limit."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPIEXEC_TIMEOUT": "240"}
    command = ["mpiexec", "-n", str(count), sys.executable, *arguments]
    job = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment, timeout=300)
    assert "TIMED OUT" not in job.stdout + job.stderr
    return job


@pytest.mark.parametrize(
    ("case", "count"),
    [("workloads", 1)]
    + [(case, 2) for case in ("workloads", "own_steps", "every_layout", "shared_errors")]
    + [("args_and_pytrees", 2), ("other_entry_points", 2)],
)
def test_on_every_rank(case, count):
    job = launch(count, "tests/mpi/on_ranks.py", case)
    assert (job.returncode, job.stdout.count("passed")) == (0, count), job.stderr


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("one_rank_raises", "RankError: On rank 1: RuntimeError: the disk is full"),
        ("one_rank_fails_inside_petsc", "error: rank 1 failed: MemoryError"),
    ],
)
def test_a_script_that_fails_on_one_rank_ends_on_all(case, message):
    job = launch(2, "tests/mpi/on_ranks.py", case)
    assert job.returncode != 0
    assert message in job.stderr


@pytest.mark.parametrize("count", [1, 2])
def test_the_manual_hands_a_program_to_snes(count):
    job = launch(count, "-c", script(MPI_PAGE))
    assert (job.returncode, job.stderr) == (0, "")


@pytest.mark.parametrize("command", commands(MPI_PAGE))
def test_the_commands_of_the_manual(command):
    job = subprocess.run(command, shell=True, capture_output=True, text=True, cwd=ROOT, timeout=300)
    assert (job.returncode, job.stdout.count("Converged")) == (0, 1), job.stderr


def test_the_command_speaks_and_saves_once(tmp_path):
    model, flags = ROOT / "problems/dynamical_system.py", ["--set", "n=60", "--json", "--output", "x.npy"]
    job = launch(2, "-m", "newtonx", "solve", model, "--solver", "petsc", *flags, cwd=tmp_path)
    assert (job.returncode, job.stderr, json.loads(job.stdout)["success"]) == (0, "", True)
    assert_allclose(np.load(tmp_path / "x.npy"), 0.8 * np.sin(np.arange(60) / 5), atol=1e-8)


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ("RANK == 1 and calls == 0", "error: On rank 1: model.py, line 8: OSError: no such table\n"),
        ("RANK == 0 and calls >= 25", "error: On rank 0: OSError: no such table\n"),
        ("RANK == 1 and calls >= 25", "error: On rank 1: OSError: no such table\n"),
        ("calls == 0", "error: model.py, line 8: OSError: no such table\n"),
    ],
)
def test_a_failure_on_any_rank_gives_one_message(when, message, tmp_path):
    model = f"""
        import itertools, numpy as np, newtonx as nx
        from mpi4py import MPI
        RANK, counter = MPI.COMM_WORLD.rank, itertools.count()
        def f(x):
            calls = next(counter)
            if {when}:
                raise OSError("no such table")
            return x**3 - 2
        def build():
            p, _ = nx.Program(), f(0.0)
            p.output(f, p.input("x", 4), pattern=np.eye(4), derivative="central")
            return p, np.full(4, 1000.0)
    """
    (tmp_path / "model.py").write_text(textwrap.dedent(model))
    job = launch(2, "-m", "newtonx", "solve", "model.py", "--solver=petsc", cwd=tmp_path)
    assert (job.returncode, job.stderr) == (2, message)
    assert job.stdout.count("max |F|") <= 1


def test_options_reach_petsc_and_stay_with_their_solver(rng):
    matrix = np.diag(np.full(50, 2.0)) - np.eye(50, k=7) / 2 - np.eye(50, k=-7) / 2
    b = rng.normal(size=50)
    loose, direct = (PETSc(options).solve(matrix, b) for options in ("-pc_type none -ksp_rtol 1e-2", "-pc_type lu"))
    assert (1e-6 < loose.relative_residual <= 1e-2, direct.iterations) == (True, 1)
    assert PETSc().solve(matrix, 0 * b).iterations == 0
    assert_allclose(PETSc().solve(matrix, 1e-200 * b).x, 1e-200 * direct.x, rtol=1e-8)
    with pytest.raises(nx.IterationError, match="DIVERGED_MAX_IT") as caught:
        PETSc("-pc_type none -ksp_max_it 2").solve(matrix, b)
    assert caught.value.solution.x.shape == (50,)
    with pytest.warns(nx.NewtonxWarning, match="no use of -ksp_typ"):
        PETSc("-ksp_typ cg").solve(matrix, b)
    with pytest.raises(nx.SingularError, match="structurally"):
        PETSc().solve([[1.0, 0], [1, 0]], [1, 1])
