"""Solve a boundary-value problem by shooting with a named integrator, on finer meshes until the error passes."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.vectors import max_norm
from newtonx.api.model import model_of
from newtonx.api.solution import REMEDIES, Solution
from newtonx.api.solve import root_task
from newtonx.api.trace import Stages
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.nonlinear import Fallback, LineSearch
from newtonx.ode.failures import FailureGuard
from newtonx.ode.integrators import Integrator
from newtonx.ode.multiple_shooting.brackets import (
    Breakpoints,
    find_breakpoints,
    fitted_times,
    steps_for,
    steps_holding,
    updated_brackets,
)
from newtonx.ode.multiple_shooting.global_error import GlobalError, global_error, mesh_parameters
from newtonx.ode.multiple_shooting.local_error import ROUNDING, LocalErrors, local_errors, with_singularities
from newtonx.ode.multiple_shooting.path import IntegratedOutput, Path, even_times
from newtonx.ode.multiple_shooting.programs import Programs, programs_for
from newtonx.ode.outcome import (
    FEW_NODES,
    Failure,
    Guess,
    ShootingOptions,
    ShootingOutcome,
    ShootingStatus,
    integrated_guess,
    interpolated,
)
from newtonx.ode.problem import BoundaryValueProblem
from newtonx.program import Program

# The thresholds of this module are heuristics, which trade the number of meshes against the steps on each.
_FIRST_STEPS = 128  # at least, over the whole interval
_REFINEMENT_FACTOR = 4  # after Newton's method has failed
_MOST_FAILURES = 3  # meshes on which Newton's method may fail
_MOST_GROWTH = 8  # of the number of steps that the error estimate asks for, from one mesh to the next
_MOST_REGRADINGS = 2  # with the same number of steps, not counting those that make progress
_PROGRESS = 0.3  # a regrading makes progress if it leaves this share of the lowest error so far
_SAFETY_FACTOR = 0.3  # a new mesh aims at this share of `tol`
_LEAST_AMPLIFICATION = 1e-3  # errors that cancel or decay more than this on one mesh may not do so on the next
_EXPLAINED = 10.0  # a Newton step within this multiple of the mesh's own uncertainty is no sign of a missing root
# Continuity conditions are scaled arbitrarily beside the boundary conditions, which the natural merit ignores.
_METHOD = Fallback([LineSearch(merit="natural"), *Fallback().methods[:4]])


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
    refinement = _MeshRefinement(programs, bool(problem.unknown), options.tol, max_steps, newton, is_brief)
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


class _MeshSolution(NamedTuple):
    """The solution on one mesh, with its local and global errors."""

    path: Path
    local: LocalErrors
    estimate: GlobalError | None  # None while the local errors alone are too large


class _MeshRefinement:
    """The loop that solves, estimates the error and refines the mesh.

    After `run`, `error` is the estimate for the path that it returned, and `failure` says why that is no success. If it
    `is_brief`, it gives up at the first failure of Newton's method.
    """

    def __init__(
        self, programs: Programs, has_unknown: bool, tol: float, max_steps: int, options: dict[str, Any], is_brief: bool
    ):
        self._programs, self._has_unknown, self._tol, self._max_steps = programs, has_unknown, tol, max_steps
        self._options: dict[str, Any] = {"method": _METHOD, "max_steps": 100 if is_brief else 300} | options
        self._most_failures = 1 if is_brief else _MOST_FAILURES
        self._solver = solver_or_default(options["linear_solver"], "linear_solver")
        self._best: Path | None = None  # of the paths that solve their mesh's equations
        self._iterate: Path | None = None  # where Newton's method last ended
        self._failures = self._regradings = 0
        self._lowest = math.inf
        self._rounding: tuple[int, float] | None = None  # steps, and the effect of rounding there if it exceeded `tol`
        self.newton_steps = self.meshes = 0
        self.error = math.inf
        self.failure: Failure | None = None

    def run(self, start: Path) -> Path:
        """Return the solution or, if `failure` is set, the best path that was found."""
        path: Path | None = start
        while path is not None:
            solved: _MeshSolution | str = ""
            with FailureGuard() as guard:
                solved = self._solve_and_check(path)
            if isinstance(solved, str):
                path = self._after_failure(path, solved or guard.reason)
                continue
            estimate = solved.estimate
            if estimate and estimate.total <= self.error:
                self._best, self.error = estimate.path, estimate.total
            elif self.error == math.inf:
                self._best = solved.path
            path = None if self.error <= self._tol else self._refined(solved)
        return self._best or self._iterate or start

    def _solve_and_check(self, start: Path) -> _MeshSolution | str:
        """Return the solution on one mesh with its errors, or the reason why there is none."""
        path, outcome = self._solve(start)
        message = outcome.message.replace(REMEDIES.get(outcome.status, ""), "").rstrip()  # those are for `solve`
        if not outcome.values:
            return message
        self._iterate = path
        with FailureGuard() as guard:
            local = local_errors(self._programs, path.states[:-1], path.times, path.rest)
            is_far = max_norm(local.error / path.step_sizes()) > max(self._tol, ROUNDING) and self.error == math.inf
            if outcome.success and is_far and 2 * path.steps <= self._max_steps:
                return _MeshSolution(path, local, None)
            estimate = global_error(self._programs, path, local, self._tol, self._solver)
            if estimate.total <= self._tol:
                widened = with_singularities(self._programs, path, local, self._tol)
                if not np.array_equal(widened.uncertainty, local.uncertainty):
                    local, estimate = widened, global_error(self._programs, path, widened, self._tol, self._solver)
        if guard.error:
            return f"The error could not be estimated. {guard.reason}" if outcome.success else message

        # Newton's method may stall close to the solution: on rounding errors, or on the gap that a jump in the state
        # leaves in a step's result. Only the step that it would still have to take tells these from a true failure.
        is_settled = estimate.newton <= max(self._tol, _EXPLAINED * (estimate.uncertainty + estimate.rounding))
        misses_condition = estimate.unmet and estimate.total <= self._tol
        if is_settled and (outcome.success or estimate.is_near) and not misses_condition:
            return _MeshSolution(path, local, estimate)
        if not outcome.success:
            return message
        if is_settled:
            return f"Newton's method ended at a point that does not meet the condition {estimate.unmet}."
        return (
            f"To meet the boundary and continuity conditions, y or p would have to change by {estimate.newton:.1e}."
            + ("" if self._options["lifted"] else " Rounding errors grow too much between nodes for lifted=False.")
        )

    def _after_failure(self, path: Path, reason: str) -> Path | None:
        """Return the same guess on a finer mesh, or None to give up."""
        self._failures += 1
        if self._failures == self._most_failures or _REFINEMENT_FACTOR * path.steps > self._max_steps:
            self.failure = Failure(
                ShootingStatus.NOT_CONVERGED,
                f"Shooting failed with {counted(path.steps, 'step')} between nodes. The problem may have no solution; "
                f"otherwise give more nodes, a better guess, or leave out `integrator` and `lifted` if it is stiff. "
                + reason,
            )
            return None
        steps = _REFINEMENT_FACTOR * path.steps
        times = fitted_times(path, np.ones_like(path.times[1:]), steps, Breakpoints(path.brackets))
        return dataclasses.replace(path, times=times, states=path.interpolated(times))

    def _refined(self, solved: _MeshSolution) -> Path | None:
        """Return the solution on a better mesh, or None to give up."""
        path, local, estimate = solved
        if estimate and self._is_limited_by_rounding(path.steps, estimate.rounding):
            self.failure = Failure(
                ShootingStatus.NOT_CONVERGED,
                f"Rounding errors alone change y or p by {estimate.rounding:.1e}, above tol = {self._tol:g}. Raise "
                "`tol`, or reformulate the problem if it is ill-conditioned.",
            )
            return None
        weights = np.maximum(_error_weights(path, local), estimate.influence if estimate else 0.0)
        errors = (weights * np.maximum(np.abs(local.error), local.uncertainty)).max(axis=2)
        found = Breakpoints()
        with FailureGuard():  # without a search the mesh still closes in on a jump, though slowly
            found = find_breakpoints(self._programs, path, local, weights / self._tol)
        breakpoints = Breakpoints(updated_brackets(path, local, found.brackets), found.points)
        density = np.minimum(errors, 1.0) ** (1 / (self._programs.order + 1)) * ~steps_holding(path, found.brackets)
        error = estimate.total if estimate else errors.sum()
        amplification = float(np.clip(error / errors.sum(), _LEAST_AMPLIFICATION, 1.0)) if errors.any() else 1.0

        steps = self._steps_needed(path, density, amplification, breakpoints)
        self._regradings = self._regradings + (not error < _PROGRESS * self._lowest) if steps == path.steps else 0
        self._lowest = min(error, self._lowest)
        if self._regradings >= _MOST_REGRADINGS:
            steps, self._regradings = 2 * steps, 0
        if steps > self._max_steps:
            self.failure = Failure(
                ShootingStatus.MESH_LIMIT,
                f"The error estimate is {self.error:.1e}, above tol = {self._tol:g}, with the most steps allowed "
                f"between nodes, {path.steps:,}. Raise `max_steps` or `tol`, and any `max_nodes`. Or add nodes, or "
                "leave out `integrator` and `lifted` if the problem is stiff.",
            )
            return None
        times = fitted_times(path, density, steps, breakpoints)
        with FailureGuard():
            return Path(times, path.integrated(self._programs, times), path.rest, breakpoints.brackets)
        return Path(times, path.interpolated(times), path.rest, breakpoints.brackets)

    def _is_limited_by_rounding(self, steps: int, rounding: float) -> bool:
        """Tell whether rounding errors exceed `tol` on two sizes of mesh.

        One is not enough, since those of a stiff step fall as it is shortened.
        """
        if rounding <= self._tol:
            self._rounding = None
        elif self._rounding is None or rounding < self._rounding[1] / 2:
            self._rounding = steps, rounding
        return self._rounding is not None and self._rounding[0] != steps

    def _steps_needed(self, path: Path, density: np.ndarray, amplification: float, breakpoints: Breakpoints) -> int:
        """Return the steps for the next mesh: a power of two times the path's, so that few sizes are compiled."""
        order, steps = self._programs.order, path.steps
        constants = density.sum(axis=0) ** (order + 1)
        # Brackets take half of the steps in their segments.
        constants[steps_holding(path, breakpoints.brackets).any(axis=0)] *= 2**order
        wanted = (amplification * constants.sum() / (_SAFETY_FACTOR * self._tol)) ** (1 / order)
        wanted = min(wanted, _MOST_GROWTH * steps)
        while steps < max(wanted, steps_for(path, breakpoints)) and 2 * steps <= self._max_steps:
            steps *= 2
        return steps

    def _solve(self, path: Path) -> tuple[Path, Solution]:
        """Solve the shooting equations on a path's mesh, from that path. Return the final path and the result."""
        program = self._programs.shooting(path.times.shape[1], path.steps)
        start = {"y": path.states[0], "p": path.rest[0]} if self._has_unknown else path.states[0]
        options: dict[str, Any] = self._options | {"parameters": mesh_parameters(self._programs, path)}
        if options["lifted"]:
            options["guess"] = {"steps.trajectory": path.states[1:]}
        outcome = solve(program, start, **options)
        self.meshes += 1
        self.newton_steps += max(len(outcome.history) - 1, 0)
        if not outcome.values:
            return path, outcome
        values = outcome.values
        states = np.concatenate([values["y"][None], values["steps.trajectory"]])
        rest = [values["p"], *path.rest[1:]] if self._has_unknown else path.rest
        return dataclasses.replace(path, states=states, rest=rest), outcome


def solve(
    program: Program, start: Any, *, parameters: dict[str, Any], linear_solver: LinearSolver | None, **options: Any
) -> Solution:
    """Do as `nx.solve` does with throw=False, but give none of its warnings, whose remedies `shoot` does not take."""
    model = model_of(program, start, (), parameters, Stages.NONE)
    task = root_task(model.system, solver_or_default(linear_solver, "linear_solver"), tol=None, scale=None, **options)
    prepared = task.prepare(model.start, model.data, None)
    return prepared.describe(prepared.outcome())


def _error_weights(path: Path, local: LocalErrors) -> np.ndarray:
    """Return the weight of an error in each step and state, for placing the next mesh.

    A state far below 1 needs no accuracy for its own sake, but others may depend on it. So it is measured by its own
    largest value, unless it is only noise.
    """
    peaks = np.abs(path.states).max(axis=(0, 1))
    is_small = ~local.is_noise(peaks) & (peaks > 0) & (peaks < 1)
    return 1 / np.minimum(path.step_sizes(), np.where(is_small, 2 * peaks, np.inf))
