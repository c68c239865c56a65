"""The abstract interpreter: run a jaxpr on abstract values instead of numbers."""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from newtonx.tracing import jaxprs
from newtonx.tracing.jaxprs import Equation, Jaxpr
from newtonx.tracing.operation_count import equation_work
from newtonx.tracing.sparsity import budget
from newtonx.tracing.sparsity.abstract_values import AbstractValue, Interval
from newtonx.tracing.sparsity.index_sets import EMPTY_SETS, IndexSets, union
from newtonx.tracing.sparsity.numpy_primitives import NUMPY_PRIMITIVES

# Measured work, in the unit of `newtonx.cost`. Rules that do more than this count the rest themselves.
_EQUATION_WORK = 25_000.0  # interpreting one equation, or entering one jaxpr
_RULE_WORK = 50_000.0  # one call of a rule that has index sets or bounds to work on
_ELEMENT_WORK = 2.0  # for each element, and for each term of index sets or pair of bounds
_COMPILATION_WORK = 2e7  # of one primitive, by XLA
TRACING_WORK = 300_000.0  # for each equation that JAX traces
_RUN_FACTOR = 4.0  # running one primitive alone, against its share of a fused kernel


@dataclass(frozen=True)
class Operation:
    """One equation, with what is known about its operands. This is all that a rule sees."""

    equation: Equation
    inputs: Sequence[AbstractValue]
    wanted: tuple[bool, ...]  # which outputs are read later
    interpreter: "Interpreter"

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def has_constant_inputs(self) -> bool:
        return all(value.is_constant for value in self.inputs)

    @property
    def is_active(self) -> bool:
        """Whether any operand depends on a seed."""
        return any(value.index_sets for value in self.inputs)

    @property
    def outputs(self) -> list[AbstractValue]:
        """The shapes and types of the outputs."""
        return [AbstractValue.like(variable) for variable in self.equation.outvars]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def dtype(self) -> np.dtype:
        return self.equation.outvars[0].aval.dtype  # type: ignore[attr-defined]

    @cached_property
    def largest(self) -> int:
        """The number of elements in the largest operand or output."""
        atoms = (*self.equation.invars, *self.equation.outvars)
        return max(math.prod(getattr(atom.aval, "shape", ())) for atom in atoms)

    def spend(self, per_element: float, fixed: float = 0.0) -> None:
        """Count work that is proportional to the largest array."""
        budget.spend(fixed + per_element * self.largest, self.largest)


Rule = Callable[[Operation], Any]

# By primitive name. A rule returns one result, or a list with one for each output.
SET_RULES: dict[str, Rule] = {}  # IndexSets; called if an operand has any
BOUND_RULES: dict[str, Rule] = {}  # Interval or None; called if the values can matter
VALUE_RULES: dict[str, Rule] = {}  # AbstractValue; for primitives that hold jaxprs, or whose two rules share work

# Constant operands do not make the results of these constant.
_UNREPEATABLE = ("callback", "ffi_call", "rng_", "random_", "empty", "platform_index", "axis_index")
# These only compare, move or relabel floats, or give whole numbers.
_WITHOUT_ARITHMETIC = {"argmax", "argmin", "cummax", "cummin", "reduce_max", "reduce_min", "sort", "top_k"}
_WITHOUT_ARITHMETIC |= {"complex", "conj", "imag", "real", "reduce_window_max", "reduce_window_min", "round"}
_WITHOUT_ARITHMETIC |= {"SearchSorted"}


def register(rules: dict[str, Rule], *names: str) -> Callable[[Rule], Rule]:
    """Return a decorator that enters a rule in a table, for the named primitives."""

    def add(rule: Rule) -> Rule:
        rules.update(dict.fromkeys(names, rule))
        return rule

    return add


@dataclass(frozen=True)
class _Instruction:
    """One scheduled equation, with the outputs that are wanted and the variables that can be freed after it."""

    equation: Equation
    wanted: tuple[bool, ...]
    operands: list[Any]  # variables, and abstract values in place of literals
    last_read: list[Any]


