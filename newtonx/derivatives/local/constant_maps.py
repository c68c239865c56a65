"""The sparse matrices of linear operations with constant coefficients, such as gathers and scatters.

A complex element is two rows or columns. A matrix stores every entry that detection would find, even if it is zero.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import entry_rows
from newtonx.derivatives.local.axes import free_axes
from newtonx.derivatives.local.tangents import MOST_INPUTS, NotLocalError, as_operation, coefficients, width
from newtonx.tracing.sparsity import boolean, budget
from newtonx.tracing.sparsity.abstract_values import AbstractValue
from newtonx.tracing.sparsity.index_sets import IndexSets, positions
from newtonx.tracing.sparsity.rules.windows import mode_of, scatter_windows
from newtonx.tracing.splitting.graph import Node, Value

Bounds = Mapping[Value, AbstractValue]
# A tangent as a sum of matrices times sources, each of which is the seed or a result of a part that varies.
LinearMap = dict[Value, sp.csr_array]

_WITHOUT_MATRIX = ("triangular_solve", "conv_general_dilated")
_FACTORS = {("neg", 0): -1, ("sub", 1): -1, ("scatter-sub", 2): -1, ("complex", 1): 1j, ("imag", 0): -1j}

# Measured, in the unit of `newtonx.cost`.
_ENTRY_WORK = 20.0  # making an entry of a matrix, or one term of a product
_PRODUCT_WORK = 1e5  # the calls of SciPy for one product


def has_constant_matrix(node: Node, bounds: Bounds) -> bool:
    """Return whether an operation's coefficients are known, and `ConstantMaps` can form its matrix."""
    known = (bounds[value].is_constant and not bounds[value].may_be_nan for value in coefficients(node))
    if node.name in _WITHOUT_MATRIX or not all(known):
        return False
    if not node.name.startswith("scatter"):
        return True
    operation = as_operation(node, _operands(node, bounds))
    mode = mode_of(operation)
    if node.name != "scatter" and mode != "PROMISE_IN_BOUNDS":
        return True
    # XLA may keep any of the updates that replace one element, and the modes of AD differ on a broken promise.
    windows = scatter_windows(operation, drops=mode != "CLIP")
    if node.name == "scatter" and np.bincount(windows.targets + 1)[1:].max(initial=0) > 1:
        return False
    return mode != "PROMISE_IN_BOUNDS" or bool(np.all(windows.always_inside))


class ConstantMaps:
    """The tangents that constant operations compute, each as a `LinearMap`. No product may exceed `most_terms`."""

    def __init__(self, nodes: Iterable[Node], wanted: Iterable[Value], bounds: Bounds, most_terms: float) -> None:
        self._maps: dict[Value, LinearMap] = {}
        self._most_terms = most_terms
        nodes, wanted = list(nodes), set(wanted)
        last_reader = {value: node for node in nodes for value in node.inputs}
        for node in nodes:
            sums: list[LinearMap] = [{} for _ in node.outputs]
            for place, value in enumerate(node.inputs):
                if value.varies:
                    for total, matrix in zip(sums, real_matrices(node, place, bounds), strict=True):
                        self._add_product(total, matrix, value)
            self._maps.update(zip(node.outputs, sums, strict=True))
            for value in node.inputs:
                if last_reader[value] is node and value not in wanted:
                    self._maps.pop(value, None)

    def __getitem__(self, value: Value) -> LinearMap:
        if value in self._maps:
            return self._maps[value]
        return {value: sp.eye_array(value.size * width(value), format="csr")}

    def are_equal(self, one: Value, other: Value) -> bool:
        """Return whether two tangents are the same, as they are if a function repeats a gather."""
        if one.aval.shape != other.aval.shape or one.aval.dtype != other.aval.dtype:
            return False
        first, second = self[one], self[other]
        return first.keys() == second.keys() and all(
            np.array_equal(getattr(first[source], name), getattr(second[source], name))
            for source in first
            for name in ("indptr", "indices", "data")
        )

    def _add_product(self, total: LinearMap, matrix: sp.csr_array, value: Value) -> None:
        """Add `matrix` times a tangent to `total`."""
        if value in self._maps:
            products = {source: self._product(matrix, inner) for source, inner in self._maps[value].items()}
        else:
            products = {value: matrix}
        for source, product in products.items():
            if source in total:
                product = _with_zeros(total[source] + product, pattern_of(total[source]) + pattern_of(product))
            if product.nnz:
                total[source] = product

    def _product(self, left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
        """Multiply two matrices, and keep the entries that cancel."""
        terms = int(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))
        if terms > self._most_terms:
            raise NotLocalError
        budget.spend(_PRODUCT_WORK + _ENTRY_WORK * terms, terms)
        product = left @ right
        return product if product.nnz == terms else _with_zeros(product, pattern_of(left) @ pattern_of(right))


