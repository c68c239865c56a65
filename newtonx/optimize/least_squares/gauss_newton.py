"""The Gauss-Newton model of a fit at one point, as the test for a minimum uses it."""

import contextlib
from functools import cached_property

import numpy as np

from newtonx._support.vectors import norm
from newtonx.errors import AccuracyError, SingularError
from newtonx.linear.jacobians.form import DampedFactors, Way
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.core import NO_STEP
from newtonx.nonlinear.linear_model import SumOfSquares
from newtonx.nonlinear.methods.levenberg_marquardt import damped_factors
from newtonx.nonlinear.root_finding import NewtonModel

# The thresholds of this module are heuristics, set by the precision and the range of float64.
# The first damping is as good as none, even for equations whose weights differ by 1e90. The others are for a Jacobian
# of deficient rank.
_DAMPINGS = (1e-200, 1e-24, 1e-14, 1e-9)
_NULL = 1e-16  # a squared singular value below this, beside columns of unit length, is lost in J^T J
_TINY_COLUMN = 1e-130  # the square of a smaller column, as in the damped system, would soon underflow
_WEAK = 1e-4  # an unknown that moves F by less than this share of |F| may lie on a plateau


class GaussNewtonModel(NewtonModel):
    """A `LocalModel` whose correction is the Gauss-Newton step."""

    @property
    def is_factored(self) -> bool:
        with contextlib.suppress(*NO_STEP):
            return self._model.jacobian.form.way is not Way.PRODUCTS
        return True

    def correction(self, residual: np.ndarray) -> np.ndarray | None:
        with contextlib.suppress(SingularError, AccuracyError):
            return None if self.factors is None else np.where(self.is_held, 0.0, self.factors.step(residual).x)
        return None

    @cached_property
    def merit(self) -> SumOfSquares:
        return SumOfSquares(self._model, None)

    @cached_property
    def is_held(self) -> np.ndarray:
        """The unknowns that a bound holds."""
        return self._context.blocked(self.merit)

    @cached_property
    def is_weak(self) -> np.ndarray:
        """The free unknowns that have next to no effect."""
        columns = self.merit.column_norms
        return ((columns * self.typical_x <= _WEAK * self.merit.norm) | (columns < _TINY_COLUMN)) & ~self.is_held

    @cached_property
    def residual_scale(self) -> np.ndarray:
        """For each unknown, the change that would amount to the residuals of its own equations."""
        inverse = reciprocal(self.merit.column_norms)
        return self._model.column_norms(self.merit.residual / self.merit.norm) * inverse * inverse * self.merit.norm

    @cached_property
    def factors(self) -> DampedFactors | None:
        """The factors with the least damping that the solver accepts. None if that would hide the smaller equations."""
        factors, damping = self._least_damped(self.merit)
        self.is_singular = damping != _DAMPINGS[0]
        return None if self.is_singular and not self.undetermined.any() else factors

    @cached_property
    def undetermined(self) -> np.ndarray:
        """The unknowns that take part in a null vector of J, with its rows balanced, by a step of inverse iteration."""
        balanced = SumOfSquares(self._model, self.weights)
        columns, (factors, damping) = balanced.column_norms, self._least_damped(balanced)
        with contextlib.suppress(*NO_STEP):
            if factors is not None:
                growth = columns * factors.solve_normal(columns * np.random.default_rng(0).uniform(1, 2, len(columns)))
                return np.abs(growth) * max(1e6 * damping, _NULL) > 1
        return np.ones(len(columns), bool)

    def is_nearly_null(self, step: np.ndarray, share: float) -> bool:
        """Tell whether a step changes the equations by less than this share of what it changes the unknowns."""
        is_null = norm(self.weights * self._model.multiply(step)) <= share * norm(step * reciprocal(self.typical_x))
        return is_null or bool(step[self.typical_x == 0].any())

    def _least_damped(self, merit: SumOfSquares) -> tuple[DampedFactors | None, float]:
        """Return the factors for the first of `_DAMPINGS` that can be solved with, and that damping."""
        for damping in _DAMPINGS:
            with contextlib.suppress(SingularError, AccuracyError):
                factors = damped_factors(self._context, merit, merit.column_norms, damping)
                factors.step(merit.point.residual)  # some solvers find a matrix singular only when they solve
                return factors, damping
        return None, np.inf
