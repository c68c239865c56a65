"""The derivative of a function with respect to one argument, as a graph of operations that are linear in a tangent."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from newtonx.derivatives.seeded import of_one_argument
from newtonx.tracing import TracedFunction, jaxprs
from newtonx.tracing.sparsity.abstract_values import AbstractValue
from newtonx.tracing.sparsity.interpreter import Interpreter, Operation
from newtonx.tracing.splitting.graph import Graph, Node, Value, ancestors, argument, evaluate

# A heuristic: where each number depends on more inputs, an operation is dense rather than local.
MOST_INPUTS = 256

ELEMENTWISE_LINEAR = {"add", "add_any", "sub", "neg", "mul", "div", "select_n"}
ELEMENTWISE_LINEAR |= {"convert_element_type", "real", "imag", "conj", "complex"}

# The linear primitives, each with its operands that are factors, indices or selectors. The others are summands.
_COEFFICIENTS: dict[str, slice] = {
    **dict.fromkeys(ELEMENTWISE_LINEAR, slice(0)),
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "pad", "rev", "tile"), slice(0)),
    **dict.fromkeys(("concatenate", "split", "stack", "unstack", "reduce_sum", "cumsum"), slice(0)),
    **dict.fromkeys(("div", "gather", "scatter", "scatter-add", "scatter-sub"), slice(1, 2)),
    **dict.fromkeys(("select_n", "triangular_solve"), slice(1)),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
_BILINEAR = ("mul", "dot_general", "conv_general_dilated")
_MOST_UNROLLED_EQUATIONS = 2000  # a heuristic: enough for a loop over quadrature points, and compiled in seconds
_IDENTITIES = ("copy", "device_put", "name", "optimization_barrier", "stage")


class NotLocalError(Exception):
    """The function is not one for local differentiation, so its Jacobian is coloured as a whole."""


class TangentGraph:
    """The Jacobian-vector product of a function, with its calls inlined. A value `varies` if it is a tangent.

    Attributes:
        seed: The tangent of the argument.
        result: The tangent of the flattened result.
        nodes: The linear operations from one to the other.
        primal_nodes: The operations that compute their coefficients.
        from_loops: The operations that came from unrolling short loops.
        has_solves: Whether a linear solve has been inlined. Its pivots may hide zeros that detection would find.
    """

    def __init__(self, traced: TracedFunction, position: int) -> None:
        def product(constants: Any, arguments: Sequence[Any], seed: jax.Array) -> jax.Array:
            function = of_one_argument(traced, constants, arguments, position)
            return jax.jvp(function, (arguments[position],), (seed,))[1]

        try:
            jaxpr = jax.make_jaxpr(product)(traced.constants, traced.arguments, traced.arguments[position])
        except Exception as error:  # detection tries reverse mode, and explains a failure
            raise NotLocalError from error
        if jaxpr.effects:  # data that passes through a mutable reference does not follow the graph
            raise NotLocalError
        # A loop may be handed a tangent that it never reads, as the search in `jnp.interp` is.
        body, arrays = jaxprs.split_constants(jaxpr)
        pruned = dce_jaxpr(body, [True], instantiate=True)[0]
        jaxpr = jaxprs.rebuild(jaxpr, pruned.eqns, pruned.outvars, arrays)
        *types, seed_type = jaxprs.input_types(jaxpr)
        self.position, count = position, len(traced.constants)
        self._constants = [Value(aval, array=array) for aval, array in zip(types, traced.constants, strict=False)]
        self._arguments, self.seed = list(map(Value, types[count:])), argument(seed_type)
        self.has_solves, self.from_loops = False, set[Node]()
        (self.result,) = Graph(self._rewrite).inline(jaxpr, [*self._constants, *self._arguments, self.seed])
        needed = ancestors([self.result])
        self.nodes = [node for node in needed if node.outputs[0].varies]
        self.primal_nodes = [node for node in needed if not node.outputs[0].varies]
        if not self.nodes or not all(map(_is_supported, self.nodes)):
            raise NotLocalError

    def coefficient_bounds(self) -> dict[Value, AbstractValue]:
        """Return what is known, at every point, of the operands that are not tangents."""
        wanted = {value for node in self.nodes for value in node.inputs if not value.varies}
        nodes, interpreter, known = ancestors(wanted), Interpreter(), dict[Value, AbstractValue]()
        readers = Counter(value for node in nodes for value in node.inputs)

        def read(value: Value) -> AbstractValue:
            if value not in known:
                is_given = value.array is not None
                known[value] = AbstractValue.of_constant(value, value.array) if is_given else AbstractValue.like(value)
            return known[value]

        for node in nodes:
            outputs = interpreter.apply(as_operation(node, list(map(read, node.inputs)), interpreter))
            known.update(zip(node.outputs, outputs, strict=True))
            for value in node.inputs:
                readers[value] -= 1
                if not readers[value] and value not in wanted:
                    del known[value]
        bounds = {value: read(value) for value in wanted}
        summands = (bounds[value] for node in self.nodes for value in _summands(node) if not value.varies)
        if not all(value.is_constant and not value.range.low.any() for value in summands):
            raise NotLocalError  # a custom rule that is not linear in its tangent
        return bounds

    def evaluate(self, wanted: Iterable[Value], constants: Sequence[Any], arguments: Sequence[Any]) -> dict[Value, Any]:
        """Compute values that are not tangents, in a form that can be traced."""
        known = dict(zip(self._constants, constants, strict=True))
        for value, given in zip(self._arguments, arguments, strict=True):
            known[value] = jnp.asarray(given, value.aval.dtype)
        wanted = list(wanted)
        known = evaluate(ancestors(wanted), known)
        return {value: known.get(value, value.array) for value in wanted}

    @property
    def is_constant(self) -> bool:
        """Whether the derivative is the same for all arguments."""
        read = {value for node in (*self.primal_nodes, *self.nodes) for value in node.inputs}
        return read.isdisjoint(self._arguments)

    def _rewrite(self, graph: Graph, node: Node) -> list[Value] | None:
        """Replace an operation on tangents by its implementation, if it has one in simpler primitives."""
        equation, inline = node.equation, partial(graph.inline, origin=node.origin)
        if node.name in _IDENTITIES:
            return node.inputs
        if node.name in ("custom_jvp_call", "custom_vmap_call"):  # on a tangent, these are only run for their value
            return inline(jaxprs.called_jaxpr(equation), node.inputs)
        if node.name == "custom_linear_solve":
            self.has_solves, lengths = True, equation.params["const_lengths"]
            factors = node.inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return inline(equation.params["jaxprs"].solve, [*factors, *node.inputs[sum(lengths) :]])
        if node.name == "cond" and (platforms := equation.params.get("branches_platforms")):  # as in `jnp.diagonal`
            for branch, names in zip(equation.params["branches"], platforms, strict=True):
                if names is None or jax.default_backend() in names:
                    return inline(branch, node.inputs[1:])
        if node.name == "scan" and 0 < equation.params["length"] * _length(equation) <= _MOST_UNROLLED_EQUATIONS:
            before, outputs = len(graph.nodes), graph.call(partial(_unrolled, equation), node.inputs, node.origin)
            self.from_loops.update(graph.nodes[before:])
            return outputs
        if not all(value.size for value in node.outputs):
            return [v if v.size else Value(v.aval, array=np.zeros(v.aval.shape, v.aval.dtype)) for v in node.outputs]
        implementation = jaxprs.sparse_implementation(equation)
        return None if implementation is None else inline(implementation, node.inputs)


def as_operation(node: Node, inputs: Sequence[AbstractValue], interpreter: Interpreter | None = None) -> Operation:
    return Operation(node.equation, inputs, (True,) * len(node.outputs), interpreter or Interpreter())


def coefficients(node: Node) -> list[Value]:
    """Return the operands of a linear operation that are factors, indices or selectors."""
    if node.name in _BILINEAR:
        return [value for value in node.inputs if not value.varies]
    return node.inputs[_COEFFICIENTS[node.name]]


def tangents(node: Node) -> list[Value]:
    return [value for value in node.inputs if value.varies]


def width(value: Value) -> int:
    """Return how many real numbers an element holds."""
    return 2 if np.issubdtype(value.aval.dtype, np.complexfloating) else 1


def _length(equation: jaxprs.Equation) -> int:
    """Return how many equations a scan's body has, or too many to unroll if it has loops of its own."""
    names = [inner.primitive.name for inner in jaxprs.nested_equations(equation.params["jaxpr"])]
    return _MOST_UNROLLED_EQUATIONS + 1 if {"scan", "while"} & set(names) else len(names)


