"""Find out, by tracing it, which integers a function needs as such and which tuples it reads as joined arrays.

Integers are floats wherever the function allows, so that a parameter declared as 1 can be 2.5, or differentiated.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax.extend.core import Literal

from newtonx._support.naming import capitalized
from newtonx.errors import InputError, TracingError
from newtonx.program.pytrees.stage_function import Choice, StageFunction
from newtonx.program.pytrees.structure import Structure
from newtonx.program.pytrees.tuples import UseRecord, warn_of_two_readings
from newtonx.tracing import TracedFunction, double_precision, jaxprs, outside_any_trace
from newtonx.tracing.function import fresh_jaxpr

Choices = frozenset[Choice]

# Heuristics.
_MOST_SINGLES = 12  # choices that are tried one at a time, each at the cost of a trace
_MOST_LOOPED = 100  # rows of a joined array that anyone would loop over in Python
_ROUNDING = 1e-9  # the relative difference of two readings that sum in another order
_USERS_LEVEL = 6  # of the declaration in the stack, for warnings


def trace_with_readings(
    function: StageFunction, signature: Sequence[jax.ShapeDtypeStruct], trace: Callable[[], TracedFunction]
) -> TracedFunction:
    """Set the `choices` of a function, and return its `trace`."""
    structures = list(dict.fromkeys(structure for structure in function.structures if structure is not None))
    if not any(structure.is_joinable for structure in structures):
        try:
            return trace()
        except TracingError:
            if not any(structure.integers for structure in structures):
                raise
    function.choices = _Readings(function, signature, structures).choose()
    return trace()


class _Readings:
    """The trial traces of one function."""

    def __init__(
        self, function: StageFunction, signature: Sequence[jax.ShapeDtypeStruct], structures: Sequence[Structure]
    ) -> None:
        self._function, self._signature = function, signature
        self._integers = [Choice(structure, leaf) for structure in structures for leaf in structure.integers]
        self._joins = [Choice(structure, None) for structure in structures if structure.is_joinable]
        self._trials: dict[Choices, jaxprs.Jaxpr | Exception] = {}

    def choose(self) -> Choices:
        """Return the fewest choices with which the function traces, and warn where another reading is plausible."""
        if (choices := self._search(frozenset())) is None:
            error = self._trial(frozenset(self._integers))  # with the arguments as they were declared
            assert isinstance(error, Exception)
            raise error
        forced: Choices = frozenset()
        for join in self._joins:
            uses = self._uses(choices, join)
            if join not in choices and uses & {"whole", "ambiguous"} and (other := self._search(forced | {join})):
                choices, forced = other, forced | {join}
            if self._is_ambiguous(choices, join, uses):
                label, name = capitalized(self._function.label), join.structure.name
                warn_of_two_readings(label, name, as_items=join not in choices, stacklevel=_USERS_LEVEL)
        return choices

    def _trial(self, choices: Choices) -> jaxprs.Jaxpr | Exception:
        if choices not in self._trials:
            function = replace(self._function, choices=choices)
            try:
                self._trials[choices] = fresh_jaxpr(function, self._signature, function.label, warn=False)
            except (TracingError, InputError) as error:
                self._trials[choices] = error
        return self._trials[choices]

    def _works(self, choices: Choices) -> bool:
        return not isinstance(self._trial(choices), Exception)

    def _search(self, forced: Choices) -> Choices | None:
        """Return choices that work and include the `forced`, from which no other can be left out, or None."""
        found = next((forced | own for own in self._candidates() if self._works(forced | own)), None)
        for choice in (*self._joins, *self._integers):
            if found is not None and choice in found - forced and self._works(found - {choice}):
                found -= {choice}
        return found

    def _candidates(self) -> Iterator[Choices]:
        integers, joins = frozenset(self._integers), frozenset(self._joins)
        yield from (frozenset(), integers, joins, integers | joins)
        for choice in (*self._joins, *self._integers)[:_MOST_SINGLES]:
            yield from (frozenset([choice]), integers ^ {choice}, joins ^ {choice}, (integers | joins) - {choice})

    def _uses(self, choices: Choices, join: Choice) -> set[str]:
        """Return what the function does with a tuple, as far as it gets."""
        record = UseRecord((*join.structure.steps, *join.structure.shape), join.structure.by_rows)
        function = replace(self._function, choices=choices - {join}, records={join.structure: record})
        with contextlib.suppress(TracingError, InputError):
            fresh_jaxpr(function, self._signature, function.label, warn=False)
        return record.uses

    def _is_ambiguous(self, choices: Choices, join: Choice, uses: set[str]) -> bool:
        """Tell whether the function may have meant the other reading of a tuple, with other numbers."""
        structure, is_stacked = join.structure, join.structure.is_stacked
        if join in choices:
            if is_stacked:
                return False
            is_either = "ambiguous" in uses and self._works(choices - {join})
            return is_either or "differs" in uses or self._indexes_an_item(choices, structure)
        if is_stacked:
            may_differ = "pytree" in uses
        else:
            rows = (*structure.steps, *structure.shape)[0]
            may_differ = "item" not in uses and bool(uses) and (rows <= _MOST_LOOPED or "loop" not in uses)
        return may_differ and self._works(choices | {join}) and not self._agree(choices, choices | {join})

    def _indexes_an_item(self, choices: Choices, structure: Structure) -> bool:
        """Tell whether a function of the joined array takes a single row from it where the tuple has another item."""
        body = jaxprs.split_constants(self._trial(choices))[0]
        own = [v for v, other in zip(body.invars, self._function.structures, strict=True) if other is structure]
        rows = set()
        for equation in body.eqns:
            if equation.invars and any(equation.invars[0] is variable for variable in own):
                is_row = equation.outvars[0].aval.shape[:1] == (1,)
                if is_row and equation.primitive.name == "slice":
                    rows.add(equation.params["start_indices"][0])
                elif is_row and equation.primitive.name == "dynamic_slice" and isinstance(equation.invars[1], Literal):
                    rows.add(int(equation.invars[1].val))
        shape = (*structure.steps, *structure.shape)
        items = structure.unpack(np.broadcast_to(0.0, shape))
        rows.discard(shape[0] - 1)  # which is how y[-1] is traced
        same = next((i for i, item in enumerate(items) if getattr(item, "shape", None) != ()), len(items))
        return any(same <= row < len(items) for row in rows)

    def _agree(self, first: Choices, second: Choices) -> bool:
        """Tell whether two readings give the same numbers at a random point. One that may not end is not run."""
        traces = [self._trial(first), self._trial(second)]
        if any("while" in jaxprs.primitive_names(trace) for trace in traces):
            return False
        random = np.random.default_rng(0)
        point = [random.uniform(0.1, 0.9, like.shape).astype(like.dtype) for like in self._signature]
        with outside_any_trace(), double_precision():
            a, b = (np.ravel(jax.jit(jaxprs.as_function(trace))(*point)[0]) for trace in traces)
        return a.shape == b.shape and np.allclose(a, b, _ROUNDING, _ROUNDING * np.abs(a).max(), equal_nan=True)
