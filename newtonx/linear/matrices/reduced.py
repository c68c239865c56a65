"""The Jacobian J = C - E L^-1 B of a block matrix, as products. Only the diagonal blocks of L are factored."""

import dataclasses

import numpy as np

from newtonx._support.memory import require_memory
from newtonx._support.naming import Axis, listed
from newtonx._support.remedies import instead_of_solver_advice
from newtonx._support.vectors import first_non_finite
from newtonx.errors import NonFiniteError
from newtonx.linear.blocks.border import Border, SchurComplement
from newtonx.linear.blocks.planner import Planner
from newtonx.linear.direct.kernel import SolveReport
from newtonx.linear.direct.singularity import structurally_singular
from newtonx.linear.matrices.layout import BlockLayout, Selection
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis
from newtonx.linear.orderings.maximum_matching import DeficientPatternError
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.linear.solvers.sparse_lu import SparseLU


class ReducedJacobian:
    """The Jacobian J as an operator: the Schur complement of the stages in the extended Jacobian."""

    def __init__(self, matrix: BlockMatrix) -> None:
        self._schur = SchurComplement(
            cached_analysis(matrix.layout, "border", _border), _StageSolve(matrix), matrix.values
        )

    @np.errstate(all="ignore")
    def apply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        """Return J v, or J^T v, for each row v."""
        return _require_finite(self._schur.apply(vectors, transpose))

    @np.errstate(all="ignore")
    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the only row of J, and the multiplier of each row of the extended Jacobian."""
        row, multipliers = self._schur.respond(np.ones((1, 1)), True)
        return _require_finite(row)[0], multipliers[0]

    @np.errstate(all="ignore")
    def dense(self) -> np.ndarray:
        """Return J as a dense array."""
        return _require_finite(self._schur.dense())


def reduced_jacobian(matrix: BlockMatrix) -> ReducedJacobian:
    """Return the matrix's `ReducedJacobian`. It is cached, so that the stages are factored once."""
    if "reduced" not in matrix.derived:
        matrix.derived["reduced"] = ReducedJacobian(matrix)
    return matrix.derived["reduced"]


def require_room_for_jacobian(
    height: int, unknowns: Axis, copies: int, remedy: str = "The default linear solver does without it."
) -> None:
    """Raise `TooLargeError` unless this many dense copies of J fit in memory."""
    width, inputs = unknowns.size, listed([repr(segment.name) for segment in unknowns.segments])
    require_memory(
        8.0 * copies * height * width,
        f"The dense {height:,} x {width:,} Jacobian of the output with respect to {inputs}",
        remedy,
    )


class _StageSolve:
    """The factors of L, which solve in the rows and columns that it has in the whole matrix."""

    @instead_of_solver_advice()
    def __init__(self, matrix: BlockMatrix) -> None:
        layout = matrix.layout
        self._places = slice(layout.stage_size), slice(len(layout.inputs), None)
        stages, analysis = cached_analysis(layout, "stages", _stage_layout), stage_analysis(layout)
        # Explicit stages are only substituted, which leaves nothing to check.
        is_explicit = all(stage.explicit for stage in layout.stages)
        self._plain = analysis.plan.factor(matrix.values) if is_explicit else None
        self._checked = None if is_explicit else analysis.factor(BlockMatrix(stages, matrix.values))

    @property
    def nonzeros(self) -> int:
        return self._checked.nonzeros if self._checked else 0

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve with L or its transpose, and write the stages' part of `x`."""
        read, written = self._places[::-1] if transpose else self._places
        own = np.ascontiguousarray(rhs[:, read])
        if self._checked:
            with instead_of_solver_advice():  # it may fall back to other factors
                x[:, written] = self._checked.solve(_require_finite(own), transpose).x
        elif self._plain:
            solution = np.empty_like(own)
            self._plain.solve(own, solution, transpose)
            x[:, written] = solution


def stage_analysis(layout: BlockLayout) -> DirectAnalysis:
    """Return the cached plan of the solves with L."""
    return cached_analysis(cached_analysis(layout, "stages", _stage_layout), "plan", _stage_analysis)


@instead_of_solver_advice()
def _stage_analysis(stages: BlockLayout) -> DirectAnalysis:
    """Plan the solves with L. Raises `SingularError` if it is structurally singular."""
    try:
        return DirectAnalysis("The solve with the stages", Planner(stages).plan(), fallback=SparseLU())
    except DeficientPatternError:
        raise structurally_singular(stages) from None


def _border(layout: BlockLayout) -> Border:
    """Return the inputs and outputs as a border around the stages."""
    stage_rows, stage_columns = range(layout.stage_size), range(len(layout.inputs), layout.shape[1])
    return Border(
        layout.shape,
        Selection([layout.outputs]),
        Selection([layout.inputs]),
        right=layout.within(stage_rows, layout.inputs),
        bottom=layout.within(layout.outputs, stage_columns),
        corner=layout.within(layout.outputs, layout.inputs),
    )


def _stage_layout(layout: BlockLayout) -> BlockLayout:
    """Return the layout of L alone."""
    shift, count = len(layout.inputs), len(layout.stages)
    blocks = layout.within(range(layout.stage_size), range(shift, layout.shape[1]))
    return BlockLayout(
        "The Jacobian of the stages with respect to their own variables",
        Axis(layout.rows.segments[:count]),
        Axis(layout.columns.segments[len(layout.columns.segments) - count :]),
        tuple(dataclasses.replace(block, column=block.column - shift) for block in blocks),
        tuple(dataclasses.replace(stage, columns=stage.rows) for stage in layout.stages),
    )


def _require_finite(products: np.ndarray) -> np.ndarray:
    """Return `products`, or raise `NonFiniteError` if they overflowed."""
    if first_non_finite(products) is not None:
        raise NonFiniteError(
            "A product with the Jacobian overflowed, although each stage's derivatives are finite: together the "
            "stages amplify too much. Rescale them. A Newton step by the default solver needs no such product."
        )
    return products
