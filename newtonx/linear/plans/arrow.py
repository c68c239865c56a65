"""A diagonal with a full, very thin border. Its solve is a few passes over memory, so they are fused and shared out."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from newtonx._support.compiled import compiled, compiled_with_reassociation
from newtonx._support.workspace import in_halves
from newtonx.linear.kernels.base import SolveReport, ZeroPivotError
from newtonx.linear.kernels.dense import DenseFactors
from newtonx.linear.kernels.diagonal import DiagonalKernel
from newtonx.linear.plans.base import Factors, Plan
from newtonx.linear.plans.border import Bordered
from newtonx.linear.plans.leaf import Leaf
from newtonx.linear.storage.assembly import Assembly
from newtonx.linear.storage.blocks import Block, Selection, Values, as_slice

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
    uses_static_pivots = True

    def describe(self) -> list[str]:
        return self.general.describe()

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> Factors:
        return self.general.factor(values, equilibrate, report) if equilibrate else _ArrowFactors(self, values)


class _ArrowFactors:
    """The complement waits for the first solve, whose pass over the diagonal it shares."""

    def __init__(self, plan: Arrow, values: Values) -> None:
        self._plan, self._values = plan, values
        self._diagonal = plan.diagonal.assembly.data(values)
        self._columns = [v for block in plan.beside for v in block.data(values).reshape(block.pattern.shape).T]
        self._rows = [v for block in plan.below for v in block.data(values).reshape(block.pattern.shape)]
        self._complement: DenseFactors | None = None
        self._general: Factors | None = None
        self.nonzeros = len(self._diagonal) + len(self._rows) ** 2
        self.keeps_rhs = True

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        inner, border = self._plan.diagonal, self._plan.general.border
        sides: list[tuple[Selection, Selection, list[np.ndarray]]]
        sides = [(inner.rows, border.rows, self._rows), (inner.columns, border.columns, self._columns)]
        (read, read_border, out_of), (written, written_border, into) = sides[::-1] if transpose else sides
        for b, solution in zip(rhs, x, strict=True):
            own, weights = b[as_slice(read.extent)], np.empty((1, len(into)))
            is_first = self._complement is None and self._general is None
            sums = np.array(
                [[_through(v, self._diagonal, own, w) for w in (into if is_first else [own])] for v in out_of]
            )
            if is_first:
                self._factor(sums[:, :, 1].T if transpose else sums[:, :, 1])
            if self._complement is None:
                assert self._general is not None
                self._general.solve(b[None].copy(), solution[None], transpose)
                continue
            self._complement.solve((b[read_border.index] - sums[:, 0, 0])[None], weights, transpose)
            solution[written_border.index] = weights[0]
            _substitute(own, self._diagonal, into, weights[0], solution[as_slice(written.extent)])

    def _factor(self, through_diagonal: np.ndarray) -> None:
        corner, complement = self._plan.corner, -through_diagonal
        complement[corner.pattern.rows, corner.pattern.columns] += corner.data(self._values)
        with contextlib.suppress(ZeroPivotError):
            if np.isfinite(complement).all():
                self._complement = DenseFactors(complement.T.copy())
                return
        self._general = self._plan.general.factor(self._values)  # which finds the zero pivot, and names it


def _through(left: np.ndarray, diagonal: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """left^T D^-1 first and left^T D^-1 second."""

    def part(a: int, b: int) -> tuple[float, float]:
        return _quotient_sums(left[a:b], diagonal[a:b], first[a:b], second[a:b])

    return np.sum(in_halves(part, len(left), len(left)), axis=0)


def _substitute(
    rhs: np.ndarray, diagonal: np.ndarray, into: list[np.ndarray], weights: np.ndarray, x: np.ndarray
) -> None:
    def part(a: int, b: int) -> None:
        source = rhs[a:b]
        for vector, weight in zip(into[:-1], weights, strict=False):
            source = source - weight * vector[a:b]
        _subtract_and_divide(source, weights[-1], into[-1][a:b], diagonal[a:b], x[a:b])

    in_halves(part, len(x), len(x) if len(into) == 1 else 0)


@compiled_with_reassociation
def _quotient_sums(
    left: np.ndarray, diagonal: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[float, float]:
    of_first, of_second = 0.0, 0.0
    for i in range(len(left)):
        weight = left[i] / diagonal[i]
        of_first += weight * first[i]
        of_second += weight * second[i]
    return of_first, of_second


@compiled
def _subtract_and_divide(
    rhs: np.ndarray, weight: float, vector: np.ndarray, diagonal: np.ndarray, x: np.ndarray
) -> None:
    for i in range(len(x)):
        x[i] = (rhs[i] - weight * vector[i]) / diagonal[i]
