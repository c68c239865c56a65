"""Follow the roots of a program or a plain function as one parameter varies."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from newtonx._support import ranks
from newtonx._support.naming import counted
from newtonx._support.validation import positive_number, real_array, whole_number
from newtonx.api.branches.family import ProgramFamily, model_with_parameter
from newtonx.api.branches.result import Branch, SpecialPoint
from newtonx.api.run import asks_to_stop, stages_for
from newtonx.api.solution import REMEDIES
from newtonx.api.solve import root_task
from newtonx.continuation.curve import Curve
from newtonx.continuation.follower import BranchStatus, Follower
from newtonx.continuation.progress_bar import ProgressBar
from newtonx.continuation.special_points import PointKind
from newtonx.continuation.stepper import Span
from newtonx.errors import InputError
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import Status
from newtonx.program.program import Program
from newtonx.program.unknowns import Unknowns
from newtonx.tracing import outside_any_trace

_MOST_START_STEPS = 1000  # as in `solve`
_ENDINGS = {
    BranchStatus.END_OF_SPAN: "The branch left the span at {place}.",
    BranchStatus.CLOSED: "The branch closed on its first point, at {place}.",
    BranchStatus.POINT_LIMIT: "The branch reached `max_points` at {place}. Raise that limit, or narrow the span.",
    BranchStatus.UNBOUNDED: "The branch goes to infinity near {place}.",
    BranchStatus.STALLED: "No step succeeded from {place}. The branch may end there, or F may jump.",
    BranchStatus.STOPPED: "The callback stopped the branch at {place}.",
    BranchStatus.INTERRUPTED: "The branch was interrupted at {place}.",
    BranchStatus.NO_START: "No root was found at {place} to start the branch from.",
}

_Points = list[tuple[PointKind, np.ndarray]]


def follow_branch(
    program: Program | Callable[..., Any],
    x0: Any,
    parameter: str,
    span: tuple[float, float],
    *,
    args: Any = (),
    parameters: Mapping[str, Any] | None = None,
    start: float | None = None,
    max_points: int = 500,
    max_step: float | None = None,
    linear_solver: LinearSolver | None = None,
    callback: Callable[[float, Any], object] | None = None,
    progress: bool = False,
) -> Branch:
    """Follow a branch of roots of F(x, parameter) = 0 through its folds, by pseudo-arclength continuation.

    It solves for the first root from `x0`, and sets out towards the second value of the span. It ends when the
    parameter leaves the span at either end, when the branch closes or goes to infinity, at `max_points`, when no step
    succeeds, or at Ctrl-C. In each case it returns the points that it has.

    Reference: Allgower and Georg, Numerical Continuation Methods, 1990.

    Args:
        program: A `Program`, or a JAX function whose first argument is x.
        x0: A guess of the first root, as for `solve`.
        parameter: The name of a scalar parameter of the program, or of an argument of the function.
        span: The two ends of the parameter's interval, in either order. An end may be infinite.
        args: The arguments of a plain function other than x and the parameter, in their order.
        parameters: Replacements for the declared values of the other parameters.
        start: The value of the parameter at the first root. The default is the first value of the span.
        max_points: The most points to return.
        max_step: The largest change of the parameter in one step. The default is about a twentieth of the span.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`. Branch points show only where it factors.
        callback: Called with the parameter and x of each point. Returning True, or raising StopIteration, stops.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The `Branch`. It has no points if no first root was found.

    Raises:
        InputError: If the system is not square, it has no such scalar parameter, or another argument is invalid.
        TracingError: If JAX cannot trace or differentiate the function.

    Example:
        >>> import jax.numpy as jnp, newtonx as nx
        >>> branch = nx.follow_branch(lambda x, load: x - load * jnp.exp(x), 0.1, "load", (0.1, 1.0))
        >>> print(round(branch.folds[0].parameter, 12), branch.folds[0].x.round(12))
        0.367879441171 1.0
    """
    first, last, start = _checked_span(span, start)
    whole_number(max_points, "max_points", 1)
    max_step = None if max_step is None else positive_number(max_step, "max_step")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the parameter and x, not {callback!r}.")
    solver = solver_or_default(linear_solver, "linear_solver")
    model, variable = model_with_parameter(program, x0, parameter, start, args, parameters, stages_for(solver))
    if model.is_traced:
        raise InputError("follow_branch does not work under jit, vmap or grad. Call it outside them.")
    task, unknowns = root_task(model.system, solver, None, None, _MOST_START_STEPS), model.system.unknowns
    width = abs(last - first) if math.isfinite(last - first) else max(abs(start), max_step or 0.0) or 1.0
    family, follower = ProgramFamily(model, variable, width), Follower(Span(*sorted((first, last))), max_step)
    bar = ProgressBar(sys.stderr, parameter, (first, last)) if progress and ranks.is_reporting_rank() else None

    def ends_at(kind: PointKind, u: np.ndarray) -> BranchStatus | None:
        """Record and report a point, and return the status if the branch ends there."""
        points.append((kind, u))
        if bar:
            bar(kind, u[-1])
        is_stopped = callback is not None and asks_to_stop(callback, float(u[-1]), unknowns.shaped(u[:-1].copy()))
        limit = BranchStatus.POINT_LIMIT if len(points) >= max_points else None
        return follower.status or (BranchStatus.STOPPED if is_stopped else limit)

    points: _Points = []
    status: BranchStatus | None = BranchStatus.NO_START
    detail = ""
    try:
        with outside_any_trace():  # not by `task.run`, which warns of a singular root: a branch may start at one
            prepared = task.prepare(model.start, family.data(start), None)
            solution = prepared.describe(prepared.outcome())
        if solution.success:
            curve = Curve(family, solver, np.append(unknowns.flatten(solution.x), start), width)
            ends = (ends_at(*point) for point in follower.points(curve, math.copysign(1.0, last - first)))
            status = next(filter(None, ends), None) or follower.status
            if status is BranchStatus.STALLED and curve.cause:
                detail = f"The last error was: {curve.cause}"
        else:
            detail = solution.message.replace(REMEDIES[Status.STEP_LIMIT], "Give an x0 that is closer to a root.")
    except KeyboardInterrupt:
        status = BranchStatus.INTERRUPTED
    finally:
        if bar:
            bar.finish_line()
    assert status is not None
    place = f"{parameter} = {points[-1][1][-1] if points else start:.10g}"
    sentences = _ENDINGS[status].format(place=place), detail, _contents(points, follower.blind_steps)
    return _branch(unknowns, parameter, points, status, " ".join(filter(None, sentences)), not follower.blind_steps)


def _checked_span(span: Any, start: Any) -> tuple[float, float, float]:
    """Return the ends of the span, and the parameter at the start."""
    ends = real_array(span, "span", finite=False)
    if ends.shape != (2,) or np.isnan(ends).any() or ends[0] == ends[1]:
        raise InputError(f"span must be two different numbers, such as (0, 4), not {span!r:.60}.")
    first, last = ends.tolist()
    value = first if start is None else float(real_array(start, "start", ()))
    if not math.isfinite(value):
        raise InputError(
            "The branch starts at the first value of the span, so that must be finite unless `start` is given."
        )
    if not min(first, last) <= value <= max(first, last) or value == last:
        raise InputError(f"start must lie in the span and short of its second value, {last:g}, but it is {value:g}.")
    return first, last, value


def _contents(points: _Points, blind_steps: int) -> str:
    """Say what a branch holds, and what may have been missed."""
    counts = {kind: sum(own.counts_as(kind) for own, _ in points) for kind in (PointKind.FOLD, PointKind.BRANCH_POINT)}
    folds, crossings = (counted(count, kind) for kind, count in counts.items())
    if not blind_steps:
        return f"It has {counted(len(points), 'point')}, with {folds} and {crossings}." if points else ""
    found = f" and {crossings}" if counts[PointKind.BRANCH_POINT] else ""
    return (
        f"It has {counted(len(points), 'point')}, with {folds}{found}. On {counted(blind_steps, 'step')} the linear "
        "solver gave no sign of det J, so branch points may have been missed. SparseLU() gives it."
    )


def _branch(
    unknowns: Unknowns, name: str, points: _Points, status: BranchStatus, message: str, is_checked: bool
) -> Branch:
    """Build the result, in the user's own shapes and names."""
    rows = np.array([u for _, u in points]).reshape(len(points), unknowns.size + 1)
    values, flat = rows[:, -1].copy(), rows[:, :-1]

    def special(kind: PointKind) -> list[SpecialPoint]:
        places = [i for i, (own, _) in enumerate(points) if own.counts_as(kind)]
        return [SpecialPoint(float(values[i]), unknowns.shaped(flat[i].copy()), i) for i in places]

    x, arrays = unknowns.stacked(flat)
    return Branch(
        parameter=values,
        x=x,
        folds=special(PointKind.FOLD),
        branch_points=special(PointKind.BRANCH_POINT),
        checked_for_branch_points=is_checked,
        success=status in (BranchStatus.END_OF_SPAN, BranchStatus.CLOSED),
        status=str(status),
        message=message,
        _name=name,
        _arrays=arrays,
    )
