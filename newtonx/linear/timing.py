"""Time one solver on one matrix. A large trial runs in a child process, since native code cannot be interrupted."""

import contextlib
import dataclasses
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from newtonx._support.numba_kernels import solve_clock
from newtonx._support.reprs import described, linear_solve_parts, shortened
from newtonx.errors import NewtonxError
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.matrices.layout import Values
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import LinearSolver, analyze

_MAX_IN_PROCESS = 2000  # unknowns; a heuristic for a size that no solver takes long over
_STARTUP_SECONDS = 10.0  # a heuristic allowance, beyond the time limit, for starting the child
_QUICK_SECONDS = 1.0  # a heuristic: a first run this short may be mostly imports, so it is repeated whatever the limit
_RUNS = 4  # one to load compiled code, one cold, and two warm, of which the faster counts
_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from newtonx.linear.timing import serve; serve()"


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """The timing and accuracy of one solver in a `Comparison`. After a failure only `solver` and `failure` are set.

    Attributes:
        solver: The solver.
        setup_seconds: The work that is done once for a program: orderings, index maps and symbolic factorisations.
        solve_seconds: The work at each new point: factorisation and solution, without the derivatives.
        derivative_seconds: The derivatives at each new point: the sparse blocks, a dense Jacobian, or the
            linearisation for products, which themselves count as part of the solve.
        nonzeros: The numbers in its factors or its preconditioner.
        iterations: 0 for a direct solver.
        relative_residual: |b - A z| / |b|, recomputed from the system that it solved.
        distance: |dx - direct| / |direct|, from the step of the first direct solver that succeeded.
        notes: As for a `NewtonStep`.
        failure: Why there is no step, or None.
        dx: The Newton step, as a flat vector.

    >>> import numpy as np, newtonx as nx
    >>> (trial,) = nx.compare(lambda x: 2 * x - 1, np.zeros(2), [nx.linear.DenseLU()])
    >>> trial.failure, trial.iterations, trial.dx
    (None, 0, array([0.5, 0.5]))
    """

    solver: LinearSolver
    setup_seconds: float | None = None
    solve_seconds: float | None = None
    derivative_seconds: float | None = None
    nonzeros: int | None = None
    iterations: int | None = None
    relative_residual: float | None = None
    distance: float | None = None
    notes: tuple[str, ...] = ()
    failure: str | None = None
    dx: np.ndarray | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        if self.solve_seconds is None:
            return described("Trial", "failed", repr(self.solver), shortened(self.failure or ""))
        how = linear_solve_parts(self.iterations, self.relative_residual, self.notes)
        return described("Trial", f"solved in {1e3 * self.solve_seconds:,.1f} ms", repr(self.solver), *how)


def measure(solver: LinearSolver, matrix: BlockMatrix, rhs: np.ndarray, time_limit: float) -> Trial:
    """Time a solver on one system in this process.

    The first run loads compiled code, the second is timed from a cold start, and the others reuse its analysis. If
    time allows only one, the clock leaves Numba out. It cannot see a user's function compile, so that gets two.
    """
    seconds: list[float] = []
    try:
        while (len(seconds) < _RUNS and sum(seconds) + min(seconds, default=0) < time_limit) or (
            len(seconds) == 1 and (seconds[0] < _QUICK_SECONDS or not _is_portable(solver))
        ):
            if len(seconds) < 2:
                matrix = BlockMatrix(dataclasses.replace(matrix.layout, analyses={}), matrix.values)
            started = solve_clock()
            analyze(solver, matrix.layout)
            analysed = solve_clock() - started
            form = SparseForm(BlockMatrix(matrix.layout, matrix.values), solver)
            solution = form.solve(rhs[None], False, None)
            seconds.append(solve_clock() - started)
            nonzeros = form.factorization.nonzeros
            del form
    except (NewtonxError, MemoryError) as error:
        return Trial(solver=solver, failure=str(error) or "It ran out of memory.")
    warm = min(seconds[2:], default=seconds[-1] - analysed)
    return Trial(
        solver=solver,
        setup_seconds=max(seconds[:2][-1] - warm, 0.0),
        solve_seconds=warm,
        nonzeros=int(nonzeros),
        iterations=solution.iterations,
        relative_residual=solution.relative_residual,
        notes=solution.notes,
        dx=solution.x[0],
    )


