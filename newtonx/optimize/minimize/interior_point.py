"""Minimise the quadratic model within the bounds, by Mehrotra's predictor-corrector method.

Projected Newton steps free only the unknowns next to those that are free already, so on a fine mesh they take as many
steps as the contact region has layers. The number of interior-point iterations hardly depends on the mesh.

Reference: Nocedal and Wright, Numerical Optimization, 2006, section 16.6.
"""

from dataclasses import replace

import numpy as np

from newtonx._support.vectors import dot, max_norm
from newtonx.optimize.minimize.scaling import HELD_SHIFT, ScaledHessian

# Heuristics, which trade factorisations here against Newton steps afterwards.
_MOST_ITERATIONS = 40
_GAP = 1e-14  # the reduction of the duality gap at which the active bounds stand out
_TO_BOUNDARY = 0.995  # the share of the way to a bound that one iteration may go
_RTOL = 1e-8  # of an iterative solve


def bounded_step(
    hessian: ScaledHessian, shift: float, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray, length: float
) -> np.ndarray | None:
    """Return the step that minimises the shifted model, all in scaled unknowns, or None if it is not convex.

    `lower` and `upper` bound the step, and `length` is a guess at its largest element. An unknown that ends on a bound
    is sent just beyond it, so that the projection lands there exactly.
    """
    whole, is_fixed = replace(hessian, held=None, _factored=None), lower == upper
    limits, signs = np.array([lower, upper]), np.array([[1.0], [-1.0]])
    exists = np.isfinite(limits) & ~is_fixed
    if not (exists.any() and length > 0):
        return None
    margin = np.minimum(length, (upper - lower) / 4)
    step = np.clip(0.0, lower + margin, upper - margin)
    slacks = np.where(exists, signs * (step - limits), 1.0)
    duals = exists * (max_norm(gradient + whole.multiply(step)) or length) * np.minimum(1.0, length / slacks)
    first_gap = np.sum(slacks * duals)
    for _ in range(_MOST_ITERATIONS):
        gap, slope = np.sum(slacks * duals), gradient + whole.multiply(step) + shift * step
        diagonal = shift + np.where(is_fixed, HELD_SHIFT, (duals / slacks).sum(axis=0))
        solve, target = hessian.unscaled.factor(diagonal * hessian.scales**2), np.zeros_like(slacks)
        for is_corrector in (False, True):
            rhs = ((signs * target / slacks).sum(axis=0) - slope) * ~is_fixed
            move = solve(rhs * hessian.scales, _RTOL).x * hessian.scales * ~is_fixed
            if not dot(move, rhs) >= 0:
                return None
            slack_move = signs * move * exists
            dual_move = (target - duals * slack_move) / slacks - duals
            fastest = max(np.max(-slack_move / slacks), np.max(-dual_move[exists] / duals[exists]))
            share = _TO_BOUNDARY / max(fastest, _TO_BOUNDARY)
            if not is_corrector:
                centring = (np.sum((slacks + share * slack_move) * (duals + share * dual_move)) / gap) ** 3
                target = exists * (centring * gap / np.count_nonzero(exists) - slack_move * dual_move)
        step, slacks, duals = step + share * move, slacks + share * slack_move, duals + share * dual_move
        if np.sum(slacks * duals) <= _GAP * first_gap:
            break
    # Near the solution an active bound's slack falls, and its multiplier does not (Tapia's indicators).
    is_active = exists & (slack_move / slacks < dual_move / np.where(exists, duals, 1.0))
    for side in range(2):
        step = np.where(is_active[side], limits[side] - signs[side] * 1e-9 * np.abs(limits[side]), step)
    return step
