"""Decide whether a stationary point of an objective is a minimum, and find a lower point if it is a saddle."""

import contextlib
import math
from functools import cached_property

import numpy as np

from newtonx._support.vectors import dot, max_norm, norm
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.convergence import Verdict
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.minimize.line_search import Downhill
from newtonx.nonlinear.minimize.objective import Iterate, Move
from newtonx.nonlinear.noise import UNDERFLOW
from newtonx.nonlinear.probing import Change, Probe
from newtonx.nonlinear.trials import NO_STEP

_DEGENERATE = 1e-8  # a curvature this small beside the largest says nothing
_CLEARLY_NEGATIVE = 1e-3
_STEPS_FROM_ASIDE = 4
_ASIDE = 1e-2  # of the unknowns' typical sizes
_ROUNDING = 1e-14


def examine_curvature(place: Iterate, downhill: Downhill, accuracy: float, *, trusts_slopes: bool) -> Move | Verdict:
    """Return a move to a lower point, or else the verdict, which is a success only at a minimum.

    If it `trusts_slopes`, the gradient may show a fall that is too small for the objective's values to show.
    """
    scaling, hessian = downhill.scaling, downhill.scaling.scaled(place, remember=False)
    softest, scale = downhill.directions.softest(hessian)
    curvature = dot(softest, hessian.multiply(softest))
    is_flat = curvature <= _DEGENERATE * scale or bool(scaling.is_degenerate.any())
    is_level = bool(scaling.is_degenerate.all())
    objective = _Comparison(place, hessian.scales, trusts_slopes and is_flat)
    probe = Probe(objective.change, place.x, scaling.typical_x, accuracy)
    softest = -math.copysign(1.0, dot(softest / hessian.scales, place.point.residual)) * softest / hessian.scales
    # The length over which its own curvature would change the objective gives every unknown a size.
    energy = math.sqrt(abs(place.value)) + _ASIDE * max_norm(hessian.scales * scaling.typical_x)
    along_softest = probe.search(softest, _ASIDE * energy / hessian.scales * ~scaling.is_degenerate)
    steps = [along_softest, *map(probe.search, probe.lines_in(scaling.is_degenerate))]
    rising = [step for step in steps if step is not None]
    lower = probe.lower
    if lower is None and is_flat and rising:
        step = rising[len(rising) > 1]
        far = _ASIDE / (max_norm(step * reciprocal(scaling.typical_x)) or max_norm(step))
        lower = _from_aside(objective, downhill, far * step) or _from_aside(objective, downhill, 16 * step)
    if lower is not None:
        step = lower.x - place.x
        farther, factor = place.extended(lower, step)
        return Move(farther if farther.is_smooth else lower, "least curvature", norm(step), factor)
    if probe.plateau is not None:
        detail = "The objective no longer changes with {unknown}."
        return Verdict(Status.PLATEAU, place.point, detail=detail, unknown=probe.plateau)
    if is_level and not probe.has_risen:
        return Verdict(Status.PLATEAU, place.point, detail="The objective changes with no unknown.")
    if along_softest is None and curvature < -_CLEARLY_NEGATIVE * scale and not scaling.is_degenerate.any():
        return Verdict(Status.STALLED, place.point, detail="This is a saddle, whose way down is lost in rounding.")
    return Verdict(Status.CONVERGED, place.point, math.inf if is_flat and probe.error == math.inf else 0.0)


class _Comparison:
    """Compares the objective at trial points with its value at one place, allowing for rounding errors."""

    def __init__(self, place: Iterate, scales: np.ndarray, trusts_slopes: bool) -> None:
        self.place, self._scales, self._trusts_slopes = place, scales, trusts_slopes

    def change(self, step: np.ndarray) -> Change[Iterate] | None:
        trial = self.place.moved(step)
        if trial is None:
            return None
        rise = self.rise(trial)
        return Change(trial, rise) if rise >= -1 or trial.is_smooth else None

    def rise(self, trial: Iterate) -> float:
        place, step = self.place, trial.x - self.place.x
        # Along a level valley, terms of about |x|^T |H| |x| cancel, and their rounding errors can pass for a fall.
        sizes = self._scales * (np.abs(place.x) + np.abs(trial.x)) * (step != 0)
        rise = (trial.value - place.value) / (place.noise + _ROUNDING * dot(sizes, sizes))
        if abs(rise) > 1 or not (self._trusts_slopes and trial.is_smooth):
            return rise
        noise = 100 * _ROUNDING * (dot(np.abs(step), self._gradient_terms) + norm(self._scales * step) ** 2)
        return dot(step, trial.point.residual) / (noise + 2 * abs(dot(step, place.point.residual)) + UNDERFLOW)

    @cached_property
    def _gradient_terms(self) -> np.ndarray:
        return self.place.gradient_terms(np.abs(self.place.x))


def _from_aside(objective: _Comparison, downhill: Downhill, step: np.ndarray) -> Iterate | None:
    """With no curvature, the way down may bend or lie in another flat direction. Newton's method finds it."""
    trial = objective.place.moved(step)
    if trial is None or not trial.is_smooth:
        return None
    aside = Downhill(downhill.directions, trial)
    with contextlib.suppress(*NO_STEP):
        for _ in range(_STEPS_FROM_ASIDE):
            if (move := aside.step(trial)) is None:
                break
            if objective.rise(trial := move.place) < -1 and trial.value < objective.place.value:
                return trial
    return None
