"""The dense Jacobian of a function that computes each row by itself from shared parameters, as a curve fit does.

One reverse pass gives all of it, if that keeps the rows apart where it would otherwise sum over them. The pass through
what the rows share is repeated for each of them, so this pays only where that part is small.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from newtonx.derivatives.local.axes import Axes, axes_behind, element_axis, for_fewer_elements
from newtonx.derivatives.local.tangents import ELEMENTWISE_LINEAR
from newtonx.tracing import jaxprs
from newtonx.tracing.operation_count import equation_work
from newtonx.tracing.splitting.graph import Graph, Node, Value, ancestors, argument, evaluate

_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "stack"}
_SEPARABLE = ELEMENTWISE_LINEAR | _MOVES | {"reduce_sum", "dot_general"}
_REVERSE = 2.0  # a reverse pass costs about so many forward ones
_MOST_SHARED = 4  # numbers in a shared tangent for each unknown, which keeps the memory near that of the Jacobian


class SeparateRows:
    """The operations of a Jacobian-vector product, divided into those of one row and those that the rows share.

    `product` is the jaxpr of (*arguments, tangent) -> J tangent.

    Attributes:
        pays: Whether the rows are separate, and `jacobian` is less work than a forward pass for each column.
    """

    def __init__(self, product: jaxprs.Jaxpr) -> None:
        *types, seed = jaxprs.input_types(product)
        self._arguments, self._seed = list(map(Value, types)), argument(seed)
        (self._result,) = Graph().inline(product, [*self._arguments, self._seed])
        nodes = ancestors([self._result])
        self._primal = [node for node in nodes if not node.outputs[0].varies]
        self._by_row: dict[Node, Axes] = {}  # with the axis of the rows in each operand that has one
        is_separate = not product.effects and self._separate(nodes)
        shared = (v for node, axes in self._by_row.items() for v, a in zip(node.inputs, axes, strict=True) if a is None)
        self._shared = ancestors(shared, lambda value: not value.varies)
        self.pays = is_separate and self._is_cheaper()

    def jacobian(self, arguments: Sequence[Any]) -> jax.Array:
        """Return the Jacobian, in a form that can be traced."""
        known = evaluate(self._primal, dict(zip(self._arguments, arguments, strict=True)))
        factors = {
            (value, axis): jnp.expand_dims(jnp.moveaxis(known.get(value, value.array), axis, 0), axis + 1)
            for node, axes in self._by_row.items()
            for value, axis in zip(node.inputs, axes, strict=True)
            if axis is not None and not value.varies
        }

        def product(seed: jax.Array, own_factors: list[jax.Array]) -> jax.Array:
            """Return one row of J times the seed."""
            whole = evaluate(self._shared, {**known, self._seed: seed})
            own = dict(zip(factors, own_factors, strict=True))
            for node, axes in reversed(self._by_row.items()):
                pairs = zip(node.inputs, axes, strict=True)
                operands = [
                    whole.get(value, value.array) if axis is None else own[value, axis] for value, axis in pairs
                ]
                (output,) = node.outputs
                (own[output, _row_axis(output)],) = jaxprs.bind(for_fewer_elements(node, axes, 1), operands)
            return own[self._result, 0][0]

        rows = jax.vmap(jax.grad(product), (None, 0), axis_size=self._result.size)
        return rows(jnp.zeros(self._seed.size), list(factors.values()))

    def _separate(self, nodes: Sequence[Node]) -> bool:
        """Follow the axis of the rows back from the result. Return False if an operation mixes them."""
        count, wanted = self._result.size, {self._result}
        for node in reversed(nodes):
            if wanted.isdisjoint(node.outputs):
                continue
            if node.name not in _SEPARABLE or (axes := _operand_axes(node)) is None:
                return False
            for value, axis in zip(node.inputs, axes, strict=True):
                if axis is not None and (
                    value.aval.shape[axis] != count or (value.varies and axis != _row_axis(value))
                ):
                    return False
                if axis is not None and value.varies:
                    wanted.add(value)
            self._by_row[node] = axes
        return self._result.varies and self._seed not in wanted

    def _is_cheaper(self) -> bool:
        sizes = [max(value.size for value in (*node.inputs, *node.outputs)) for node in self._shared]
        own, shared = (sum(equation_work(n.equation).arithmetic for n in part) for part in (self._by_row, self._shared))
        is_small = max(sizes, default=0) <= _MOST_SHARED * self._seed.size
        is_plain = not any(any(jaxprs.inner_jaxprs(node.equation)) for node in self._shared)  # loops keep tapes
        return is_small and is_plain and _REVERSE * (own + self._result.size * shared) < self._seed.size * own


def _row_axis(value: Value) -> int:
    """Return the axis of a tangent that is taken to hold the rows. A wrong guess is found out by its neighbours."""
    return element_axis(value) or 0


def _operand_axes(node: Node) -> Axes | None:
    """Return the axis of the rows in each operand, or None for a shared one. The whole is None if they are mixed."""
    axis = _row_axis(node.outputs[0])
    axes = axes_behind(node, axis)
    if node.name == "broadcast_in_dim" and (axes is None or node.inputs[0].aval.shape[axes[0]] == 1):
        return [None]
    return axes
