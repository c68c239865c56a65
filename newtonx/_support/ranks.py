"""Keep the processes of an MPI job in step, so that a failure in one ends them all and none is left waiting.

Every rank runs the same code. Each stretch of collective work starts with a meeting, and a rank that fails or ends goes
to the next meeting with that news.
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
_ABORT_TIMEOUT = 10.0  # seconds for the other ranks to meet the same error inside collective work
_SIGNATURE_RTOL = 1e-6


class _MPIJob:
    def __init__(self, mpi: Any, communicator: Any) -> None:
        self.status_comm, self.error_comm = communicator.Dup(), communicator.Dup()
        self.rank, self.size = self.status_comm.rank, self.status_comm.size
        self.is_over = self.size == 1  # whether there is nobody left to meet
        atexit.register(lambda: None if mpi.Is_finalized() else leave(getattr(sys, "last_value", None)))


_jobs: list[_MPIJob] = []  # empty until `petsc` is first called


@functools.cache
def petsc() -> Any:
    """The module `petsc4py.PETSc`. The first call starts MPI, so every rank must make it."""
    try:
        from mpi4py import MPI
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise MissingExtraError(
            "PETSc() needs petsc4py and mpi4py, the `petsc` extra. With an MPI on the PATH, which `pip install mpich` "
            f"provides, run: pip install mpi4py petsc petsc4py ({str(error).splitlines()[0]})"
        ) from error
    # After petsc4py.init(comm=...), PETSc's world is only some of MPI's ranks, and the others never come to a meeting.
    _jobs.append(_MPIJob(MPI, PETSc.COMM_WORLD.tompi4py()))
    return PETSc


def rank_and_size() -> tuple[int, int]:
    """This rank and the number of ranks. Before MPI has started, the launcher's variables tell."""
    return (_jobs[0].rank, _jobs[0].size) if _jobs else _launcher_rank_and_size()


def is_reporting_rank() -> bool:
    """Processes that share no solver are on their own, so each of them speaks."""
    return not _jobs or _jobs[0].rank == 0


@contextlib.contextmanager
def local_work(signature: float = 0.0) -> Iterator[None]:
    """Work with no communication, then a meeting. What one rank raises, all raise. `signature` must agree on all."""
    try:
        yield
    except NewtonxError as error:
        _synchronize(("error", error))
        raise
    _synchronize(("signature", signature))


@contextlib.contextmanager
def collective_work() -> Iterator[None]:
    """If one rank alone fails in here, the others wait inside MPI, where only an abort can reach them."""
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
    """The last meeting. Returns what went wrong on the first rank that failed, if any did."""
    if not _jobs or _jobs[0].is_over:
        return None
    _jobs[0].is_over = True
    return _failure(_jobs[0].status_comm.allgather(("left", error and _described(error))))


def _synchronize(status: tuple[str, Any]) -> None:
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
    failed = {rank: text for rank, (kind, text) in enumerate(statuses) if kind == "left" and text}
    if not failed:
        return None
    rank, text = next(iter(failed.items()))
    return text if list(failed.values()).count(text) == len(statuses) else f"On rank {rank}: {text}"


def _described(error: BaseException) -> str:
    return str(error) if isinstance(error, NewtonxError) else f"{type(error).__name__}: {error}".rstrip(": ")


@functools.cache
def _launcher_rank_and_size() -> tuple[int, int]:
    for names in _LAUNCHERS:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdigit() and size.isdigit():
            return int(rank), int(size)
    return 0, 1
