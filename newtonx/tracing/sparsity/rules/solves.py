"""Rules for linear solves and factorisations.

An inverse is a polynomial in its matrix, so unknown i depends on right-hand side j only if the matrix's graph has a
path from i to j. The derivatives of factorisations are written in products and solves, and need no rules of their own.
"""

import math
from dataclasses import replace

import numpy as np

from newtonx.tracing import jaxprs
from newtonx.tracing.sparsity import boolean
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval, flat_sets, zero_outside
from newtonx.tracing.sparsity.index_sets import EMPTY_SETS, IndexSets, concatenate, positions, split, union
from newtonx.tracing.sparsity.interpreter import BOUND_RULES, SET_RULES, VALUE_RULES, Operation, dense_sets, register
from newtonx.tracing.sparsity.recurrence import closure
from newtonx.tracing.sparsity.rules.indexing import mask_sets
from newtonx.tracing.sparsity.rules.reductions import accumulate


def _per_matrix(value: AbstractValue, trailing: int, operation: Operation) -> IndexSets:
    """Return the result's dependence on all of a batched operand's last `trailing` axes."""
    batch = value.shape[: len(value.shape) - trailing]
    reduced = value.index_sets.reduce(value.shape, range(len(batch), len(value.shape)))
    return reduced.broadcast((*batch, 1, 1), operation.shape)


def _solve_lanes(sets: IndexSets, lanes: np.ndarray, couplings: tuple[np.ndarray, ...]) -> IndexSets:
    """Return the index sets of the solutions, given those of the right-hand sides.

    `lanes` has the positions by (matrix, unknown, right-hand side), and `couplings` the (matrix, row, column) of each
    entry.
    """
    matrix, row, column = couplings
    boolean.require_entries(len(matrix) * lanes.shape[2])
    step = boolean.from_pairs(lanes[matrix, row].ravel(), lanes[matrix, column].ravel(), (lanes.size, lanes.size))
    return closure(IndexSets.of(step), sets, lanes.size)


def _substitute(operation: Operation, sets: IndexSets) -> IndexSets:
    """Return the dependence of a triangular solve through its right-hand side."""
    params, shape, matrix = operation.params, operation.shape, operation.inputs[0]
    axis = len(shape) - (2 if params["left_side"] else 1)
    transposed = params["transpose_a"] == params["left_side"]
    if sets and (support := matrix.support()) is not None:
        order = shape[axis]
        triangle = np.tri(order, k=-1, dtype=bool) if params["lower"] else ~np.tri(order, dtype=bool)
        support = support.reshape(-1, order, order) & triangle
        if np.count_nonzero(support) < len(support) * np.count_nonzero(triangle):
            lanes = np.moveaxis(positions(shape), axis, -2).reshape(len(support), order, -1)
            return _solve_lanes(sets, lanes, np.nonzero(support.swapaxes(1, 2) if transposed else support))
    return accumulate(sets, shape, axis, reverse=params["lower"] == transposed)


@register(SET_RULES, "triangular_solve")
def _triangular_sets(operation: Operation) -> IndexSets:
    matrix, right = operation.inputs
    return union([_substitute(operation, right.index_sets), _per_matrix(matrix, 2, operation)])


@register(BOUND_RULES, "triangular_solve")
def _triangular_bounds(operation: Operation) -> Interval | None:
    """Find the zeros in the solution of a triangular system, from those of its right-hand side."""
    right = operation.inputs[1]
    if (support := right.support()) is None:
        return None
    reached = _substitute(operation, mask_sets(support)).occupied(right.size)
    return zero_outside(reached.reshape(right.shape), operation.dtype)


