"""Chord steps: go on from a Newton step with its factors, for as long as that is cheaper than a new Jacobian.

Each costs an evaluation and a substitution. They are accelerated by Anderson's method, which on a linear problem is
GMRES with the old factors as its preconditioner.

Reference: Walker and Ni, Anderson acceleration for fixed-point iterations, 2011.
"""

import math
from dataclasses import replace

import numpy as np

from newtonx import cost
from newtonx._support.naming import counted
from newtonx._support.vectors import EPSILON, max_norm, norm
from newtonx.nonlinear.context import SolveContext
from newtonx.nonlinear.core import Step
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.problem import Point

# The thresholds of this module are heuristics.
_DEPTH = 6  # earlier steps that Anderson's method combines
_SLOWEST = 0.5  # a slower rate of convergence is outside the region where Newton's method is sure to find the same root
_SLOWEST_AT_THE_END = 0.3  # secant steps leave 0.38 of the residual at a double root, which needs a new Jacobian
_NEAR = 1e-6  # the relative residual from which that limit holds
_PROOF = 1e-3  # a reduction by this factor at such a rate shows that the root is regular
_LEAST_SAVING = 2.0  # a new Jacobian must cost this many chord steps, or none is tried


def with_chord_steps(context: SolveContext, model: LinearModel, step: Step) -> Step:
    """Return a full Newton step from the model's point, carried on by chord steps while they pay."""
    works = model.jacobian.chord_and_newton_work()
    if works is None or works[1] < _LEAST_SAVING * works[0]:
        return step
    weights, tolerance = context.relative_weights(model), context.tolerance
    points = [model.point, step.point]
    residuals = [weights * point.residual for point in points]
    peaks = list(map(max_norm, residuals))
    while peaks[-1] > 4 * EPSILON:
        point, recent = points[-1], min(len(residuals) - 1, 3)
        rate = (norm(residuals[-1]) / norm(residuals[-1 - recent])) ** (1 / recent)
        # The corrections are about as small as the relative residual, times the condition number.
        needed = min(tolerance.residual / point.max_norm, 1e-3 * tolerance.accuracy / peaks[-1])
        is_fast = rate <= (_SLOWEST_AT_THE_END if peaks[-1] < _NEAR else _SLOWEST)
        if needed >= 1 or not (is_fast and cost.chord_steps_pay(rate, -math.log10(needed + EPSILON), *works)):
            break
        trial = context.move(point, _accelerated_step(model, points, residuals))
        if trial is None or not norm(weighted := weights * trial.residual) < norm(residuals[-1]):
            break
        points, residuals = [*points[-_DEPTH:], trial], [*residuals[-_DEPTH:], weighted]
        peaks.append(max_norm(weighted))
    if not (count := len(peaks) - 2):
        return step
    model.has_contracted = any(
        peaks[-1] <= min(_PROOF, _SLOWEST_AT_THE_END**back) * peaks[-1 - back] for back in range(1, count + 1)
    )
    return replace(step, point=points[-1], notes=(*step.notes, f"then {counted(count, 'chord step')}"))


def _accelerated_step(model: LinearModel, points: list[Point], residuals: list[np.ndarray]) -> np.ndarray:
    """Return the step from the last point: to the best combination of the points, and a chord step from there."""
    last, changes = points[-1], np.array(residuals[:-1]) - residuals[-1]
    gram = np.einsum("ik,jk->ij", changes, changes)  # wakes no BLAS threads
    scales = 1 / np.sqrt(np.diag(gram))
    rhs = -scales * np.einsum("ik,k->i", changes, residuals[-1])
    shares = scales * np.linalg.solve(scales[:, None] * gram * scales + 1e-12 * np.eye(len(gram)), rhs)
    step, residual = np.zeros(len(last.x)), last.residual.copy()
    for share, point in zip(shares, points, strict=False):
        step += share * (point.x - last.x)
        residual += share * (point.residual - last.residual)
    return step - model.jacobian.substitute(residual)