@dataclass(frozen=True)
class Interpreter:
    """Runs jaxprs on abstract values, and collects the unknown primitives and the indices out of bounds.

    Normally the seeds are tangents. To learn whether an index out of bounds matters, the only seed is `tracked_seed`,
    which enters at the elements that the line `tracked_site` reads or writes by such an index.

    `inspected` gives the operands of an equation that are interpreted even if its outputs are not wanted.
    """

    unknown_primitives: set[str] = field(default_factory=set)
    out_of_bounds: dict[str, str] = field(default_factory=dict)  # source line -> what happens there
    tracked_site: str | None = None
    tracked_seed: IndexSets = EMPTY_SETS
    inspected: Callable[[Equation], Container[int]] | None = None
    _memo: dict[Any, tuple[Any, Any]] = field(default_factory=dict)

    def memoize(self, owner: Any, key: Any, make: Callable[[], Any]) -> Any:
        """Call `make` once for each jaxpr or equation `owner` and each `key`."""
        if (id(owner), key) not in self._memo:
            self._memo[id(owner), key] = (owner, make())  # holding the owner keeps its id its own
        return self._memo[id(owner), key][1]

    def run(
        self, jaxpr: Jaxpr, inputs: Sequence[AbstractValue], wanted: Sequence[bool] | None = None
    ) -> list[AbstractValue]:
        """Return the abstract values of a jaxpr's outputs. Those not `wanted` come back blank, and must not be read."""
        body, constants = jaxprs.split_constants(jaxpr)
        used = (True,) * len(body.outvars) if wanted is None else tuple(wanted)
        known = dict(zip(body.invars, inputs, strict=True))
        steps, read = self.memoize(jaxpr, used, lambda: _schedule(body, used, self.inspected))
        budget.spend(_EQUATION_WORK)
        for variable, array in zip(body.constvars, constants, strict=True):
            if variable in read:
                known[variable] = known_array(variable, array)
        for step in steps:
            operands = [atom if isinstance(atom, AbstractValue) else known[atom] for atom in step.operands]
            results = self.apply(Operation(step.equation, operands, step.wanted, self))
            for variable, result, is_read in zip(step.equation.outvars, results, step.wanted, strict=True):
                if is_read:
                    known[variable] = result
            for variable in step.last_read:
                del known[variable]
        return [
            known[atom] if use and not isinstance(atom, Literal) else _from_atom(atom)
            for atom, use in zip(body.outvars, used, strict=True)
        ]

    def apply(self, operation: Operation) -> list[AbstractValue]:
        """Return the abstract values of one equation's outputs, by the rules of its primitive."""
        budget.spend(_EQUATION_WORK)
        if operation.name in VALUE_RULES:
            return _listed(VALUE_RULES[operation.name](operation))
        outputs = operation.equation.outvars
        sets = [EMPTY_SETS] * len(outputs)
        if operation.is_active and any(map(self._can_be_active, outputs)):
            if operation.name not in SET_RULES and (lowered := self._lowered(operation.equation)) is not None:
                return self.run(lowered, operation.inputs, operation.wanted)
            terms = max(len(value.index_sets.terms) for value in operation.inputs)
            operation.spend(_ELEMENT_WORK * terms, _RULE_WORK)
            sets = _listed(SET_RULES.get(operation.name, assume_dense)(operation))
        bounds: list[Interval | None] = [None] * len(outputs)
        if self.needs_bounds(operation):
            if not operation.inputs or any(value.bounds is not None for value in operation.inputs):
                operation.spend(_ELEMENT_WORK, _RULE_WORK)
            bounds = _listed(BOUND_RULES.get(operation.name, constant_fold)(operation))
        return [AbstractValue.like(*parts) for parts in zip(outputs, bounds, sets, strict=True)]

    def needs_bounds(self, operation: Operation) -> bool:
        """Return whether to bound the results. Tangents need no bounds, since their values decide nothing."""
        if self.tracked_site is None and operation.is_active:
            return False
        return all(jaxprs.numeric_dtype(variable) is not None for variable in operation.equation.outvars)

    def _lowered(self, equation: Equation) -> Jaxpr | None:
        """Return a primitive that has no rule as a jaxpr of other primitives, if it is compiled as one."""

        def trace() -> Jaxpr | None:
            if (jaxpr := jaxprs.lowered_implementation(equation)) is not None:
                budget.spend(TRACING_WORK * sum(1 for _ in jaxprs.nested_equations(jaxpr)))
            return jaxpr

        return self.memoize(equation, "lowered", trace)

    def _can_be_active(self, variable: Any) -> bool:
        dtype = jaxprs.numeric_dtype(variable)
        return dtype is None or dtype.kind in ("fc" if self.tracked_site is None else "fciu")


