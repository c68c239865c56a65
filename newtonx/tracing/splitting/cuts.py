"""Choose the values of straight-line code that become explicit stages (Embaye, 2014, chapter 6)."""

from collections.abc import Sequence

import numpy as np

from newtonx import cost
from newtonx.tracing.splitting.fill import (
    WIDE,
    Estimates,
    FillEstimator,
    entries,
    is_barrier,
    length_by_shapes,
    seeds_in,
)
from newtonx.tracing.splitting.graph import Node, Value
from newtonx.tracing.splitting.stages import Cut

# These heuristics steer the search for cuts. Whether those are kept is decided by `newtonx.cost`.
_WIDE_ROW = 8  # entries, from which the code so far is searched for a place to cut
_MIN_MIXING = 1.5  # entries for each element, or uses of each, from which a cut separates two layers of mixing
_NONLINEAR_ROW = 16  # entries, from which a row of an objective is cut before a nonlinear node squares it
_MAX_TRIES = 4  # trial cuts in one search, each of which walks the code again
_LINEAR = """
    add add_any broadcast_in_dim concatenate convert_element_type copy copy_p cumsum dynamic_slice dynamic_update_slice
    gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack sub transpose
""".split()  # noqa: SIM905
_PRODUCTS = ("conv_general_dilated", "dot_general", "mul")
_JOINS = ("concatenate", "dynamic_update_slice", "pad", "scatter", "scatter-add", "stack")  # they copy no element


