"""The protocols that every node of a plan, and its factors, follow, and a plan that is made on first use."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from newtonx._support.naming import counted
from newtonx.cost import FactorCost, block_products
from newtonx.linear.direct.kernel import DeferredZeroPivotError, SolveReport
from newtonx.linear.matrices.layout import Block, Values
from newtonx.linear.orderings.maximum_matching import DeficientPatternError


class Factors(Protocol):
    """The numerical factors of one square part of a matrix."""

    @property
    def nonzeros(self) -> int: ...

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for this part's unknowns. Both arrays span the whole matrix, and only this part's places are touched.

        `rhs` is used as workspace, unless the factors have a true `keeps_rhs`.
        """


class Plan(Protocol):
    """A way to factor one square part of a matrix, fixed by its structure."""

    @property
    def uses_static_pivots(self) -> bool:
        """Whether a pivot block was chosen by structure, so that it may be singular although the matrix is not."""

    @property
    def may_iterate(self) -> bool:
        """Whether some block may be solved by iteration."""

    def cost(self, factors: Factors | None = None) -> FactorCost:
        """Return the cost expected for the next matrix, or that of the matrix behind this plan's `factors`."""

    def describe(self) -> list[str]:
        """Return the plan as lines of text."""

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> Factors:
        """Factor the part, or raise `SingularBlockError` at a zero pivot. `equilibrate` scales each block first."""


def product_cost(blocks: Sequence[Block]) -> FactorCost:
    """Return the cost of multiplying by these blocks once in each solve."""
    return block_products(sum(block.nnz for block in blocks), len(blocks))


def indented(lines: Sequence[str]) -> list[str]:
    return [f"  {line}" for line in lines]


class DeferredLeaf:
    """A part that will be solved as one matrix, with an estimate of its cost from its shape."""

    uses_static_pivots = False
    may_iterate = True

    def __init__(self, unknowns: str, size: int, estimate: FactorCost, make: Callable[[], Plan]) -> None:
        self._description = f"{unknowns}: one sparse system, {counted(size, 'unknown')}; its LU would take {estimate}"
        self._estimate, self._make = estimate, make
        self._plan: Plan | None = None

    def describe(self) -> list[str]:
        return [self._description]

    def cost(self, factors: Factors | None = None) -> FactorCost:
        return self._estimate if self._plan is None else self._plan.cost(factors)

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> Factors:
        """Make the plan and factor by it. Raises `DeferredZeroPivotError` if the part is structurally singular."""
        try:
            self._plan = plan = self._plan or self._make()
        except DeficientPatternError:
            raise DeferredZeroPivotError from None
        return plan.factor(values, equilibrate, report)