def _operands(node: Node, bounds: Bounds) -> list[AbstractValue]:
    return [AbstractValue.like(value) if value.varies else bounds[value] for value in node.inputs]


def operand_patterns(node: Node, place: int, bounds: Bounds) -> list[sp.csr_array]:
    """Return how each result of an operation depends on one operand, by the rules of detection."""
    size, inputs = node.inputs[place].size, _operands(node, bounds)
    inputs[place] = inputs[place].with_sets(IndexSets.identity(size))
    operation = as_operation(node, inputs)
    results = operation.interpreter.apply(operation)
    if any(result.index_sets.min_entries > MOST_INPUTS * (result.size + size) for result in results):
        raise NotLocalError
    return [result.index_sets.matrix(result.size, size) for result in results]


def real_matrices(node: Node, place: int, bounds: Bounds) -> list[sp.csr_array]:
    """Return the real matrix from one operand to each result, of an operation that `has_constant_matrix`."""
    operand, matrices = node.inputs[place], []
    for output, pattern in zip(node.outputs, operand_patterns(node, place, bounds), strict=True):
        budget.spend(_ENTRY_WORK * pattern.nnz, pattern.nnz)
        factors = np.full(pattern.nnz, _FACTORS.get((node.name, place), 1.0))
        if node.name in ("mul", "div", "dot_general"):
            factors = bounds[node.inputs[1 - place]].range.low.reshape(-1)[factor_positions(node, place, pattern)]
            factors = 1 / factors if node.name == "div" else factors
        if width(operand) == width(output) == 1:
            matrices.append(sp.csr_array((factors.astype(float), pattern.indices, pattern.indptr), pattern.shape))
            continue
        sign = -1 if node.name == "conj" else 1
        pairs = np.array([[factors.real, -factors.imag], [sign * factors.imag, sign * factors.real]], float)
        blocks = np.moveaxis(pairs[: width(output), : width(operand)], -1, 0)
        shape = output.size * width(output), operand.size * width(operand)
        matrices.append(sp.bsr_array((blocks, pattern.indices, pattern.indptr), shape).tocsr())
        # Detection does not tell real from imaginary parts, so both rows of an element must keep one pattern.
        if width(operand) == 2:
            matrices[-1].eliminate_zeros()
    return matrices


def factor_positions(node: Node, place: int, pattern: sp.csr_array) -> np.ndarray:
    """Return the element of the coefficient that each entry holds, in the matrix of a product or a selection."""
    own, shape, rows = coefficients(node)[0].aval.shape, node.outputs[0].aval.shape, entry_rows(pattern.indptr)
    if node.name != "dot_general" or not own:
        return np.broadcast_to(positions(own), shape).reshape(-1)[rows]
    contracted, batched = node.equation.params["dimension_numbers"]
    of_result = np.unravel_index(rows, (*shape, 1))
    of_operand = np.unravel_index(pattern.indices, (*node.inputs[place].aval.shape, 1))
    shared = zip((*contracted[1 - place], *batched[1 - place]), (*contracted[place], *batched[place]), strict=True)
    index = {axis: of_operand[other] for axis, other in shared}
    first_free = len(batched[0]) + (0 if place else len(free_axes(node, 0)))
    index.update(zip(free_axes(node, 1 - place), of_result[first_free:], strict=False))
    return np.ravel_multi_index([index[axis] for axis in range(len(own))], own)


def pattern_of(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _with_zeros(matrix: sp.csr_array, pattern: sp.csr_array) -> sp.csr_array:
    """Return a matrix with the entries of `pattern`, of which SciPy has dropped those that are zero."""
    if matrix.nnz == pattern.nnz:
        return matrix
    (rows, columns), own = boolean.pairs(pattern), matrix.tocoo()
    coordinates = np.concatenate([rows, own.row]), np.concatenate([columns, own.col])
    return sp.csr_array((np.concatenate([np.zeros(pattern.nnz), own.data]), coordinates), matrix.shape)
