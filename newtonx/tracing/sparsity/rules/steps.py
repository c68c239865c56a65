"""The pattern of one step of a loop, either for known values or for all the values that the loop can reach."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtonx.tracing.jaxprs import Jaxpr
from newtonx.tracing.sparsity import boolean, budget
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval, extremes
from newtonx.tracing.sparsity.index_sets import EMPTY_SETS, IndexSets, concatenate, split
from newtonx.tracing.sparsity.interpreter import Interpreter

# Rounds, after which bounds that still move are dropped for the whole array; a heuristic that trades tightness against
# passes over the body.
_ELEMENTWISE_WIDENINGS = 3


@dataclass(frozen=True)
class LoopBody:
    """A loop's body, which maps (constants, carry, slices) to (carry, results)."""

    interpreter: Interpreter
    jaxpr: Jaxpr
    constants: Sequence[AbstractValue]
    wanted: tuple[bool, ...]

    def run(self, carry: Sequence[AbstractValue], slices: Sequence[AbstractValue] = ()) -> list[AbstractValue]:
        return self.interpreter.run(self.jaxpr, [*self.constants, *carry, *slices], self.wanted)


@dataclass(frozen=True)
class StepPattern:
    """The dependence of a loop body's outputs on its inputs.

    The seeds are the *state*, then the active slices. The state is the active carry followed by what never changes: the
    active constants and the seed of a tracked index out of bounds.
    """

    body: LoopBody
    carry: Sequence[AbstractValue]  # the bounds that were assumed
    active: Sequence[bool]  # which of the carry can depend on a seed
    slice_size: int
    outputs: list[AbstractValue]

    @staticmethod
    def analyse(
        body: LoopBody, carry: Sequence[AbstractValue], active: Sequence[bool], slices: Sequence[AbstractValue]
    ) -> "StepPattern":
        """Run the body once, with a seed of its own on each active element."""
        tracked = AbstractValue((), None, index_sets=body.interpreter.tracked_seed)
        inputs = [*carry, *body.constants, tracked, *slices]
        seeded = [*active, *(bool(value.index_sets) for value in inputs[len(carry) :])]
        sizes = [value.size * is_seeded for value, is_seeded in zip(inputs, seeded, strict=True)]
        seeds = split(IndexSets.identity(sum(sizes)), sizes)
        inputs = [value.with_sets(seed) for value, seed in zip(inputs, seeds, strict=True)]
        end = len(carry) + len(body.constants)
        interpreter = replace(body.interpreter, tracked_seed=inputs[end].index_sets)
        inner = replace(body, interpreter=interpreter, constants=inputs[len(carry) : end])
        outputs = inner.run(inputs[: len(carry)], inputs[end + 1 :])
        return StepPattern(body, carry, active, sum(sizes[end + 1 :]), outputs)

    @staticmethod
    def summarize(
        body: LoopBody, carry: Sequence[AbstractValue], slices: Sequence[AbstractValue], settled: Sequence[int] = ()
    ) -> "StepPattern":
        """Return a pattern that covers every later step, by widening the carry's bounds to a fixed point.

        The bounds of the carries numbered `settled` cover every step already.
        """
        carry, active, rounds = list(carry), [bool(value.index_sets) for value in carry], 0
        while True:
            step, stable = StepPattern.analyse(body, carry, active, slices), True
            for place, after in enumerate(step.outputs[: len(carry)]):
                if after.index_sets and not active[place]:
                    active[place], stable = True, False
                if place not in settled:
                    widened = _widen(carry[place], after, rounds < _ELEMENTWISE_WIDENINGS)
                    carry[place], stable = widened, stable and widened is carry[place]
            if stable:
                return step
            rounds += 1

    @property
    def carry_sizes(self) -> list[int]:
        return [value.size * is_active for value, is_active in zip(self.carry, self.active, strict=True)]

    @property
    def state_size(self) -> int:
        return sum(self.carry_sizes) + sum(value.size for value in self._fixed)

    @property
    def _fixed(self) -> list[AbstractValue]:
        tracked = AbstractValue((), None, index_sets=self.body.interpreter.tracked_seed)
        return [value for value in (*self.body.constants, tracked) if value.index_sets]

    def state(self, carry: Sequence[AbstractValue]) -> IndexSets:
        """Return the index sets of the state that starts from `carry`."""
        parts = [value.index_sets for value in (*carry, *self._fixed)]
        return concatenate(parts, self.carry_sizes + [value.size for value in self._fixed])

    def transition(self) -> IndexSets:
        """Return the next state, in terms of the seeds."""
        moving, size = sum(self.carry_sizes), self.state_size
        fixed = IndexSets.identity(size + self.slice_size).take(np.arange(moving, size))
        parts = [value.index_sets for value in self.outputs[: len(self.carry)]]
        return concatenate([*parts, fixed], [*self.carry_sizes, size - moving])

    def carry_of(self, state: IndexSets) -> list[IndexSets]:
        return split(state, self.carry_sizes)

    def same_pattern(self, other: "StepPattern") -> bool:
        """Return whether this step, which covers `other` and has the same seeds, adds nothing to it."""
        width = self.state_size + self.slice_size
        return all(
            covers(theirs.index_sets, ours.index_sets, ours.size, width)
            for ours, theirs in zip(self.outputs, other.outputs, strict=True)
        )


def width_of(*parts: IndexSets) -> int:
    """Return the number of seeds."""
    return max((term.table.shape[1] for part in parts for term in part.terms), default=0)


def covers(outer: IndexSets, inner: IndexSets, size: int, width: int) -> bool:
    """Return whether `outer` has every entry of `inner`. False if they are too large to compare."""
    if not inner:
        return True
    most = sum(term.entries for term in outer.terms)
    if inner.min_entries > most:
        return False
    # The factor is a heuristic margin for both matrices, their sum and temporaries.
    if not boolean.fits(10 * most) or budget.is_dense(most, size):
        return len(outer.terms) == len(inner.terms) and all(
            ours.table.shape == theirs.table.shape
            and np.array_equal(ours.index, theirs.index)
            and boolean.equal(ours.table, theirs.table)
            for ours, theirs in zip(outer.terms, inner.terms, strict=True)
        )
    return boolean.contains(outer.matrix(size, width), inner.matrix(size, width))


def _widen(before: AbstractValue, after: AbstractValue, by_element: bool) -> AbstractValue:
    """Return `before` itself if its bounds hold `after`, and otherwise without the bounds that failed."""
    if before.bounds is None:
        return before
    if after.bounds is None:
        return replace(before, bounds=None, index_sets=EMPTY_SETS)
    old, new = before.bounds, after.bounds
    least, greatest = extremes(old.low.dtype)
    if before.is_discrete:
        low_holds, high_holds = new.low >= old.low, new.high <= old.high
    else:
        unbounded = (old.low == least) & (old.high == greatest)
        low_holds = high_holds = unbounded | ((new.low == old.low) & (new.high == old.high))
    if np.all(low_holds & high_holds) and (old.may_be_nan or not new.may_be_nan):
        return before
    if not by_element:
        return replace(before, bounds=None)
    low, high = np.where(low_holds, old.low, least), np.where(high_holds, old.high, greatest)
    return replace(before, bounds=Interval.between(low, high, old.may_be_nan or new.may_be_nan))
