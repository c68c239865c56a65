"""Take a `scan` apart into the state that varies, what is known for each step in advance, and what all steps share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from newtonx.tracing import jaxprs
from newtonx.tracing.splitting.graph import Function, Graph, Node, Value, ancestors, argument, constant, descendants
from newtonx.tracing.splitting.slices import Slice, own_locations, packed, packed_type, unpacked

_READS = ("dynamic_slice", "gather")
_WRITES = ("dynamic_update_slice", "scatter", "scatter-add", "scatter-mul", "scatter-sub")
_SMALL_STATE = 64  # elements; a heuristic size up to which an array that is filled step by step may be the state


class Scan:
    """A `scan` taken apart, to be rewritten as a repeated stage.

    Values of the body are "inner". `_rows` maps them to outer values with a row for each step, in the order run.
    """

    def __init__(self, graph: Graph, node: Node) -> None:
        self._graph, self._origin, params = graph, node.origin, node.equation.params
        self.steps, self._is_reversed = params["length"], params["reverse"]
        shared, carried = jaxprs.scan_counts(node.equation)
        body = Graph()
        inner = [argument(aval) for aval in jaxprs.input_types(params["jaxpr"])]
        results = body.inline(params["jaxpr"], inner)
        outer, old = dict(zip(inner, node.inputs, strict=True)), inner[shared : shared + carried]
        self._nodes, self._ys = body.nodes, results[carried:]
        self._new, self._first = dict(zip(old, results, strict=False)), {value: outer[value] for value in old}
        self._shared = {value: outer[value] for value in inner[:shared]}
        self._rows = {value: self._in_order(outer[value]) for value in inner[shared + carried :]}
        varying = [value for value in inner if outer[value].varies]
        while more := [v for v in old if v not in varying and self._new[v] in descendants(body.nodes, varying)]:
            varying += more
        self._state = [value for value in old if value in varying]
        self._varying = descendants(body.nodes, varying)
        self._carried = descendants(body.nodes, self._state)
        self._counted = descendants(body.nodes, [value for value in inner[shared:] if value not in self._state])
        self._last: dict[Value, Value] = {}
        self.is_suitable = self._is_suitable(varying, inner[shared:])

    def _is_suitable(self, varying: Sequence[Value], by_step: Sequence[Value]) -> bool:
        """Return whether the scan can become a repeated stage."""
        if not (self.steps and self._state and all(value.can_be_a_stage for value in varying)):
            return False
        if not all(value.size for value in by_step):
            return False
        if any(any(v in self._varying for v in node.inputs) for node in self._nodes if self._reads_a_key(node)):
            return False
        # A loop that fills an array by its counter would have the whole array as the state of every step.
        return sum(value.size for value in self._state) <= _SMALL_STATE or not any(
            node.name in _WRITES and node.inputs[0] in self._carried and any(map(self._is_counter, node.inputs[1:]))
            for node in self._nodes
        )

    def _reads_a_key(self, node: Node) -> bool:
        """Return whether a node reads a random key that changes from step to step, which no stage can take."""
        return any(value in self._counted and jaxprs.numeric_dtype(value) is None for value in node.inputs)

    def _is_counter(self, value: Value) -> bool:
        return value in self._counted and jnp.issubdtype(value.aval.dtype, jnp.integer)

    def step(self) -> tuple[Function, list[Value], int]:
        """Return one step as a function, its outer operands, and how many after the first have a row for each step."""
        self._run_fixed_carries()
        # What a step picks out of a shared array by its counter is better picked for all steps at once.
        for node in ancestors([self._new[value] for value in self._state]):
            picked = node.outputs[0]
            is_picking = node.name in _READS and any(map(self._is_counter, node.inputs[1:]))
            if is_picking and picked in self._varying and picked not in self._carried and picked.can_be_a_stage:
                self._rows[picked] = self._for_every_step(picked)
            for drawn in node.outputs if self._reads_a_key(node) else ():
                if jaxprs.numeric_dtype(drawn) is not None:
                    self._rows[drawn] = self._for_every_step(drawn)
        locations = own_locations([*self._state, *self._rows, *self._shared])
        part = Slice([self._new[value] for value in self._state], locations)
        rows = [value for value in part.arguments if value in self._rows]
        shared = [value for value in part.arguments if value in self._shared and self._shared[value].varies]
        fixed = {v: constant(self._shared[v]) for v in part.arguments if v in self._shared and v not in shared}
        likes = [value.aval for value in self._state]

        def advance(state: Any, *others: Any) -> Any:
            given = zip([*self._state, *rows, *shared], [*unpacked(state, likes), *others], strict=True)
            return packed(part.from_holders(fixed | dict(given)))

        firsts = [self._first[value] for value in self._state]
        (first,) = self._graph.call(lambda *parts: packed(parts), firsts, self._origin)
        return advance, [first, *(self._rows[v] for v in rows), *(self._shared[v] for v in shared)], len(rows)

    def outputs(self, first: Value, last: Value, trajectory: Value) -> list[Value]:
        """Return the outputs of the original scan, computed from the states of the repeated stage."""
        call, likes = self._graph.call, [value.aval for value in self._state]
        assert trajectory.aval.shape == (self.steps, *packed_type(likes).shape)
        self._last.update(zip(self._state, call(lambda z: unpacked(z, likes), [last], self._origin), strict=True))
        before = call(lambda z, zs: jnp.concatenate([z[None], zs[:-1]]), [first, trajectory], self._origin)[0]
        for values, states in (([self._new[v] for v in self._state], trajectory), (self._state, before)):
            parts = call(lambda zs: unpacked(zs, likes, (self.steps,)), [states], self._origin)
            self._rows.update(pair for pair in zip(values, parts, strict=True) if pair[0] not in self._shared)
        return [*map(self._last.__getitem__, self._first), *(self._in_order(self._for_every_step(y)) for y in self._ys)]

    def _run_fixed_carries(self) -> None:
        """Run the carries that do not vary, such as a counter or the time, in a scan of their own."""
        fixed = [value for value in self._first if value not in self._state]
        part = Slice([self._new[value] for value in fixed], own_locations([*fixed, *self._rows, *self._shared]))
        others = [value for value in part.arguments if value not in fixed]

        def run(*arrays: Any) -> Any:
            """Scan the fixed carries, and return their last values and their values before each step."""
            given = dict(zip(others, arrays[len(fixed) :], strict=True))

            def advance(carry: list[Any], rows: list[Any]) -> Any:
                own = zip([*fixed, *(v for v in others if v in self._rows)], [*carry, *rows], strict=True)
                results = zip(part.from_holders(given | dict(own)), fixed, strict=True)
                return [jnp.asarray(result, value.aval.dtype) for result, value in results], carry

            rows = [given[value] for value in others if value in self._rows]
            return jax.lax.scan(advance, list(arrays[: len(fixed)]), rows, length=self.steps)

        operands = [self._first[value] for value in fixed] + [(self._rows | self._shared)[value] for value in others]
        results = self._graph.call(run, operands, self._origin)
        self._last.update(zip(fixed, results, strict=False))
        self._rows.update(zip(fixed, results[len(fixed) :], strict=True))

    def _for_every_step(self, value: Value) -> Value:
        """Return the outer value that holds an inner value for every step, computed by `vmap`."""
        if value in self._rows:
            return self._rows[value]
        part, outer = Slice([value], own_locations([*self._rows, *self._shared])), self._rows | self._shared
        axes = tuple(0 if holder in self._rows else None for holder in part.arguments)
        mapped = jax.vmap(part, axes, axis_size=self.steps)
        return self._graph.call(lambda *arrays: mapped(*arrays), [outer[v] for v in part.arguments], self._origin)[0]

    def _in_order(self, rows: Value) -> Value:
        return self._graph.call(lambda array: array[::-1], [rows], self._origin)[0] if self._is_reversed else rows
