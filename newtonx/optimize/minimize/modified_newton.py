"""The modified Newton direction, whose Hessian is shifted until it descends, and the direction of least curvature."""

import contextlib
import math

import numpy as np

from newtonx._support.vectors import dot, norm
from newtonx.errors import AccuracyError, NonFiniteError, SingularError, TooLargeError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.jacobians.matrix_free_solver import Allowance
from newtonx.linear.solvers.base import LinearSolution
from newtonx.optimize.minimize.hessian import Descent
from newtonx.optimize.minimize.lanczos import RitzPair, lowest_eigenpair
from newtonx.optimize.minimize.scaling import ScaledHessian

# The thresholds of this module are heuristics, which trade products with the Hessian against factorisations.
# At an iterate, at a stationary point, and on the inverse.
_LANCZOS_STEPS, _FINAL_STEPS, _INVERSE_STEPS = 10, 120, 25
FLAT = 1e-8  # a curvature this small beside the largest says nothing
_FEWEST_CG_STEPS = 30  # CG is tried only if a factorisation costs more than so many
_MISSED_SHARE = 0.01  # about the chance that CG on a random vector converges although the Hessian is not definite
_MARGIN = 1.1  # by which a shift exceeds the negative curvature that it covers
_LEAST_SHIFT = 1e-12  # relative to the Hessian's norm
_MOST_SHIFTS = 30  # tried at one point; each is at least four times the last


