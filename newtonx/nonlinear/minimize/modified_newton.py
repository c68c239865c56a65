"""The modified Newton direction, whose Hessian is shifted until it descends, and the direction of least curvature."""

import contextlib

import numpy as np

from newtonx._support.vectors import dot, norm
from newtonx.errors import AccuracyError, NonFiniteError, SingularError, TooLargeError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Cycle
from newtonx.linear.solvers.base import LinearSolution
from newtonx.nonlinear.minimize.lanczos import RitzPair, lowest_eigenpair
from newtonx.nonlinear.minimize.scaling import ScaledHessian

# The thresholds of this module are heuristics, which trade products with the Hessian against factorisations.
# At each iterate, at a stationary point, and on the inverse.
_LANCZOS_STEPS, _FINAL_LANCZOS_STEPS, _INVERSE_STEPS = 10, 120, 25
_ALWAYS_FACTORED, _NEVER_FACTORED = 100_000, 2e7  # entries of the extended Hessian
_MAX_CG_STEPS, _MAX_CG_STEPS_UNFACTORED = 150, 3000  # with and without a factorisation to turn to
_MARGIN = 1.1  # by which a shift exceeds the negative curvature that it covers
_LEAST_SHIFT = 1e-12  # relative to the Hessian's norm
_MOST_SHIFTS = 30  # tried at one point; each is at least four times the last


class ModifiedNewton:
    """Solves with shifted Hessians and estimates their least curvature, over one minimisation.

    By default a large system is solved by conjugate gradients through the stages, until they prove slow.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self._uses_cg, self._can_factor = solver, solver == Auto(), True
        self._rng = np.random.default_rng(0)
        self._ritz_vector: np.ndarray | float = 0.0

    def newton(
        self, hessian: ScaledHessian, gradient: np.ndarray, damping: float, max_length: float, rtol: float
    ) -> tuple[LinearSolution, float]:
        """Return a direction of descent that solves (H + shift I) p = -gradient, and that shift.

        The shift is at least `damping`. `max_length` is the length of the step where there is no curvature at all.
        """
        lowest = self._ritz_pair(hessian, _LANCZOS_STEPS)
        least = _LEAST_SHIFT * lowest.scale or norm(gradient) / max_length
        shift, failure = max(damping, -_MARGIN * lowest.value), None
        for _ in range(_MOST_SHIFTS):
            try:
                step, curvature = self.solve(hessian, -gradient, shift, rtol)
                if (slope := dot(step.x, gradient)) < 0 < curvature:
                    return step, shift
                curvature = min(curvature, -slope / size / size if (size := norm(step.x)) else 0.0)
                shift = max(4 * shift, least, 2 * (shift - curvature))
            except (SingularError, AccuracyError) as error:
                shift, failure = max(10 * shift, least), error
        raise failure or AccuracyError("No shift of the Hessian gave a direction of descent.")

    def min_curvature_direction(self, hessian: ScaledHessian) -> tuple[np.ndarray, float]:
        """Return the unit direction of least curvature, and an estimate of the Hessian's norm.

        An eigenvalue too near 0 for Lanczos to resolve is sought in the inverse, where it is extreme.
        """
        # The first vector of negative curvature spans all such directions, so one step can leave many saddles at once.
        for steps in (1, _LANCZOS_STEPS):
            lowest = lowest_eigenpair(hessian.multiply, self._rng.standard_normal(hessian.unscaled.size), steps)
            if lowest.value < -0.1 * lowest.scale and hessian.unscaled.size > steps:
                return lowest.vector, lowest.scale
        lowest = self._ritz_pair(hessian, _FINAL_LANCZOS_STEPS)
        margin = _LEAST_SHIFT if hessian.unscaled.size <= _FINAL_LANCZOS_STEPS else 1e-3
        is_clear = lowest.value < 0 or lowest.value > max(10 * lowest.error, margin * lowest.scale)
        if is_clear or not self._may_factor(hessian):
            return lowest.vector, lowest.scale
        for shift in (0.0, _LEAST_SHIFT * lowest.scale):  # the second serves a singular Hessian
            with contextlib.suppress(SingularError, AccuracyError, NonFiniteError, TooLargeError):
                vector = self._inverse_lanczos(hessian, shift)
                return lowest.vector if vector is None else vector, lowest.scale
        return lowest.vector, lowest.scale

    def _inverse_lanczos(self, hessian: ScaledHessian, shift: float) -> np.ndarray | None:
        """Return a direction of negative curvature found by Lanczos on the shifted inverse, or None."""

        def solve(vector: np.ndarray) -> np.ndarray:
            return hessian.solve(vector, shift, self._solver).x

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

    def _may_factor(self, hessian: ScaledHessian) -> bool:
        return self._solver != Auto() or (self._can_factor and hessian.unscaled.entries <= _NEVER_FACTORED)

    def solve(self, hessian: ScaledHessian, rhs: np.ndarray, shift: float, rtol: float) -> tuple[LinearSolution, float]:
        """Solve (H + shift I) x = rhs. Also return any non-positive curvature that CG met, or else infinity."""
        if self._uses_cg and hessian.unscaled.entries > _ALWAYS_FACTORED:
            most = _MAX_CG_STEPS if self._may_factor(hessian) else _MAX_CG_STEPS_UNFACTORED
            size = norm(rhs)
            cycle = Cycle(rhs / size, rtol, 0, most, self._rng)
            x, curvature = conjugate_gradients(cycle, lambda v: hessian.multiply(v) + shift * v, np.asarray, (1, 1))
            # Every iterate of CG is a direction of descent, so an unfinished solve serves if nothing can be factored.
            if cycle.size <= rtol or curvature <= 0 or not self._may_factor(hessian):
                return LinearSolution(size * x, cycle.iterations, np.nan), curvature
            self._uses_cg = False
        try:
            return hessian.solve(rhs, shift, self._solver), np.inf
        except TooLargeError:
            if self._solver != Auto() or hessian.unscaled.entries <= _ALWAYS_FACTORED:
                raise
            self._uses_cg, self._can_factor = True, False
            return self.solve(hessian, rhs, shift, rtol)