def _unrolled(equation: jaxprs.Equation, *operands: Any) -> list[Any]:
    """Run a scan as a Python loop."""
    (constants, carried), body = jaxprs.scan_counts(equation), jaxprs.as_function(equation.params["jaxpr"])
    carry, rows, direction = operands[constants : constants + carried], [], -1 if equation.params["reverse"] else 1
    for step in range(equation.params["length"])[::direction]:
        own = (jax.lax.index_in_dim(array, step, keepdims=False) for array in operands[constants + carried :])
        results = body(*operands[:constants], *carry, *own)
        carry = tuple(results[:carried])
        rows.append(results[carried:])
    return [*carry, *map(jnp.stack, zip(*rows[::direction], strict=True))]


def _summands(node: Node) -> list[Value]:
    if node.name in _BILINEAR:
        return tangents(node)
    places = range(len(node.inputs))
    return [node.inputs[place] for place in places if place not in places[_COEFFICIENTS[node.name]]]


def _is_supported(node: Node) -> bool:
    """Return whether an operation is known to be linear in its tangents, and keeps them in double precision."""
    if any(value.aval.dtype not in (np.float64, np.complex128) for value in node.outputs):
        return False
    if node.name in _BILINEAR:
        return len(tangents(node)) == 1
    if node.name == "cumsum" and node.outputs[0].aval.shape[node.equation.params["axis"]] > MOST_INPUTS:
        return False
    if node.name == "scatter" and node.equation.params["update_jaxpr"] is not None:
        return False
    return node.name in _COEFFICIENTS and not any(value.varies for value in coefficients(node))