class ModifiedNewton:
    """Solves with shifted Hessians and estimates their least curvature, over one minimisation.

    The default solves by conjugate gradients for as long as a factorisation would take.

    Attributes:
        has_iterated: Whether the latest solve was by conjugate gradients.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self._is_default, self._tries_cg, self._can_factor = isinstance(solver, Auto), True, True
        self._rng = np.random.default_rng(0)
        self._ritz_vector: np.ndarray | float = 0.0
        self.has_iterated, self._was_convex = False, False

    def newton(
        self,
        hessian: ScaledHessian,
        gradient: np.ndarray,
        damping: float,
        max_length: float,
        rtol: float,
        radius: float,
    ) -> tuple[LinearSolution, float]:
        """Return a direction of descent that solves (H + shift I) p = -gradient, and that shift.

        The shift is at least `damping`. `max_length` is the length of the step where there is no curvature at all.
        Conjugate gradients stop beyond `radius`.
        """
        if self._was_convex and self._iterates(hessian):  # CG meets negative curvature by itself, if that matters
            found = self._iterated(hessian, -gradient, damping, rtol, radius)
            if found is not None and dot(found.solution.x, gradient) < 0 < found.curvature:
                return found.solution, damping
        lowest = self._ritz_pair(hessian, _LANCZOS_STEPS)
        least = _LEAST_SHIFT * lowest.scale or norm(gradient) / max_length
        shift, failure = max(damping, -_MARGIN * lowest.value), None
        for _ in range(_MOST_SHIFTS):
            try:
                step, curvature = self.solve(hessian, -gradient, shift, rtol, radius)
                if (slope := dot(step.x, gradient)) < 0 < curvature:
                    self._was_convex = shift == damping and hessian.unscaled.size > _FINAL_STEPS
                    return step, shift
                curvature = min(curvature, -slope / size / size if (size := norm(step.x)) else 0.0)
                shift = max(4 * shift, least, 2 * (shift - curvature))
            except (SingularError, AccuracyError) as error:
                shift, failure = max(10 * shift, least), error
        raise failure or AccuracyError("No shift of the Hessian gave a direction of descent.")

    def min_curvature_direction(self, hessian: ScaledHessian) -> tuple[np.ndarray, float]:
        """Return the unit direction of least curvature, and an estimate of the Hessian's norm.

        An eigenvalue too near 0 for Lanczos or CG to resolve is sought in the inverse, where it is extreme.
        """
        # The first vector of negative curvature spans all such directions, so one step can leave many saddles at once.
        for steps in (1, _LANCZOS_STEPS):
            lowest = lowest_eigenpair(hessian.multiply, self._rng.standard_normal(hessian.unscaled.size), steps)
            if lowest.value < -0.1 * lowest.scale and hessian.unscaled.size > steps:
                return lowest.vector, lowest.scale
        if hessian.unscaled.size <= _FINAL_STEPS:
            lowest = self._ritz_pair(hessian, _FINAL_STEPS)
            if lowest.value < 0 or lowest.value > max(10 * lowest.error, _LEAST_SHIFT * lowest.scale):
                return lowest.vector, lowest.scale
        else:
            if hessian.is_proved_above(2 * FLAT * lowest.scale):  # the estimate of the norm may be a little low
                return lowest.vector, lowest.scale
            # CG cannot reduce the part of its residual along a direction of no positive curvature without meeting one.
            # A random vector has about 1 / sqrt(n) of its length along each direction.
            rhs = self._rng.standard_normal(hessian.unscaled.size)
            rtol = _MISSED_SHARE / math.sqrt(len(rhs))
            found = hessian.unscaled.iterate(hessian.multiply, rhs, rtol, _FINAL_STEPS, solves=_INVERSE_STEPS)
            vector = found.direction if found.curvature <= 0 else found.solution.x
            lowest = lowest._replace(vector=vector / norm(vector))
            if found.is_solved or found.curvature <= 0 or not self._prepare_factors(hessian, found):
                return lowest.vector, lowest.scale
            if hessian.is_proved_above(0.0):
                return lowest.vector, lowest.scale
        for shift in (0.0, _LEAST_SHIFT * lowest.scale):  # the second serves a singular Hessian
            with contextlib.suppress(SingularError, AccuracyError, NonFiniteError, TooLargeError):
                negative = self._inverse_lanczos(hessian, shift)
                return lowest.vector if negative is None else negative, lowest.scale
        return lowest.vector, lowest.scale

    def _inverse_lanczos(self, hessian: ScaledHessian, shift: float) -> np.ndarray | None:
        """Return a direction of negative curvature found by Lanczos on the shifted inverse, or None."""

        def solve(vector: np.ndarray) -> np.ndarray:
            return hessian.solve(vector, shift).x

        inverse = lowest_eigenpair(solve, self._rng.standard_normal(hessian.unscaled.size), _INVERSE_STEPS)
        if inverse.value >= 0:
            return None
        # One more solve damps what is left of the stiff directions, whose curvature would hide it.
        vector = solve(inverse.vector)
        return vector / norm(vector)

    def _ritz_pair(self, hessian: ScaledHessian, steps: int) -> RitzPair:
        """Return the lowest Ritz pair, from a start that mixes the previous Ritz vector with a random one."""
        noise = self._rng.standard_normal(hessian.unscaled.size)
        start = noise / norm(noise) + 2 * self._ritz_vector
        lowest = lowest_eigenpair(hessian.multiply, start, steps)
        self._ritz_vector = lowest.vector
        return lowest

    def _prepare_factors(self, hessian: ScaledHessian, failed: Descent) -> bool:
        """Bring the Hessian into a form that can be factored, now that CG has `failed`. Return False if none fits."""
        return self._can_factor and hessian.unscaled.jacobian.leave_products(failed.solution.iterations)

    def _iterates(self, hessian: ScaledHessian) -> bool:
        """Tell whether a solve begins with CG."""
        if not self._can_factor or (hessian.unscaled.is_matrix_free and self._is_default):
            return True
        return self._tries_cg and hessian.unscaled.jacobian.affords(_FEWEST_CG_STEPS)

    def _iterated(
        self, hessian: ScaledHessian, rhs: np.ndarray, shift: float, rtol: float, radius: float
    ) -> Descent | None:
        """Run CG on (H + shift I) x = rhs, or return None if the matrix is to be factored."""
        multiply = (lambda v: hessian.multiply(v) + shift * v) if shift else hessian.multiply
        while self._iterates(hessian):
            was_matrix_free = hessian.unscaled.is_matrix_free and self._is_default
            least = 0 if self._can_factor else Allowance.MOST_PRODUCTS
            found = hessian.unscaled.iterate(multiply, rhs, rtol, least, radius)
            if found.is_solved or found.curvature <= 0 or not self._prepare_factors(hessian, found):
                self.has_iterated = True
                return found
            # Products with a matrix that has only now been formed are far cheaper, so CG gets another turn.
            self._tries_cg &= was_matrix_free
        self.has_iterated = False
        return None

    def solve(
        self, hessian: ScaledHessian, rhs: np.ndarray, shift: float, rtol: float, radius: float = math.inf
    ) -> tuple[LinearSolution, float]:
        """Solve (H + shift I) x = rhs. Also return any non-positive curvature that CG met, or else infinity."""
        if (found := self._iterated(hessian, rhs, shift, rtol, radius)) is not None:
            return found.solution, found.curvature
        try:
            # The solver measures its residual without our scaling, so it must aim lower.
            return hessian.solve(rhs, shift, rtol * 1e-2 if self._is_default else None), np.inf
        except TooLargeError:
            if not self._is_default:
                raise
            self._can_factor = False
            return self.solve(hessian, rhs, shift, rtol, radius)
