"""Newton's method for the equations of an implicit stage.

The outer step is exact only if the stage is solved exactly. So there is no tolerance to set: the loop runs until
rounding errors are all that is left.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from newtonx._support.naming import capitalized, counted
from newtonx._support.vectors import UNDERFLOW, max_norm
from newtonx.errors import StageError
from newtonx.linear.solvers.auto import Auto
from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.ways.base import Derivatives
from newtonx.linear.ways.selector import WaySelector
from newtonx.nonlinear import noise
from newtonx.nonlinear.context import SolveContext, Step
from newtonx.nonlinear.convergence import FULL_ACCURACY, NEARLY_SOLVED, ConvergenceTest, Tolerance, relative_change
from newtonx.nonlinear.methods.base import ProgressMonitor, Stall
from newtonx.nonlinear.methods.line_search import LineSearch
from newtonx.nonlinear.methods.newton import Newton
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.root_finding import NewtonModel
from newtonx.nonlinear.trials import NO_STEP

MOST_STEPS = 200  # a root at zero takes about 18 for each order of its multiplicity
# The outer solve tries many points at which a stage has no solution, so each must fail soon. This many evaluations
# without halving the residual allow for a line search whose steps recover from a length of 1/1000.
PATIENCE = 80
MOST_FULL_STEPS = 60  # a heuristic limit on undamped steps, after the line search has failed

_LINEAR = 1e-4  # a heuristic: the change in the Jacobian that rounding errors may feign in a linear stage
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
    context, point = SolveContext(problem, solver, _TOLERANCE), problem.evaluate(guess, None)
    if not point.residual.any():
        return guess
    start, steps = point, 0
    line_search = partial(
        _line_search_steps, _LOOSE_STEPS if isinstance(solver, Auto) and not is_linear else _EXACT_STEPS
    )
    for iterates in (line_search, _full_steps):
        test = ConvergenceTest(_TOLERANCE, start)
        previous = start
        for step in iterates(context, problem, start):
            is_stalled = isinstance(step, Stall)
            if isinstance(step, Step):
                if step.length == 1 and _was_linear(context, previous, step.point):
                    return step.point.x
                test.record(step.point)
                steps += 1
            previous = step.point
            model = NewtonModel(context, step.point, is_fresh=is_stalled)
            is_near = is_stalled or max_norm(model.relative_residual(step.point)) <= NEARLY_SOLVED
            if is_near and (verdict := test.examine(model, step.point, is_stalled=is_stalled)) and verdict.point:
                return verdict.point.x
        point = previous if iterates is line_search else point
    worst = int(np.argmax(np.abs(NewtonModel(context, point).relative_residual(point))))
    equation = selector.function.rows.element(worst)
    raise StageError(
        f"{capitalized(label)} could not be solved at this point: Newton's method gave up after "
        f"{counted(steps, 'step')}, with a residual of {point.residual[worst]:.3g} in {equation}. Check that a "
        "solution exists here, or declare the stage with a guess closer to it."
    )


def _line_search_steps(
    method: LineSearch, context: SolveContext, problem: _StageProblem, start: Point
) -> Iterator[Step | Stall]:
    """Yield the steps of a line search, until `PATIENCE` evaluations pass without halving the residual."""
    progress, level, deadline = ProgressMonitor(context, start, MOST_STEPS), 1.0, PATIENCE
    for step in itertools.islice(method._run(context, start, progress), MOST_STEPS):
        yield step
        if progress.lowest[-1] <= level / 2:
            level, deadline = progress.lowest[-1], problem.evaluations + PATIENCE
        if problem.evaluations > deadline:
            return


def _full_steps(context: SolveContext, problem: _StageProblem, start: Point) -> Iterator[Step | Stall]:
    """Yield full Newton steps while each is shorter than the last. They cross valleys that a line search follows."""
    point, last_change, context.typical = start, np.inf, np.abs(start.x)
    with contextlib.suppress(*NO_STEP):
        for _ in range(MOST_FULL_STEPS):
            step = context.model(point).solve(-point.residual).x
            if (trial := context.evaluate(point, step)) is None:
                return
            context.typical = np.maximum(context.typical, np.abs(trial.x))
            if not (change := max_norm(relative_change(step, context.typical))) < last_change:
                return
            yield Step(trial, "", 0.0)
            point, last_change = trial, change


def _was_linear(context: SolveContext, before: Point, after: Point) -> bool:
    """Tell whether one step has solved the stage to rounding, which spares a linear stage any further solve."""
    model = context.model(before)
    terms = model.term_sizes(np.abs(after.x))
    if not np.all(np.abs(after.residual) <= noise.FLOOR * terms + UNDERFLOW):
        return False
    if not context.reduction(model, before, after) <= noise.LINEAR_REDUCTION:
        return False
    # Those terms are from the Jacobian before the step, so it must not have changed.
    shift = noise.LINEARITY_PROBE * noise.random_direction(np.where(after.x, after.x, after.x - before.x), 0)
    if (nearby := context.evaluate(after, shift)) is None:
        return False
    missed = nearby.residual - after.residual - model.multiply(nearby.x - after.x)
    return bool(np.all(np.abs(missed) <= _LINEAR * model.term_sizes(np.abs(shift)) + UNDERFLOW))