class TrialRunner(contextlib.AbstractContextManager["TrialRunner"]):
    """A context that runs trials, and gives up on each after about `time_limit` seconds."""

    def __init__(self, time_limit: float) -> None:
        self._time_limit = time_limit
        self._child: subprocess.Popen[bytes] | None = None

    def __exit__(self, *_: object) -> None:
        self._stop()

    def run(self, solver: LinearSolver, matrix: BlockMatrix, rhs: np.ndarray) -> Trial:
        """Return one solver's trial, from the child process if the matrix is large and the solver can be sent there."""
        if matrix.layout.shape[0] <= _MAX_IN_PROCESS or not _is_portable(solver):
            return measure(solver, matrix, rhs, self._time_limit)
        if self._child is None:
            command = [sys.executable, "-c", _SERVE, *sys.path]
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        replies: queue.SimpleQueue[Trial | bool | None] = queue.SimpleQueue()
        request = (solver, _without_jax(matrix), rhs, self._time_limit)
        threading.Thread(target=_exchange, args=(self._child, request, replies), daemon=True).start()
        try:
            if trial := _await_trial(replies, self._time_limit + min(_STARTUP_SECONDS, 5 * self._time_limit)):
                return dataclasses.replace(trial, solver=solver)
            failure = "Its process ended, most likely for lack of memory."
        except queue.Empty:
            failure = f"It did not finish within the time limit of {self._time_limit:g} s."
        self._stop()
        return Trial(solver=solver, failure=failure)

    def _stop(self) -> None:
        """Kill the child process, if there is one."""
        if self._child is not None:
            self._child.kill()
            with contextlib.suppress(OSError), self._child:  # closes the pipes, and waits
                self._child = None


def serve() -> None:
    """Run the child's loop: read pickled requests from stdin, and write pickled trials to stdout."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # SuperLU prints its complaints
    solve_clock.listener = lambda is_compiling: _send(is_compiling, replies)
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            _send(measure(*pickle.load(sys.stdin.buffer)), replies)


def _await_trial(replies: "queue.SimpleQueue[Trial | bool | None]", seconds: float) -> Trial | None:
    """Return the child's trial, or raise `queue.Empty` after `seconds`, not counting those in which it compiles."""
    is_compiling = False
    while True:
        started = time.perf_counter()
        reply = replies.get(timeout=None if is_compiling else max(seconds, 0.0))
        if not isinstance(reply, bool):
            return reply
        seconds -= 0.0 if is_compiling else time.perf_counter() - started
        is_compiling = reply


def _exchange(child: Any, request: tuple, replies: "queue.SimpleQueue[Trial | bool | None]") -> None:
    """Send a request to the child and queue its replies: whether it is compiling, then a trial, or None on failure."""
    try:
        _send(request, child.stdin)
        while isinstance(reply := pickle.load(child.stdout), bool):
            replies.put(reply)
        replies.put(reply)
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        replies.put(None)


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _without_jax(matrix: BlockMatrix) -> BlockMatrix:
    """Return the matrix with integers as the keys of its values, so that the child never imports JAX."""
    layout = matrix.layout
    keys = {source: number for number, source in enumerate(matrix.values)}
    blocks = tuple(dataclasses.replace(block, source=keys.get(block.source)) for block in layout.blocks)
    values: Values = {keys[source]: numbers for source, numbers in matrix.values.items()}
    return BlockMatrix(dataclasses.replace(layout, blocks=blocks, analyses={}), values)


def _is_portable(solver: object) -> bool:
    """Return whether a solver holds only newtonx's classes and plain values, which a child can unpickle."""
    if dataclasses.is_dataclass(solver):
        return type(solver).__module__.startswith("newtonx.") and all(map(_is_portable, vars(solver).values()))
    return isinstance(solver, int | float | str | None)
