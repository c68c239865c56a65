"""The default step of a tiny program in one compiled call: assembly, pivoted LU, solution and check.

It keeps no factors and explains nothing. At any doubt it returns None, and the general solver takes over.
"""

import numpy as np

from newtonx._support.compiled import compiled
from newtonx.linear.checks.backward_error import UNDERFLOW, cancellation_limit
from newtonx.linear.checks.refinement import REFINE_ABOVE
from newtonx.linear.solvers.base import LinearSolution
from newtonx.linear.storage.blocks import BlockLayout, PackedValues, read_only
from newtonx.linear.storage.matrix import BlockMatrix, cached_analysis, whole_assembly

_LARGEST = 128


def tiny_newton_step(matrix: BlockMatrix, residual: np.ndarray) -> LinearSolution | None:
    """The flat solution of J dx = -residual."""
    layout, values = matrix.layout, matrix.values
    if layout.rows.size > _LARGEST or not isinstance(values, PackedValues):
        return None
    assembly, starts, columns = cached_analysis(layout, "tiny", _structure)
    x = np.empty(layout.rows.size)
    relative = _solve(starts, columns, assembly.data(values), read_only(residual), cancellation_limit(len(x)), x)
    return LinearSolution(x[: len(residual)], 0, relative) if relative >= 0 else None


def _structure(layout: BlockLayout) -> tuple:
    assembly = whole_assembly(layout)
    return assembly, *assembly.pattern.unsigned


@compiled
def _solve(
    starts: np.ndarray, columns: np.ndarray, data: np.ndarray, residual: np.ndarray, cancellation: float, x: np.ndarray
) -> float:
    """The relative residual, or -1."""
    size = len(x)
    first_output = size - len(residual)
    work = np.zeros((size, size + 1))
    for row in range(size):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += abs(data[entry])
        for entry in range(starts[row], starts[row + 1]):
            work[row, columns[entry]] = data[entry] / total
        work[row, size] = -residual[row - first_output] / total if row >= first_output else 0.0
    for column in range(size):
        best = column
        for row in range(column + 1, size):
            if abs(work[row, column]) > abs(work[best, column]):
                best = row
        if best != column:
            for j in range(column, size + 1):
                work[best, j], work[column, j] = work[column, j], work[best, j]
        pivot = work[column, column:]
        if not abs(pivot[0]) > 0:
            return -1.0
        for row in range(column + 1, size):
            if work[row, column] != 0:
                own = work[row, column:]
                multiplier = own[0] / pivot[0]
                for j in range(len(own)):
                    own[j] -= multiplier * pivot[j]
    for row in range(size - 1, -1, -1):
        total = work[row, size]
        for j in range(row + 1, size):
            if work[row, j] != 0:
                total -= work[row, j] * x[j]
        x[row] = total / work[row, row]

    r_squares = b_squares = largest_b = 0.0
    for row in range(size):
        b = -residual[row - first_output] if row >= first_output else 0.0
        r, terms = b, 0.0
        for entry in range(starts[row], starts[row + 1]):
            r -= data[entry] * x[columns[entry]]
            terms += abs(data[entry] * x[columns[entry]])
        if not abs(r) < REFINE_ABOVE * (terms + abs(b) + UNDERFLOW):
            return -1.0
        if row >= first_output and terms > cancellation * abs(b):
            return -1.0
        r_squares, b_squares = r_squares + r * r, b_squares + b * b
        largest_b = max(largest_b, abs(b))
    is_in_range = 1e-100 < largest_b < 1e100  # so that the squares neither overflow nor underflow
    return np.sqrt(r_squares / b_squares) if is_in_range else -1.0
