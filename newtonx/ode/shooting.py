"""`shoot`, the entry point for boundary-value problems: run collocation or shooting, and build the result."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from newtonx._support import ranks
from newtonx._support.naming import counted, listed
from newtonx._support.validation import one_of, positive_number, whole_number
from newtonx.errors import ConvergenceError, InputError, NewtonxError
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.base import checked_solver
from newtonx.ode.arguments import declared_problem
from newtonx.ode.collocation.equations import CollocationProblem, prepared_problem
from newtonx.ode.collocation.kernels import kernel_scope
from newtonx.ode.collocation.solver import collocate
from newtonx.ode.collocation.start import spectral_radius
from newtonx.ode.failures import ONLY_COLLOCATION
from newtonx.ode.integrators import DormandPrince, Integrator, checked_integrator
from newtonx.ode.multiple_shooting.path import IntegratedOutput
from newtonx.ode.multiple_shooting.solver import shoot_with
from newtonx.ode.outcome import Failure, Guess, ShootingOptions, ShootingOutcome, ShootingStatus, most_steps
from newtonx.ode.problem import BoundaryValueProblem
from newtonx.ode.result import ShootingSolution
from newtonx.ode.traced import has_tracers, traced_solution
from newtonx.tracing import double_precision, outside_any_trace
from newtonx.tracing.trees import is_traced

_MOST_EXPLICIT_STIFFNESS = 400.0  # times the interval: up to about this, the first mesh of shooting is stable
_MOST_SHOOTING_NODES = 21_000  # so that a failure takes seconds; a heuristic


def shoot(
    fun: Callable[..., Any],
    bc: Callable[..., Any],
    t: Any,
    y: Any,
    p: Any = None,
    tol: float = 1e-8,
    *,
    args: Sequence[Any] = (),
    integrator: Any = None,
    lifted: bool = True,
    max_steps: int = 16384,
    linear_solver: LinearSolver | None = None,
    progress: bool = False,
    throw: bool = True,
    S: Any = None,
    mass: Any = None,
    breakpoints: Any = None,
    interior: Callable[..., Any] | None = None,
    fun_jac: Callable[..., Any] | None = None,
    bc_jac: Callable[..., Any] | None = None,
    derivative: str = "ad",
    max_nodes: int | None = None,
    bc_tol: float | None = None,
    verbose: int = 0,
) -> ShootingSolution:
    """Solve y' = fun(t, y, p) with bc(y(a), y(b), p) = 0. Both are JAX functions, and `fun` sees one state.

    The default method is Gauss collocation on an adaptive mesh, which needs no option for a stiff problem. It works
    under `jit`, `vmap` and `grad`, with derivatives by `args` and by whatever the functions close over.

    Args:
        fun: The rates. It takes `p` only if there is one, and then `args`.
        bc: One residual for each state and each unknown parameter. It takes the same further arguments.
        t: The nodes, in order from a to b.
        y: The guess, as (states, nodes), or an earlier result, which also supplies `p` and the mesh. If it is complex,
            so are the states and `p`.
        p: The guess for the unknown parameters.
        tol: The bound on the estimated error in y, at every t, and in p: absolute below 1, relative above.
        args: Known numbers, arrays or pytrees of them.
        integrator: `DormandPrince`, `RK4`, `Euler` or `Radau`, or its name, to shoot from each node to the next.
        lifted: False for classical shooting, in which the states between nodes are not unknowns.
        max_steps: The most steps between two nodes.
        linear_solver: One of `newtonx.linear`.
        progress: Whether to print each mesh, or each Newton step of shooting, to standard error.
        throw: Whether a failure raises `ConvergenceError`, which carries the result, or returns the result.
        S: The matrix of a singular term S y / (t - a), which is added to the rates. `bc` must imply S y(a) = 0.
        mass: The constant matrix M of M y' = fun, or its diagonal. If it is singular the system must have index 1, and
            `bc` needs a residual only for each differential equation.
        breakpoints: The times at which `fun` jumps or `interior` applies.
        interior: Further conditions, as a function of the states just before and just after the breakpoints, each as
            (states, breakpoints), and then as for `bc`. They replace some of those of `bc`. If there is one more for
            each state and breakpoint, they replace continuity too.
        fun_jac: The derivative of `fun` by y, or if there is a `p` the pair of those by y and p, in place of JAX's own.
        bc_jac: The derivatives of `bc` by y(a), y(b) and any p.
        derivative: "central" to allow NumPy functions, as `fun_jac` and `bc_jac` also do. A function that JAX cannot
            trace is then called as `solve_bvp` calls it, and is differenced unless its Jacobian is given.
        max_nodes: The most points of the mesh. For collocation it is 100,000 by default, or fewer for many states.
        bc_tol: A bound on the residuals of `bc`, which are otherwise judged by their effect on y and p.
        verbose: 1 to print the outcome, and 2 to print the progress too.

    Returns:
        A `ShootingSolution`, which can be called for the states at any times.

    Raises:
        InputError: If an argument is invalid, or `fun` or `bc` returns the wrong number of values.
        TracingError: If JAX cannot trace `fun` or `bc`.
        ConvergenceError: If no solution within `tol` is found, and `throw` is true.

    Reference: Ascher, Christiansen and Russell, Collocation software for boundary-value ODEs, 1981; Albersmeyer and
    Diehl, The lifted Newton method and its application in optimization, 2010.

    >>> import numpy as np, newtonx as nx
    >>> result = nx.shoot(lambda t, y: [y[1], -y[0]], lambda a, b: [a[0], b[0] - 1], [0, np.pi / 2], np.zeros((2, 2)))
    >>> print(result(np.pi / 6).round(6))
    [0.5      0.866025]
    """
    functions = {"fun": fun, "bc": bc, "interior": interior, "fun_jac": fun_jac, "bc_jac": bc_jac}
    problem, guess = declared_problem(functions, t, y, p, args, singular_term=S, mass=mass, breakpoints=breakpoints)
    if verbose not in (0, 1, 2):
        raise InputError(f"verbose must be 0, 1 or 2, not {verbose!r}.")
    verbose, progress = (verbose, progress) if ranks.is_reporting_rank() else (0, False)
    stream = sys.stdout if verbose == 2 else sys.stderr
    options = ShootingOptions(
        tol=positive_number(tol, "tol"),
        max_steps=whole_number(max_steps, "max_steps", 1),
        max_nodes=None if max_nodes is None else whole_number(max_nodes, "max_nodes", 2),
        bc_tol=None if bc_tol is None else positive_number(bc_tol, "bc_tol"),
        solver=None if linear_solver is None else checked_solver(linear_solver, "linear_solver"),
        report=(lambda line: print(line.rstrip(), file=stream, flush=True)) if progress or verbose == 2 else None,
    )
    allows_numpy = one_of(derivative, "derivative", ("ad", "central")) == "central" or bool(fun_jac or bc_jac)
    is_collocation = integrator is None and bool(lifted)
    further = {"S": S, "mass": mass, "breakpoints": breakpoints}
    if not is_collocation and (given := [f"`{name}`" for name, value in further.items() if value is not None]):
        raise InputError(f"Only collocation takes {listed(given)}, so leave out `integrator` and `lifted`.")

    if is_given_traced := is_traced([guess.times, guess.states, guess.p, *problem.leaves]):
        problem = replace(problem, fun_jac=None, bc_jac=None)  # derivatives by the data must be JAX's anyway
    if is_collocation:
        prepared = prepared_problem(problem, guess, allows_numpy and not is_given_traced)
        if (by_jax := prepared.by_jax_alone()) and has_tracers(by_jax, guess):
            return traced_solution(by_jax, guess, options)  # type: ignore[return-value]
        result = _by_collocation(prepared, guess, options)
    elif is_given_traced:
        raise InputError(ONLY_COLLOCATION)
    else:
        named = checked_integrator("DormandPrince" if integrator is None else integrator)
        result = _with_integrator(named, problem, guess, options, bool(lifted))
    if verbose:
        meshes = counted(result.niter, "mesh", "meshes")
        print(f"{result.message} The solve took {meshes}, and the result has {counted(len(result.mesh), 'point')}.")
    if throw and not result.success:
        raise ConvergenceError(result.message, result)
    return result


def _by_collocation(problem: CollocationProblem, guess: Guess, options: ShootingOptions) -> ShootingSolution:
    """Solve by collocation. If that finds no root or exceeds `max_steps`, and the problem is not stiff, try shooting.

    An explicit step has a result even across a jump that depends on the state, and shooting has all the methods of
    `solve` for a poor guess.
    """
    with kernel_scope():
        outcome = collocate(problem, guess, options)
        tries_shooting = outcome.failure and outcome.failure.shooting_may_help and _suits_explicit_steps(problem, guess)
    if tries_shooting:
        most = min(options.max_nodes or _MOST_SHOOTING_NODES, _MOST_SHOOTING_NODES)
        with outside_any_trace():
            other = shoot_with(
                DormandPrince, problem.stated, guess, replace(options, max_nodes=most), lifted=True, is_brief=True
            )
        steps, meshes = outcome.newton_steps + other.newton_steps, outcome.meshes + other.meshes
        outcome = replace(outcome if other.failure else other, newton_steps=steps, meshes=meshes)

    def rates(states: np.ndarray) -> np.ndarray:
        with kernel_scope():
            return problem.rate.values(problem.rate_points(guess.times, states, outcome.p))

    return _result(problem.stated, outcome, options, rates if problem.stated.mass is None else None)


def _with_integrator(
    integrator: type[Integrator], problem: BoundaryValueProblem, guess: Guess, options: ShootingOptions, lifted: bool
) -> ShootingSolution:
    """Solve by shooting."""
    with outside_any_trace():
        outcome = shoot_with(integrator, problem, guess, options, lifted=lifted)
    assert isinstance(outcome.output, IntegratedOutput)
    return _result(problem, outcome, options, outcome.output.rates_at_nodes)


def _suits_explicit_steps(problem: CollocationProblem, guess: Guess) -> bool:
    stated = problem.stated
    is_plain = stated.mass is None and stated.singular_term is None and not len(stated.breakpoints)
    if not is_plain or problem.by_jax_alone() is None:
        return False
    with contextlib.suppress(NewtonxError), np.errstate(all="ignore"):
        radius = spectral_radius(problem, guess.times, guess.states, guess.p)
        return radius * abs(guess.times[-1] - guess.times[0]) <= _MOST_EXPLICIT_STIFFNESS
    return False


def _result(
    problem: BoundaryValueProblem,
    outcome: ShootingOutcome,
    options: ShootingOptions,
    rates: Callable[[np.ndarray], np.ndarray] | None,
) -> ShootingSolution:
    """Return the result at the nodes. The derivatives are the `rates` of its states, wherever those exist."""
    output, nodes, failure = outcome.output, problem.nodes, outcome.failure
    with np.errstate(all="ignore"), outside_any_trace():
        states = output(nodes)
        slopes = np.full_like(states, np.nan)
        with contextlib.suppress(NewtonxError):
            slopes = slopes if rates is None else np.array(rates(states))
        if not (is_finite := np.isfinite(slopes).all(axis=1)).all():
            with contextlib.suppress(NewtonxError):
                slopes[~is_finite] = output.derivative(nodes[~is_finite])
    if options.bc_tol and not failure:
        with double_precision(), outside_any_trace():
            failure = _unmet_bound(problem.largest_bc_residual(states[0], states[-1], outcome.p), options.bc_tol)
    return ShootingSolution(
        t=nodes,
        y=problem.user_form(states.T).copy(),
        yp=problem.user_form(slopes.T).copy(),
        p=problem.user_form(outcome.p).copy() if problem.unknown else None,
        success=failure is None,
        status=int(failure.status if failure else ShootingStatus.CONVERGED),
        message=failure.reason if failure else f"Converged; the error estimate is {outcome.error:.1e}.",
        error=outcome.error,
        steps=most_steps(output.mesh, nodes),
        niter=outcome.meshes,
        newton_steps=outcome.newton_steps,
        _output=output,
    )


def _unmet_bound(residual: float, bc_tol: float) -> Failure | None:
    reason = f"A residual of bc is {residual:.1e}, above bc_tol = {bc_tol:g}. Lower `tol`, or raise `bc_tol`."
    return None if residual <= bc_tol else Failure(ShootingStatus.NOT_CONVERGED, reason)
