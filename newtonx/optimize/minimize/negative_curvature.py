"""Decide whether a stationary point of an objective is a minimum, and find a lower point if it is a saddle."""

import contextlib
import math
from functools import cached_property

import numpy as np

from newtonx._support.vectors import UNDERFLOW, dot, max_norm, norm
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.core import NO_STEP
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.termination import Verdict
from newtonx.optimize.minimize.line_search import NewtonLineSearch
from newtonx.optimize.minimize.modified_newton import FLAT
from newtonx.optimize.minimize.objective import DescentStep, Iterate
from newtonx.optimize.probing import LineProbe, ProbeSample

# The thresholds of this module are heuristics, which trade evaluations against the chance of missing a saddle.
_CLEARLY_NEGATIVE = 1e-3  # relative to the largest curvature; more than this proves a saddle
_PERTURBED_STEPS = 4  # Newton steps from a perturbed point
_PERTURBATION = 1e-2  # relative to the unknowns' typical sizes
_ROUNDING = 1e-14  # about 50 rounding errors


def examine_curvature(
    iterate: Iterate, line_search: NewtonLineSearch, accuracy: float, *, use_gradient: bool
) -> DescentStep | Verdict:
    """Return a step to a lower point, or else the verdict, which is a success only at a minimum.

    With `use_gradient`, the gradient may show a decrease that is too small for the objective's values to show.
    """
    scaling, hessian = line_search.scaling, line_search.scaling.scaled(iterate, remember=False)
    is_held = np.zeros(len(iterate.x), bool) if hessian.held is None else hessian.held
    if is_held.all():
        return Verdict(Status.CONVERGED, iterate.point, 0.0)
    direction, scale = line_search.newton_solver.min_curvature_direction(hessian)
    curvature = dot(direction, hessian.multiply(direction))
    is_flat = curvature <= FLAT * scale or bool(scaling.is_degenerate.any())
    is_level = bool(scaling.is_degenerate.all())
    comparison = _ObjectiveChange(iterate, hessian.scales, use_gradient and is_flat)
    probe = LineProbe(comparison.change, iterate.x, scaling.typical_x, accuracy)
    direction = hessian.free_part(direction) / hessian.scales
    direction *= -math.copysign(1.0, dot(direction, iterate.point.residual))
    # The length over which its own curvature would change the objective gives every unknown a size.
    scaled_length = math.sqrt(abs(iterate.value)) + _PERTURBATION * max_norm(hessian.scales * scaling.typical_x)
    along_direction = probe.search(direction, _PERTURBATION * scaled_length / hessian.scales * ~scaling.is_degenerate)
    steps = [along_direction, *map(probe.search, probe.lines_in(scaling.is_degenerate))]
    if curvature < 0:  # that direction may leave the bounds, while another that falls does not
        steps += map(probe.search, probe.lines_in(iterate.is_on_bound & ~is_held))
    rising = [step for step in steps if step is not None]
    lower = probe.lower
    if lower is None and is_flat and rising:
        step = rising[len(rising) > 1]
        far = _PERTURBATION / (max_norm(step * reciprocal(scaling.typical_x)) or max_norm(step))
        lower = _descend_nearby(comparison, line_search, far * step) or _descend_nearby(
            comparison, line_search, 16 * step
        )
    if lower is not None:
        step = lower.x - iterate.x
        farther, factor = iterate.extrapolate(lower, step)
        return DescentStep(farther if farther.has_gradient else lower, "least curvature", norm(step), factor)
    if probe.plateau is not None:
        detail = "The objective no longer changes with {unknown}."
        return Verdict(Status.PLATEAU, iterate.point, detail=detail, unknown=probe.plateau)
    if is_level and not probe.has_risen:
        return Verdict(Status.PLATEAU, iterate.point, detail="The objective changes with no unknown.")
    may_be_minimum = np.any(scaling.is_degenerate | (iterate.is_on_bound & ~is_held))  # a bound may bar the way down
    if along_direction is None and curvature < -_CLEARLY_NEGATIVE * scale and not may_be_minimum:
        return Verdict(Status.STALLED, iterate.point, detail="This is a saddle, whose way down is lost in rounding.")
    return Verdict(Status.CONVERGED, iterate.point, math.inf if is_flat and probe.error == math.inf else 0.0)


class _ObjectiveChange:
    """Compares the objective at trial points with its value at one iterate, allowing for rounding errors."""

    def __init__(self, iterate: Iterate, scales: np.ndarray, use_gradient: bool) -> None:
        self.iterate, self._scales, self._use_gradient = iterate, scales, use_gradient

    def change(self, step: np.ndarray) -> ProbeSample[Iterate] | None:
        """Return the sample after a step, or None outside the domain or at a lower point with no gradient."""
        trial = self.iterate.moved(step)
        if trial is None:
            return None
        rise = self.rise(trial)
        return ProbeSample(trial, rise) if rise >= -1 or trial.has_gradient else None

    def rise(self, trial: Iterate) -> float:
        """Return the objective's rise in units of its rounding error. Within that error, the slope may decide."""
        iterate, step = self.iterate, trial.x - self.iterate.x
        # Along a level valley, terms of about |x|^T |H| |x| cancel, and their rounding errors can pass for a fall.
        sizes = self._scales * (np.abs(iterate.x) + np.abs(trial.x)) * (step != 0)
        rise = (trial.value - iterate.value) / (iterate.noise + _ROUNDING * dot(sizes, sizes))
        if abs(rise) > 1 or not (self._use_gradient and trial.has_gradient):
            return rise
        noise = 100 * _ROUNDING * (dot(np.abs(step), self._gradient_terms) + norm(self._scales * step) ** 2)
        return dot(step, trial.point.residual) / (noise + 2 * abs(dot(step, iterate.point.residual)) + UNDERFLOW)

    @cached_property
    def _gradient_terms(self) -> np.ndarray:
        return self.iterate.gradient_terms(np.abs(self.iterate.x))


def _descend_nearby(comparison: _ObjectiveChange, line_search: NewtonLineSearch, step: np.ndarray) -> Iterate | None:
    """Take a few Newton steps from a perturbed point, and return one below the stationary point, or None.

    With no curvature, a path of descent may bend or lie in another flat direction, which no line probe finds.
    """
    trial = comparison.iterate.moved(step)
    if trial is None or not trial.has_gradient:
        return None
    restarted = NewtonLineSearch(line_search.newton_solver, trial)
    with contextlib.suppress(*NO_STEP):
        for _ in range(_PERTURBED_STEPS):
            if (descent := restarted.step(trial)) is None:
                break
            if comparison.rise(trial := descent.iterate) < -1 and trial.value < comparison.iterate.value:
                return trial
    return None
