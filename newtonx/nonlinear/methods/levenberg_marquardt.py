"""The Levenberg-Marquardt method."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from newtonx import cost
from newtonx._support.naming import counted
from newtonx._support.validation import positive_number
from newtonx._support.vectors import EPSILON, UNDERFLOW, max_norm, norm
from newtonx.errors import SingularError
from newtonx.linear.jacobians.form import DampedFactors, Use, Way
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.core import NO_STEP, Step
from newtonx.nonlinear.linear_model import SumOfSquares
from newtonx.nonlinear.methods.base import Method
from newtonx.nonlinear.problem import Point
from newtonx.nonlinear.termination import FULL_ACCURACY, relative_change

# These thresholds are heuristics. The update of the damping in `_steps` is adapted from the reference below.
_MIN_DAMPING, _MAX_DAMPING = 1e-30, 1e20  # beyond the upper limit the method gives up
_NOISE = 1e-13  # a gain this small cannot be measured
_SCALE_DECAY = 0.25  # the scale of a column may shrink this much after a good step
_GOOD = 0.75  # a step is good if its actual reduction is this share of the predicted one
_MAX_CORRECTIONS = 4  # of second order; each costs an evaluation and a solve, but no factorisation
_MAX_ACCELERATION = 0.5  # relative to the step; a larger second-order term is no longer a correction
_SAME_STEP = 0.1  # a step that differs by less from a rejected one is not worth an evaluation
_STEP_RTOL = 1e-5  # of the normal equations, where they are solved by iteration
_RESCALE_INTERVAL = 25  # steps after which slow progress switches the scaling D
_CHORD_RATE = 0.3  # chord steps go on while each leaves less of |F|; at a double root they would leave 0.38
_LEAST_SAVING = 2.0  # a new Jacobian must cost this many chord steps, or none is tried
_CHORD_DEPTH = 6  # earlier points that a chord step combines


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """Minimise |J dx + F|^2 + damping |D dx|^2, in extended form. It copes with singular Jacobians and with bounds.

    D follows the norms of the columns of J, or is 1 / `x_scale` if that is given. While progress is slow, it
    alternates with one that damps each unknown's relative change. A step that falls short of its prediction is
    bent by second-order corrections, as in geodesic acceleration. In a fit with a costly dense Jacobian, chord
    steps reuse the factors for as long as the residual falls fast.

    Args:
        damping: The damping of the first step.

    Raises:
        InputError: If `damping` is not a positive number.

    Reference: Madsen, Nielsen and Tingleff, Methods for Non-Linear Least Squares Problems, 2004, section 3.2.

    >>> import newtonx as nx
    >>> nx.solve(lambda x: [x[0] ** 2, x[1]], [0, 1], method=nx.LevenbergMarquardt()).success
    True
    """

    damping: float = 1e-3

    name = "Levenberg-Marquardt"

    def __post_init__(self) -> None:
        positive_number(self.damping, "damping")

    def _steps(self, context: SolveContext, start: Point) -> Iterator[Step]:
        """Yield damped steps, and adapt the damping to the ratio of actual to predicted reduction."""
        point, damping, weights = start, self.damping, np.zeros(len(start.x))
        if not context.problem.is_scaled:
            context.estimate_sizes(start)
        is_relative, checkpoint = False, start
        for count in itertools.count(1):
            merit, growth = context.merit(point), 2.0
            if count % _RESCALE_INTERVAL == 0:  # each way of scaling has problems on which it crawls
                is_slow = merit.norm > norm(merit.weights * checkpoint.residual) / 2
                is_relative, checkpoint = is_relative != (is_slow and context.x_scale is None), point
            weights = np.maximum(column_weights(context, merit), weights)
            scales = _relative_weights(context, point, weights) if is_relative else weights
            tried: list[np.ndarray] = []
            while True:
                if (found := _trial(context, merit, scales, damping, tried)) and found[2] > 0:
                    step, trial, predicted, factors = found
                    actual = merit.gain(trial)
                    if actual > 1e-4 * predicted:
                        weights = weights * _SCALE_DECAY if actual > _GOOD * predicted else weights
                        damping *= max(0.1, 1 - (2 * min(actual / predicted, 1.0) - 1) ** 3)
                        break
                    if max(predicted, -actual) < _NOISE and growth == 2:  # the model knows more than |F| can show
                        damping *= 2
                        break
                damping, growth = damping * growth, growth * 2
                if damping > _MAX_DAMPING:
                    return
            taken = Step(trial, self.name, norm(step.x), 1.0, step.iterations, step.notes)
            taken = _with_chord_steps(context, merit, factors, taken)
            del found, factors  # before the next ones are made
            yield taken
            left = 1 - (actual if taken.point is trial else merit.gain(taken.point))
            point, damping = taken.point, max(damping * min(math.sqrt(max(left, 0.0)) * 10, 1.0), _MIN_DAMPING)


def column_weights(context: SolveContext, merit: SumOfSquares) -> np.ndarray:
    """Return the diagonal D that damping multiplies. It is zero for an unknown that has no effect."""
    norms = merit.column_norms
    return norms if context.x_scale is None else (norms * context.x_scale).max() / context.x_scale


def _relative_weights(context: SolveContext, point: Point, weights: np.ndarray) -> np.ndarray:
    """Return a D that damps the relative change of every unknown alike, and as much on average as `weights` does."""
    sizes = np.where(point.x, np.abs(point.x), context.unknown_sizes(point))
    effects = (weights * sizes)[weights > 0]
    return np.exp(np.log(effects).mean()) / sizes if effects.size else weights


def damped_factors(context: SolveContext, merit: SumOfSquares, weights: np.ndarray, damping: float) -> DampedFactors:
    """Factor the damped system, in which the unknowns that a bound holds or that have no effect cannot move."""
    is_held = context.blocked(merit) | (weights <= UNDERFLOW)
    return merit.damped(np.where(is_held, np.inf, math.sqrt(damping) * weights))


def _trial(
    context: SolveContext, merit: SumOfSquares, weights: np.ndarray, damping: float, tried: list[np.ndarray]
) -> tuple[LinearSolution, Point, float, DampedFactors] | None:
    """Return the damped step, its end point, its predicted gain and its factors, or None if it needs more damping.

    `tried` collects the steps from this point that were evaluated. One that is all but the last of them would fail too.
    """
    point = merit.point
    with contextlib.suppress(SingularError):
        factors = damped_factors(context, merit, weights, damping)
        step = factors.step(point.residual, _STEP_RTOL)
        # An unknown that is exact stays put, so that the rounding errors of its equations hide no other's progress.
        is_held = context.blocked(merit) | (relative_change(step.x, point.x) <= 2 * EPSILON)
        step.x[is_held] = 0.0
        if tried and norm(weights * (step.x - tried[-1])) < _SAME_STEP * norm(weights * tried[-1]):
            return None
        tried.append(step.x)
        if (trial := context.move(point, step.x)) is None:
            return None
        velocity = trial.x - point.x
        predicted = merit.predicted_gain(velocity)
        for count in range(_MAX_CORRECTIONS):
            if predicted < _NOISE or merit.gain(trial) > _GOOD * predicted:
                break
            # What the linear model missed gives a second-order correction, which bends the step along a curved valley.
            remainder = trial.residual - point.residual - merit.model.multiply(trial.x - point.x)
            acceleration = np.where(is_held, 0.0, factors.step(remainder, _STEP_RTOL).x)
            if not count and norm(weights * acceleration) > _MAX_ACCELERATION * norm(weights * velocity):
                return None
            corrected = context.move(point, velocity + acceleration)
            if corrected is None or merit.gain(corrected) <= merit.gain(trial):
                break
            trial = corrected
        return step, trial, predicted, factors
    return None


def _with_chord_steps(context: SolveContext, merit: SumOfSquares, factors: DampedFactors, step: Step) -> Step:
    """Carry a step of a fit on with the same factors, from the best combination of the latest points (Anderson)."""
    selector, points = context.problem.selector, [merit.point, step.point]
    if context.use is not Use.FIT or merit.model.jacobian.form.way is not Way.DENSE:
        return step
    height, width = selector.shape
    chord = cost.chord_step(cost.product(selector.function.work), cost.block_product(5 * height * width, 0), height)
    if selector.dense_work() < _LEAST_SAVING * chord:
        return step
    is_held, count = context.blocked(merit), 0
    with contextlib.suppress(*NO_STEP):
        while 0 < (last := points[-1]).norm <= _CHORD_RATE * points[-2].norm:
            changes = np.array([point.residual - last.residual for point in points[:-1]])
            sizes = np.array([max_norm(change) for change in changes])
            shares = np.linalg.lstsq(changes.T / sizes, -last.residual, rcond=1e-8)[0] / sizes
            correction = factors.step(last.residual + shares @ changes).x * ~is_held
            correction += shares @ np.array([point.x - last.x for point in points[:-1]])
            if max_norm(relative_change(correction, last.x)) <= FULL_ACCURACY:
                break
            if (trial := context.move(last, correction)) is None or not trial.norm < last.norm:
                break
            points, count = [*points[-_CHORD_DEPTH:], trial], count + 1
    return (
        replace(step, point=points[-1], notes=(*step.notes, f"then {counted(count, 'chord step')}")) if count else step
    )
