"""Solve a boundary-value problem by collocation: find a first solution, and adapt the mesh until its error passes."""

import functools
import math
from dataclasses import replace

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.vectors import EPSILON
from newtonx.errors import AccuracyError, EvaluationError, NonFiniteError, SingularError
from newtonx.ode.collocation.equations import CollocationEquations, CollocationProblem
from newtonx.ode.collocation.estimates import CheckedError, StepErrors, checked_error
from newtonx.ode.collocation.mesh import adapted, at_least_as_fine, most_parts, sample_times, with_points
from newtonx.ode.collocation.newton import DiscreteSolution, solve_on_mesh
from newtonx.ode.collocation.scheme import PiecewisePolynomial
from newtonx.ode.collocation.start import boundary_layers, first_polynomial
from newtonx.ode.collocation.stiffness import STAGE_TOL, StiffnessSchedule
from newtonx.ode.outcome import Failure, Guess, ShootingOptions, ShootingOutcome, ShootingStatus, most_steps

# The thresholds of this module are heuristics, which trade the work on easy problems against failing on hard ones.
_MOST_VALUES, _NODE_LIMITS = 200_000, (1000, 100_000)  # nodes times states by default, so that a failure takes seconds
_MOST_MESHES = 60
_SPARE_VALUES = 96  # steps times states, which cost about as much as the fixed work of one more mesh
_FEW_STEPS = 1024  # between nodes; shooting closes in on a jump with fewer than collocation
_MOST_MERGING_MESHES = 12
_WORTH_A_CHECK = 10.0  # times the target of a step's highest coefficient, which exceeds its error
_SAFETY_FACTOR, _LEAST_SHARE = 0.3, 1e-4  # of `tol` that a new target aims at, and of the errors before
_GUESS_ROUNDING = 1e-14  # of the guess: what Newton's method leaves of it in a state whose solution is zero
_UNRESOLVED = 0.2  # an error of a step, beside the state's largest value, at which the solution's shape may be wrong
_STALLED = 0.01  # a correction, in the same measure, up to which a finer mesh may let Newton's method converge


def collocate(problem: CollocationProblem, guess: Guess, options: ShootingOptions) -> ShootingOutcome:
    """Return the solution, or after a failure the best one found. Call it in `kernel_scope`."""
    with np.errstate(all="ignore"):  # wild trial points overflow, and are then rejected
        return _Collocation(problem, guess, options).run()


def collocate_from(
    problem: CollocationProblem, start: PiecewisePolynomial, p: np.ndarray, options: ShootingOptions
) -> ShootingOutcome:
    """Solve from the solution of a nearby problem and on its mesh, without a report."""
    nodes = problem.stated.nodes
    return collocate(problem, Guess(nodes, start(nodes), p, start), replace(options, report=None))


