"""Keep the processes of an MPI job in step, so that a failure in one ends them all and none is left waiting.

Every rank runs the same code. Before each stretch of collective work the ranks exchange their status in an allgather,
and a rank that fails or exits reports that in the next one.
"""

import atexit
import contextlib
import functools
import math
import os
import sys
import time
from collections.abc import Iterator
from typing import Any

from newtonx.errors import InputError, MissingExtraError, NewtonxError, RankError

_LAUNCHERS = (("PMI_RANK", "PMI_SIZE"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"))
_ABORT_TIMEOUT = 10.0  # seconds for the other ranks to meet the same error inside collective work; a heuristic
_SIGNATURE_RTOL = 1e-6  # a heuristic: ranks may differ by rounding, but not by their data


class _MPIJob:
    """This process's place in the MPI job, with private communicators for statuses and for errors."""

    def __init__(self, mpi: Any, communicator: Any) -> None:
        self.status_comm, self.error_comm = communicator.Dup(), communicator.Dup()
        self.rank, self.size = self.status_comm.rank, self.status_comm.size
        self.is_over = self.size == 1  # whether no other rank is left to synchronise with
        atexit.register(lambda: None if mpi.Is_finalized() else leave(getattr(sys, "last_value", None)))


_jobs: list[_MPIJob] = []  # empty until `petsc` is first called


@functools.cache
def petsc() -> Any:
    """Return the module `petsc4py.PETSc`. The first call starts MPI, so every rank must make it."""
    try:
        from mpi4py import MPI
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise MissingExtraError(
            "PETSc() needs petsc4py and mpi4py, the `petsc` extra. With an MPI on the PATH, which `pip install mpich` "
            f"provides, run: pip install mpi4py petsc petsc4py ({str(error).splitlines()[0]})"
        ) from error
    # After petsc4py.init(comm=...), PETSc's world is only some of MPI's ranks, and the others never synchronise.
    _jobs.append(_MPIJob(MPI, PETSc.COMM_WORLD.tompi4py()))
    return PETSc


def rank_and_size() -> tuple[int, int]:
    """Return this rank and the number of ranks. Before MPI has started, they come from the launcher's variables."""
    return (_jobs[0].rank, _jobs[0].size) if _jobs else _launcher_rank_and_size()


def shares_solver() -> bool:
    """Return whether this process solves together with others, and so must take the same steps as they do."""
    return bool(_jobs) and _jobs[0].size > 1


def is_reporting_rank() -> bool:
    """Return whether this process should print: it is rank 0, or it shares no solver with others."""
    return not _jobs or _jobs[0].rank == 0


@contextlib.contextmanager
def local_work(signature: float = 0.0) -> Iterator[None]:
    """Run a block without communication, then synchronise the ranks.

    A `NewtonxError` on one rank is raised on all. `signature` is a number on which all ranks must agree.
    """
    try:
        yield
    except NewtonxError as error:
        _synchronize(("error", error))
        raise
    _synchronize(("signature", signature))


@contextlib.contextmanager
def collective_work() -> Iterator[None]:
    """Run a block of collective calls, and abort the job if it fails on only some ranks.

    The others would be waiting inside MPI, where only an abort can reach them.
    """
    try:
        yield
    except BaseException as error:
        if _jobs and not _jobs[0].is_over:
            request, deadline = _jobs[0].error_comm.Ibarrier(), time.monotonic() + _ABORT_TIMEOUT
            while not request.Test():
                if time.monotonic() > deadline:
                    print(f"error: rank {_jobs[0].rank} failed: {_described(error)}", file=sys.__stderr__, flush=True)
                    _jobs[0].error_comm.Abort(2)
                time.sleep(0.01)
        raise


def leave(error: BaseException | None = None) -> str | None:
    """Synchronise for the last time. Return the message of the first rank that failed, or None."""
    if not _jobs or _jobs[0].is_over:
        return None
    _jobs[0].is_over = True
    return _failure(_jobs[0].status_comm.allgather(("left", error and _described(error))))


def _synchronize(status: tuple[str, Any]) -> None:
    """Exchange statuses with all ranks. Raise if one has left, has failed, or has another signature."""
    if not _jobs or _jobs[0].size == 1:
        return
    if _jobs[0].is_over:
        raise RankError("Another rank has ended, so no more work can be shared.")
    statuses = _jobs[0].status_comm.allgather(status)
    if gone := [rank for rank, (kind, _) in enumerate(statuses) if kind == "left"]:
        _jobs[0].is_over = True
        raise RankError(_failure(statuses) or f"Rank {gone[0]} ended while the others still had work to share.")
    for kind, content in statuses:
        if kind == "error":
            raise content
    if not all(math.isclose(content, statuses[0][1], rel_tol=_SIGNATURE_RTOL) for _, content in statuses):
        raise InputError(
            "The ranks are not solving the same problem. Each must build the same model at the same point, so seed any "
            "random numbers."
        )


def _failure(statuses: list[tuple[str, Any]]) -> str | None:
    """Return the first failure among the ranks that left, with its rank unless all had the same, or None."""
    failed = {rank: text for rank, (kind, text) in enumerate(statuses) if kind == "left" and text}
    if not failed:
        return None
    rank, text = next(iter(failed.items()))
    return text if list(failed.values()).count(text) == len(statuses) else f"On rank {rank}: {text}"


def _described(error: BaseException) -> str:
    return str(error) if isinstance(error, NewtonxError) else f"{type(error).__name__}: {error}".rstrip(": ")


@functools.cache
def _launcher_rank_and_size() -> tuple[int, int]:
    """Return the rank and the size that `mpiexec` put in the environment, or (0, 1)."""
    for names in _LAUNCHERS:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdigit() and size.isdigit():
            return int(rank), int(size)
    return 0, 1
