"""A part of a derivative that is block diagonal, with one small block for each element."""

import functools
import itertools
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from newtonx._support.memory import memory_limit
from newtonx.compression import compress
from newtonx.cost import KernelWork
from newtonx.derivatives.local.axes import element_axis, for_fewer_elements, in_whole_array, operand_axes, resized
from newtonx.derivatives.local.constant_maps import Bounds, ConstantMaps
from newtonx.derivatives.local.straight_line import StraightLineCode, can_unroll
from newtonx.derivatives.local.tangents import MOST_INPUTS, NotLocalError, coefficients, tangents, width
from newtonx.derivatives.seeded import BATCH_ELEMENTS
from newtonx.tracing import cached_property, jaxprs
from newtonx.tracing.operation_count import equation_work
from newtonx.tracing.sparsity import boolean, budget
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval
from newtonx.tracing.sparsity.index_sets import IndexSets, positions
from newtonx.tracing.sparsity.interpreter import Interpreter
from newtonx.tracing.splitting.graph import Graph, Node, Value, ancestors, argument

_MOST_UNROLLED = 2e6  # numbers in all the passes through one element; a heuristic of about a second to write their code
_MOST_BYTES = 8 * 2**31  # of the products, which are indexed in 32 bits
_TRACING_WORK = 3e5  # measured, in the unit of `newtonx.cost`: tracing one operation

Coefficient = tuple[Value, int | None]  # with its element axis


class ElementEntries(NamedTuple):
    """The entries of a part from one input to one output. Those of element e follow from those of the first."""

    kinds: np.ndarray  # of each element
    present: np.ndarray  # by kind and entry
    rows: np.ndarray  # element e adds e * row_stride
    row_stride: int
    columns: np.ndarray
    column_stride: int
    places: np.ndarray  # among the part's products
    place_stride: int


