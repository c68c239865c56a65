"""Time a way to the Newton step that needs the program itself, and not only its sparse matrix."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from newtonx import cost
from newtonx.errors import NewtonxError
from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.trial import Trial
from newtonx.linear.ways.base import Use, Way
from newtonx.linear.ways.jacobian import Jacobian, Run
from newtonx.program.linearization import Linearization

_RUNS = 3  # one that compiles, and two warm, of which the faster counts
_WORK_PER_SECOND = 1e9


def measure_way(lin: Linearization, solver: LinearSolver, time_limit: float) -> Trial:
    """Time the derivatives and the solve of a solver at the point of `lin`, in this process.

    Compiled code cannot be interrupted, so the time limit is kept by the estimates of work.
    """
    selector, limit = lin._system.function.selector, _WORK_PER_SECOND * time_limit
    run = Run(selector, solver, Use.STEP, work_limit=limit)
    if run.first_way() is Way.DENSE and limit < (work := selector.dense_work()) < math.inf:
        failure = f"It would take about {cost.in_words(work)}, and the time limit is {time_limit:g} s."
        return Trial(solver=solver, failure=failure)
    seconds: list[tuple[float, float]] = []
    try:
        while len(seconds) < _RUNS and (len(seconds) < 2 or sum(seconds[-1]) < time_limit / 4):
            started = time.perf_counter()
            jacobian = Jacobian(
                replace(lin._derivatives, matrix=None), Run(selector, solver, Use.STEP, work_limit=limit)
            )
            differentiated = time.perf_counter()
            solution = jacobian.solve(lin.residual[None], negate=True)
            seconds.append((differentiated - started, time.perf_counter() - differentiated))
    except NewtonxError as error:
        return Trial(solver=solver, failure=str(error))
    warm = min(seconds[1:], key=sum)
    return Trial(
        solver=solver,
        setup_seconds=max(sum(seconds[0]) - sum(warm), 0.0),
        derivative_seconds=warm[0],
        solve_seconds=warm[1],
        nonzeros=jacobian.nonzeros,
        iterations=solution.iterations,
        relative_residual=solution.relative_residual,
        notes=solution.notes,
        dx=solution.x[0],
    )


def sparse_derivative_seconds(lin: Linearization) -> float:
    """Return the warm time of the extended Jacobian's entries."""
    _ = lin._matrix
    return min(_seconds(replace(lin._derivatives, matrix=None).sparse) for _ in range(_RUNS - 1))


def _seconds(compute: Callable[[], object]) -> float:
    started = time.perf_counter()
    compute()
    return time.perf_counter() - started
