"""Run each contender in a process of its own, so that its start-up time and its memory are its alone."""

import math
import multiprocessing
import re
import resource
import sys
import time
from pathlib import Path

import numpy as np

from experiments.contenders import load

MEMORY_CHECK_INTERVAL = 0.1  # seconds


class WorkerError(Exception):
    """The contender failed, or ran past its limit on time or memory."""


class Worker:
    """An object that lives in another process, where `make(*arguments)` creates it.

    The limit on memory is in resident bytes, and holds only on Linux.
    """

    def __init__(self, make, *arguments, memory_limit=math.inf):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, make, arguments), daemon=True)
        self._process.start()
        theirs.close()
        self._memory_limit = memory_limit

    def call(self, method, *arguments, time_limit):
        """Return the result of one of the object's methods. Any failure ends the process."""
        try:
            self._pipe.send((method, arguments))
            reply = self._wait(time_limit)
        except (EOFError, OSError):
            reply = WorkerError("the process died")
        if isinstance(reply, WorkerError):
            self.close()
            raise reply
        return reply

    def _wait(self, time_limit):
        deadline = time.monotonic() + time_limit
        while not self._pipe.poll(MEMORY_CHECK_INTERVAL):
            if time.monotonic() > deadline:
                return WorkerError(f"none in {time_limit:g} s")
            if _linux_peak_bytes(self._process.pid) > self._memory_limit:
                return WorkerError(f"over {self._memory_limit / 1e9:g} GB")
        return self._pipe.recv()

    def close(self):
        self._process.kill()
        self._process.join()


class StepTimer:
    """Times a contender's Newton steps on a workload."""

    def __init__(self, contender, workload):
        self._prepare, self._workload, self._step = load(contender), workload, None

    def steps(self, points):
        """The seconds for each point, the last step, and the peak bytes so far. The first call includes set-up."""
        seconds = []
        for x in points:
            started = time.perf_counter()
            self._step = self._step or self._prepare(self._workload)
            dx = np.asarray(self._step(x))
            seconds.append(time.perf_counter() - started)
        return seconds, dx, peak_bytes()


def peak_bytes():
    if peak := _linux_peak_bytes("self"):  # on Linux, getrusage would count the parent's memory too
        return peak
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _linux_peak_bytes(process):
    """The peak resident bytes of a process, or 0 if the system does not tell them."""
    status = Path(f"/proc/{process}/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return 1024 * int(found[1]) if found else 0


def _serve(pipe, make, arguments):
    try:
        served = None
        while True:
            method, values = pipe.recv()
            served = served or make(*arguments)
            pipe.send(getattr(served, method)(*values))
    except Exception as error:
        first_clause = str(error).strip().partition("\n")[0].partition(", and")[0]
        pipe.send(WorkerError(f"{type(error).__name__}: {first_clause[:60]}"))
