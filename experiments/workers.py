"""Run each contender in a process of its own, so that its start-up time and its memory are its alone."""

import multiprocessing
import re
import resource
import sys
import time
from pathlib import Path

import numpy as np

from experiments.contenders import load


class WorkerError(Exception):
    """The contender failed, or ran past its time limit."""


class Worker:
    def __init__(self, contender, workload, time_limit):
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, contender, workload), daemon=True)
        self._process.start()
        theirs.close()
        self._time_limit = time_limit

    def steps(self, points):
        """The seconds for each point, the last step, and the peak bytes so far. The first call includes set-up."""
        try:
            self._pipe.send(points)
            limit = self._time_limit * len(points)
            reply = self._pipe.recv() if self._pipe.poll(limit) else f"none in {self._time_limit:g} s"
        except (EOFError, OSError):
            reply = "the process died"
        if isinstance(reply, str):
            self.close()
            raise WorkerError(reply)
        return reply

    def close(self):
        self._process.kill()
        self._process.join()


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's memory too
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _serve(pipe, contender, workload):
    try:
        prepare, step = load(contender), None
        while True:
            seconds = []
            for x in pipe.recv():
                started = time.perf_counter()
                step = step or prepare(workload)
                dx = np.asarray(step(x))
                seconds.append(time.perf_counter() - started)
            pipe.send((seconds, dx, peak_bytes()))
    except Exception as error:
        pipe.send(f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].partition(', and')[0][:60]}")
