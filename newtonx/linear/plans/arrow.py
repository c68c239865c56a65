"""A diagonal with a full, very thin border. Its solve is a few passes over memory, so they are fused and shared out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from newtonx.compiled import compiled, compiled_in_any_order
from newtonx.linear.assembly import Assembly
from newtonx.linear.blocks import Block, Selection, Values, as_slice
from newtonx.linear.kernels.base import ZeroPivotError
from newtonx.linear.kernels.dense import DenseFactors
from newtonx.linear.kernels.diagonal import DiagonalKernel
from newtonx.linear.plans.base import Factors, Plan
from newtonx.linear.plans.border import Bordered
from newtonx.linear.plans.leaf import Leaf
from newtonx.workspace import in_halves

_WIDEST = 3  # the passes grow as its square


def as_arrow(plan: Bordered) -> Plan:
    """The same plan in fused form, if it has this shape."""
    border, inner = plan.border, plan.inner
    if not isinstance(inner, Leaf) or not isinstance(inner.kernel, DiagonalKernel) or border.rows.size > _WIDEST:
        return plan
    size, width = inner.rows.size, border.rows.size
    beside, below = sorted(border.beside, key=lambda b: b.column), sorted(border.below, key=lambda b: b.row)
    if not (inner.rows.is_contiguous and inner.columns.is_contiguous):
        return plan
    if not (_tile(beside, 0, size, width) and _tile(below, 1, size, width)):
        return plan
    return Arrow(plan, inner, beside, below, Assembly(border.corner, border.rows, border.columns))


def _tile(blocks: Sequence[Block], long_axis: int, size: int, width: int) -> bool:
    """Whether full blocks, each as long as the diagonal, cover the border's width once."""
    shapes = [block.pattern.shape for block in blocks]
    is_full = all(
        b.source is not None and b.count == 1 and b.nnz == h * w for b, (h, w) in zip(blocks, shapes, strict=True)
    )
    is_apart = len({(block.row, block.column) for block in blocks}) == len(blocks)
    return (
        is_full
        and is_apart
        and all(s[long_axis] == size for s in shapes)
        and sum(s[1 - long_axis] for s in shapes) == width
    )


@dataclass(frozen=True)
class Arrow:
    general: Bordered
    diagonal: Leaf
    beside: Sequence[Block]
    below: Sequence[Block]
    corner: Assembly
    guesses_pivots = True

    def describe(self) -> list[str]:
        return self.general.describe()

    def factor(self, values: Values) -> Factors:
        diagonal = self.diagonal.assembly.data(values)
        columns = [v for block in self.beside for v in block.data(values).reshape(block.pattern.shape).T]
        rows = [v for block in self.below for v in block.data(values).reshape(block.pattern.shape)]
        complement = -np.array([[_through(row, diagonal, column) for column in columns] for row in rows])
        complement[self.corner.pattern.rows, self.corner.pattern.columns] += self.corner.data(values)
        try:
            if np.isfinite(complement).all():
                return _ArrowFactors(self, diagonal, columns, rows, DenseFactors(complement.T.copy()))
        except ZeroPivotError:
            pass
        return self.general.factor(values)  # which finds the zero pivot, and names it


@dataclass(frozen=True)
class _ArrowFactors:
    plan: Arrow
    diagonal: np.ndarray
    columns: list[np.ndarray]
    rows: list[np.ndarray]
    complement: DenseFactors
    keeps_rhs = True

    @property
    def nonzeros(self) -> int:
        return len(self.diagonal) + self.complement.nonzeros

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> None:
        inner, border = self.plan.diagonal, self.plan.general.border
        sides: list[tuple[Selection, Selection, list[np.ndarray]]]
        sides = [(inner.rows, border.rows, self.rows), (inner.columns, border.columns, self.columns)]
        (read, read_border, out_of), (written, written_border, into) = sides[::-1] if transpose else sides
        for b, solution in zip(rhs, x, strict=True):
            own, weights = b[as_slice(read.extent)], np.empty((1, len(into)))
            reduced = b[read_border.index] - [_through(vector, self.diagonal, own) for vector in out_of]
            self.complement.solve(reduced[None], weights, transpose)
            solution[written_border.index] = weights[0]
            _substitute(own, self.diagonal, into, weights[0], solution[as_slice(written.extent)])


def _through(left: np.ndarray, diagonal: np.ndarray, right: np.ndarray) -> float:
    return sum(in_halves(lambda a, b: _quotient_sum(left[a:b], diagonal[a:b], right[a:b]), len(left), len(left)))


def _substitute(
    rhs: np.ndarray, diagonal: np.ndarray, into: list[np.ndarray], weights: np.ndarray, x: np.ndarray
) -> None:
    def part(a: int, b: int) -> None:
        source = rhs[a:b]
        for vector, weight in zip(into[:-1], weights, strict=False):
            source = source - weight * vector[a:b]
        _subtract_and_divide(source, weights[-1], into[-1][a:b], diagonal[a:b], x[a:b])

    in_halves(part, len(x), len(x) if len(into) == 1 else 0)


@compiled_in_any_order
def _quotient_sum(left: np.ndarray, diagonal: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * (right[i] / diagonal[i])
    return total


@compiled
def _subtract_and_divide(
    rhs: np.ndarray, weight: float, vector: np.ndarray, diagonal: np.ndarray, x: np.ndarray
) -> None:
    for i in range(len(x)):
        x[i] = (rhs[i] - weight * vector[i]) / diagonal[i]
