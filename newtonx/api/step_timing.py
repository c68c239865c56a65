"""Time a way to the Newton step that needs the program itself, and not only its sparse matrix."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax

from newtonx import cost
from newtonx._support.numba_kernels import solve_clock
from newtonx.errors import NewtonxError
from newtonx.linear.jacobians.form import Use, Way
from newtonx.linear.jacobians.jacobian import Jacobian, Run
from newtonx.linear.solvers.base import LinearSolution, LinearSolver
from newtonx.linear.timing import Trial
from newtonx.program.linearization import Linearization

Result = TypeVar("Result")

_WARM_RUNS = 2  # of which the faster counts
_MOST_RUNS = 8  # a heuristic, for a function of the user's that compiles at every call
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

    def step() -> tuple[float, int, LinearSolution]:
        """Return the seconds of the derivatives, the nonzeros and the solution."""
        started = solve_clock()
        jacobian = Jacobian(replace(lin._derivatives, matrix=None), Run(selector, solver, Use.STEP, work_limit=limit))
        seconds = solve_clock() - started
        solution = jacobian.solve(lin.residual[None], negate=True)
        return seconds, jacobian.nonzeros, solution

    try:
        first, warm, (derivative_seconds, nonzeros, solution) = _timed(step, time_limit / 4)
    except NewtonxError as error:
        return Trial(solver=solver, failure=str(error))
    return Trial(
        solver=solver,
        setup_seconds=max(first - warm, 0.0),
        derivative_seconds=derivative_seconds,
        solve_seconds=warm - derivative_seconds,
        nonzeros=nonzeros,
        iterations=solution.iterations,
        relative_residual=solution.relative_residual,
        notes=solution.notes,
        dx=solution.x[0],
    )


def sparse_derivative_seconds(lin: Linearization) -> float:
    """Return the warm time of the extended Jacobian's entries."""
    _ = lin._matrix
    return _timed(lambda: replace(lin._derivatives, matrix=None).sparse(), math.inf)[1]


def _timed(compute: Callable[[], Result], long_run: float) -> tuple[float, float, Result]:
    """Return the seconds of the first run, and the seconds and result of the fastest later one without compilation.

    One such run is enough if it takes `long_run` seconds. A kernel may be compiled late, once it has been used enough.
    """
    runs: list[tuple[bool, float, Result]] = []
    compilations: list[str] = []

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        compilations.extend([event] * event.startswith("/jax/core/compile/"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        while len(runs) < _MOST_RUNS:
            compilations.clear()
            started, result = solve_clock(), compute()
            runs.append((bool(compilations), solve_clock() - started, result))
            warm = [seconds for has_compiled, seconds, _ in runs[1:] if not has_compiled]
            if len(warm) == _WARM_RUNS or (warm and warm[0] >= long_run):
                break
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return runs[0][1], *min(runs[1:], key=lambda run: run[:2])[1:]
