"""A limit on the work of detecting patterns, for callers that can do without them.

The budget holds for a scope, so that each operation on index sets can count its work before it starts.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# An array is made only if this much work is left for each element, since it will be read several times. That also keeps
# any one array below a third of a byte for each unit of work.
_RESERVED_PER_ELEMENT = 25.0

# Heuristics. From a quarter of all entries, a sparse matrix saves neither passes nor memory.
_DENSE_SHARE = 0.25
_FEWEST_DENSE_ENTRIES = 250_000  # fewer are detected in milliseconds
_FEWEST_DENSE_LINES = 32  # fewer full rows or columns are a border, which takes a pass for each


class DetectionAbandonedError(Exception):
    """Detection has stopped early. If the pattern `is_dense`, a larger budget would not help."""

    def __init__(self, *, is_dense: bool) -> None:
        super().__init__("the pattern is turning dense" if is_dense else "detection would cost too much")
        self.is_dense = is_dense


@dataclass
class DetectionBudget:
    """The work that detection may still do, in the unit of `newtonx.cost`."""

    work: float

    def spend(self, work: float) -> None:
        """Count work that is about to be done, or raise `DetectionAbandonedError` if too little is left."""
        if work > self.work:
            raise DetectionAbandonedError(is_dense=False)
        self.work -= work


@dataclass(frozen=True)
class _Limits:
    """A budget, and the entries in all and in each row from which a pattern counts as dense."""

    budget: DetectionBudget
    dense_entries: float = math.inf
    dense_row: float = math.inf


_limits: ContextVar[_Limits | None] = ContextVar("limits", default=None)


@contextmanager
def limited_by(budget: DetectionBudget | None, block: tuple[int, int] | None = None) -> Iterator[None]:
    """Count the work in a scope against `budget`, if any, and stop if a `block` of this shape is turning dense."""
    limits = None if budget is None else _Limits(budget)
    if budget is not None and block is not None and min(block) >= _FEWEST_DENSE_LINES:
        limits = _Limits(budget, max(_FEWEST_DENSE_ENTRIES, _DENSE_SHARE * math.prod(block)), _DENSE_SHARE * block[1])
    token = _limits.set(limits)
    try:
        yield
    finally:
        _limits.reset(token)


def spend(work: float, elements: float = 0) -> None:
    """Count work that is about to be done, and whose largest array has this many `elements`."""
    if (limits := _limits.get()) is not None:
        if elements * _RESERVED_PER_ELEMENT > limits.budget.work:
            raise DetectionAbandonedError(is_dense=False)
        limits.budget.spend(float(work))


def affordable_elements() -> float:
    """Return the size of the largest array that the budget still allows."""
    limits = _limits.get()
    return math.inf if limits is None else limits.budget.work / _RESERVED_PER_ELEMENT


def is_dense(entries: float, rows: int) -> bool:
    """Return whether so many entries, stored in so many rows, show that the block under a budget is turning dense.

    A long row that many elements share is stored once. So a sum does not count until it reaches the result.
    """
    limits = _limits.get()
    return limits is not None and entries >= max(limits.dense_entries, limits.dense_row * rows)
