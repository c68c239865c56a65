"""Find negative curvature in a sum of squares, which the Gauss-Newton model cannot show.

The Hessian is J^T J + S, where S sums each residual times its own Hessian. It is indefinite only if (J^T J)^-1 S has an
eigenvalue below -1. That is an extreme one, so a short Krylov sequence finds it, with a Jacobian for each product.
"""

import contextlib

import numpy as np

from newtonx._support.vectors import max_norm, norm
from newtonx.linear.jacobians.form import DampedFactors
from newtonx.nonlinear.context import SolveContext, reciprocal
from newtonx.nonlinear.core import NO_STEP
from newtonx.nonlinear.linear_model import SumOfSquares

# These thresholds are heuristics, which trade Jacobians against the chance of missing a saddle.
_MOST_PRODUCTS = 8  # each costs a Jacobian
_DIFFERENCE = 1e-5  # the relative change in x, and in F, over which the Jacobian is differenced
_LEAST_DIFFERENCE = 1e-10  # the least relative change in x, which keeps the difference clear of rounding errors
_MIN_START_COMPONENT = (
    1e-2  # the sequence ends when a random start would have had to be this poor to hide such an eigenvalue
)


def negative_curvature(context: SolveContext, merit: SumOfSquares, factors: DampedFactors) -> np.ndarray | None:
    """Return a direction in which |F|^2 curves downwards, or None. `factors` are those of J^T J."""
    scales = reciprocal(merit.column_norms) * ~context.blocked(merit)
    vector = np.random.default_rng(0).standard_normal(len(scales)) * (scales > 0)
    basis: list[np.ndarray] = []  # orthonormal, in unknowns that give J columns of unit length
    images: list[np.ndarray] = []
    growth = np.sqrt(len(scales))
    with contextlib.suppress(*NO_STEP):
        while len(basis) < min(_MOST_PRODUCTS, int(np.count_nonzero(scales))) and growth > _MIN_START_COMPONENT:
            vector = vector / norm(vector)
            if (image := _second_order_product(context, merit, scales * vector)) is None:
                break
            basis.append(vector)
            images.append(scales * image)
            vector = factors.solve_normal(image) * reciprocal(scales)
            size = norm(vector)
            for _ in range(2):
                vector = vector - (np.array(basis) @ vector) @ np.array(basis)
            growth *= min(norm(vector), 1.0) if norm(vector) > 1e-12 * size else 0.0
    if not basis:
        return None
    products, second_order = np.array([merit.multiply(scales * v) for v in basis]), np.array(basis) @ np.array(images).T
    hessian = products @ products.T + (second_order + second_order.T) / 2
    if not np.isfinite(hessian).all():
        return None
    values, vectors = np.linalg.eigh(hessian)
    return scales * (vectors[:, 0] @ np.array(basis)) if values[0] < 0 else None


def _second_order_product(context: SolveContext, merit: SumOfSquares, direction: np.ndarray) -> np.ndarray | None:
    """Return S times a direction that J maps to about a unit vector, by a difference of J^T F with F held fixed."""
    point = merit.point
    relative = max_norm(direction * reciprocal(context.typical[: len(point.x)]))
    length = _DIFFERENCE * merit.norm
    if relative:
        length = min(max(length, _LEAST_DIFFERENCE / relative), _DIFFERENCE / relative)
    for signed in (length, -length):
        trial = context.evaluate(point, signed * direction)
        if trial is not None:
            gradient = context.new_model(trial).multiply_transposed(merit.residual[None] / merit.norm)[0]
            return (gradient - merit.gradient) * (merit.norm / signed)
    return None
