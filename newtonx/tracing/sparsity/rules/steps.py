"""The pattern of one step of a loop, either for known values or for all the values that the loop can reach."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from newtonx.tracing.jaxprs import Jaxpr
from newtonx.tracing.sparsity import boolean
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Bounds, extremes
from newtonx.tracing.sparsity.index_sets import NO_ROWS, IndexSets, concatenate, split
from newtonx.tracing.sparsity.interpreter import Analysis

_PATIENT_ROUNDS = 3  # after these, bounds that still move are given up for the whole array, not by element


@dataclass(frozen=True)
class Body:
    """A loop's body, which maps (constants, carry, slices) to (carry, results)."""

    analysis: Analysis
    jaxpr: Jaxpr
    constants: Sequence[AbstractValue]
    wanted: tuple[bool, ...]

    def run(self, carry: Sequence[AbstractValue], slices: Sequence[AbstractValue] = ()) -> list[AbstractValue]:
        return self.analysis.run(self.jaxpr, [*self.constants, *carry, *slices], self.wanted)


@dataclass(frozen=True)
class Step:
    """A body's outputs in terms of its inputs.

    The seeds are the *state*, then the active slices. The state is the active carry followed by what never changes:
    the active constants and the seed of a stray index.
    """

    body: Body
    carry: Sequence[AbstractValue]  # the bounds that were assumed
    active: Sequence[bool]  # which of the carry can have rows
    slice_size: int
    outputs: list[AbstractValue]

    @staticmethod
    def analyse(
        body: Body, carry: Sequence[AbstractValue], active: Sequence[bool], slices: Sequence[AbstractValue]
    ) -> "Step":
        stray = AbstractValue((), None, rows=body.analysis.stray_seed)
        inputs = [*carry, *body.constants, stray, *slices]
        seeded = [*active, *(bool(fact.rows) for fact in inputs[len(carry) :])]
        sizes = [fact.size * is_seeded for fact, is_seeded in zip(inputs, seeded, strict=True)]
        seeds = split(IndexSets.of(boolean.identity(sum(sizes))), sizes)
        inputs = [fact.with_rows(seed) for fact, seed in zip(inputs, seeds, strict=True)]
        end = len(carry) + len(body.constants)
        analysis = replace(body.analysis, stray_seed=inputs[end].rows)
        inner = replace(body, analysis=analysis, constants=inputs[len(carry) : end])
        return Step(body, carry, active, sum(sizes[end + 1 :]), inner.run(inputs[: len(carry)], inputs[end + 1 :]))

    @staticmethod
    def summarize(
        body: Body, carry: Sequence[AbstractValue], slices: Sequence[AbstractValue], settled: Sequence[int] = ()
    ) -> "Step":
        """A step that covers every later one. The bounds of the carries numbered `settled` already do."""
        carry, active, rounds = list(carry), [bool(fact.rows) for fact in carry], 0
        while True:
            step, stable = Step.analyse(body, carry, active, slices), True
            for place, after in enumerate(step.outputs[: len(carry)]):
                if after.rows and not active[place]:
                    active[place], stable = True, False
                if place not in settled:
                    widened = _widen(carry[place], after, rounds < _PATIENT_ROUNDS)
                    carry[place], stable = widened, stable and widened is carry[place]
            if stable:
                return step
            rounds += 1

    @property
    def carry_sizes(self) -> list[int]:
        return [fact.size * is_active for fact, is_active in zip(self.carry, self.active, strict=True)]

    @property
    def state_size(self) -> int:
        return sum(self.carry_sizes) + sum(fact.size for fact in self._fixed)

    @property
    def _fixed(self) -> list[AbstractValue]:
        stray = AbstractValue((), None, rows=self.body.analysis.stray_seed)
        return [fact for fact in (*self.body.constants, stray) if fact.rows]

    def state(self, carry: Sequence[AbstractValue]) -> IndexSets:
        """The rows of the state that starts from `carry`."""
        parts = [fact.rows for fact in (*carry, *self._fixed)]
        return concatenate(parts, self.carry_sizes + [fact.size for fact in self._fixed])

    def transition(self) -> IndexSets:
        """The next state, in terms of the seeds."""
        moving, size = sum(self.carry_sizes), self.state_size
        fixed = IndexSets.of(boolean.identity(size + self.slice_size)).take(np.arange(moving, size))
        parts = [fact.rows for fact in self.outputs[: len(self.carry)]]
        return concatenate([*parts, fixed], [*self.carry_sizes, size - moving])

    def carry_of(self, state: IndexSets) -> list[IndexSets]:
        return split(state, self.carry_sizes)

    def same_pattern(self, other: "Step") -> bool:
        """Whether this step, which covers `other` and has the same seeds, adds nothing to it."""
        width = self.state_size + self.slice_size
        return all(
            covers(theirs.rows, ours.rows, ours.size, width)
            for ours, theirs in zip(self.outputs, other.outputs, strict=True)
        )


def width_of(*parts: IndexSets) -> int:
    """The number of seeds."""
    return max((term.table.shape[1] for part in parts for term in part.terms), default=0)


def covers(outer: IndexSets, inner: IndexSets, size: int, width: int) -> bool:
    """Whether `outer` has every entry of `inner`. False if they are too large to compare."""
    if not inner:
        return True
    most = sum(term.entries for term in outer.terms)
    if inner.least_entries > most:
        return False
    if not boolean.fits(10 * most):
        return len(outer.terms) == len(inner.terms) and all(
            ours.table.shape == theirs.table.shape
            and np.array_equal(ours.index, theirs.index)
            and boolean.equal(ours.table, theirs.table)
            for ours, theirs in zip(outer.terms, inner.terms, strict=True)
        )
    matrix = outer.matrix(size, width)
    return (matrix + inner.matrix(size, width)).nnz == matrix.nnz


def _widen(before: AbstractValue, after: AbstractValue, by_element: bool) -> AbstractValue:
    """`before` itself if its bounds hold `after`; otherwise without the bounds that failed."""
    if before.bounds is None:
        return before
    if after.bounds is None:
        return replace(before, bounds=None, rows=NO_ROWS)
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
    return replace(before, bounds=Bounds.between(low, high, old.may_be_nan or new.may_be_nan))