class CutFinder:
    """Walks the active nodes in order, and cuts where a new stage would reduce the Jacobian's fill.

    A stage must repay its `overhead`. If that is zero, a chain is cut wherever it fills in, whatever its size.
    """

    def __init__(
        self, nodes: Sequence[Node], inputs: Sequence[Value], *, is_objective: bool, cuts_chains: bool, overhead: float
    ):
        self._nodes, self._is_objective, self._cuts_chains = nodes, is_objective, cuts_chains
        self._defined_at = dict.fromkeys(inputs, 0) | {v: p for p, node in enumerate(nodes) for v in node.outputs}
        self._last_use = {v: p for p, node in enumerate(nodes) for v in node.active_inputs}
        changes = np.zeros(len(nodes) + 1)
        for value, place in self._last_use.items():
            changes[self._defined_at[value]] += value.size
            changes[place] -= value.size
        self._live = np.cumsum(changes)[:-1]  # the elements that are still needed after each node
        restarts = [value.size for node in nodes if is_barrier(node) for value in node.outputs]
        self._variables = max(1, sum(value.size for value in inputs if value.is_active), *restarts)
        self._fill, self._overhead = FillEstimator(nodes, self._variables), overhead
        self._searches = 0  # that have cut a chain; repeated cuts share one stage
        self._by_shapes: set[Value] = set()  # the values whose index sets cost too much
        self._cuts: list[Cut] = []
        self._is_cut: set[Value] = set()
        self._row_lengths: dict[Value, float] = {}

    def cuts(self) -> list[Cut]:
        """Return the cuts that pay, in the order in which they were found."""
        start = 0
        estimates: Estimates = {}
        while start < len(self._nodes):
            start, estimates = self._follow(start, estimates)
        # A stage cannot make the rows shorter than they are somewhere else.
        left = max((self._passes(value, length) for value, length in self._row_lengths.items()), default=1.0)
        alone = [cut for cut in self._cuts if cut.length and cost.shortens_rows(cut.length, left)]
        return self._cuts if len(alone) < len(self._cuts) and self._chain_pays(alone, left) else alone

    def _passes(self, value: Value, length: float) -> float:
        """Estimate the passes for a value's Jacobian, by its rows or its columns, whichever are shorter."""
        return length * value.size / max(value.size, self._variables)

    def _chain_pays(self, alone: list[Cut], staged: float) -> bool:
        """Walk the code with only the cuts that pay `alone`, until its rows are long enough for the others to pay."""
        kept = {value for cut in alone for value in cut.values}
        added = sum(value.size for value in self._is_cut - kept)
        costs = self._fill.evaluation, self._overhead * max(1, self._searches)
        self._is_cut, self._by_shapes = kept, set()
        estimates: Estimates = {}
        fills_in = False
        for place, node in enumerate(self._nodes):
            self._advance(place, estimates)
            for value in () if is_barrier(node) else node.outputs:
                if cost.shortens_rows(whole := self._passes(value, self._row_lengths[value]), staged):
                    fills_in = True
                    if not self._overhead or cost.chain_pays(value.size, added, whole, staged, *costs):
                        return True
        return fills_in and bool(self._by_shapes)  # then even the pattern of the whole costs too much

    def _follow(self, start: int, at_start: Estimates) -> tuple[int, Estimates]:
        """Walk on to the next cut at a bottleneck, or the next barrier. Return where to resume, and the estimates."""
        # A failed search raises the limit by half (a heuristic), so that it is not repeated at every node. It does so
        # only for values of about that size, since a scalar's one row may be very long.
        limits: dict[int, float] = {}
        estimates = dict(at_start)
        for place in range(start, len(self._nodes)):
            node = self._nodes[place]
            self._cut_reductions(node, estimates)
            results = self._advance(place, estimates)
            if is_barrier(node):
                return place + 1, estimates
            count, size = entries(results.values()), max(v.size for v in (*node.inputs, *node.outputs) if v.is_active)
            if self._cuts_chains and count > limits.get(size.bit_length(), _WIDE_ROW) * size:
                if bottleneck := self._cut_at_bottleneck(start, at_start, place, count):
                    return self._repeat_cuts(start, bottleneck[0] + 1), bottleneck[1]
                limits[size.bit_length()] = 1.5 * count / size
        return len(self._nodes), {}

    def _advance(self, place: int, estimates: Estimates) -> Estimates:
        """Update `estimates` past the node at `place`, and return those of its outputs."""
        node = self._nodes[place]
        is_known = all(value in self._is_cut or value not in self._by_shapes for value in node.inputs)
        results = self._fill.following(node, estimates, node.active_inputs) if is_known else {}
        self._by_shapes.difference_update(results)
        if not results and not is_barrier(node):
            lengths = {value: self._row_lengths.get(value, 1.0) for value in node.inputs if value not in self._is_cut}
            self._row_lengths.update((value, length_by_shapes(node, value, lengths)) for value in node.outputs)
            self._by_shapes.update(node.outputs)
        for value, estimate in results.items():
            self._row_lengths[value] = entries([estimate]) / max(value.size, 1)
            if value not in self._is_cut:
                estimates[value] = estimate
        for value in node.inputs:
            if self._last_use.get(value) == place:
                estimates.pop(value, None)
        return results

    def _cut_reductions(self, node: Node, estimates: Estimates) -> None:
        """Cut each operand whose long rows the node would copy many times, or square in a Hessian."""
        largest, costs = max(value.size for value in node.outputs), (self._fill.evaluation, self._overhead)
        for value in dict.fromkeys(node.active_inputs):
            length = self._row_lengths.get(value, 0.0)
            if length <= 1 or value in self._is_cut or not value.can_be_a_stage:
                continue
            uses = largest / value.size
            if cost.reduction_pays(value.size, length, uses, *costs) and not is_barrier(node):
                if copies := value not in self._by_shapes and self._fill.following(node, {}, [value]):
                    uses = entries(copies.values()) / value.size
                elif node.name in _JOINS:
                    uses = 1
            fills_hessian = self._is_objective and length > max(_NONLINEAR_ROW, 4 * value.size) and not _is_linear(node)
            if cost.reduction_pays(value.size, length, uses, *costs) or fills_hessian:
                self._cut("reduction", [value], length)
                estimates.pop(value, None)

    def _cut_at_bottleneck(
        self, start: int, at_start: Estimates, place: int, count: int
    ) -> tuple[int, Estimates] | None:
        """Cut where the fewest elements are live, if that leaves less fill at `place`. Return where, or None.

        No cut is made if a narrower bottleneck lies ahead. The heuristics are to look three times as far ahead as the
        walk has come, and to pass over places where under half the size of the result at `place` is live.
        """
        live = self._live[start : place + 3 * (place - start + 1)]
        is_last = np.append(live[1:] != live[:-1], True)  # elementwise work stays with the step before it
        wide_enough = np.flatnonzero(is_last & (2 * live >= max(value.size for value in self._nodes[place].outputs)))
        tries = 0
        for bottleneck in start + wide_enough[np.argsort(live[wide_enough], kind="stable")]:
            if bottleneck >= place or tries == _MAX_TRIES:
                break
            crossing = self._crossing(start, bottleneck, place, at_start)
            is_mixed = sum((self._row_lengths[value] - _MIN_MIXING) * value.size for value in crossing) > 0
            is_narrow = sum(value.size for value in crossing) <= WIDE * self._variables
            if is_mixed and is_narrow and all(value.can_be_a_stage for value in crossing):
                tries += 1
                if (estimates := self._after_cut(start, at_start, bottleneck, crossing, place, count)) is not None:
                    self._cut("cut", crossing)
                    self._searches += 1
                    return int(bottleneck), estimates
        return None

    def _after_cut(
        self, start: int, at_start: Estimates, bottleneck: int, crossing: list[Value], place: int, count: int
    ) -> Estimates | None:
        """Return the estimates after a trial cut, or None if it does not pay.

        It pays if the result at `place` has fewer than `count` entries, and reads each cut element several times.
        """
        estimates, before = dict(at_start), (dict(self._row_lengths), set(self._by_shapes))
        for earlier in range(start, bottleneck + 1):
            self._advance(earlier, estimates)
        estimates = {value: estimate for value, estimate in estimates.items() if value not in crossing}
        with_cut, of_cut = dict(estimates), Estimates()
        for later in range(bottleneck + 1, place + 1):
            left = entries(self._advance(later, with_cut).values())
            of_cut |= self._fill.following(self._nodes[later], of_cut, crossing)
        reading = [of_cut[value] for value in self._nodes[place].outputs if value in of_cut]
        self._row_lengths, self._by_shapes = before
        # A heuristic: a cut that saves under 5% of the entries does not repay its extra unknowns.
        return (
            estimates if 0 < left <= 0.95 * count and entries(reading) >= _MIN_MIXING * seeds_in(reading) > 0 else None
        )

    def _crossing(self, start: int, bottleneck: int, place: int, at_start: Estimates) -> list[Value]:
        """Return the values computed up to the bottleneck and needed after it.

        A value with at most one entry a row that is still needed at `place` is left out, and computed again.
        """
        made = [*at_start, *(value for node in self._nodes[start : bottleneck + 1] for value in node.outputs)]
        return [
            value
            for value in made
            if self._last_use.get(value, 0) > bottleneck and value in self._row_lengths and value not in self._is_cut
            if self._row_lengths[value] > 1 or self._last_use[value] < place
        ]

    def _repeat_cuts(self, start: int, stop: int) -> int:
        """Repeat the last cuts while the code repeats its shape, as in an unrolled loop. Return where that ends."""
        length, shape = stop - start, self._shape(start, stop)
        own = [cut for cut in self._cuts if all(start <= self._defined_at[value] < stop for value in cut.values)]
        is_whole = own and own[-1] is self._cuts[-1]
        while is_whole and self._shape(stop, stop + length) == shape:
            for cut in own:
                places = [(self._defined_at[value], value) for value in cut.values]
                outputs = [(place + stop - start, self._nodes[place].outputs.index(value)) for place, value in places]
                self._cut(cut.what, [self._nodes[place].outputs[which] for place, which in outputs], cut.length)
            for value in (value for node in self._nodes[stop : stop + length] for value in node.outputs):
                if value in self._row_lengths:  # it was found before the cuts, and is not found again
                    self._row_lengths[value] = 0.0
            stop += length
        return stop

    def _shape(self, start: int, stop: int) -> list[object]:
        nodes = self._nodes[start:stop]
        return [(node.name, node.relation, [(v.aval.shape, v.aval.dtype) for v in node.outputs]) for node in nodes]

    def _cut(self, what: str, values: list[Value], length: float = 0.0) -> None:
        self._cuts.append(Cut(what, values, length))
        self._is_cut.update(values)


def _is_linear(node: Node) -> bool:
    """Return whether a node is linear in its active inputs."""
    activity = [value.is_active for value in node.inputs]
    if node.name == "div":
        return not activity[1]
    return node.name in _LINEAR or (node.name in _PRODUCTS and sum(activity) == 1)
