"""A jaxpr with its calls inlined, as a graph that can be rewritten and cut."""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx.tracing import jaxprs
from newtonx.tracing.failures import is_users_file
from newtonx.tracing.jaxprs import Equation, Jaxpr
from newtonx.tracing.precision import double_precision

_CALLS = ("call", "checkpoint", "closed_call", "jit", "remat2")
# Functions of JAX that hold a reduction, and whose own code has the same derivative as their rule.
_INLINED_REDUCTIONS = ("_logsumexp_impl", "_softmax")


Function = Callable[..., Any]


@dataclass(frozen=True)
class ImplicitRelation:
    """The relation of an implicit stage. `solution` takes the node's inputs; `residual`, y and those it `reads`."""

    what: str
    residual: Function
    solution: Function
    reads: Sequence[int]


@dataclass(frozen=True)
class LoopRelation:
    """The relation of a repeated stage, whose node reads the first state, the per-step arrays and the shared ones."""

    what: str
    advance: Function
    residual: Function | None  # of the new state and the arguments of `advance`, where that is sparser
    steps: int
    per_step: int


Relation = ImplicitRelation | LoopRelation


@dataclass(eq=False)
class Value:
    """An array in the graph: an argument, a constant or the output of a node."""

    aval: jax.ShapeDtypeStruct
    node: "Node | None" = None
    varies: bool = False  # whether it depends on the function's arguments
    is_active: bool = False  # whether a derivative flows through it
    array: Any = None  # of a constant, once it is known

    @property
    def size(self) -> int:
        return math.prod(self.aval.shape)

    @property
    def can_be_a_stage(self) -> bool:
        return self.aval.dtype == np.float64 and self.size > 0


@dataclass(eq=False)
class Node:
    """An equation or, if it has a `relation`, a stage that has been recognised."""

    number: int
    equation: Equation
    origin: Equation  # the one that stands in the user's own code
    inputs: list[Value]
    outputs: list[Value] = field(default_factory=list)
    relation: Relation | None = None

    @property
    def active_inputs(self) -> list[Value]:
        """The inputs that a derivative flows through, without those that only steer a solver."""
        places = self.relation.reads if isinstance(self.relation, ImplicitRelation) else range(len(self.inputs))
        return [self.inputs[place] for place in places if self.inputs[place].is_active]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


# Called on each active node. It returns values to use in place of the node's outputs, or None.
Rewrite = Callable[["Graph", Node], list[Value] | None]


class Graph:
    """The nodes of a computation, in the order in which they run."""

    def __init__(self, rewrite: Rewrite | None = None) -> None:
        self.nodes: list[Node] = []
        self._rewrite = rewrite

    def inline(self, jaxpr: Jaxpr, operands: Sequence[Value], origin: Equation | None = None) -> list[Value]:
        """Add the equations of a jaxpr and of the functions that it calls, and return its outputs."""
        body, arrays = jaxprs.split_constants(jaxpr)
        constants = [Value(jaxprs.abstract(v), array=array) for v, array in zip(body.constvars, arrays, strict=True)]

        def apply(equation: Equation, inputs: list[Value]) -> list[Value]:
            if equation.primitive.name in _CALLS or _has_a_needless_rule(equation, inputs):
                called = jaxprs.called_jaxpr(equation)
                is_users = origin is None and is_users_file(jaxprs.source_file(called))
                return self.inline(called, inputs, None if is_users else origin or equation)
            node = self.add(equation, origin or equation, inputs, map(jaxprs.abstract, equation.outvars))
            is_active = any(value.is_active for value in node.outputs)
            return (self._rewrite and is_active and self._rewrite(self, node)) or node.outputs

        return jaxprs.interpret(jaxpr, constants, operands, lambda v: Value(jaxprs.abstract(v), array=v.val), apply)

    def call(self, function: Callable[..., Any], operands: Sequence[Value], origin: Equation) -> list[Value]:
        """Add the equations of a JAX function."""
        return self.inline(jax.make_jaxpr(function)(*(value.aval for value in operands)), operands, origin)

    def add(
        self,
        equation: Equation,
        origin: Equation,
        inputs: list[Value],
        avals: Iterable[jax.ShapeDtypeStruct],
        relation: Relation | None = None,
    ) -> Node:
        """Append a node with outputs of the types `avals`, and mark which of those vary and are active."""
        node = Node(len(self.nodes), equation, origin, inputs, relation=relation)
        varies = any(value.varies for value in inputs)
        is_active = node.name != "stop_gradient" and any(value.is_active for value in inputs)
        node.outputs = [Value(aval, node, varies, is_active and is_inexact(aval)) for aval in avals]
        self.nodes.append(node)
        return node


def _has_a_needless_rule(equation: Equation, inputs: Sequence[Value]) -> bool:
    """Return whether a call with a custom rule may be inlined, because its code has the same derivative.

    That is known only for `_INLINED_REDUCTIONS`, and only in their first argument.
    """
    if equation.primitive.name != "custom_jvp_call" or any(value.is_active for value in inputs[1:]):
        return False
    called = jaxprs.called_jaxpr(equation)
    return jaxprs.function_name(called) in _INLINED_REDUCTIONS and jaxprs.is_jax_file(jaxprs.source_file(called))


def argument(aval: jax.ShapeDtypeStruct, is_active: bool = True) -> Value:
    return Value(jax.ShapeDtypeStruct(aval.shape, aval.dtype), varies=True, is_active=is_active and is_inexact(aval))


def is_inexact(aval: jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(aval.dtype, jnp.inexact))


def ancestors(
    results: Iterable[Value], is_leaf: Callable[[Value], bool] = lambda _: False, *, active_only: bool = False
) -> list[Node]:
    """Return the nodes that compute the results from the leaves, in their original order."""
    found: set[Node] = set()
    pending = list(results)
    while pending:
        value = pending.pop()
        if value.node is not None and value.node not in found and not is_leaf(value):
            found.add(value.node)
            pending += value.node.active_inputs if active_only else value.node.inputs
    return sorted(found, key=lambda node: node.number)


def descendants(nodes: Iterable[Node], sources: Iterable[Value]) -> Container[Value]:
    """Return the sources, and all the values that the nodes compute from them."""
    found = set(sources)
    for node in nodes:
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def evaluate(nodes: Iterable[Node], given: Mapping[Value, Any]) -> dict[Value, Any]:
    """Run the nodes in order, and return the `given` arrays with those that they compute. Any may be a tracer.

    An operand that is neither given nor computed is a constant, and its own `array` is used.
    """
    known = dict(given)
    for node in nodes:
        results = jaxprs.bind(node.equation, [known.get(value, value.array) for value in node.inputs])
        for value, result in zip(node.outputs, results, strict=True):
            known.setdefault(value, result)  # a node with several results may have one of them given
    return known


def constant(value: Value) -> Any:
    """Return the array of a value that does not vary, and compute it on first use."""
    if value.array is None:
        nodes = ancestors([value], lambda other: other.array is not None)
        with jaxprs.outside_any_trace(), jaxprs.lasting_caches(), double_precision():
            known = evaluate(nodes, {})
        # Cache the intermediates that are small (a heuristic size), or that a loop would have to make again.
        for node in nodes:
            for output in node.outputs:
                if output is value or output.size <= 1000 or any(jaxprs.inner_jaxprs(node.equation)):
                    output.array = known[output]
    return value.array


def source_line(node: Node) -> str:
    frames = jaxprs.call_stack(node.origin)
    frame = next((frame for frame in frames if is_users_file(frame.file_name)), None)
    return f"{frame.file_name}:{frame.line_num}" if frame else ""
