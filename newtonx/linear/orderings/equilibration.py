"""Scale a block before it is factored, so that its units do not decide the pivots (Duff and Koster, 2001).

The scaling makes the entries of the matching of largest product about 1, and no other entry larger. That matching is
the same in any units. The factors are powers of two, which round nothing, and are kept as exponents, because along a
chain they can exceed the range of a float.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from newtonx.linear.direct.kernel import KernelFactors, SolveReport, ZeroPivotError, sign_of
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.orderings.weighted_matching import optimal_assignment


@dataclass(frozen=True)
class Equilibration:
    """Row and column exponents, with which the scaled matrix is diag(2^rows) A diag(2^columns)."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, pattern: Pattern, data: np.ndarray) -> "Equilibration":
        """Find the scaling. A matrix that is not finite, or has no matching without a zero, is left as it is."""
        duals = [np.zeros(pattern.shape[0])] * 2
        if np.isfinite(data).all():
            with np.errstate(divide="ignore"):
                costs = -np.log2(np.abs(data))
            with contextlib.suppress(ZeroPivotError):
                _, *duals = optimal_assignment(pattern, costs)
        return cls(*(np.rint(each).astype(np.int64) for each in duals))

    def scaled(self, pattern: Pattern, data: np.ndarray) -> np.ndarray:
        """Return the entries of the scaled matrix."""
        return np.ldexp(data, self.rows[pattern.rows] + self.columns[pattern.columns])


@dataclass(frozen=True)
class EquilibratedFactors:
    """The factors of a scaled matrix, which solve with the original one."""

    factors: KernelFactors
    scaling: Equilibration

    @property
    def nonzeros(self) -> int:
        return self.factors.nonzeros

    @property
    def determinant_sign(self) -> int:
        return sign_of(self.factors)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Scale the right-hand sides, solve, and write the unscaled solutions into `x`."""
        rows, columns = self.scaling.rows, self.scaling.columns
        read, written = (columns, rows) if transpose else (rows, columns)
        # Each scaled right-hand side is brought near 1, to keep it in range.
        exponents = np.frexp(rhs)[1] + read
        shift = exponents.max(axis=1, keepdims=True, where=rhs != 0, initial=exponents.min(initial=0))
        solution = np.empty(rhs.shape)
        self.factors.solve(np.ldexp(rhs, read - shift), solution, transpose, report)
        np.ldexp(solution, written + shift, out=x)


def factor_equilibrated(
    factor: Callable[[np.ndarray], KernelFactors], pattern: Pattern, data: np.ndarray
) -> EquilibratedFactors:
    """Equilibrate a matrix, and factor it with `factor`."""
    scaling = Equilibration.of(pattern, data)
    return EquilibratedFactors(factor(scaling.scaled(pattern, data)), scaling)
