"""Let the steps of an unrolled loop share one function and, where they form a plain chain, one repeated stage."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from newtonx.tracing.splitting.graph import Value
from newtonx.tracing.splitting.slices import PackedSlice, packed
from newtonx.tracing.splitting.stages import FoundStage

_SHORTEST_CHAIN = 3  # stages; a heuristic, since a shorter chain saves little compilation


def reroll_loops(stages: Sequence[FoundStage], read_by_output: Sequence[Value]) -> list[FoundStage]:
    """Merge each chain of like stages into a repeated stage, and let other equal stages share a function."""
    keys = {stage: stage.function.part.structure_key() for stage in stages if isinstance(stage.function, PackedSlice)}
    readers = Counter(id(value) for value in itertools.chain(read_by_output, *(stage.arguments for stage in stages)))
    result, known = [], {}  # type: tuple[list[FoundStage], dict[Hashable, list[Any]]]
    for chain, place in _chains(stages, keys, readers):
        if len(chain) >= _SHORTEST_CHAIN and (repeated := _repeated(chain, place)):
            result.append(repeated)
            continue
        for stage in chain:
            function: Any = stage.function
            if stage in keys:
                alike = known.setdefault(keys[stage], [])
                # A heuristic: comparing with only the last four keeps the search linear in the stages.
                function = next((f for f in alike[-4:] if not _differing([f, stage.function])), function)
                alike += [function] * (function is stage.function)
            result.append(dataclasses.replace(stage, function=function))
    return result


def _chains(
    stages: Sequence[FoundStage], keys: dict[FoundStage, Hashable], readers: Counter[int]
) -> Iterator[tuple[list[FoundStage], int]]:
    """Yield the runs of like stages in which each is read only by the next, with the argument that reads it."""
    chain: list[FoundStage] = []
    place = -1
    for stage in stages:
        link = -1
        if chain and stage in keys and keys[stage] == keys.get(last := chain[-1]):
            pairs = enumerate(zip(last.arguments, stage.arguments, strict=True))
            changed = [i for i, (old, new) in pairs if old is not new]
            if len(changed) == 1 and stage.arguments[changed[0]] is last.holder and readers[id(last.holder)] == 1:
                link = changed[0]
        if chain and (link < 0 or place not in (-1, link)):
            yield chain, place
            chain, link = [], -1
        chain.append(stage)
        place = link
    if chain:
        yield chain, place


def _repeated(chain: list[FoundStage], place: int) -> FoundStage | None:
    """Return a chain as one repeated stage, or None if its steps differ in a constant that is not numeric.

    Constants that differ from step to step, such as the time, get a row for each.
    """
    functions: list[Any] = [stage.function for stage in chain]
    first, part, differing = chain[0], functions[0].part, _differing(functions)
    if not all(_is_numeric(part.constants[i]) for i in differing):
        return None
    rows = [np.stack([np.asarray(function.part.constants[i]) for function in functions]) for i in differing]

    def advance(state: Any, *others: Any) -> Any:
        own, shared = dict(zip(differing, others, strict=False)), list(others[len(differing) :])
        constants = [own.get(i, array) for i, array in enumerate(part.constants)]
        return packed(part(*shared[:place], state, *shared[place:], constants=constants))

    arguments = [first.arguments[place], *rows, *first.arguments[:place], *first.arguments[place + 1 :]]
    trajectory = Value(jax.ShapeDtypeStruct((len(chain), *first.holder.aval.shape), np.float64))
    return FoundStage("unrolled loop", first.line, chain[-1].holder, advance, arguments, None, trajectory, len(rows))


def _is_numeric(constant: Any) -> bool:
    return isinstance(getattr(constant, "dtype", np.dtype(float)), np.dtype)


def _differing(functions: Sequence[Any]) -> list[int]:
    """Return the positions of the constants that are not the same in all of these `PackedSlice`s."""

    def is_same(one: Any, other: Any) -> bool:
        return one is other or (_is_numeric(one) and np.asarray(one).tobytes() == np.asarray(other).tobytes())

    columns = zip(*(function.part.constants for function in functions), strict=True)
    return [i for i, (first, *others) in enumerate(columns) if not all(is_same(first, other) for other in others)]
