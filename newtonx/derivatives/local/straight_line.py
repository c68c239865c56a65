"""Run the passes of a part as straight-line code on scalars, interpreted for a batch of elements at a time.

XLA needs seconds to compile the hundreds of tiny slices, pads and products of a finite element, and then runs them
about ten times slower. Here moves cost nothing, the zeros of a seed are skipped, and nothing is compiled anew.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.numba_kernels import compiled_with_fma
from newtonx._support.validation import entry_rows
from newtonx._support.workspace import empty, in_halves
from newtonx.derivatives.local.axes import in_whole_array
from newtonx.derivatives.local.constant_maps import (
    Bounds,
    factor_positions,
    has_constant_matrix,
    operand_patterns,
    real_matrices,
)
from newtonx.derivatives.local.tangents import coefficients, width
from newtonx.tracing.sparsity import boolean
from newtonx.tracing.splitting.graph import Node, Value

_LANES = 64  # elements in a batch; measured, so that the registers stay in the cache and the dispatch is shared
_LOAD, _STORE, _MASK, _MULTIPLY_ADD = range(4)
_ZERO, _ONE = 0, 1  # the registers that hold these numbers
_WITH_FACTOR = ("mul", "div", "dot_general", "select_n")

Product = tuple[float, int, int]  # a number times two registers
_NOTHING: Product = (0.0, _ZERO, _ZERO)


class Factor(NamedTuple):
    """An array that the code reads: a coefficient, its reciprocal, or where it selects one `case`."""

    coefficient: Value
    is_reciprocal: bool = False
    case: int | None = None


class _Entry(NamedTuple):
    """An entry in the real matrix of an operation: `number`, times one real number of the `factor` if there is one."""

    row: int
    number: float
    factor: Factor | None = None
    position: int = 0


def can_unroll(nodes: Sequence[Node], bounds: Bounds) -> bool:
    """Return whether each operation only moves and adds numbers, or multiplies or selects them by a coefficient."""
    return all(node.name in _WITH_FACTOR or has_constant_matrix(node, bounds) for node in nodes)


class StraightLineCode:
    """All the passes through one element, as loads, multiply-adds, masks and stores.

    Args:
        nodes: The operations of one element.
        colors: For each input, the pass of each of its real numbers.
        outputs: The tangents whose products are stored, by element, real number and pass.
        bounds: What is known of the coefficients.
        axes: The element axis of each coefficient, or None if the elements share it.
        count: The number of elements.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        colors: Mapping[Value, np.ndarray],
        outputs: Sequence[Value],
        bounds: Bounds,
        axes: Mapping[Value, int | None],
        count: int,
    ) -> None:
        self._axes, self._count = axes, count
        self._starts: dict[Factor, int] = {}  # in the array that `pack` returns
        self._packed = 0
        self._instructions: dict[tuple[Any, ...], int] = {}  # each with the register that it writes
        self._loaded: dict[tuple[Factor, int], int] = {}
        matrices = [list(_columns(node, bounds)) for node in nodes]
        passes = 1 + max(int(own.max()) for own in colors.values())
        self._slots = passes * sum(value.size * width(value) for value in outputs)
        for number in range(passes):
            seeded = {value: np.flatnonzero(own == number).tolist() for value, own in colors.items()}
            known = {value: dict.fromkeys(rows, (1.0, _ONE, _ONE)) for value, rows in seeded.items()}
            for node, matrix in zip(nodes, matrices, strict=True):
                known.update(self._apply(node, matrix, known))
            results = (known[v].get(row, _NOTHING) for v in outputs for row in range(v.size * width(v)))
            for row, (scale, one, other) in enumerate(results):
                self._emit(_STORE, one, other, _ZERO, _ZERO, scale, 0.0, row * passes + number, self._slots)
        self._code, self._numbers, self._registers = _allocate(self._instructions)
        del self._instructions, self._loaded

    def pack(self, known: Mapping[Value, Any]) -> jax.Array:
        """Return the factors end to end, from the coefficients of all the elements, in a form that can be traced."""
        arrays = [jnp.zeros(0)]
        for coefficient, is_reciprocal, case in self._starts:
            array = 1 / known[coefficient] if is_reciprocal else known[coefficient]
            array = array if case is None else array.astype(np.int32) == case
            array = jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array
            arrays.append(array.astype(float).reshape(-1))
        return jnp.concatenate(arrays)

    def run(self, factors: np.ndarray) -> np.ndarray:
        """Return the products of all the elements, flattened."""
        products = empty((self._count * self._slots,))

        def some(start: int, stop: int) -> None:
            _interpret(self._code, self._numbers, self._registers, factors, products, start, stop)

        in_halves(some, self._count, self._count * len(self._code))
        return products

    def _apply(self, node: Node, matrix: Any, known: Mapping[Value, dict[int, Product]]) -> dict[Value, Any]:
        """Emit one operation in one pass. A tangent is the product that each of its nonzero real numbers equals."""
        sums: dict[Value, dict[int, list[Product]]] = {output: defaultdict(list) for output in node.outputs}
        for operand, output, columns in matrix:
            for column, product in known[operand].items():
                for entry in columns.get(column, ()):
                    sums[output][entry.row].append(self._times(entry, product))
        return {output: {row: self._sum(terms) for row, terms in rows.items()} for output, rows in sums.items()}

    def _times(self, entry: _Entry, product: Product) -> Product:
        """Return an entry of a matrix times a number of a tangent."""
        scale, one, other = entry.number * product[0], product[1], product[2]
        if entry.factor is None:
            return scale, one, other
        register = other if one == _ONE else self._sum([(1.0, one, other), _NOTHING])[2]
        factor = self._load(entry.factor, entry.position)
        if entry.factor.case is not None:  # a product with 0 would let NaN through
            return scale, _ONE, self._emit(_MASK, factor, register, _ZERO, _ZERO, 0.0, 0.0, 0, 0)
        return (scale, _ONE, factor) if register == _ONE else (scale, factor, register)

    def _sum(self, terms: Sequence[Product]) -> Product:
        total = terms[0]
        for term in terms[1:]:
            total = 1.0, _ONE, self._emit(_MULTIPLY_ADD, *total[1:], *term[1:], total[0], term[0], 0, 0)
        return total

    def _load(self, factor: Factor, position: int) -> int:
        """Return the register that holds one real number of a factor."""
        if (factor, position) not in self._loaded:
            value, axis = factor.coefficient, self._axes[factor.coefficient]
            if factor not in self._starts:
                self._starts[factor] = self._packed
                self._packed += value.size * width(value) * (1 if axis is None else self._count)
            first, stride = (position, 0) if axis is None else in_whole_array(value, axis, self._count, position)
            operands = _ZERO, _ZERO, _ZERO, _ZERO, 0.0, 0.0
            self._loaded[factor, position] = self._emit(_LOAD, *operands, self._starts[factor] + first, stride)
        return self._loaded[factor, position]

    def _emit(self, *instruction: Any) -> int:
        """Add an instruction, unless it is there already: its kind, four registers, two numbers, a start, a stride."""
        return self._instructions.setdefault(instruction, len(self._instructions) + 2)


