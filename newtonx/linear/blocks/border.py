"""Solve [[A, B], [C, D]] through the dense Schur complement D - C A^-1 B, when A is easy and the border is thin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from newtonx import cost
from newtonx._support.memory import require_memory
from newtonx._support.naming import counted
from newtonx._support.numba_kernels import compiled
from newtonx._support.workspace import empty
from newtonx.linear.blocks.leaf import PlacedFactors, factor_dense
from newtonx.linear.blocks.plan import Factors, Plan, indented, product_cost
from newtonx.linear.direct.kernel import SolveReport, sign_of
from newtonx.linear.matrices.block_products import BlockProduct
from newtonx.linear.matrices.layout import Block, Selection, Values

_CHUNK_ELEMENTS = 1 << 21  # 16 MB for each work array when many vectors pass through A^-1; a heuristic
_MAX_STORED_SOLUTIONS = 4  # columns of -A^-1 B to keep; a heuristic that trades memory for an inner solve


@dataclass(frozen=True)
class Border:
    """The rows and columns of D, and the three blocks that touch them."""

    shape: tuple[int, int]  # of the whole matrix
    rows: Selection
    columns: Selection
    right: Sequence[Block]  # B
    bottom: Sequence[Block]  # C
    corner: Sequence[Block]  # D


class SchurComplement:
    """The operator D - C A^-1 B, applied through the factors of A."""

    def __init__(self, border: Border, inner: Factors, values: Values) -> None:
        self.border = border
        self.inner = inner
        self._beside, self._below = BlockProduct(border.right, values), BlockProduct(border.bottom, values)
        self._corner = BlockProduct(border.corner, values)

    def into_and_out_of(self, transpose: bool) -> tuple[BlockProduct, BlockProduct]:
        """Return B and C, swapped if transposed: the blocks that lead into the inner system, and back."""
        return (self._below, self._beside) if transpose else (self._beside, self._below)

    def apply(
        self, vectors: np.ndarray | sp.csr_array, transpose: bool, report: SolveReport | None = None
    ) -> np.ndarray:
        """Return the product with each row of `vectors`, in chunks of bounded memory."""
        result = np.empty((vectors.shape[0], (self.border.columns if transpose else self.border.rows).size))
        chunk = max(1, _CHUNK_ELEMENTS // max(self.border.shape))
        for start in range(0, len(result), chunk):
            part = vectors[start : start + chunk]
            dense = part if isinstance(part, np.ndarray) else part.toarray()
            result[start : start + chunk] = self.respond(dense, transpose, report)[0]
        return result

    def respond(
        self, vectors: np.ndarray, transpose: bool, report: SolveReport | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the product with each row v of `vectors`, and whole vectors that hold v and -A^-1 B v."""
        border = self.border
        height, width = border.shape[::-1] if transpose else border.shape
        read, written = (border.rows, border.columns) if transpose else (border.columns, border.rows)
        into, out_of = self.into_and_out_of(transpose)
        x, rhs = empty((len(vectors), width)), empty((len(vectors), height))
        rhs.fill(0.0)
        x[:, read.index] = vectors
        into.subtract(x, rhs, transpose)
        self.inner.solve(rhs, x, transpose, report)
        out_of.subtract(x, rhs, transpose)
        self._corner.subtract(x, rhs, transpose)
        return 0.0 - rhs[:, written.index], x

    def dense(self, report: SolveReport | None = None) -> np.ndarray:
        """Return the complement as a dense matrix, formed by rows or by columns, whichever takes fewer products."""
        by_rows = self.border.rows.size < self.border.columns.size
        count = min(self.border.rows.size, self.border.columns.size)
        # A heuristic: a small identity is quicker dense, and a large one would double the memory.
        products = self.apply(np.eye(count) if count <= 256 else sp.eye_array(count, format="csr"), by_rows, report)
        return products if by_rows else products.T


@dataclass(frozen=True)
class BorderedFactors:
    """The factors of A and of the Schur complement."""

    schur: SchurComplement
    complement: PlacedFactors
    inner_columns: Selection
    responses: np.ndarray | None  # the columns of -A^-1 B for a very thin border, which save the second inner solve

    @property
    def nonzeros(self) -> int:
        return self.schur.inner.nonzeros + self.complement.nonzeros

    @property
    def determinant_sign(self) -> int:
        return sign_of(self.schur.inner) * sign_of(self.complement)

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve by block elimination: with A, then with the complement, then correct the inner unknowns."""
        into, out_of = self.schur.into_and_out_of(transpose)
        responses = None if transpose else self.responses
        self.schur.inner.solve(rhs.copy() if responses is None else rhs, x, transpose, report)
        out_of.subtract(x, rhs, transpose)
        self.complement.solve(rhs, x, transpose, report)
        if responses is None:
            into.subtract(x, rhs, transpose)
            self.schur.inner.solve(rhs, x, transpose, report)
        else:
            weights = np.ascontiguousarray(x[:, self.complement.columns.index])
            for span in self.inner_columns.ranges:
                _add_combination(x, weights, responses, span.start, span.stop)


@compiled
def _add_combination(x: np.ndarray, weights: np.ndarray, responses: np.ndarray, start: int, stop: int) -> None:
    """Add `weights @ responses` to `x`, in the columns from `start` to `stop`."""
    for vector in range(len(x)):
        for which in range(len(responses)):
            target, response, weight = x[vector, start:stop], responses[which, start:stop], weights[vector, which]
            for i in range(len(target)):
                target[i] += weight * response[i]


@dataclass(frozen=True)
class Bordered:
    """The plan that solves with A by `inner`, and with the border by a dense Schur complement."""

    unknowns: str
    border: Border
    inner: Plan
    inner_columns: Selection
    uses_static_pivots = True

    @property
    def may_iterate(self) -> bool:
        return self.inner.may_iterate

    def cost(self, factors: Factors | None = None) -> cost.FactorCost:
        border, width = self.border, self.border.rows.size
        inner = self.inner.cost(factors.schur.inner if isinstance(factors, BorderedFactors) else None)
        own = inner + product_cost([*border.right, *border.bottom, *border.corner])
        second_solve = cost.FactorCost(solve=inner.solve if width > _MAX_STORED_SOLUTIONS else 0.0)
        return own + second_solve + cost.schur_complement(width, own.solve, width)

    def describe(self) -> list[str]:
        size = counted(self.border.rows.size, "unknown")
        return [
            f"{self.unknowns}: dense border of {size}, {self.cost()} in all, around",
            *indented(self.inner.describe()),
        ]

    def factor(self, values: Values, equilibrate: bool = False, report: SolveReport | None = None) -> BorderedFactors:
        """Factor A, then form and factor the Schur complement."""
        rows, columns = self.border.rows, self.border.columns
        require_memory(2 * cost.dense_lu(rows.size).memory, f"A border of {rows.size:,} unknowns", "Try GMRES().")
        schur = SchurComplement(self.border, self.inner.factor(values, equilibrate, report), values)
        if rows.size <= _MAX_STORED_SOLUTIONS:
            products, responses = schur.respond(np.eye(rows.size), False, report)
            matrix = products.T
        else:
            matrix, responses = schur.dense(report), None
        complement = PlacedFactors(factor_dense(matrix, rows, columns, equilibrate), rows, columns)
        return BorderedFactors(schur, complement, self.inner_columns, responses)