@register(SET_RULES, "tridiagonal_solve")
def _tridiagonal_sets(operation: Operation) -> IndexSets:
    """Return the index sets of a tridiagonal solve. Known zeros beside the diagonal decouple it."""
    lower, _, upper, right = operation.inputs
    if right.size == 0:
        return EMPTY_SETS
    order = right.shape[-2]
    couplings = []
    for diagonal, offset in ((lower, -1), (upper, 1)):
        support = diagonal.support()
        matrix, row = np.nonzero((np.ones(diagonal.shape, bool) if support is None else support).reshape(-1, order))
        inside = (row + offset >= 0) & (row + offset < order)
        couplings.append(np.stack([matrix, row, row + offset])[:, inside])
    lanes = positions(right.shape).reshape(-1, *right.shape[-2:])
    solved = _solve_lanes(right.index_sets, lanes, tuple(np.concatenate(couplings, axis=1)))
    return union([solved, *(_per_matrix(diagonal, 1, operation) for diagonal in operation.inputs[:3])])


@register(SET_RULES, "spsolve")
def _sparse_solve_sets(operation: Operation) -> IndexSets:
    """Return the index sets of a CSR solve: by the matrix's graph if its pattern is constant, or else dense."""
    _, columns, starts, right = operation.inputs
    if not (columns.is_constant and starts.is_constant):
        return dense_sets(operation.inputs, right.size)
    lengths = np.diff(starts.range.low)
    step = boolean.from_lengths(lengths, columns.range.low[: lengths.sum()], right.size)
    solved = closure(IndexSets.of(step), right.index_sets, right.size)
    return union([solved, dense_sets(operation.inputs[:3], right.size)])


@register(VALUE_RULES, "custom_linear_solve")
def _linear_solve(operation: Operation) -> list[AbstractValue]:
    """Interpret a `custom_linear_solve` by the graph of its operator.

    The solver is not followed, since pivots and inner products couple more than the solution does.
    """
    outputs = operation.outputs
    if not operation.is_active:
        return outputs
    lengths, functions = operation.params["const_lengths"], operation.params["jaxprs"]
    coefficients, right = operation.inputs[: sum(lengths)], operation.inputs[sum(lengths) :]
    sizes = [value.size for value in right]
    seeds = split(IndexSets.identity(sum(sizes)), sizes)
    images = replace(operation.interpreter, tracked_seed=EMPTY_SETS).run(
        functions.matvec,
        [value.with_sets(EMPTY_SETS) for value in coefficients[: lengths.matvec]]
        + [AbstractValue(value.shape, value.dtype, index_sets=seed) for value, seed in zip(right, seeds, strict=True)],
    )
    step = concatenate([image.index_sets for image in images[: len(right)]], sizes)
    if functions.matvec is functions.vecmat and "triangular_solve" in jaxprs.primitive_names(functions.solve):
        # Told that the matrix is symmetric, a factorisation reads one triangle and mirrors it.
        matrix = step.matrix(sum(sizes), sum(sizes))
        step = IndexSets.of(boolean.union(matrix, matrix.T.tocsr()))
    solved = split(closure(step, flat_sets(right), sum(sizes)), sizes)
    solved += [dense_sets(right, extra.size) for extra in outputs[len(right) :]]
    return [
        output.with_sets(union([sets, dense_sets(coefficients, output.size)]))
        for output, sets in zip(outputs, solved, strict=True)
    ]


@register(BOUND_RULES, "cholesky")
def _cholesky_bounds(operation: Operation) -> Interval | None:
    """Bound a Cholesky factor by the envelope of the matrix: in each row, from the first entry to the diagonal."""
    if (support := operation.inputs[0].support()) is None:
        return None
    return zero_outside(np.tril(np.logical_or.accumulate(support, axis=-1)), operation.dtype)


@register(SET_RULES, "cholesky", "eig", "eigh", "lu", "qr", "svd", "geqp3", "geqrf", "householder_product", "ormqr")
def _factorization_sets(operation: Operation) -> list[IndexSets]:
    """Make every output of a factorisation, or of a product of reflectors, depend on its own member of the batch."""
    batches = max(1, math.prod(operation.inputs[0].shape[:-2]))
    reduced = union(value.index_sets.reduce((batches, value.size // batches), [1]) for value in operation.inputs)
    return [reduced.broadcast((batches, 1), (batches, output.size // batches)) for output in operation.outputs]