def assume_dense(operation: Operation) -> list[IndexSets]:
    """Make every output element depend on every operand element. This is the rule for an opaque primitive."""
    operation.interpreter.unknown_primitives.add(operation.name)
    return [dense_sets(operation.inputs, output.size) for output in operation.outputs]


def dense_sets(values: Sequence[AbstractValue], size: int) -> IndexSets:
    """Return `size` index sets that each hold every seed of all the values."""
    return union(value.index_sets.spread(1) for value in values).broadcast([1], [size])


def constant_fold(operation: Operation) -> list[Interval | None]:
    """Run the real primitive, if its operands are constants and it rounds nothing."""
    outputs = operation.outputs
    is_discrete = all(value.is_discrete for value in (*operation.inputs, *outputs))
    if (
        not (is_discrete or jaxprs.operation_name(operation.equation) in _WITHOUT_ARITHMETIC)
        or not operation.has_constant_inputs
        or any(value.may_be_nan for value in operation.inputs)
        or operation.equation.effects
        or any(word in operation.name for word in _UNREPEATABLE)
        or any(jaxprs.inner_jaxprs(operation.equation))
    ):
        return [None] * len(outputs)
    return list(map(Interval.exactly, run_primitive(operation, [value.range.low for value in operation.inputs])))


def run_primitive(operation: Operation, values: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Run the primitive on arrays: in NumPy if that has the function, which saves a compilation."""
    budget.spend(_RUN_FACTOR * equation_work(operation.equation).total)
    function = NUMPY_PRIMITIVES.get(operation.name)
    if function is not None and (result := function(operation.equation, *values)) is not None:
        return [np.asarray(result, operation.dtype)]
    operation.interpreter.memoize(operation.equation, "compiled", lambda: budget.spend(_COMPILATION_WORK))
    with jax.ensure_compile_time_eval():
        return list(map(np.asarray, jaxprs.bind(operation.equation, values)))


def unknown_inputs(jaxpr: Jaxpr) -> list[AbstractValue]:
    return [AbstractValue.like(variable) for variable in jaxprs.split_constants(jaxpr)[0].invars]


def known_array(variable: Any, array: Any) -> AbstractValue:
    budget.spend(_EQUATION_WORK + _ELEMENT_WORK * math.prod(variable.aval.shape))
    return AbstractValue.of_constant(variable, array)


def _from_atom(atom: Any) -> AbstractValue:
    return AbstractValue.of_constant(atom, atom.val) if isinstance(atom, Literal) else AbstractValue.like(atom)


def _listed(result: Any) -> list[Any]:
    return result if isinstance(result, list) else [result]


def _schedule(
    body: Jaxpr, used: tuple[bool, ...], inspected: Callable[[Equation], Container[int]] | None
) -> tuple[list[_Instruction], set[Any]]:
    """Return the needed equations, each with the variables that can be freed after it, and the inputs they read."""
    live = {atom for atom, use in zip(body.outvars, used, strict=True) if use and not isinstance(atom, Literal)}
    steps = []
    for equation in reversed(body.eqns):
        wanted = tuple(variable in live for variable in equation.outvars)
        needed = range(len(equation.invars)) if any(wanted) else inspected(equation) if inspected else ()
        if needed or any(wanted):
            operands = [
                atom if place in needed and not isinstance(atom, Literal) else _from_atom(atom)
                for place, atom in enumerate(equation.invars)
            ]
            last_read = {atom for atom in operands if not isinstance(atom, AbstractValue)} - live
            live |= last_read
            steps.append(_Instruction(equation, wanted, operands, list(last_read)))
    return steps[::-1], live
