"""Turn the recognised nodes and the cuts of a graph into a list of stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from newtonx.tracing.splitting.graph import Function, ImplicitRelation, LoopRelation, Node, Value, constant, source_line
from newtonx.tracing.splitting.slices import Location, PackedSlice, Slice, own_locations, packed_type


@dataclass(frozen=True)
class Cut:
    """Values that together become one explicit stage. `what` names the kind of cut."""

    what: str
    values: Sequence[Value]
    length: float = 0.0  # of the rows of a reduction

    @property
    def node(self) -> Node:
        return max((value.node for value in self.values if value.node), key=lambda node: node.number)


@dataclass(frozen=True, eq=False)
class FoundStage:
    """A stage found in a function. `function` computes `holder`; a `residual`, if any, gives the derivatives.

    A repeated stage has a `trajectory`, and its arguments are the first state, `per_step` arrays, and the shared ones.
    Each argument is the holder of an earlier stage, an input or an array.
    """

    what: str
    line: str
    holder: Value
    function: Function
    arguments: list[Any]
    residual: Function | None = None
    trajectory: Value | None = None
    per_step: int = 0


def stages_of(
    inputs: Sequence[Value], events: Sequence[Node | Cut], result: Value
) -> tuple[list[FoundStage], PackedSlice]:
    """Return the stages for some recognised nodes and cuts, and the function that is left for the result.

    Whatever is not a stage is computed again where it is needed.
    """
    locations, stages = own_locations(inputs), []

    def cut(what: str, line: str, values: Sequence[Value]) -> Value:
        """Add an explicit stage that computes `values`, and return its holder."""
        function = PackedSlice(Slice(values, locations))
        holder = Value(packed_type([value.aval for value in values]))
        stages.append(FoundStage(what, line, holder, function, function.part.arguments))
        locations.update(dict.fromkeys(values, Location(holder, values)))
        return holder

    def whole(value: Value, line: str) -> Any:
        """Return a loop's operand as an array or a holder of its own, and add a stage for it if need be."""
        if not value.varies:
            return np.asarray(constant(value))
        is_whole = value in locations and len(locations[value].members) == 1
        return locations[value].holder if is_whole else cut("loop input", line, [value])

    for event in sorted(events, key=lambda event: event.node.number if isinstance(event, Cut) else event.number):
        if isinstance(event, Cut):
            if values := [value for value in event.values if value not in locations]:
                cut(event.what, source_line(event.node), values)
            continue
        relation, line, outputs = event.relation, source_line(event), event.outputs
        if isinstance(relation, LoopRelation):
            parts = relation.advance, [whole(value, line) for value in event.inputs], relation.residual, outputs[1]
            stages.append(FoundStage(relation.what, line, outputs[0], *parts, relation.per_step))
        elif relation is not None:
            stages.append(_implicit(event, relation, line, locations))
        locations.update(own_locations(outputs))
    return stages, PackedSlice(Slice([result], locations))


def _implicit(node: Node, relation: ImplicitRelation, line: str, locations: dict[Value, Location]) -> FoundStage:
    """Return the implicit stage of a node, as functions of the holders that it reads."""
    whole, read = Slice(node.inputs, locations), Slice([node.inputs[place] for place in relation.reads], locations)

    def residual(y: Any, *arrays: Any) -> Any:
        return relation.residual(y, *read.from_holders(dict(zip(whole.arguments, arrays, strict=True))))

    def solution(*arrays: Any) -> Any:
        return relation.solution(*whole(*arrays))

    return FoundStage(relation.what, line, node.outputs[0], solution, whole.arguments, residual)
