"""A fused solve for arrowhead matrices: a diagonal with a full, very thin border.

The solve is only a few passes over memory, so they are fused and run on two threads.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from newtonx._support.numba_kernels import compiled, compiled_with_reassociation
from newtonx._support.workspace import in_halves
from newtonx.cost import FactorCost
from newtonx.linear.blocks.border import Bordered
from newtonx.linear.blocks.leaf import Leaf
from newtonx.linear.blocks.plan import Factors, Plan
from newtonx.linear.direct.dense import DenseFactors
from newtonx.linear.direct.diagonal import DiagonalKernel
from newtonx.linear.direct.kernel import SolveReport, ZeroPivotError, product_sign, sign_of
from newtonx.linear.matrices.assembly import Assembly
from newtonx.linear.matrices.layout import Block, Selection, Values, as_slice

_MAX_BORDER = 3  # a heuristic, since the passes grow as the square of the border's width


def as_arrow(plan: Bordered) -> Plan:
    """Return an `Arrow` if the plan's matrix is an arrowhead, and otherwise the plan itself."""
    border, inner = plan.border, plan.inner
    if not isinstance(inner, Leaf) or not isinstance(inner.kernel, DiagonalKernel) or border.rows.size > _MAX_BORDER:
        return plan
    size, width = inner.rows.size, border.rows.size
    right, bottom = sorted(border.right, key=lambda b: b.column), sorted(border.bottom, key=lambda b: b.row)
    is_contiguous = inner.rows.is_contiguous and inner.columns.is_contiguous
    if not (is_contiguous and _covers_border(right, 0, size, width) and _covers_border(bottom, 1, size, width)):
        return plan
    return Arrow(plan, inner, right, bottom, Assembly(border.corner, border.rows, border.columns))


def _covers_border(blocks: Sequence[Block], long_axis: int, size: int, width: int) -> bool:
    """Return whether full blocks, each as long as the diagonal, cover the border's width exactly once."""
    shapes = [block.pattern.shape for block in blocks]
    is_full = all(
        b.source is not None and b.count == 1 and b.nnz == h * w for b, (h, w) in zip(blocks, shapes, strict=True)
    )
    is_apart = len({(block.row, block.column) for block in blocks}) == len(blocks)
    is_long = all(shape[long_axis] == size for shape in shapes)
    return is_full and is_apart and is_long and sum(shape[1 - long_axis] for shape in shapes) == width


@dataclass(frozen=True)
class Arrow:
    """The plan for an arrowhead matrix. It falls back on `general` to equilibrate or to report a zero pivot."""

    general: Bordered
    diagonal: Leaf
    right: Sequence[Block]
    bottom: Sequence[Block]
    corner: Assembly
    uses_static_pivots = True
    may_iterate = False

    def cost(self, factors: Factors | None = None) -> FactorCost:
        return self.general.cost()

    def describe(self) -> list[str]:
        return self.general.describe()

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> Factors:
        return self.general.factor(values, equilibrate, report) if equilibrate else _ArrowFactors(self, values)


class _ArrowFactors:
    """The factors of an arrowhead matrix.

    The Schur complement is formed during the first solve, to save one pass over the diagonal.
    """

    def __init__(self, plan: Arrow, values: Values) -> None:
        self._plan, self._values = plan, values
        self._diagonal = plan.diagonal.assembly.data(values)
        self._columns = [v for block in plan.right for v in block.data(values).reshape(block.pattern.shape).T]
        self._rows = [v for block in plan.bottom for v in block.data(values).reshape(block.pattern.shape)]
        self._complement: DenseFactors | None = None
        self._general: Factors | None = None
        self.nonzeros = len(self._diagonal) + len(self._rows) ** 2
        self.keeps_rhs = True

    @property
    def determinant_sign(self) -> int:
        """The sign, which is known after the first solve."""
        if self._complement is None:
            return sign_of(self._general)
        return product_sign(self._diagonal) * sign_of(self._complement)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for the border's unknowns through the Schur complement, then for the diagonal's."""
        inner, border = self._plan.diagonal, self._plan.general.border
        sides: list[tuple[Selection, Selection, list[np.ndarray]]]
        sides = [(inner.rows, border.rows, self._rows), (inner.columns, border.columns, self._columns)]
        (read, read_border, out_of), (written, written_border, into) = sides[::-1] if transpose else sides
        for b, solution in zip(rhs, x, strict=True):
            own, weights = b[as_slice(read.extent)], np.empty((1, len(into)))
            is_first = self._complement is None and self._general is None
            sums = np.array(
                [[_schur_terms(v, self._diagonal, own, w) for w in (into if is_first else [own])] for v in out_of]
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
        """Factor the corner minus `through_diagonal`, or use the general plan if that is singular or not finite."""
        corner, complement = self._plan.corner, -through_diagonal
        complement[corner.pattern.rows, corner.pattern.columns] += corner.data(self._values)
        with contextlib.suppress(ZeroPivotError):
            if np.isfinite(complement).all():
                self._complement = DenseFactors(complement.T.copy())
                return
        self._general = self._plan.general.factor(self._values)  # which finds the zero pivot, and names it


def _schur_terms(left: np.ndarray, diagonal: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return left^T D^-1 first and left^T D^-1 second, where D is the diagonal."""

    def part(a: int, b: int) -> tuple[float, float]:
        return _quotient_sums(left[a:b], diagonal[a:b], first[a:b], second[a:b])

    return np.sum(in_halves(part, len(left), len(left)), axis=0)


def _substitute(
    rhs: np.ndarray, diagonal: np.ndarray, into: list[np.ndarray], weights: np.ndarray, x: np.ndarray
) -> None:
    """Set x to (rhs - sum of weights[k] into[k]) / diagonal."""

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
    """Return the two sums of `_schur_terms` over one stretch, in a single pass."""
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
