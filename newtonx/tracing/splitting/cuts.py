"""Choose the values of straight-line code that become explicit stages (Embaye, 2014, chapter 6)."""

from collections.abc import Sequence

import numpy as np

from newtonx.tracing.splitting.fill import Facts, Fill, entries, is_closed
from newtonx.tracing.splitting.graph import Node, Value
from newtonx.tracing.splitting.stages import Cut

_LONG_ROW = 4  # entries, from which a value may be worth a stage if it is used many times
_WIDE_ROW = 8  # entries, from which the code so far is searched for a place to cut
_MIXED = 1.5  # entries for each element, or uses of each, from which a cut separates two layers of mixing
_CURVED_ROW = 16
_MOST_TRIES = 4
_LINEAR = """
    add add_any broadcast_in_dim concatenate convert_element_type copy copy_p cumsum dynamic_slice dynamic_update_slice
    gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack sub transpose
""".split()  # noqa: SIM905
_PRODUCTS = ("conv_general_dilated", "dot_general", "mul")


class Cutter:
    """Walks the nodes that have a slope, in their natural order."""

    def __init__(self, nodes: Sequence[Node], inputs: Sequence[Value], *, is_objective: bool, cuts_chains: bool):
        self._nodes, self._is_objective, self._cuts_chains = nodes, is_objective, cuts_chains
        self._born = dict.fromkeys(inputs, 0) | {v: p for p, node in enumerate(nodes) for v in node.outputs}
        self._last_use = {v: p for p, node in enumerate(nodes) for v in node.sloped_inputs}
        changes = np.zeros(len(nodes) + 1)
        for value, place in self._last_use.items():
            changes[self._born[value]] += value.size
            changes[place] -= value.size
        self._live = np.cumsum(changes)[:-1]  # the elements that are still needed after each node
        variables = [*inputs, *(value for node in nodes if is_closed(node) for value in node.outputs)]
        self._fill = Fill(4 * max(1, sum(value.size for value in inputs), *(value.size for value in variables)))
        self._cuts: list[Cut] = []
        self._is_cut: set[Value] = set()
        self._row_lengths: dict[Value, float] = {}

    def cuts(self) -> list[Cut]:
        start, facts = 0, {}  # type: tuple[int, Facts]
        while start < len(self._nodes):
            start, facts = self._follow(start, facts)
        return self._cuts

    def _follow(self, start: int, at_start: Facts) -> tuple[int, Facts]:
        """Go on to the next cut through all that is live, or the next recognised stage. Returns where to resume."""
        # A search in vain raises the limit only for values of about that size: a scalar's one row may be very long.
        facts, limits = dict(at_start), {}  # type: tuple[Facts, dict[int, float]]
        for place in range(start, len(self._nodes)):
            node = self._nodes[place]
            self._cut_thin_operands(node, facts)
            results = self._advance(place, facts)
            if is_closed(node):
                return place + 1, facts
            count, size = entries(results.values()), max(v.size for v in (*node.inputs, *node.outputs) if v.has_slope)
            if self._cuts_chains and count > limits.get(size.bit_length(), _WIDE_ROW) * size:
                if waist := self._cut_at_waist(start, at_start, place, count):
                    return self._repeat_cuts(start, waist[0] + 1), waist[1]
                limits[size.bit_length()] = 1.5 * count / size
        return len(self._nodes), {}

    def _advance(self, place: int, facts: Facts) -> Facts:
        node = self._nodes[place]
        results = self._fill.of_outputs(node, facts)
        for value, fact in results.items():
            self._row_lengths[value] = entries([fact]) / max(value.size, 1)
            if value not in self._is_cut:
                facts[value] = fact
        for value in node.inputs:
            if self._last_use.get(value) == place:
                facts.pop(value, None)
        return results

    def _cut_thin_operands(self, node: Node, facts: Facts) -> None:
        """A value with long rows, each of which would be copied many times, or squared in a Hessian."""
        largest = max(value.size for value in node.outputs)
        for value in dict.fromkeys(node.sloped_inputs):
            length = self._row_lengths.get(value, 0.0)
            if length <= _LONG_ROW or value in self._is_cut or not value.can_be_a_stage:
                continue
            uses = largest / value.size
            if uses >= 2 and not is_closed(node):
                uses = entries(self._fill.following(node, {value: self._fill.seeded(value)}).values()) / value.size
            is_curved = self._is_objective and length > max(_CURVED_ROW, 4 * value.size) and not _is_linear(node)
            if length * uses >= 2 * (length + uses) or is_curved:
                self._cut("reduction", [value])
                facts.pop(value, None)

    def _cut_at_waist(self, start: int, at_start: Facts, place: int, count: int) -> tuple[int, Facts] | None:
        """Cut where least is live, if that leaves less fill at `place`. A narrower waist just ahead is waited for."""
        live = self._live[start : place + 3 * (place - start + 1)]
        is_last = np.append(live[1:] != live[:-1], True)  # elementwise work stays with the step before it
        wide_enough = np.flatnonzero(is_last & (2 * live >= max(value.size for value in self._nodes[place].outputs)))
        tries = 0
        for waist in start + wide_enough[np.argsort(live[wide_enough], kind="stable")]:
            if waist >= place or tries == _MOST_TRIES:
                break
            crossing = self._crossing(start, waist, place, at_start)
            is_mixed = sum((self._row_lengths[value] - _MIXED) * value.size for value in crossing) > 0
            if is_mixed and all(value.can_be_a_stage for value in crossing):
                tries += 1
                if (facts := self._after_cut(start, at_start, waist, crossing, place, count)) is not None:
                    self._cut("cut", crossing)
                    return int(waist), facts
        return None

    def _after_cut(
        self, start: int, at_start: Facts, waist: int, crossing: list[Value], place: int, count: int
    ) -> Facts | None:
        """The facts behind a cut, if it pays: the result at `place` has fewer than `count` entries, and mixes it."""
        facts, lengths = dict(at_start), dict(self._row_lengths)
        for earlier in range(start, waist + 1):
            self._advance(earlier, facts)
        facts = {value: fact for value, fact in facts.items() if value not in crossing}
        with_cut, of_cut = dict(facts), {value: self._fill.seeded(value) for value in crossing}
        for later in range(waist + 1, place + 1):
            left = entries(self._advance(later, with_cut).values())
            of_cut |= self._fill.following(self._nodes[later], of_cut)
        uses = entries(of_cut[value] for value in self._nodes[place].outputs if value in of_cut)
        self._row_lengths = lengths
        if left > 0.95 * count or uses < _MIXED * min(
            sum(value.size for value in crossing), self._nodes[place].outputs[0].size
        ):
            return None
        return facts

    def _crossing(self, start: int, waist: int, place: int, at_start: Facts) -> list[Value]:
        """What is computed up to the waist and needed after it. A coefficient that lives on is made again."""
        made = [*at_start, *(value for node in self._nodes[start : waist + 1] for value in node.outputs)]
        return [
            value
            for value in made
            if self._last_use.get(value, 0) > waist and value in self._row_lengths and value not in self._is_cut
            if self._row_lengths[value] > 1 or self._last_use[value] < place
        ]

    def _repeat_cuts(self, start: int, stop: int) -> int:
        """While the following code has the same shape, as in an unrolled loop, it gets the same cuts unexamined."""
        length, shape = stop - start, self._shape(start, stop)
        own = [cut for cut in self._cuts if all(start <= self._born[value] < stop for value in cut.values)]
        is_whole = own and own[-1] is self._cuts[-1]
        while is_whole and self._shape(stop, stop + length) == shape:
            for cut in own:
                places = [
                    (self._born[v] + stop - start, self._nodes[self._born[v]].outputs.index(v)) for v in cut.values
                ]
                self._cut(cut.what, [self._nodes[place].outputs[which] for place, which in places])
            stop += length
        return stop

    def _shape(self, start: int, stop: int) -> list[object]:
        nodes = self._nodes[start:stop]
        return [(node.name, node.relation, [(v.aval.shape, v.aval.dtype) for v in node.outputs]) for node in nodes]

    def _cut(self, what: str, values: list[Value]) -> None:
        self._cuts.append(Cut(what, values))
        self._is_cut.update(values)


def _is_linear(node: Node) -> bool:
    slopes = [value.has_slope for value in node.inputs]
    if node.name == "div":
        return not slopes[1]
    return node.name in _LINEAR or (node.name in _PRODUCTS and sum(slopes) == 1)
