"""Look for a way down from a place whose gradient is within the tolerance."""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np

from newtonx.arrays import dot, largest, norm
from newtonx.errors import AccuracyError, NonFiniteError, SingularError
from newtonx.linear.extended_hessian import ExtendedHessian
from newtonx.nonlinear.downhill import Downhill
from newtonx.nonlinear.hessian_directions import Directions
from newtonx.nonlinear.history import Status
from newtonx.nonlinear.landscape import Move, Place

_PROBES = (1e-2, 1e-3, 1e-4, 1e-6)  # moves along the softest direction, relative to max(|x|, 1)
_DEGENERATE = 1e-10  # a curvature this small beside the largest says nothing
_STEPS_FROM_ASIDE = 4
_ROUNDING = 1e-14


def way_down(place: Place, directions: Directions, tol: float) -> Move | None:
    """None means that this is a minimum, as far as can be told."""
    hessian = place.hessian()
    direction, scale = directions.softest(hessian)
    curvature = dot(direction, hessian.multiply(direction[None])[0])
    direction = -math.copysign(1.0, dot(direction, place.point.residual)) * direction
    reach = max(largest(place.x), 1.0) / largest(direction)
    probes = (place.moved(sign * reach * length * direction) for length in _PROBES for sign in (1, -1))
    trials = itertools.chain(probes, _by_the_model(place, direction, curvature, tol))
    if curvature <= _DEGENERATE * scale:
        trials = itertools.chain(trials, _from_aside(place, reach * _PROBES[0] * direction, directions, tol))
    for trial in trials:
        if trial and _is_lower(trial, place, hessian, tol):
            step = trial.x - place.x
            trial, factor = place.extended(trial, step)
            if trial.is_smooth:
                return trial, {"step_norm": norm(step), "step_length": factor, "method": "least curvature"}
    return None


def _is_lower(trial: Place, place: Place, hessian: ExtendedHessian, tol: float) -> bool:
    """By more than noise, and by more than the remaining slope explains or the tolerance forgives."""
    explained = 2 * abs(dot(trial.x - place.x, place.point.residual))
    fall = place.value - trial.value - place.noise - min(explained, _forgiven(place, tol))
    if not fall > 0:
        return False
    # Along a level valley, terms of about |x|^T |H| |x| cancel, and their rounding errors can pass for a fall.
    sizes = np.abs(place.x) + np.abs(trial.x)
    images = hessian.multiply(sizes * np.random.default_rng(0).standard_normal((3, len(sizes))))
    return fall > _ROUNDING * dot(sizes, np.abs(images).max(axis=0))


def _forgiven(place: Place, tol: float) -> float:
    return tol * max(abs(place.value), 1.0)


def _by_the_model(place: Place, direction: np.ndarray, curvature: float, tol: float) -> Iterator[Place]:
    """Where the quadratic model promises a clear fall, however far that is, provided that the promise is kept."""
    slope = -dot(direction, place.point.residual)
    if not curvature:
        return
    length = slope / curvature
    if curvature < 0:  # far enough for the fall to stand clear of both slope and noise
        length = max(-8 * length, math.sqrt(200 * place.noise / -curvature))
    promised = length * (slope - curvature * length / 2)
    if curvature < 0 or promised > _forgiven(place, tol):
        trial = place.moved(length * direction)
        if trial and place.value - trial.value > promised / 2:
            yield trial


def _from_aside(place: Place, step: np.ndarray, directions: Directions, tol: float) -> Iterator[Place]:
    """With no curvature, the way down may bend or lie in another flat direction. Newton's method finds it."""
    trial, downhill = place.moved(step), Downhill(directions, tol, 0.0)
    with contextlib.suppress(SingularError, NonFiniteError, AccuracyError):
        for _ in range(_STEPS_FROM_ASIDE):
            if not (trial and trial.is_smooth and trial.point.norm) or isinstance(move := downhill.step(trial), Status):
                return
            yield (trial := move[0])
