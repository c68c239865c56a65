"""Newton's direction: how exactly it is solved for, and how long its Jacobian and preconditioner are kept."""

import contextlib
import math
from dataclasses import dataclass, replace

from newtonx._support.vectors import max_norm
from newtonx.errors import AccuracyError, InputError
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.krylov.base import KrylovFactorization, KrylovSolver
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.solvers.auto import Auto
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.core import Step
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.methods.chord import with_chord_steps
from newtonx.nonlinear.problem import Point

_MAX_FORCING = 0.01  # a heuristic cap on the forcing term, which trades Krylov iterations for Newton steps
_TIGHTEST = 1e-8  # the forcing term from which the default solves as exactly as it does unasked
_GAMMA = 0.9  # Eisenstat and Walker's gamma, with their exponent 2
_KEEP_JACOBIAN = 0.2  # a heuristic: reuse it while each step leaves at most this share of the residual
_KEEP_PRECONDITIONER = 1.5  # a heuristic: reuse it while a digit takes at most this multiple of its first iterations


@dataclass(frozen=True, kw_only=True)
class Newton:
    """Options for computing Newton's direction in `LineSearch`, `Watchdog` and `Dogleg`.

    Whatever is loosened or reused, a step that fails is solved again exactly, with everything fresh.

    Args:
        inexact: Where the linear solver iterates, solve only as accurately as the last step's progress deserves. A
            Krylov solver's own `rtol` is the tightest that is asked.
        reuse_preconditioner: With a Krylov solver, keep the preconditioner while its iterations stay low. With `Auto`,
            follow a full step by chord steps on its factors, while they cost less than a new Jacobian.
        reuse_jacobian: Keep the Jacobian and its factors while each step cuts the residual fivefold. This takes more
            steps, but cheaper ones.

    Raises:
        InputError: If an option is not True or False.

    Reference: Eisenstat and Walker, Choosing the forcing terms in an inexact Newton method, 1996, choice 2.

    >>> import newtonx as nx
    >>> nx.solve(lambda x: x**2 - 2, 1.5, method=nx.LineSearch(nx.Newton(reuse_jacobian=True))).history[-1].notes
    ('reused the Jacobian',)
    """

    inexact: bool = True
    reuse_preconditioner: bool = True
    reuse_jacobian: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, bool):
                raise InputError(f"{name} must be True or False, not {value!r}.")


class NewtonDirection:
    """Computes Newton's direction at each iterate of one run, and keeps what `Newton` allows it to reuse."""

    def __init__(self, options: Newton, context: SolveContext) -> None:
        self._options, self._context = options, context
        self.is_exact = True  # whether the last direction was neither loose nor stale
        self.model: LinearModel | None = None  # the model that gave it
        self._previous: Point | None = None
        self._preconditioned: KrylovFactorization | None = None
        self._layout: BlockLayout | None = None  # of the latest matrix that was iterated on
        self._iterations_per_digit = 0.0  # iterations for a digit, with `_preconditioned` when it was new

    def compute(self, point: Point, *, exact: bool = False) -> LinearSolution:
        """Solve J dx = -F at a point. With `exact`, reuse nothing and solve to the solver's own tolerance."""
        solver, progress = self._context.solver, math.nan
        if self.model and self._previous and (self._options.reuse_jacobian or not self.model.is_factored):
            progress = self._context.reduction(self.model, self._previous, point)
        self._previous = point
        is_stale = self._options.reuse_jacobian and not exact and progress <= _KEEP_JACOBIAN
        if self.model is None or not is_stale:
            self.model = None
            self.model = self._context.model(point)
        model, rtol = self.model, None
        if self._options.inexact and not exact and isinstance(solver, KrylovSolver | Auto) and not model.is_factored:
            forcing = _MAX_FORCING if not progress < 1 else _GAMMA * progress**2
            rtol = min(max(forcing, self._sufficient_rtol(model, point)), _MAX_FORCING)
            rtol = rtol if rtol > (solver.rtol if isinstance(solver, KrylovSolver) else _TIGHTEST) else None
        if isinstance(solver, KrylovSolver) and isinstance(form := model.jacobian.form, SparseForm):
            solution = self._solve_preconditioned(model, form, point, rtol or solver.rtol, exact or is_stale)
        else:
            solution = model.solve(-point.residual, rtol)
        self.is_exact = not is_stale and (rtol is None or (isinstance(solver, Auto) and model.is_factored))
        return replace(solution, notes=("reused the Jacobian", *solution.notes)) if is_stale else solution

    def continued(self, step: Step) -> Step:
        """Return an accepted step along the latest direction, carried on by chord steps if those are cheaper."""
        may_reuse = self._options.reuse_preconditioner and not self._options.reuse_jacobian
        if not may_reuse or step.length != 1 or self.model is None:
            return step
        continued = with_chord_steps(self._context, self.model, step)
        if continued is not step:  # their progress says nothing of how far the next solve should go
            self._previous = None
        return continued

    def _sufficient_rtol(self, model: LinearModel, point: Point) -> float:
        """Return the relative linear residual that would end the solve, on which no step need improve."""
        tolerance, relative = self._context.tolerance, max_norm(point.residual * self._context.relative_weights(model))
        return 0.1 * min(tolerance.residual / point.norm, tolerance.accuracy / relative) if relative else _MAX_FORCING

    def _solve_preconditioned(
        self, model: LinearModel, form: SparseForm, point: Point, rtol: float, needs_fresh: bool
    ) -> LinearSolution:
        """Solve to `rtol` with the old preconditioner if it converges within a budget, or else with a fresh one."""
        digits = -math.log10(rtol)
        needs_fresh |= form.matrix.layout is not self._layout  # the pattern of a user's `jac` may grow
        self._layout = form.matrix.layout
        if self._preconditioned is not None and self._options.reuse_preconditioner and not needs_fresh:
            old, budget = self._preconditioned, math.ceil(_KEEP_PRECONDITIONER * self._iterations_per_digit * digits)
            with contextlib.suppress(AccuracyError):
                old = old.for_matrix(form.matrix)
                solution = model.solve_with(old, -point.residual, rtol, budget)
                if solution.relative_residual <= rtol:
                    form.factorization = old  # the termination test then needs no new preconditioner either
                    return replace(solution, notes=("reused the preconditioner", *solution.notes))
        fresh = form.factorization
        assert isinstance(fresh, KrylovFactorization)
        solution = model.solve(-point.residual, rtol)
        self._preconditioned = fresh if fresh.nonzeros else None
        self._iterations_per_digit = max(solution.iterations, 1) / digits
        return solution
