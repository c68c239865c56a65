"""Find, by trial traces, the arguments that a function cannot take in their usual form.

Integers are floats wherever the function allows, so that a parameter declared as 1 can be 2.5, or differentiated.
A tuple is its items wherever the function allows; `tuples.py` has the exceptions.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import jax

from newtonx.errors import InputError, TracingError
from newtonx.program.pytrees.stage_function import Choice, StageFunction
from newtonx.program.pytrees.tuples import choose_tuple_readings
from newtonx.tracing import TracedFunction, jaxprs
from newtonx.tracing.function import fresh_jaxpr

Choices = frozenset[Choice]

_MOST_SINGLES = 12  # choices that are tried one at a time, each at the cost of a trace; a heuristic


def trace_with_readings(
    function: StageFunction, signature: Sequence[jax.ShapeDtypeStruct], trace: Callable[[], TracedFunction]
) -> TracedFunction:
    """Set the `choices` of a function, and return its `trace`."""
    trials = Trials(function, signature)
    if not trials.joins:
        try:
            return trace()
        except TracingError:
            if not trials.integers:
                raise
    if (choices := trials.search(frozenset())) is None:
        error = trials.jaxpr(frozenset(trials.integers))  # with the arguments as they were declared
        assert isinstance(error, Exception)
        raise error
    function.choices = choose_tuple_readings(trials, choices)
    return trace()


class Trials:
    """The trial traces of one function. Each of `integers` keeps a leaf's type, and each of `joins` joins a tuple."""

    def __init__(self, function: StageFunction, signature: Sequence[jax.ShapeDtypeStruct]) -> None:
        structures = dict.fromkeys(structure for structure in function.structures if structure is not None)
        self.function, self.signature = function, signature
        self.integers = [Choice(structure, leaf) for structure in structures for leaf in structure.integers]
        self.joins = [Choice(structure, None) for structure in structures if structure.is_joinable]
        self._trials: dict[Choices, jaxprs.Jaxpr | Exception] = {}

    def jaxpr(self, choices: Choices) -> jaxprs.Jaxpr | Exception:
        """Return the trace with these choices, or the error that it raises."""
        if choices not in self._trials:
            function = replace(self.function, choices=choices)
            try:
                self._trials[choices] = fresh_jaxpr(function, self.signature, function.label, warn=False)
            except (TracingError, InputError) as error:
                self._trials[choices] = error
        return self._trials[choices]

    def works(self, choices: Choices) -> bool:
        return not isinstance(self.jaxpr(choices), Exception)

    def search(self, forced: Choices) -> Choices | None:
        """Return choices that work and include the `forced`, from which no other can be left out, or None."""
        found = next((forced | own for own in self._candidates() if self.works(forced | own)), None)
        for choice in (*self.joins, *self.integers):
            if found is not None and choice in found - forced and self.works(found - {choice}):
                found -= {choice}
        return found

    def _candidates(self) -> Iterator[Choices]:
        integers, joins = frozenset(self.integers), frozenset(self.joins)
        yield from (frozenset(), integers, joins, integers | joins)
        for choice in (*self.joins, *self.integers)[:_MOST_SINGLES]:
            yield from (frozenset([choice]), integers ^ {choice}, joins ^ {choice}, (integers | joins) - {choice})