class _Collocation:
    """One solve. It keeps the best solution, and the failure that says most."""

    def __init__(self, problem: CollocationProblem, guess: Guess, options: ShootingOptions) -> None:
        self._problem, self._options, self._tol, stated = problem, options, options.tol, problem.stated
        default = int(np.clip(_MOST_VALUES // stated.states, *_NODE_LIMITS))
        self._max_nodes = options.max_nodes or max(default, len(stated.nodes), 4 * len(stated.breakpoints))
        most = min(self._max_nodes - 1, options.max_steps * (len(stated.nodes) - 1)) // 2
        self._start, self._p = first_polynomial(problem, guess, most), guess.p
        self._fixed = stated.breakpoints  # the points that every later mesh keeps
        peaks = np.append(np.abs(guess.states).max(axis=0), np.abs(guess.p))
        self._floors = np.minimum(_GUESS_ROUNDING * peaks, 1e-3 * self._tol)
        self._samples = [sample_times(stated.nodes)]
        self._best: DiscreteSolution | None = None
        self._error, self._newton_steps, self._meshes = math.inf, 0, 0
        self._scales = np.ones(stated.states)
        self._failure: Failure | None = None
        self._is_hopeless = False  # whether continuation would end in the same failure

    def run(self) -> ShootingOutcome:
        """Refine the solution from the guess, and if that fails, the one from continuation in the stiffness."""
        self._best = first = self._solve(self._graded(self._start, self._p), self._p)
        if not self._refine(self._errors(first)):
            self._failure = self._failure or first.failure
            self._refine(self._continued())

        equations, z = self._best.equations, self._best.z
        if self._best.entries is not None:
            (inner, ends), sizes = equations.points(z), self._best.entries.sizes
            self._problem.rate.check_jacobian(inner, sizes)
            self._problem.conditions.check_jacobian(ends, equations.condition_sizes(sizes))
        unexplained = Failure(ShootingStatus.NOT_CONVERGED, f"No solution within tol = {self._tol:g} was found.")
        failure = None if self._error <= self._tol else self._failure or unexplained
        output, p = equations.polynomial(z), equations.split(z)[1]
        scales = np.append(self._scales, 1 + np.abs(p))
        return ShootingOutcome(output, p, self._error, failure, self._newton_steps, self._meshes, scales)

    def _graded(self, start: PiecewisePolynomial, p: np.ndarray) -> PiecewisePolynomial:
        """Return a guess on a mesh that is graded for boundary layers, whose points every later mesh keeps.

        They stay even if the solution has no layer. Without them the scheme would miss the growth of such a mode, and
        with it the ill-conditioning of the problem.
        """
        layers, breakpoints = boundary_layers(self._problem, start, p, self._tol), self._problem.stated.breakpoints
        mesh = with_points(functools.reduce(at_least_as_fine, layers, start.mesh), breakpoints)
        if not layers or self._limit(mesh):
            return start
        inside = [mesh[(mesh >= points.min()) & (mesh <= points.max())] for points in layers]
        self._fixed = np.concatenate([breakpoints, *inside])
        return start.on(mesh)

    def _solve(
        self,
        start: PiecewisePolynomial,
        p: np.ndarray,
        factors: np.ndarray | None = None,
        stage_tol: float = STAGE_TOL,
    ) -> DiscreteSolution:
        """Solve on the mesh of `start`, with the rates multiplied by any `factors`."""
        equations = CollocationEquations(self._problem, start.mesh, 1.0 if factors is None else factors)
        z, tol = equations.joined(start.values, p), min(self._tol, stage_tol) if factors is None else stage_tol
        solved = solve_on_mesh(equations, z, tol, self._floors, self._options.solver)
        self._newton_steps += solved.jacobians
        self._meshes += 1
        if self._options.report:
            eased = "" if factors is None else f", with rates reduced up to {1 / factors.min():.3g} times"
            steps = f"{counted(len(start.mesh), 'point')} and {counted(solved.jacobians, 'Newton step')}"
            self._options.report(
                f"Mesh {self._meshes}: {steps}{eased}. {solved.failure.reason if solved.failure else ''}"
            )
        return solved

    def _errors(self, solved: DiscreteSolution, *, measures_rounding: bool = False) -> StepErrors | None:
        """Return the errors of the steps, or None if Newton's method has failed by more than they can explain."""
        if solved.correction is None:
            return None
        errors = StepErrors(solved, self._tol, self._floors, measures_rounding)
        if solved.failure:  # the equations have no root if a jump that depends on the state falls on a Gauss point
            peaks = solved.equations.peaks
            relative = np.nan_to_num(peaks(solved.correction) / peaks(solved.z)).max()
            return errors if relative < min(_STALLED, 10 * errors.beside_peaks.max()) else None
        return errors

    def _refine(self, errors: StepErrors | None) -> bool:
        """Adapt the mesh of a solution until the error passes, and return whether it has."""
        target, lost_in_rounding = self._tol, 0
        for count in range(_MOST_MESHES):
            if errors is None or self._is_hopeless:
                return False
            solved, by_step = errors.solved, errors.relative
            if self._error == math.inf:
                self._best = solved
            if by_step.max() <= _WORTH_A_CHECK * target and not self._limit(solved.equations.mesh):
                if (check := self._checked(errors)) is None or check.total <= self._tol:
                    return check is not None
                lost_in_rounding = lost_in_rounding + 1 if check.rounding > _SAFETY_FACTOR * check.total else 0
                if lost_in_rounding == 2:
                    shortest = solved.equations.mesh[np.argmin(np.abs(errors.polynomial.lengths))]
                    return self._give_up(
                        f"Rounding errors alone change y or p by {check.rounding:.1e}, which is too much for tol = "
                        f"{self._tol:g}. Raise `tol`, or reformulate the problem if it is ill-conditioned. The "
                        f"steps are shortest near t = {shortest:.6g}."
                    )
                by_step = np.maximum(by_step, check.by_step) + EPSILON**2
                if by_step.max() <= _WORTH_A_CHECK * target:  # no step is to blame, so the problem amplifies errors
                    target = by_step.max() * max(_SAFETY_FACTOR * self._tol / check.total, _LEAST_SHARE)
            if (mesh := self._next_mesh(errors, by_step / target, count)) is None:
                return False
            solved = self._solve(errors.polynomial.on(mesh), solved.equations.split(solved.z)[1])
            if (errors := self._errors(solved)) is None:
                self._failure = self._failure or solved.failure
        return False

    def _next_mesh(self, errors: StepErrors, excess: np.ndarray, count: int) -> np.ndarray | None:
        """Return the mesh after `count` others, for errors that are `excess` times too large, or None at a limit."""
        old, merges = errors.polynomial.mesh, count < _MOST_MERGING_MESHES
        self._samples.append(errors.solved.equations.times[excess > 1].reshape(-1))  # a pulse seen once is kept in view
        affordable = max(_SPARE_VALUES // self._problem.stated.states, len(old) // 2)
        spare = min(affordable, self._max_nodes // 8 - len(old)) if count else 0
        mesh = adapted(old, excess, self._fixed, merges=merges, spare=spare)
        if self._limit(mesh) and excess.max() > _WORTH_A_CHECK:  # aim no lower than is needed
            mesh = adapted(old, excess / _WORTH_A_CHECK, self._fixed, merges=merges, spare=0)
        worst = int(np.argmax(errors.beside_peaks if errors.beside_peaks.max() > self._tol else excess))
        trouble = f"The error stays above tol = {self._tol:g}, most of all near t = {old[worst : worst + 2].mean():.6g}"
        if limit := self._limit(mesh):
            reason = (
                f"{trouble}, and a finer mesh would exceed {limit}. Raise that or `tol`, unless y is singular there."
            )
            is_tight = "max_steps" in limit and self._options.max_steps < _FEW_STEPS
            self._failure = Failure(ShootingStatus.MESH_LIMIT, reason, shooting_may_help=is_tight)
            self._is_hopeless = count > 0 and errors.beside_peaks.max() < _STALLED
        elif most_parts(old)[worst] == 1 or count + 1 == _MOST_MESHES:
            length = abs(errors.polynomial.lengths[worst])
            self._give_up(f"{trouble}, with a step of {length:.1e}. The solution or `fun` may be singular there.")
        else:
            return mesh
        return None

    def _checked(self, coarse: StepErrors) -> CheckedError | None:
        """Solve on the halved mesh, keep that solution if it is the best, and return its error."""
        start, p = coarse.polynomial.halved(), coarse.solved.equations.split(coarse.solved.z)[1]
        solved = self._solve(start, p)
        if (fine := self._errors(solved, measures_rounding=True)) is None:
            self._failure = self._failure or solved.failure
            return None
        try:
            check = checked_error(coarse, fine, solved.equations.joined(start.values, p), np.concatenate(self._samples))
        except (AccuracyError, EvaluationError, SingularError) as error:
            self._failure = Failure(ShootingStatus.NOT_CONVERGED, f"The error could not be estimated. {error}")
            return None
        if self._options.report:
            self._options.report(f"The error estimate is {check.total:.1e}.")
        if check.total < self._error:
            self._best, self._error, self._scales = solved, check.total, fine.state_scales
        return check

    def _continued(self) -> StepErrors | None:
        """Reach the problem by continuation in the stiffness, with a new mesh for each stage."""
        if self._is_hopeless:
            return None
        start, p, equations = self._start, self._p, CollocationEquations(self._problem, self._start.mesh)
        try:
            schedule = StiffnessSchedule(equations, equations.joined(start.values, p))
        except (EvaluationError, NonFiniteError):
            return None
        while schedule.may_go_on:
            factors = schedule.factors
            solved = self._solve(self._graded(start, p) if factors is None else start, p, factors, schedule.tol)
            errors = None if solved.failure else self._errors(solved)
            if errors is None or errors.beside_peaks.max() > _UNRESOLVED:
                schedule.retreat()
                continue
            if factors is None:
                return errors
            excess, fixed = errors.beside_peaks / schedule.tol, self._problem.stated.breakpoints
            if self._limit(mesh := adapted(start.mesh, excess, fixed, merges=True, spare=0)):
                return None
            start, p = errors.polynomial.on(mesh), solved.equations.split(solved.z)[1]
            schedule.advance()
        return None

    def _limit(self, mesh: np.ndarray) -> str:
        """Return the limit that a mesh exceeds once it is halved, or ""."""
        options, steps = self._options, 2 * (len(mesh) - 1)
        if steps >= self._max_nodes:
            return f"`max_nodes` = {self._max_nodes:,}"
        if steps > options.max_steps and 2 * most_steps(mesh, self._problem.stated.nodes) > options.max_steps:
            return f"`max_steps` = {options.max_steps:,} between two nodes"
        return ""

    def _give_up(self, reason: str) -> bool:
        self._failure, self._is_hopeless = Failure(ShootingStatus.NOT_CONVERGED, reason), True
        return False
