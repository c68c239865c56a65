"""Stop a Krylov recurrence when it is as accurate as was asked, or as soon as its rate shows it too slow."""

import math
from collections.abc import Callable

import numpy as np

from newtonx._support.vectors import max_norm, norm
from newtonx.linear.checks.backward_error import max_ratio
from newtonx.linear.krylov.restarts import Cycle, Operator

# Heuristics. The caller checks every solution.
_NORMWISE, _COMPONENTWISE = 1e-15, 1e-12  # the backward errors of a factorisation
_NEGLIGIBLE = 1e-7  # an unknown this small beside the largest is left to the refinement of the whole system
_RATE_KNOWN = 0.25  # the share of the budget after which the rate so far is trusted
_MARGIN = 1.5  # for Krylov methods' habit of gaining speed
_OVERRUN = 2.0  # of the budget, for an iteration that keeps seeming close to its end


class BudgetedCycle(Cycle):
    """A cycle that stops on the backward error or on `rtol`. Each row's residual is divided by that row's 1-norm.

    `budget(steps)` gives the steps that the best alternative would take. A step is one product with the matrix.

    Attributes:
        is_accurate: Whether the last iterate is as accurate as a factorisation.
        meets_rtol: Whether it meets `rtol`, by the recurrence's own residual.
        digits: How far the error has fallen.
    """

    def __init__(
        self,
        rhs: np.ndarray,
        row_sums: np.ndarray,
        abs_product: Operator,
        rtol: float | None,
        budget: Callable[[int], float],
    ) -> None:
        super().__init__(rhs, 0.0, 0, np.iinfo(int).max, np.random.default_rng(0))
        self._row_sums, self._abs_product, self._rtol, self._budget = row_sums, abs_product, rtol, budget
        self._terms: np.ndarray | None = None
        # A NumPy float, so that dividing it by an error of exactly zero gives infinity and does not raise.
        self._initial_error = np.float64(self.error_of(rhs))
        self.steps, self.digits = 0, 0.0
        self.is_accurate = self.meets_rtol = False

    def error_of(self, residual: np.ndarray) -> float:
        """Return the size of a residual: in the 2-norm for `rtol`, and else its largest element."""
        return max_ratio(residual, self._row_sums) if self._rtol is None else norm(residual / self._row_sums)

    def is_within_rtol(self, residual: np.ndarray) -> bool:
        """Return whether a true residual meets `rtol`, with room for its drift from the recurrence's."""
        return self._rtol is not None and bool(self.error_of(residual) <= 2 * self._rtol * self._initial_error)

    def is_over(self, x: np.ndarray, residual: np.ndarray) -> bool:
        """Record an iterate, and return whether to stop.

        The normwise error comes first, because the componentwise one needs a product with |A|.
        """
        super().is_over(x, residual)
        self.steps += 1
        error, x_norm = self.error_of(residual), max_norm(x)
        if not (self.size < math.inf and x_norm < math.inf):
            return True
        target = (self._rtol or 0.0) * self._initial_error
        self.meets_rtol = self._rtol is not None and bool(error <= target)
        if error <= _NORMWISE * x_norm:
            if self._terms is None:
                self._terms = self._abs_product(np.abs(x) + _NEGLIGIBLE * x_norm)
            self.is_accurate = bool(max_ratio(residual, self._terms) <= _COMPONENTWISE)
        self.digits = max(self.digits, float(np.log10(self._initial_error / error)))
        if self.is_accurate or self.meets_rtol:
            return True
        budget = self._budget(self.steps)
        if self.steps <= max(_RATE_KNOWN * budget, 2):
            return False
        missing = np.log10(self._initial_error / max(target, _NORMWISE * x_norm)) - self.digits
        return bool(self.steps > _OVERRUN * budget or self.steps * missing > _MARGIN * budget * self.digits)
