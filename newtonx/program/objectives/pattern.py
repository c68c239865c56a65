"""Find the pattern of the whole Hessian, where that is sparse. The states of a repeated stage count as their union."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from newtonx.program.objectives.curvature import StageHessian
from newtonx.program.stages.base import Stage
from newtonx.program.system import System
from newtonx.program.variables import Variable

_FEWEST_UNKNOWNS = 50  # a heuristic: for fewer, a product for each column costs less than a colouring
_DENSE = 0.3  # a heuristic: the share of the entries from which colouring saves too little

# For each element of a variable, or of one of its states: the inputs that it depends on.
Dependencies = dict[Variable, sp.csr_array]


class _DenseError(Exception):
    """A pattern has grown too dense to be worth finding."""


def hessian_pattern(system: System, stage_hessians: Sequence[StageHessian | None]) -> sp.csr_array | None:
    """Return the pattern of the Hessian with respect to the inputs, or None if it is small or dense."""
    size = system.unknowns.size
    if size < _FEWEST_UNKNOWNS:
        return None
    identity, total = sp.eye_array(size, dtype=bool, format="csr"), sp.csr_array((size, size), dtype=bool)
    columns = system.graph.first_columns
    dependencies = {v: identity[columns[v] : columns[v] + v.size] for v in system.unknowns.inputs}
    try:
        for stage in system.stages:
            dependencies[stage.variable] = dependencies[stage.unknowns] = _of_stage(stage, dependencies, size)
        for curvature in filter(None, stage_hessians):
            for (one, other), (pattern, _) in curvature.parts.items():
                left, right = (_of_argument(curvature.stage, position, dependencies) for position in (one, other))
                total = total + _product(left.T, _product(pattern.matrix(), right))
    except _DenseError:
        return None
    return total + total.T


def _of_stage(stage: Stage, dependencies: Dependencies, size: int) -> sp.csr_array:
    """Return the inputs on which each element of a stage depends, in any of its steps."""
    count = stage.variable.size
    own = {
        b.position: b.pattern.matrix() for b in stage.derivative_blocks if stage.arguments[b.position] is stage.variable
    }
    forcing = sp.csr_array((count, size), dtype=bool)
    for block in stage.derivative_blocks:
        if block.position not in own:
            forcing = forcing + _product(block.pattern.matrix(), _of_argument(stage, block.position, dependencies))
    solve = [] if stage.is_explicit else _clusters(own.pop(0))

    def through(factors: list[sp.csr_array], matrix: sp.csr_array) -> sp.csr_array:
        for factor in factors:
            matrix = _product(factor, matrix)
        return matrix

    result = through(solve, forcing)
    for link in own.values():  # that of a repeated stage to the state before
        first = stage.operand_variables[0]
        result = result + _tile_rows(dependencies[first], count) if first._varies else result
        for _ in range(stage.steps):
            before, result = result.nnz, result + through([link, *solve], result)
            if result.nnz == before:
                break
    return result


def _of_argument(stage: Stage, position: int, dependencies: Dependencies) -> sp.csr_array:
    """Return the inputs on which each element of a stage's argument depends, in any of its steps."""
    variable, count = stage.arguments[position], stage.varying_arguments[position].size
    if dependencies[variable].shape[0] <= count:
        return _tile_rows(dependencies[variable], count)
    elements = np.arange(variable.size)  # one step reads one row, which may be any
    fold = sp.csr_array((np.ones(len(elements), bool), (elements % count, elements)))
    return _product(fold, dependencies[variable])


def _tile_rows(rows: sp.csr_array, count: int) -> sp.csr_array:
    """Repeat the rows of one state until there are `count`, as for a whole trajectory."""
    return rows if rows.shape[0] == count else rows[np.arange(count) % rows.shape[0]]


def _clusters(matrix: sp.csr_array) -> list[sp.csr_array]:
    """Return two factors whose product links each equation to all the unknowns of its connected component."""
    size = matrix.shape[0]
    count, labels = connected_components(sp.block_array([[None, matrix], [matrix.T, None]]), directed=False)
    members = sp.csr_array((np.ones(2 * size, bool), (np.arange(2 * size), labels)), shape=(2 * size, count))
    return [sp.csr_array(members[:size].T), members[size:]]


def _product(left: sp.sparray, right: sp.csr_array) -> sp.csr_array:
    """Multiply two patterns, or raise `_DenseError` if the result, or the work for it, is too large."""
    left, limit = sp.csr_array(left), _DENSE * right.shape[1] * max(left.shape[0], right.shape[1])
    if np.diff(right.indptr)[left.indices].sum(dtype=float) > 100 * limit or (product := left @ right).nnz > limit:
        raise _DenseError
    return product
