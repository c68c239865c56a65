"""Run collocation or shooting on a problem, and build the result."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from newtonx.errors import NewtonxError
from newtonx.ode.collocation.equations import CollocationProblem
from newtonx.ode.collocation.kernels import kernel_scope
from newtonx.ode.collocation.solver import collocate
from newtonx.ode.collocation.start import spectral_radius
from newtonx.ode.integrators import DormandPrince, Integrator
from newtonx.ode.multiple_shooting.dense_output import IntegratedOutput
from newtonx.ode.multiple_shooting.solver import shoot_with
from newtonx.ode.outcome import Failure, Guess, ShootingOptions, ShootingOutcome, ShootingStatus, most_steps
from newtonx.ode.problem import BoundaryValueProblem
from newtonx.ode.result import ShootingSolution
from newtonx.tracing import double_precision, outside_any_trace

_MOST_EXPLICIT_STIFFNESS = 400.0  # times the interval: up to about this, the first mesh of shooting is stable
_MOST_SHOOTING_NODES = 21_000  # so that a failure takes seconds; a heuristic


def by_default(problem: CollocationProblem, guess: Guess, options: ShootingOptions) -> ShootingSolution:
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


def with_integrator(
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
