"""Newton's method for the equations of an implicit stage.

The outer step is exact only if the stage is solved exactly. So there is no tolerance to set: the loop runs until
rounding errors are all that is left.
"""

from collections.abc import Callable, Iterator

import numpy as np

from newtonx._support.naming import capitalized, counted
from newtonx._support.vectors import UNDERFLOW, max_norm
from newtonx.errors import StageError
from newtonx.linear.jacobians.form import Derivatives
from newtonx.linear.policy import WaySelector
from newtonx.linear.solvers.auto import Auto
from newtonx.linear.solvers.base import LinearSolver
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.core import NO_STEP, Globalisation, Step, converge
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.methods.base import MethodRun
from newtonx.nonlinear.methods.line_search import LineSearch
from newtonx.nonlinear.methods.newton import Newton
from newtonx.nonlinear.noise import FLOOR
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.root_finding import NewtonModel
from newtonx.nonlinear.singular_roots import is_on_asymptote
from newtonx.nonlinear.termination import FULL_ACCURACY, NEARLY_SOLVED, RootTest, Tolerance, Verdict, relative_change

MOST_STEPS = 200  # a root at zero takes about 18 for each order of its multiplicity
# The outer solve tries many points at which a stage has no solution, so each must fail soon. This many evaluations
# without halving the residual allow for a line search whose steps recover from a length of 1/1000.
PATIENCE = 80
MOST_FULL_STEPS = 60  # a heuristic limit on undamped steps, after the line search has failed

_TOLERANCE = Tolerance(np.inf, FULL_ACCURACY, is_strict=False)
_EXACT_STEPS = LineSearch(Newton(inexact=False, reuse_preconditioner=False))
_LOOSE_STEPS = LineSearch()  # it iterates loosely and keeps its factors, and its last corrections make up for that

Residual = Callable[[np.ndarray], np.ndarray]
DerivativesAt = Callable[[np.ndarray], Derivatives]


class _StageProblem:
    """A `Problem` made of a stage's functions, which counts its evaluations."""

    is_lifted = is_scaled = False

    def __init__(self, residual: Residual, derivatives: DerivativesAt, selector: WaySelector) -> None:
        self._residual, self._derivatives, self.selector = residual, derivatives, selector
        self.evaluations = 0

    def evaluate(self, x: np.ndarray, near: Point | None) -> Point:
        self.evaluations += 1
        return Point(x, self._residual(x), None)

    def confirm(self, point: Point) -> Point:
        return point

    def derivatives(self, point: Point) -> Derivatives:
        return self._derivatives(point.x)

    def columns(self, point: Point) -> np.ndarray:
        return point.x


@np.errstate(all="ignore")
def solve_stage(
    residual: Residual,
    derivatives: DerivativesAt,
    selector: WaySelector,
    guess: np.ndarray,
    solver: LinearSolver,
    label: str,
    is_linear: bool = False,
) -> np.ndarray:
    """Solve a stage's equations to rounding level, by a line search and then by full Newton steps.

    All vectors are flat, and `residual` raises one of `OUTSIDE_DOMAIN` where it is not defined. Raises `StageError` if
    no root is found. A stage that `is_linear` needs one exact step, which is cheaper than several loose ones.
    """
    problem = _StageProblem(residual, derivatives, selector)
    context, start = SolveContext(problem, solver, _TOLERANCE), problem.evaluate(guess, None)
    is_zero = start.residual == 0
    if is_zero.all() and (is_linear or not is_on_asymptote(context.evaluate, start, start, np.abs(guess), is_zero)):
        return guess
    goal = _StageGoal(context, problem, start, is_linear)
    if (verdict := converge(goal, start)) and verdict.point:
        return verdict.point.x
    point = goal.search.best
    worst = int(np.argmax(np.abs(NewtonModel(context, point).relative_residual(point))))
    equation = selector.function.rows.element(worst)
    raise StageError(
        f"{capitalized(label)} could not be solved at this point: Newton's method gave up after "
        f"{counted(goal.steps, 'step')}, with a residual of {point.residual[worst]:.3g} in {equation}. Check that a "
        "solution exists here, or declare the stage with a guess closer to it."
    )


class _StageGoal:
    """The `Goal` of an implicit stage."""

    def __init__(self, context: SolveContext, problem: _StageProblem, start: Point, is_linear: bool) -> None:
        method = _LOOSE_STEPS if isinstance(context.solver, Auto) and not is_linear else _EXACT_STEPS
        self.search, self.steps = _BriefSearch(method, context, problem, start), 0
        self._context, self._start, self._is_linear = context, start, is_linear

    def globalisations(self, start: Point) -> Iterator[Globalisation]:
        self._test = RootTest(_TOLERANCE, start)
        yield self.search
        if self.search.failure is not None:
            raise self.search.failure
        self._test = RootTest(_TOLERANCE, start)
        yield _FullSteps(self._context, start)

    def examine(self, step: Step, is_stalled: bool) -> Verdict | None:
        """Test a point that is nearly a root. One step that solves a linear stage to rounding needs no more proof."""
        if (point := step.point) is self._start and not is_stalled:
            return None
        model = NewtonModel(self._context, point, is_fresh=is_stalled)
        if not is_stalled:
            self.steps += 1
            self._test.record(point)
            if self._is_linear and np.all(np.abs(point.residual) <= FLOOR * model.term_sizes(point) + UNDERFLOW):
                return Verdict(Status.CONVERGED, point)
        is_near = is_stalled or max_norm(model.relative_residual(point)) <= NEARLY_SOLVED
        return self._test.examine(model, point, is_stalled=is_stalled) if is_near else None


class _BriefSearch(MethodRun):
    """A line search that also ends when `PATIENCE` evaluations pass without halving the residual."""

    def __init__(self, method: LineSearch, context: SolveContext, problem: _StageProblem, start: Point) -> None:
        super().__init__(method, context, start, MOST_STEPS)
        self._problem, self._level, self._deadline = problem, 1.0, PATIENCE

    def advance(self) -> Step | None:
        if self.lowest[-1] <= self._level / 2:
            self._level, self._deadline = self.lowest[-1], self._problem.evaluations + PATIENCE
        return super().advance() if self._problem.evaluations <= self._deadline and self.steps < MOST_STEPS else None


class _FullSteps:
    """Full Newton steps while each is shorter than the last. They cross valleys that a line search follows."""

    def __init__(self, context: SolveContext, start: Point) -> None:
        self._context, self._point, self._changes = context, start, [np.inf]
        context.typical = np.abs(start.x)

    def advance(self) -> Step | None:
        """Return the next point, or None if the step is no shorter or cannot be taken."""
        context = self._context
        try:
            step = context.model(self._point).solve(-self._point.residual).x
        except NO_STEP:
            return None
        if len(self._changes) > MOST_FULL_STEPS or (trial := context.evaluate(self._point, step)) is None:
            return None
        context.typical = np.maximum(context.typical, np.abs(trial.x))
        self._point = trial
        self._changes.append(max_norm(relative_change(step, context.typical)))
        return Step(trial) if self._changes[-1] < self._changes[-2] else None

    def stall(self) -> None:
        return None
