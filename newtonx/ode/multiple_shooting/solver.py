"""Solve a boundary-value problem by shooting with a named integrator."""

import dataclasses
import functools

import numpy as np

from newtonx.ode.failures import FailureGuard
from newtonx.ode.integrators import Integrator
from newtonx.ode.multiple_shooting.dense_output import IntegratedOutput
from newtonx.ode.multiple_shooting.path import Path, even_times
from newtonx.ode.multiple_shooting.programs import Programs, programs_for
from newtonx.ode.multiple_shooting.refinement import MeshRefinement
from newtonx.ode.outcome import FEW_NODES, Guess, ShootingOptions, ShootingOutcome, integrated_guess, interpolated
from newtonx.ode.problem import BoundaryValueProblem

_FIRST_STEPS = 128  # at least, over the whole interval; a heuristic


def shoot_with(
    integrator: type[Integrator],
    problem: BoundaryValueProblem,
    guess: Guess,
    options: ShootingOptions,
    *,
    lifted: bool,
    is_brief: bool = False,
) -> ShootingOutcome:
    """Return the solution, or after a failure the best one found."""
    programs, max_steps = programs_for(problem, integrator), options.max_steps
    if options.max_nodes is not None:
        max_steps = max(min(max_steps, (options.max_nodes - 1) // (len(guess.times) - 1)), 1)
    rest = [guess.p] * bool(problem.unknown) + list(map(np.nan_to_num, problem.leaves))  # see `programs_for`
    path = getattr(guess.earlier, "path", None)
    if path and np.array_equal(path.times[0], guess.times[:-1]) and path.steps <= max_steps:
        start = dataclasses.replace(path, rest=rest)
    else:
        start = _first_path(programs, guess, rest, max_steps)
    newton = {"lifted": lifted, "linear_solver": options.solver, "progress": options.report is not None}
    refinement = MeshRefinement(programs, bool(problem.unknown), options.tol, max_steps, newton, is_brief)
    with np.errstate(all="ignore"):  # a wild path overflows, and is then rejected
        path = refinement.run(start)
    if (failure := refinement.failure) and not refinement.newton_steps:
        failure = failure._replace(reason=_undefined_end(programs, guess, rest) + failure.reason)
    p, output = path.rest[0] if problem.unknown else guess.p, IntegratedOutput(path, programs)
    return ShootingOutcome(output, p, refinement.error, failure, refinement.newton_steps, refinement.meshes)


def _undefined_end(programs: Programs, guess: Guess, rest: list[np.ndarray]) -> str:
    """Return sentences that name an end of the interval at which the rates of the guess are not finite, or ""."""
    for end in ([0], [-1]):
        with FailureGuard():
            if np.isnan(programs.rates(guess.states[end], guess.times[end], rest)).any():
                return (
                    f"fun is not finite at t = {guess.times[end][0]:g}. Collocation needs no rates there, so leave out "
                    "`integrator` and `lifted`. "
                )
    return ""


def _first_path(programs: Programs, guess: Guess, rest: list[np.ndarray], max_steps: int) -> Path:
    """Return the guess on a first, uniform mesh.

    The states are interpolated. With few nodes and no earlier result they are integrated instead, unless that blows up.
    """
    segments, steps = len(guess.times) - 1, 1
    while steps * segments < _FIRST_STEPS and 2 * steps <= max_steps:
        steps *= 2
    times = even_times(guess.times, steps)
    if guess.earlier is not None:
        return Path(times, guess.earlier(times.reshape(-1)).reshape(*times.shape, -1), rest)
    states = interpolated(guess.times, guess.states, times)
    if len(guess.times) < FEW_NODES:
        with FailureGuard():
            if (run := integrated_guess(guess, times[:-1], functools.partial(programs.advance, rest=rest))) is not None:
                states[:-1] = run
    return Path(times, states, rest)