def _columns(node: Node, bounds: Bounds) -> Iterator[tuple[Value, Value, dict[int, list[_Entry]]]]:
    """Yield the real matrix from each tangent operand to each result, by columns."""
    is_constant = has_constant_matrix(node, bounds)
    for place, operand in enumerate(node.inputs):
        matrices = (real_matrices if is_constant else operand_patterns)(node, place, bounds) if operand.varies else []
        for output, matrix in zip(node.outputs, matrices, strict=False):
            columns = defaultdict(list)
            for column, entry in _known_entries(matrix) if is_constant else _varying_entries(node, place, matrix):
                columns[column].append(entry)
            yield operand, output, columns


def _known_entries(matrix: sp.csr_array) -> Iterator[tuple[int, _Entry]]:
    triples = zip(entry_rows(matrix.indptr).tolist(), matrix.indices.tolist(), matrix.data.tolist(), strict=True)
    return ((column, _Entry(row, number)) for row, column, number in triples if number)


def _varying_entries(node: Node, place: int, pattern: sp.csr_array) -> Iterator[tuple[int, _Entry]]:
    """Yield the real entries of a product or a selection with a coefficient, each after its column."""
    factor = Factor(coefficients(node)[0], node.name == "div", place - 1 if node.name == "select_n" else None)
    of_row, of_column, of_factor = map(width, (node.outputs[0], node.inputs[place], factor.coefficient))
    indices = np.transpose([*boolean.pairs(pattern), factor_positions(node, place, pattern)]).tolist()
    # Each part of the tangent, real (0) or imaginary (1), meets each part of the factor. Only i times i is negative.
    for (row, column, position), one, other in itertools.product(indices, range(of_column), range(of_factor)):
        entry = _Entry(row * of_row + (one ^ other), -1.0 if one & other else 1.0, factor, position * of_factor + other)
        yield column * of_column + one, entry


def _allocate(instructions: Mapping[tuple[Any, ...], int]) -> tuple[np.ndarray, np.ndarray, int]:
    """Drop the instructions whose results are never read, and let the others reuse registers.

    It returns their integers (kind, result, four operands, start, stride), their numbers, and the count of registers.
    """
    live, free, count = {_ZERO: _ZERO, _ONE: _ONE}, list[int](), 2
    code, numbers = [], []
    for (kind, *operands, first, second, start, stride), result in reversed(list(instructions.items())):
        if kind != _STORE and result not in live:
            continue
        for operand in operands:
            if operand not in live:
                live[operand], count = (free.pop(), count) if free else (count, count + 1)
        code.append((kind, live.get(result, _ZERO), *(live[operand] for operand in operands), start, stride))
        numbers.append((first, second))
        # Only now, since a loop whose result overlaps an operand is not vectorised.
        if result in live:
            free.append(live.pop(result))
    return np.array(code[::-1], np.int64), np.array(numbers[::-1]), count


@compiled_with_fma
def _interpret(
    code: np.ndarray,
    numbers: np.ndarray,
    count: int,
    factors: np.ndarray,
    products: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Run the code for the elements from `start` to `stop`."""
    registers = np.zeros((count, _LANES))
    registers[_ONE, :] = 1.0
    for first in range(start, stop, _LANES):
        lanes = min(_LANES, stop - first)
        for i in range(len(code)):
            kind, result = code[i, 0], np.uint64(code[i, 1])
            a, b, c, d = np.uint64(code[i, 2]), np.uint64(code[i, 3]), np.uint64(code[i, 4]), np.uint64(code[i, 5])
            one, other, stride = numbers[i, 0], numbers[i, 1], code[i, 7]
            if kind == _MULTIPLY_ADD:
                for k in range(lanes):
                    left, right = registers[a, k] * registers[b, k], registers[c, k] * registers[d, k]
                    registers[result, k] = one * left + other * right
            elif kind == _MASK:
                for k in range(lanes):
                    registers[result, k] = registers[b, k] if registers[a, k] else 0.0
            elif kind == _LOAD:
                for k in range(lanes):
                    registers[result, k] = factors[np.uint64(code[i, 6] + (first + k) * stride)]
            else:
                for k in range(lanes):
                    products[np.uint64(code[i, 6] + (first + k) * stride)] = one * (registers[a, k] * registers[b, k])
