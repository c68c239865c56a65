"""A plan that is made only when it is first used, because its analysis alone would take long."""

from collections.abc import Callable

from newtonx._support.naming import counted
from newtonx.cost import FactorCost
from newtonx.linear.kernels.base import DeferredZeroPivotError, SolveReport
from newtonx.linear.matching.cardinality import DeficientPatternError
from newtonx.linear.plans.base import Factors, Plan
from newtonx.linear.storage.blocks import Values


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
