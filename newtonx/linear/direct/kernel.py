"""What every kernel provides: the analysis of one square pattern, then factors and the sign of their determinant."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx.cost import FactorCost
from newtonx.linear.matrices.layout import Pattern, Selection

ROUGH = 1e-3  # the relative residual of a solve of which only the magnitude is needed; a heuristic


class ZeroPivotError(Exception):
    """A kernel met an exactly zero pivot. The plan that called it knows where in the whole matrix that was."""


class DeferredZeroPivotError(Exception):
    """A block proved singular later than usual, because its analysis or its factorisation had been put off."""


@dataclass
class SolveReport:
    """What the iterative kernels of a plan did during one solve. Each solve has its own, so threads share none."""

    iterations: int = 0
    notes: list[str] = field(default_factory=list)
    rtol: float | None = None  # set by the caller: the relative residual at which an iteration may stop
    wants_sign: bool = False  # set by the caller: whether factors are worth more work, for their determinant
    has_iterated: bool = False  # whether an iteration, and not only factors, gave some of the solution
    stopped_early: bool = False  # set by a kernel that did so, and cleared by the leaf that notes its rows
    inexact_rows: list[Selection] = field(default_factory=list)


class KernelFactors(Protocol):
    """The factors of one square block."""

    @property
    def nonzeros(self) -> int: ...

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Write into each row of `x` the solution for that row of `rhs`. An iteration adds to `report`."""


class Kernel(Protocol):
    """A method of factorisation, prepared for one square pattern."""

    may_iterate: bool = False

    @property
    def description(self) -> str: ...

    @property
    def cost(self) -> FactorCost:
        """The cost that is expected for the next matrix."""

    def factor(self, data: np.ndarray) -> KernelFactors:
        """Factor the block with these entries, in the pattern's order. Raises `ZeroPivotError` at a zero pivot."""

    def factor_afresh(self, data: np.ndarray) -> KernelFactors:
        """Factor after a failed check, with no pivots or scaling from earlier matrices."""
        return self.factor(data)

    def cost_of(self, factors: KernelFactors) -> FactorCost:
        """Return the cost of what was done for the matrix behind `factors`."""
        return self.cost


def condition_of(factors: object, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> float:
    """Return the `condition_estimate` that some factors make from their pivots and a solution, or else infinity."""
    estimate = getattr(factors, "condition_estimate", None)
    return estimate(rhs, x, transpose) if estimate else np.inf


def reciprocal_row_sums(pattern: Pattern, data: np.ndarray) -> np.ndarray:
    """Return row factors that bring each row's 1-norm near 1. They are powers of two, so round nothing.

    With the 1-norm, a dense row has small entries and is not picked as an early pivot, which would fill the factors.
    The exponent stops at 1000 to keep the factors finite.
    """
    sums = pattern.matrix(np.abs(data)) @ np.ones(pattern.shape[1])
    return np.ldexp(1.0, np.minimum(-np.frexp(sums)[1], 1000))


def sign_of(factors: object) -> int:
    """Return the `determinant_sign` of some factors, or 0 if they cannot tell.

    That of a kernel's factors is the true sign. That of a plan's leaves out a permutation which the plan fixes.
    """
    return getattr(factors, "determinant_sign", 0)


def product_sign(pivots: np.ndarray, swaps: int | np.integer = 0) -> int:
    """Return the sign of the product of the pivots, after so many exchanges of two rows."""
    return -1 if (np.count_nonzero(pivots < 0) + swaps) % 2 else 1


def permutation_sign(*permutations: np.ndarray) -> int:
    """Return the product of the signs of permutations. A cycle of length k is k - 1 exchanges."""
    swaps = 0
    for order in filter(len, permutations):
        size = len(order)
        graph = sp.csr_array((np.ones(size), order.astype(np.int32), np.arange(size + 1, dtype=np.int32)), (size, size))
        swaps += size - connected_components(graph, connection="strong")[0]
    return -1 if swaps % 2 else 1
