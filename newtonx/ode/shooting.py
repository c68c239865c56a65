"""Two-point boundary-value problems, by single or multiple shooting."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from newtonx._support.validation import positive_number, real_array, whole_number
from newtonx.errors import ConvergenceError, InputError
from newtonx.linear import LinearSolver
from newtonx.ode.failures import FailureGuard
from newtonx.ode.integrators import DormandPrince, checked_integrator
from newtonx.ode.path import Path, even_times
from newtonx.ode.programs import Programs, programs_for
from newtonx.ode.refinement import MeshRefinement
from newtonx.ode.result import ShootingSolution

# These thresholds are heuristics. They choose only the first mesh and guess, which refinement then improves.
_FIRST_STEPS = 128  # at least, over the whole interval
_FEW_NODES = 8  # too few for lines between them to show the solution's shape
_BLOW_UP_RATIO = 100.0  # times a state's early size: more than t^3 grows after the first quarter of a segment


def shoot(
    fun: Callable[..., Any],
    bc: Callable[..., Any],
    t: Any,
    y: Any,
    p: Any = None,
    tol: float = 1e-8,
    *,
    args: Sequence[Any] = (),
    integrator: Any = DormandPrince,
    lifted: bool = True,
    max_steps: int = 16384,
    linear_solver: LinearSolver | None = None,
    progress: bool = False,
    throw: bool = True,
) -> ShootingSolution:
    """Solve y' = fun(t, y, p) with bc(y(a), y(b), p) = 0. Both are JAX functions, and `fun` sees one state.

    Args:
        fun: The rates. It takes `p` only if there is one, and then `args`.
        bc: One residual for each state and each unknown parameter. It takes the same further arguments.
        t: The nodes, in order from a to b. Two nodes give single shooting.
        y: The guess, as (states, nodes), or an earlier result, which also supplies `p` and the steps.
        p: The guess for the unknown parameters.
        tol: The bound on the estimated error in y, at every step, and in p: absolute below 1, relative above.
        args: Known numbers or arrays, which can change with no new compilation.
        integrator: `DormandPrince`, `RK4`, `Euler`, or `Radau` for a stiff problem; or its name.
        lifted: Whether Newton's method also treats the states between nodes as unknowns, so that they cannot blow up.
        max_steps: The most steps between two nodes.
        linear_solver: One of `newtonx.linear`.
        progress: Whether to print each Newton step to standard error.
        throw: Whether a failure raises `ConvergenceError`, which carries the result, or returns the result.

    Returns:
        A `ShootingSolution`, which can be called for the states at any times.

    Raises:
        InputError: If an argument is invalid, or `fun` or `bc` returns the wrong number of values.
        TracingError: If JAX cannot trace `fun` or `bc`.
        ConvergenceError: If no solution within `tol` is found, and `throw` is true.

    Reference: Albersmeyer and Diehl, The lifted Newton method and its application in optimization, 2010.

    >>> import numpy as np, newtonx as nx
    >>> result = nx.shoot(lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1], [0, np.pi / 2], np.zeros((2, 2)))
    >>> print(result(np.pi / 6).round(6))
    [0.5      0.866025]
    """
    if not callable(fun) or not callable(bc):
        raise InputError("fun and bc must be functions: fun(t, y) and bc(ya, yb).")
    if not isinstance(args, tuple | list):
        raise InputError(f"args must be a tuple of numbers or arrays, not {type(args).__name__}.")
    tol, max_steps = positive_number(tol, "tol"), whole_number(max_steps, "max_steps", 1)
    nodes, earlier = _checked_nodes(t), y if isinstance(y, ShootingSolution) else None
    if earlier is not None:
        y, p = earlier._path.interpolated(nodes).T, earlier.p if p is None else p
    guess = real_array(y, "y")
    if guess.ndim != 2 or guess.shape[1] != len(nodes) or not len(guess):
        raise InputError(f"y must have shape (states, {len(nodes)}), a column for each node, not {guess.shape}.")
    unknown = [] if p is None else [np.atleast_1d(real_array(p, "p"))]
    if unknown and (unknown[0].ndim > 1 or not unknown[0].size):
        raise InputError(f"p must be a vector of unknown parameters, but it has shape {unknown[0].shape}.")
    known = tuple(real_array(value, f"args[{index}]") for index, value in enumerate(args))
    programs = programs_for(fun, bc, checked_integrator(integrator), len(guess), sum(map(len, unknown)), known)

    rest = [*unknown, *known]
    if earlier is not None and np.array_equal(earlier.t, nodes) and earlier.steps <= max_steps:
        start = dataclasses.replace(earlier._path, rest=rest)
    else:
        start = _first_path(programs, nodes, guess.T, rest, max_steps, earlier)
    options = {"lifted": bool(lifted), "linear_solver": linear_solver, "progress": progress}
    refinement = MeshRefinement(programs, bool(unknown), tol, max_steps, options)
    with np.errstate(all="ignore"):  # a wild path overflows, and is then rejected
        path = refinement.run(start)
    result = ShootingSolution(
        t=nodes,
        y=path.nodes.T.copy(),
        p=path.rest[0].copy() if unknown else None,
        success=not refinement.failure,
        message=refinement.failure or f"Converged; the error estimate is {refinement.error:.1e}.",
        error=refinement.error,
        steps=path.steps,
        newton_steps=refinement.newton_steps,
        _path=path,
        _programs=programs,
    )
    if throw and refinement.failure:
        raise ConvergenceError(result.message, result)
    return result


def _checked_nodes(t: Any) -> np.ndarray:
    """Return `t` as a strictly monotone vector, or raise `InputError`."""
    nodes = real_array(t, "t")
    if nodes.ndim != 1 or len(nodes) < 2 or not (np.all(np.diff(nodes) > 0) or np.all(np.diff(nodes) < 0)):
        raise InputError("t must be a vector of at least two nodes, strictly increasing or strictly decreasing.")
    return nodes


def _first_path(
    programs: Programs,
    nodes: np.ndarray,
    guess: np.ndarray,
    rest: list[np.ndarray],
    max_steps: int,
    earlier: ShootingSolution | None,
) -> Path:
    """Return the guess on a first, uniform mesh.

    The states are interpolated. With few nodes and no earlier result they are integrated instead, unless that blows up.
    """
    segments, steps = len(nodes) - 1, 1
    while steps * segments < _FIRST_STEPS and 2 * steps <= max_steps:
        steps *= 2
    times = even_times(nodes, steps)
    lines = earlier._path if earlier else Path(even_times(nodes, 1), np.stack([guess[:-1], guess[1:]]), rest)
    states = lines.interpolated(times)
    if earlier is None and len(nodes) < _FEW_NODES:
        with FailureGuard():
            run = [guess[:-1]]
            for now, following in itertools.pairwise(times[:-1]):
                run.append(programs.advance(run[-1], now, following - now, rest))
            if not _has_blown_up(np.array(run), guess):
                states[:-1] = run
    return Path(times, states, rest)


def _has_blown_up(run: np.ndarray, guess: np.ndarray) -> bool:
    """Tell whether some state has far outgrown both its guess and its values in the first quarter of the steps."""
    early = np.maximum(np.abs(guess).max(axis=0), np.abs(run[: len(run) // 4 + 1]).max(axis=(0, 1)))
    return bool(np.any((np.abs(run).max(axis=(0, 1)) > _BLOW_UP_RATIO * early) & (early > 0)))