class Part:
    """Linear operations that treat each element on its own, or one that does not, whose arrays count as one element.

    Attributes:
        inputs: The tangents that it reads, without repeats.
        outputs: Those of its results that are read outside it.
        coefficients: The other arrays that it reads.
        passes: How many seeds determine the block of every element.
    """

    def __init__(self, nodes: list[Node], read_outside: Container[Value], maps: ConstantMaps, bounds: Bounds) -> None:
        self._axes = {node: operand_axes(node) for node in nodes}
        self._is_local = self._axes[nodes[0]] is not None
        made = [value for node in nodes for value in node.outputs]
        self.outputs = [value for value in made if value in read_outside]
        self._count = max(made[0].aval.shape) if self._is_local else 1
        self._same_input: dict[Value, Value] = {}
        for value in (value for node in nodes for value in tangents(node) if value.node not in self._axes):
            if value not in self._same_input:
                equal = (other for other in self._same_input if maps.are_equal(value, other))
                self._same_input[value] = next(equal, value)
        self.inputs = list(dict.fromkeys(self._same_input.values()))
        keys = (key for node in nodes for key in self._operands(node) if key[0] in coefficients(node))
        self._coefficients = list(dict.fromkeys(keys))
        self.coefficients = [value for value, _ in self._coefficients]

        self._kinds, examples = _kinds_of_element([(bounds[v], axis) for v, axis in self._coefficients], self._count)
        self._patterns = dict(self._detect(examples, bounds))
        self._first_rows = np.cumsum([0, *(self._size(value) * width(value) for value in self.outputs)])
        self._colors = self._color()
        self.passes = 1 + max(int(colors.max()) for colors in self._colors.values())
        if 8 * self._count * int(self._first_rows[-1]) * self.passes > min(memory_limit(), _MOST_BYTES):
            raise NotLocalError
        self._widest = max(value.size * width(value) for value in (*self.inputs, *made))
        # Of a coefficient that differs between the elements, the code for one element may assume nothing.
        self._shared = {value: bounds[value] for value, axis in self._coefficients if axis is None}

    @property
    def work(self) -> float:
        """The estimated work of the products."""
        return sum((equation_work(node.equation) for node in self._axes), KernelWork()).batched(self.passes)

    def products(self, known: Mapping[Value, Any]) -> jax.Array:
        """Return the products with the seeds by element, real number of an output, and pass. It can be traced."""
        arrays = self._arrays(known)

        def of_pass(number: jax.Array) -> jax.Array:
            """Return a row of products for each element."""
            seeds, rows = [], []
            for value, colors in self._colors.items():
                sides = [(number == side.reshape(self._shape(value, 1))).astype(float) for side in colors.T]
                seeds.append(jnp.broadcast_to(jax.lax.complex(*sides) if sides[1:] else sides[0], value.aval.shape))
            for value, result in zip(self.outputs, self._run(self._count, seeds, arrays), strict=True):
                result = jnp.stack([result.real, result.imag], -1) if width(value) == 2 else result[..., None]
                rows.append(jnp.moveaxis(result, self._axis(value) or 0, 0).reshape(self._count, -1))
            return jnp.concatenate(rows, axis=1)

        numbers, batch = jnp.arange(self.passes), max(1, BATCH_ELEMENTS // self._widest)
        by_pass = jax.lax.map(of_pass, numbers, batch_size=batch) if batch < self.passes else jax.vmap(of_pass)(numbers)
        return jnp.moveaxis(by_pass, 0, -1).reshape(-1)

    def for_the_host(self, known: Mapping[Value, Any]) -> jax.Array:
        """Compute, in a form that can be traced, what `products_on_host` takes."""
        if self._unrolled is None:
            return self.products(known)
        code, stand_ins = self._unrolled
        return code.pack(dict(zip(stand_ins, self._arrays(known), strict=True)))

    def products_on_host(self, computed: np.ndarray) -> np.ndarray:
        return computed if self._unrolled is None else self._unrolled[0].run(computed)

    def entries(self, output: Value, source: Value) -> ElementEntries | None:
        """Return the real entries of the derivative of one output by one input, or None if there are none."""
        if (output, source) not in self._patterns:
            return None
        rows, columns, present = self._real_pattern(output, source)
        first_row = self._first_rows[self.outputs.index(output)]
        places = (first_row + rows) * self.passes + self._colors[source].ravel()[columns]
        down = in_whole_array(output, self._axis(output), self._count, rows)
        across = in_whole_array(source, self._axis(source), self._count, columns)
        return ElementEntries(self._kinds, present, *down, *across, places, int(self._first_rows[-1]) * self.passes)

    @cached_property
    def _unrolled(self) -> tuple[StraightLineCode, list[Value]] | None:
        """The passes through one element as straight-line code, and what stands there for each coefficient."""
        numbers = sum(self._size(value) for node in self._axes for value in node.outputs)
        if not self._is_local or numbers * self.passes > _MOST_UNROLLED:
            return None
        jaxpr = self._trace(1)
        types = jaxprs.input_types(jaxpr)
        seeds, stand_ins = list(map(argument, types[: len(self.inputs)])), list(map(Value, types[len(self.inputs) :]))
        outputs = Graph().inline(jaxpr, [*seeds, *stand_ins])
        nodes = ancestors(outputs)
        bounds = {value: AbstractValue.like(value) for node in nodes for value in node.inputs}
        axes = {}
        for stand_in, (value, axis) in zip(stand_ins, self._coefficients, strict=True):
            bounds[stand_in] = self._shared[value] if axis is None else AbstractValue.like(stand_in)
            axes[stand_in] = axis
        nodes = [node for node in nodes if node.outputs[0].varies]
        if not all(value in axes for node in nodes for value in coefficients(node)) or not can_unroll(nodes, bounds):
            return None
        colors = dict(zip(seeds, self._colors.values(), strict=True))
        return StraightLineCode(nodes, colors, outputs, bounds, axes, self._count), stand_ins

    def _arrays(self, known: Mapping[Value, Any]) -> list[jax.Array]:
        return [jnp.asarray(known[value], value.aval.dtype) for value in self.coefficients]

    def _axis(self, value: Value) -> int | None:
        return element_axis(value) if self._is_local else None

    def _shape(self, value: Value, count: int) -> tuple[int, ...]:
        return resized(value.aval.shape, self._axis(value), count)

    def _size(self, value: Value) -> int:
        return value.size // self._count

    def _operands(self, node: Node) -> Iterator[Coefficient]:
        return zip(node.inputs, self._axes[node] or itertools.repeat(None), strict=False)

    def _run(self, count: int, seeds: Sequence[Any], arrays: Sequence[Any]) -> list[jax.Array]:
        """Return the outputs of `count` elements, from their inputs and coefficients."""
        given, read = dict(zip(self.inputs, seeds, strict=True)), dict(zip(self._coefficients, arrays, strict=True))
        known = {value: given[same] for value, same in self._same_input.items()}

        def operand(value: Value, axis: int | None) -> Any:
            if value.varies:
                return known[value]
            if (value, axis) in read:
                return read[value, axis]
            return jnp.zeros(resized(value.aval.shape, axis, count), value.aval.dtype)  # a summand

        for node, axes in self._axes.items():
            equation = for_fewer_elements(node, axes, count) if axes else node.equation
            results = jaxprs.bind(equation, list(itertools.starmap(operand, self._operands(node))))
            known.update(zip(node.outputs, results, strict=True))
        return [known[value] for value in self.outputs]

    def _trace(self, count: int) -> jaxprs.Jaxpr:
        """Return `_run` as a jaxpr."""
        budget.spend(_TRACING_WORK * len(self._axes))
        seeds = [jax.ShapeDtypeStruct(self._shape(value, count), value.aval.dtype) for value in self.inputs]
        arrays = [jax.ShapeDtypeStruct(resized(v.aval.shape, a, count), v.aval.dtype) for v, a in self._coefficients]
        return jax.make_jaxpr(functools.partial(self._run, count))(seeds, arrays)

    def _detect(self, examples: np.ndarray, bounds: Bounds) -> Iterator[tuple[tuple[Value, Value], Any]]:
        """Detect the pattern of one element of each kind.

        For each output and input it yields the rows and columns of any element's entries, and which each kind has.
        """
        count, sizes = len(examples), [self._size(value) for value in self.inputs]
        starts, every, seeds = np.cumsum([0, *sizes]), IndexSets.identity(sum(sizes)), []
        for value, start in zip(self.inputs, starts, strict=False):
            own = np.broadcast_to(start + positions(self._shape(value, 1)), self._shape(value, count))
            seeds.append(AbstractValue(own.shape, np.dtype(value.aval.dtype), None, every.take(own.ravel())))
        known = [_of_elements(bounds[value], axis, examples) for value, axis in self._coefficients]
        results = Interpreter().run(self._trace(count), [*seeds, *known])
        for output, result in zip(self.outputs, results, strict=True):
            if result.index_sets.min_entries > MOST_INPUTS * result.size:
                raise NotLocalError
            by_kind = np.moveaxis(positions(result.shape)[..., None], self._axis(output) or 0, 0).ravel()
            rows, columns = boolean.pairs(result.index_sets.take(by_kind).matrix(result.size, sum(sizes)))
            for source, start, size in zip(self.inputs, starts, sizes, strict=False):
                if (is_own := (columns >= start) & (columns < start + size)).any():
                    kind, row = np.divmod(rows[is_own], self._size(output))
                    entries, entry = np.unique(row * size + columns[is_own] - start, return_inverse=True)
                    present = np.zeros((count, len(entries)), bool)
                    present[kind, entry] = True
                    yield (output, source), (*np.divmod(entries, size), present)

    def _real_pattern(self, output: Value, source: Value) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a pattern that `_detect` found, with two rows or columns for each complex one."""
        rows, columns, present = self._patterns[output, source]
        down, across = np.divmod(np.arange(width(output) * width(source)), width(source))
        real_rows, real_columns = rows[:, None] * width(output) + down, columns[:, None] * width(source) + across
        return real_rows.ravel(), real_columns.ravel(), np.repeat(present, len(down), axis=1)

    def _color(self) -> dict[Value, np.ndarray]:
        """Return the pass of each real number of an element's inputs, from a colouring that suits every element."""
        if not self._patterns:
            raise NotLocalError
        down, across = self._first_rows, np.cumsum([0, *(self._size(value) * width(value) for value in self.inputs)])
        pairs = []
        for output, source in self._patterns:
            rows, columns, _ = self._real_pattern(output, source)
            pairs.append([rows + down[self.outputs.index(output)], columns + across[self.inputs.index(source)]])
        rows, columns = np.concatenate(pairs, axis=1)
        pattern: sp.csr_array = boolean.from_pairs(rows, columns, (down[-1], across[-1]))
        longest = int(np.diff(pattern.indptr).max())
        if longest * max(pattern.shape) > BATCH_ELEMENTS:
            raise NotLocalError
        is_full = longest == across[-1]
        colors = np.arange(longest) if is_full else compress(pattern, "columns", effort=0)._forward.groups
        return {
            value: colors[start + positions((self._size(value), width(value)))].astype(np.intp)
            for value, start in zip(self.inputs, across, strict=False)
        }


def _kinds_of_element(known: Sequence[tuple[AbstractValue, int | None]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the kind of each element, and one element of each kind.

    Elements of one kind have their known zeros, masks and indices in the same places, and therefore one pattern.
    """
    traits = []
    for value, axis in known:
        if axis is not None and value.bounds is not None:
            for array in (value.bounds.low, value.bounds.high) if value.is_discrete else (value.support(),):
                if array is not None:
                    by_element = np.ascontiguousarray(np.moveaxis(array, axis, 0)).reshape(count, -1)
                    traits.append(np.packbits(by_element, axis=1) if array.dtype == bool else by_element.view(np.uint8))
    if not traits:
        return np.zeros(count, np.intp), np.zeros(1, np.intp)
    table = np.ascontiguousarray(np.concatenate(traits, axis=1))
    _, examples, kinds = np.unique(table.view(f"V{table.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return kinds, examples


def _of_elements(value: AbstractValue, axis: int | None, elements: np.ndarray) -> AbstractValue:
    """Return what is known of some elements of an array."""
    if axis is None:
        return value
    shape = tuple(len(elements) if other == axis else length for other, length in enumerate(value.shape))
    if value.bounds is None:
        return AbstractValue(shape, value.dtype)
    low, high = (np.take(end, elements, axis) for end in (value.bounds.low, value.bounds.high))
    return AbstractValue(shape, value.dtype, Interval.between(low, high, value.may_be_nan))
