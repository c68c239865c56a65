"""What passes between a solve and the blocks deep inside its plan, whose own solves return nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class BlockReport:
    iterations: int = 0
    notes: list[str] = field(default_factory=list)
    is_rough: bool = False  # whether the solve only wants the size of the solution


_current: ContextVar[BlockReport | None] = ContextVar("block_report", default=None)


def block_report() -> BlockReport:
    return _current.get() or BlockReport()


@contextmanager
def collecting(report: BlockReport) -> Iterator[BlockReport]:
    token = _current.set(report)
    try:
        yield report
    finally:
        _current.reset(token)
