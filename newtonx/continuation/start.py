"""Find the tangent at the first point of a branch, and the first sizes of the unknowns."""

import contextlib
from collections.abc import Iterator

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.continuation.curve import BorderedModel, BranchNode, Curve
from newtonx.derivatives.scales import positive_or_one
from newtonx.errors import SingularError
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.nonlinear.problem import Point

# Heuristics.
# Distances from a singular start at which a Jacobian is tried: relative ones, and those for an unknown that is zero.
_SHIFTS = ((1e-12, 1e-32), (1e-11, 1e-24), (1e-10, 1e-16), (1e-9, 1e-8), (1e-7, 1.0), (1e-6, 1e8))
_MOST_REDUCTIONS = 200  # of the step that sizes the unknowns, by a factor of 4 each
_SWEEPS = 3  # each gives a size to the unknowns next to those that have one


def first_node(curve: Curve, heading: float) -> BranchNode:
    """Return the start with the tangent along which the parameter has the sign `heading`, and set up the metric.

    At a singular start the Jacobian is taken close by. Raises one of `OUTSIDE_DOMAIN` if there is none.
    """
    start, random = curve.evaluate(curve.start, None), np.random.default_rng(0).uniform(0.5, 1.5, (2, len(curve.probe)))
    for point in _neighbours(curve, start, heading, random[0]) if start else ():
        assert start is not None
        try:
            model = BorderedModel(curve, point)
            # J may be singular where F is flat.
            model.solve(random[1] * model.term_sizes(positive_or_one(model.typical_u)))
            tangent = heading * model.direction
            _set_sizes(curve, model, start, tangent)
            curve.probe = (random[1] - 1) * model.term_sizes(
                positive_or_one(np.append(curve.metric.sizes, curve.metric.width))
            )
            if not np.abs(curve.probe).all():
                raise SingularError("An equation depends neither on the unknowns nor on the parameter at the start.")
            normal = curve.metric.normal(tangent)
            return model.node(start, tangent + model.correction(model.multiply(tangent), normal), normal)
        except OUTSIDE_DOMAIN as error:
            curve.cause = error
    assert curve.cause is not None
    raise curve.cause


def _neighbours(curve: Curve, start: Point, heading: float, factors: np.ndarray) -> Iterator[Point]:
    """Yield the start, and then points beside it: in the parameter for a branch point, or in x for a fold."""
    yield start
    x = start.x[:-1]
    for shift, from_zero in _SHIFTS:
        in_x = np.append(factors * np.where(x, shift * np.abs(x), from_zero), 0.0)
        in_parameter = np.append(np.zeros(len(x)), heading * shift * curve.metric.width)
        yield from filter(None, (curve.evaluate(start.x + step, start) for step in (in_parameter, in_x, -in_x)))


def _set_sizes(curve: Curve, model: BorderedModel, start: Point, tangent: np.ndarray) -> None:
    """Size the unknowns by their change along the tangent: over the whole span, or as far as F is roughly linear.

    Near a fold the slope says nothing of that change, and the curvature decides.
    """
    metric, step = curve.metric, curve.metric.width * tangent
    for _ in range(_MOST_REDUCTIONS):
        far = curve.evaluate(start.x + step, start)
        if far and (shift := _parameter_shift(model, start, far, metric.width)) <= metric.width:
            break
        step = step / 4
    else:
        return
    assert far is not None
    sizes = np.maximum(metric.sizes, np.abs(far.x[:-1]))
    with contextlib.suppress(*OUTSIDE_DOMAIN):
        # What holds at both points is not due to a fold at either.
        models = model, BorderedModel(curve, far)
        if shift > 4 * abs(step[-1]):
            sizes = np.maximum(sizes, shift * np.min([np.abs(each.direction[:-1]) for each in models], axis=0))
        for sweep in range(_SWEEPS):
            if not sweep or (sizes.any() and not sizes.all()):
                sizes = np.maximum(sizes, np.min([each.influential_sizes(sizes) for each in models], axis=0))
    metric.include(far.x, sizes)


def _parameter_shift(model: BorderedModel, start: Point, far: Point, width: float) -> float:
    """Estimate the change of the parameter that would cause the residual at a point on the tangent.

    It is infinite if x has hardly followed the tangent, as where it saturates.
    """
    residual, step = far.residual - start.residual, far.x[-1] - start.x[-1]
    terms = model.term_sizes(np.append(np.maximum(np.abs(far.x), np.abs(start.x))[:-1], width))
    shift = width * max_norm(residual * reciprocal(terms))
    if shift > width or not (slopes := model.direction[:-1]).any():
        return shift
    # The terms of a differential operator cancel, and so hide its nonlinear ones until J is solved with.
    shifts = model.solve(residual)[slopes != 0] / slopes[slopes != 0]
    return np.inf if abs(np.median(shifts) - step) < 0.25 * abs(step) else max(shift, float(np.median(np.abs(shifts))))
