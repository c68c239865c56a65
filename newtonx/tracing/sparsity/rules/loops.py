"""Rules for scans and while loops.

A loop is followed step by step only while that can tell more than a summary of all its remaining steps, as when a
counter is used as an index. The summary is tried after 0, 1, 3, 15, ... steps, and is always safe to use.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax.extend.core import Literal

from newtonx.errors import TooLargeError
from newtonx.tracing import jaxprs
from newtonx.tracing.sparsity import boolean, budget, recurrence
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval, flat_sets, join
from newtonx.tracing.sparsity.index_sets import EMPTY_SETS, IndexSets, positions, section, union
from newtonx.tracing.sparsity.interpreter import TRACING_WORK, VALUE_RULES, Operation, register
from newtonx.tracing.sparsity.rules.steps import LoopBody, StepPattern, covers, width_of

# These limits are heuristics, which trade the tightness of a pattern against the time and memory of finding it.
_MAX_WHILE_STEPS = 20_000  # a condition that stays true this long may never turn false
_MAX_FOLDED_STEPS = 1000  # for a loop with no seeds, followed only to learn indices or masks
_MAX_MAPPED_ELEMENTS = 2 * 10**7  # in one array of a loop that is analysed as a batch
_MAX_TOTALS = 4  # totals, up to which a long loop's summary is taken as it is
# Measured work, in the unit of `newtonx.cost`.
_STACKING_WORK = 10.0  # for each element of a scan's largest array


def _is_checkpoint(done: int) -> bool:
    """Return whether to try a summary after `done` steps: after 1, and after each 4^k - 1."""
    return (done == 1) or ((done + 1).bit_count() == 1 and (done + 1).bit_length() % 2 == 1)


@register(VALUE_RULES, "while")
def _while(operation: Operation) -> list[AbstractValue]:
    """Interpret a while loop: step by step while its condition is known, and then for any number of steps."""
    params, interpreter = operation.params, operation.interpreter
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = list(operation.inputs[second:])
    body = LoopBody(interpreter, params["body_jaxpr"], operation.inputs[first:second], (True,) * len(carry))
    seeded = operation.is_active or bool(interpreter.tracked_seed)
    for done in range(_MAX_WHILE_STEPS if seeded else _MAX_FOLDED_STEPS):
        tested = [value.with_sets(EMPTY_SETS) for value in (*operation.inputs[:first], *carry)]
        condition = interpreter.run(params["cond_jaxpr"], tested)[0].range
        if not np.any(condition.high):
            return carry
        if not np.all(condition.low):
            break
        if done and seeded and _is_checkpoint(done) and _adds_nothing(summary := _any_steps(body, carry), carry):
            return summary
        carry = body.run(carry)
    return _any_steps(body, carry)


def _any_steps(body: LoopBody, carry: Sequence[AbstractValue]) -> list[AbstractValue]:
    """Return a carry that covers any number of further steps."""
    step = StepPattern.summarize(body, carry, ())
    reached = recurrence.closure(step.transition(), step.state(carry), step.state_size)
    return [value.with_sets(sets) for value, sets in zip(step.carry, step.carry_of(reached), strict=True)]


def _adds_nothing(later: Sequence[AbstractValue], now: Sequence[AbstractValue]) -> bool:
    width = width_of(*(value.index_sets for value in later))
    return all(covers(old.index_sets, new.index_sets, old.size, width) for new, old in zip(later, now, strict=True))


@register(VALUE_RULES, "scan")
def _scan(operation: Operation) -> list[AbstractValue]:
    """Interpret a scan: step by step, until a summary of the remaining steps loses nothing."""
    constants, carried = jaxprs.scan_counts(operation.equation)
    length, reverse = operation.params["length"], operation.params["reverse"]
    carry = list(operation.inputs[constants : constants + carried])
    if length == 0:
        return carry + operation.outputs[carried:]
    operation.spend(_STACKING_WORK)
    if not carried and (batched := _batched_body(operation, constants)) is not None:
        return operation.interpreter.run(batched, operation.inputs, operation.wanted)
    wanted = (True,) * carried + operation.wanted[carried:]
    body = LoopBody(operation.interpreter, operation.params["jaxpr"], operation.inputs[:constants], wanted)
    sequences = [_flipped(value) if reverse else value for value in operation.inputs[constants + carried :]]

    pieces: list[list[AbstractValue]] = []
    # A summary does not see an index that is out of range in only some of the steps.
    is_tracking = operation.interpreter.tracked_site is not None and length <= _MAX_FOLDED_STEPS
    for done in range(length):
        if _is_checkpoint(done) and length - done > 1 and not is_tracking:
            remaining = [_steps_of(value, done, length) for value in sequences]
            if (outputs := _summarize_rest(body, carry, remaining, length - done, done)) is not None:
                carry = outputs[:carried]
                pieces.append(outputs[carried:])
                break
        outputs = body.run(carry, [_slice_of(value, done) for value in sequences])
        carry = outputs[:carried]
        pieces.append([_repeated(value, 1) for value in outputs[carried:]])
    results = [_joined(parts) for parts in zip(*pieces, strict=True)]
    return carry + [_flipped(value) if reverse else value for value in results]


def _batched_body(operation: Operation, constants: int) -> jaxprs.Jaxpr | None:
    """Return the body of a scan without a carry, mapped over all its steps at once, or None if that is unsuitable."""
    body = operation.params["jaxpr"]
    if len(operation.inputs) == constants or operation.equation.effects:
        return None
    if {"cond", "while"} & jaxprs.primitive_names(body):  # batching would run every branch for every step
        return None
    axes = [None] * constants + [0] * (len(operation.inputs) - constants)

    def trace() -> jaxprs.Jaxpr | None:
        """Trace the mapped body, unless it has no batching rule or makes too large an array."""
        budget.spend(TRACING_WORK * sum(1 for _ in jaxprs.nested_equations(body)))
        try:
            mapped = jax.vmap(jaxprs.as_function(body), tuple(axes))
            batched = jax.make_jaxpr(mapped)(*map(jaxprs.abstract, operation.equation.invars))
        except NotImplementedError:  # a primitive with no batching rule
            return None
        sizes = (AbstractValue.like(v).size for equation in jaxprs.nested_equations(batched) for v in equation.outvars)
        return batched if all(size <= _MAX_MAPPED_ELEMENTS for size in sizes) else None

    return operation.interpreter.memoize(operation.equation, "batched", trace)


def _summarize_rest(
    body: LoopBody, carry: list[AbstractValue], sequences: list[AbstractValue], count: int, done: int
) -> list[AbstractValue] | None:
    """Return the outputs of the remaining `count` steps, or None if following them one by one would tell more."""
    counters = _counters(body, carry, count)
    ranged = [
        join([value, _counted(value, counters[place] * (count - 1))]) if place in counters else value
        for place, value in enumerate(carry)
    ]
    try:
        summary = StepPattern.summarize(body, ranged, [_any_slice(value) for value in sequences], list(counters))
        first = [_slice_of(value, 0) for value in sequences]
        first = [value.with_sets(whole.index_sets) for value, whole in zip(first, sequences, strict=True)]
        now = StepPattern.analyse(body, carry, summary.active, first)
    except TooLargeError:
        if done == 0:
            return None
        raise
    learns_indices = any(
        place not in counters and exact.is_discrete and exact.is_constant and not summarized.is_constant
        for place, (exact, summarized) in enumerate(zip(now.outputs, summary.outputs, strict=True))
    )
    if learns_indices and count <= _MAX_FOLDED_STEPS:
        return None
    is_cheap = count > _MAX_FOLDED_STEPS and _yields_only_totals(summary)
    if not is_cheap and not summary.same_pattern(now) and not (done and _has_settled(summary, carry)):
        return None

    sets = _repeat(summary, summary.state(carry), sequences, count)
    final = [
        _counted(carry[place], counters[place] * count) if place in counters else value
        for place, value in enumerate(summary.outputs[: len(carry)])
    ]
    results = [_repeated(value.with_sets(EMPTY_SETS), count) for value in summary.outputs[len(carry) :]]
    return [value.with_sets(part) for value, part in zip(final + results, sets, strict=True)]


def _yields_only_totals(summary: StepPattern) -> bool:
    """Return whether all that a loop yields is a few totals, whose rows of the Jacobian may as well be full."""
    results = summary.outputs[len(summary.carry) :]
    return sum(summary.carry_sizes) <= _MAX_TOTALS and not any(value.index_sets for value in results)


def _has_settled(summary: StepPattern, carry: list[AbstractValue]) -> bool:
    """Return whether no later step can add to the carry, and no result needs following."""
    if summary.slice_size or any(value.index_sets for value in summary.outputs[len(carry) :]):
        return False
    state, transition, size = summary.state(carry), summary.transition(), summary.state_size
    width = width_of(state)
    following = union(recurrence.apply(term.table, state).take(term.index) for term in transition.terms if state)
    return covers(state, following, size, width)


def _repeat(step: StepPattern, state: IndexSets, sequences: list[AbstractValue], count: int) -> list[IndexSets]:
    """Return the index sets of the final carry and the stacked results, after `count` steps with one pattern."""
    size, results = step.state_size, step.outputs[len(step.carry) :]
    result_sizes = [value.size for value in results]
    height, seeds = sum(result_sizes), size + step.slice_size
    transition = step.transition().matrix(size, seeds)
    readout = flat_sets(results).matrix(height, seeds)
    carrying, reading = transition[:, :size], readout[:, :size]

    final, stacked = [], []
    if state:
        start = state.matrix(size, width_of(state))
        final.append(IndexSets.of(recurrence.advance(carrying, start, count)))
        if reading.nnz:
            stacked.append(_read_powers(reading, carrying, start, count))
    if step.slice_size:
        active = [value for value in sequences if value.index_sets]
        fed = flat_sets(active).take(
            np.hstack(_by_step([value.size // count for value in active], count, step_major=False))
        )
        feeding, responses = transition[:, size:], readout[:, size:]
        if feeding.nnz:
            # Row (k, j) of the impulses is the state that element j of a slice reaches after k more steps.
            impulses = recurrence.power_sequence(feeding.T.tocsr(), carrying.T.tocsr(), count)
            latest_first = fed.take(positions([count, step.slice_size])[::-1])
            final.append(recurrence.apply(impulses.T.tocsr(), latest_first))
        if feeding.nnz and reading.nnz:
            delayed = recurrence.side_by_side(boolean.product(impulses, reading.T.tocsr()), count).T.tocsr()
            responses = boolean.stack([responses, delayed[: (count - 1) * height]])
        else:
            responses = boolean.stack([responses, boolean.empty((count - 1) * height, step.slice_size)])
        stacked.append(recurrence.apply(recurrence.toeplitz(responses, count), fed))
    by_step = union(stacked)
    return step.carry_of(union(final)) + [by_step.take(places) for places in _by_step(result_sizes, count, True)]


def _read_powers(reading: boolean.Matrix, carrying: boolean.Matrix, start: boolean.Matrix, count: int) -> IndexSets:
    """Return reading @ carrying^k @ start for each k below `count`, multiplied from the narrower end."""
    height, width = reading.shape[0], start.shape[1]
    used = np.unique(start.indices)
    if height <= len(used):
        return IndexSets.of(boolean.product(recurrence.power_sequence(reading, carrying, count), start))
    states = recurrence.power_sequence(start[:, used].T.tocsr(), carrying.T.tocsr(), count)
    rows, elements = boolean.pairs(boolean.product(states, reading.T.tocsr()))
    steps, seeds = np.divmod(rows, len(used))
    return IndexSets.of(boolean.from_pairs(steps * height + elements, used[seeds], (count * height, width)))


def _by_step(sizes: list[int], count: int, step_major: bool) -> list[np.ndarray]:
    """Return the positions, by (step, element), of several sequences stored step by step or one after another."""
    spans = zip(sizes, np.cumsum(sizes, dtype=np.intp), strict=True)
    if step_major:
        return [np.arange(count)[:, None] * sum(sizes) + np.arange(end - size, end) for size, end in spans]
    return [positions([count, size]) + (end - size) * count for size, end in spans]


def _counters(body: LoopBody, carry: Sequence[AbstractValue], count: int) -> dict[int, int]:
    """Return the known integers in the carry to which each step adds a literal, with that literal."""
    jaxpr = jaxprs.split_constants(body.jaxpr)[0]
    sums = {equation.outvars[0]: equation.invars for equation in jaxpr.eqns if equation.primitive.name == "add"}
    counters = {}
    for place, value in enumerate(carry):
        before, after = jaxpr.invars[len(body.constants) + place], jaxpr.outvars[place]
        if value.shape or not value.is_constant or not value.is_discrete or isinstance(after, Literal):
            continue
        terms = sums.get(after, ())
        increments = [int(term.val) for term in terms if isinstance(term, Literal)]
        if increments and any(term is before for term in terms):
            limits = np.iinfo(value.range.low.dtype)
            if limits.min <= int(value.range.low) + increments[0] * count <= limits.max:
                counters[place] = increments[0]
    return counters


def _counted(counter: AbstractValue, increase: int) -> AbstractValue:
    return replace(counter, bounds=Interval.exactly(np.asarray(int(counter.range.low) + increase, counter.dtype)))


def _rearranged(
    value: AbstractValue, shape: tuple[int, ...], move: Callable[[np.ndarray], np.ndarray], sets: IndexSets
) -> AbstractValue:
    """Return a value with a new shape and new index sets, whose bounds are rearranged by `move`."""
    bounds = value.bounds
    if bounds is not None:
        low = np.asarray(move(bounds.low))
        bounds = Interval.between(low, low if value.is_constant else move(bounds.high), bounds.may_be_nan)
    return AbstractValue(shape, value.dtype, bounds, sets)


def _flipped(value: AbstractValue) -> AbstractValue:
    sets = value.index_sets.move(lambda index: index.reshape(value.shape)[::-1])
    return _rearranged(value, value.shape, lambda array: array[::-1], sets)


def _steps_of(value: AbstractValue, start: int, stop: int) -> AbstractValue:
    size = value.size // value.shape[0]
    sets = section(value.index_sets, start * size, stop * size)
    return _rearranged(value, (stop - start, *value.shape[1:]), lambda array: array[start:stop], sets)


def _slice_of(value: AbstractValue, step: int) -> AbstractValue:
    size = value.size // value.shape[0]
    sets = section(value.index_sets, step * size, (step + 1) * size)
    return _rearranged(value, value.shape[1:], lambda array: array[step], sets)


def _any_slice(value: AbstractValue) -> AbstractValue:
    """Return a value that bounds every slice of a sequence. Its index sets only say whether it is active."""
    whole = value.bounds
    bounds = whole and Interval.between(whole.low.min(0), whole.high.max(0), whole.may_be_nan)
    return AbstractValue(value.shape[1:], value.dtype, bounds, value.index_sets)


def _repeated(value: AbstractValue, count: int) -> AbstractValue:
    shape = (count, *value.shape)
    sets = value.index_sets.broadcast((1, *value.shape), shape)
    return _rearranged(value, shape, lambda array: np.broadcast_to(array, shape), sets)


def _joined(parts: Sequence[AbstractValue]) -> AbstractValue:
    """Concatenate values along their first axis."""
    if len(parts) == 1:
        return parts[0]
    bounds = None
    if any(part.bounds is not None for part in parts):
        bounds = Interval.between(
            np.concatenate([part.range.low for part in parts]),
            np.concatenate([part.range.high for part in parts]),
            any(part.may_be_nan for part in parts),
        )
    shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
    return AbstractValue(shape, parts[0].dtype, bounds, flat_sets(parts))
