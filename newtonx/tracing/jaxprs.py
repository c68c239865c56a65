"""Read, run and rebuild jaxprs. What differs between JAX versions, or is private to JAX, belongs in this file."""

import functools
import gc
import importlib
import inspect
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax.api_util import debug_info
from jax.extend import core, linear_util, source_info_util
from jax.interpreters.partial_eval import dce_jaxpr, trace_to_jaxpr_dynamic

from newtonx._trace_context import TraceNumber, trace_number

# An open or a closed jaxpr: two classes up to JAX 0.10, and one from 0.12.
Jaxpr = Any
Equation = core.JaxprEqn
Item = TypeVar("Item")

_JAX_DIRECTORY = os.path.dirname(jax.__file__) + os.sep
_MAX_SEARCHED = 5000  # objects; a heuristic limit on the time spent searching a closure
_WRAPPERS = ("cell", "tuple", "partial", "WrappedFun", "Unhashable")  # through which JAX holds a rule's arguments
_trace_numbers = itertools.count(1)

# These primitives are lowered through Python functions made of gathers and scatters, which can be analysed instead.
_SPARSE_FORMATS = ("bcoo", "bcsr", "coo", "csr")


def fresh_caches() -> AbstractContextManager[Any]:
    """Return a scope in which `jit` and `scan` reuse no earlier trace, whose captured data may be out of date."""
    return trace_number(TraceNumber(next(_trace_numbers)))


def lasting_caches() -> AbstractContextManager[Any]:
    """Return a scope that undoes `fresh_caches`, so that a primitive which runs alone is compiled only once."""
    return trace_number(0)


def outside_any_trace() -> AbstractContextManager[Any]:
    """Return a scope in which JAX computes at once, even if the caller is being traced."""
    return jax.core.eval_context()


@functools.cache
def second_cpu_device() -> Any:
    """Return the device of a CPU client of our own, which runs each kernel in the thread that calls it."""
    client = importlib.import_module("jax._src.lib").xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def split_constants(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """Return the equations and variables of a jaxpr, and the values of its `constvars`."""
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, core.ClosedJaxpr) else (jaxpr, ())


def evaluate(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Run a jaxpr with the given values, which may be tracers, for its `constvars`."""
    return jax.core.eval_jaxpr(split_constants(jaxpr)[0], constants, *arguments)


def interpret(
    jaxpr: Jaxpr,
    constants: Sequence[Item],
    arguments: Sequence[Item],
    of_literal: Callable[[core.Literal], Item],
    apply: Callable[[Equation, list[Item]], Sequence[Item]],
) -> list[Item]:
    """Run a jaxpr as `evaluate` does, but on items of any kind, such as the values of a graph.

    `of_literal` returns the item for a literal. `apply` returns the results of an equation for its operands.
    """
    body = split_constants(jaxpr)[0]
    known = dict(zip([*body.constvars, *body.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Item]:
        return [of_literal(atom) if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for equation in body.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(body.outvars)


def as_function(jaxpr: Jaxpr) -> Callable[..., list[Any]]:
    """Return a JAX function that runs a jaxpr with its own constants."""
    return lambda *arguments: evaluate(jaxpr, split_constants(jaxpr)[1], *arguments)


def restricted(function: Callable[..., Any], varied: Sequence[int], arguments: Sequence[Any]) -> Callable[..., Any]:
    """Return the function of the arguments numbered `varied`, with the others held fixed."""

    def of_varied(*values: Any) -> Any:
        replaced = dict(zip(varied, values, strict=True))
        return function(*(replaced.get(place, value) for place, value in enumerate(arguments)))

    return of_varied


def bind(equation: Equation, operands: Sequence[Any]) -> list[Any]:
    """Run one equation on new operands."""
    primitive = equation.primitive
    with source_info_util.user_context(equation.source_info.traceback):
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def rebuild(jaxpr: Jaxpr, equations: list[Equation], outputs: list[Any], constants: Sequence[Any]) -> Jaxpr:
    """Return a jaxpr of the same kind and with the same inputs as `jaxpr`."""
    changed = split_constants(jaxpr)[0].replace(eqns=equations, outvars=outputs)
    return core.ClosedJaxpr(changed, list(constants)) if isinstance(jaxpr, core.ClosedJaxpr) else changed


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, (core.Jaxpr, core.ClosedJaxpr))


def inner_jaxprs(equation: Equation) -> Iterator[Jaxpr]:
    """Yield the jaxprs among an equation's parameters."""
    for parameter in equation.params.values():
        yield from filter(is_jaxpr, parameter if isinstance(parameter, tuple) else (parameter,))


def nested_jaxprs(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """Yield a jaxpr and, once each, all those inside it."""
    pending, seen = [jaxpr], {id(jaxpr)}
    while pending:
        yield (current := pending.pop())
        for equation in current.eqns:
            for inner in inner_jaxprs(equation):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    pending.append(inner)


def nested_equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    return (equation for inner in nested_jaxprs(jaxpr) for equation in inner.eqns)


def primitive_names(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in nested_equations(jaxpr)}


def solves_iteratively(jaxpr: Jaxpr) -> bool:
    """Return whether a jaxpr holds a linear solve that runs until it meets a tolerance."""
    solves = (e.params["jaxprs"].solve for e in nested_equations(jaxpr) if e.primitive.name == "custom_linear_solve")
    return any("while" in primitive_names(solve) for solve in solves)


def called_jaxpr(equation: Equation) -> Jaxpr:
    """Return the body of a primitive that only calls a function."""
    name = {"custom_vmap_call": "call", "linear_call": "callee"}.get(equation.primitive.name, "jaxpr")
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else name]


def scan_counts(equation: Equation) -> tuple[int, int]:
    """Return how many of a scan's operands are loop constants, and how many are carried."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


def abstract(variable: Any) -> jax.ShapeDtypeStruct:
    aval = variable.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=getattr(aval, "weak_type", False))


def input_types(jaxpr: Jaxpr) -> list[jax.ShapeDtypeStruct]:
    return list(map(abstract, split_constants(jaxpr)[0].invars))


def numeric_dtype(variable: Any) -> np.dtype | None:
    """Return the NumPy type of a variable, or None for random keys, tokens and the like."""
    dtype = getattr(variable.aval, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "biufc" else None


def sparse_implementation(equation: Equation) -> Jaxpr | None:
    """Return a primitive of `jax.experimental.sparse` as a jaxpr of ordinary ones, or None if JAX has none."""
    name = equation.primitive.name
    layout = name.partition("_")[0]
    if layout not in _SPARSE_FORMATS:
        return None
    implementation = getattr(importlib.import_module(f"jax.experimental.sparse.{layout}"), f"_{name}_impl", None)
    if implementation is None:
        return None
    types = map(abstract, equation.invars)
    return jax.make_jaxpr(lambda *operands: implementation(*operands, **equation.params))(*types)


def lowered_implementation(equation: Equation) -> Jaxpr | None:
    """Return the jaxpr that JAX compiles in place of a primitive on the CPU, or None if its lowering is not JAX code.

    Libraries lower their primitives by `mlir.lower_fun(function)`. The rule for eager calls would not do, since
    compiled code need not agree with it.
    """
    mlir, primitive = importlib.import_module("jax._src.interpreters.mlir"), equation.primitive
    try:
        rule = (mlir._platform_specific_lowerings["cpu"].get(primitive) or mlir._lowerings[primitive]).rule
        if rule.__code__ is not mlir.lower_fun(None).__code__:
            return None
        function = inspect.getclosurevars(rule).nonlocals["fun"]
        jaxpr = jax.make_jaxpr(lambda *operands: function(*operands, **equation.params))(
            *map(abstract, equation.invars)
        )
    except Exception:  # no lowering, or one that cannot be traced here
        return None
    has_same_shapes = [aval.shape for aval in jaxpr.out_avals] == [abstract(v).shape for v in equation.outvars]
    return jaxpr if has_same_shapes and not mutating_primitives(jaxpr) else None


def mutating_primitives(jaxpr: Jaxpr) -> set[str]:
    """Return the primitives that write to a mutable reference. Such data does not follow the variables of the jaxpr."""
    return {"swap", "addupdate"} & primitive_names(jaxpr)


def custom_root(equation: Equation) -> tuple[int, list[int], Callable[[list[Any], list[Any]], list[Any]]] | None:
    """Take a `jax.lax.custom_root` apart, or return None for any other equation.

    The parts are the number of unknowns, the operands that its f reads, and f as a function of those two lists.
    """
    root: Any = equation.params.get("_prim")
    if type(root).__name__ == "CustomRoot":
        places = root.in_tree.unflatten(range(len(equation.invars)))
        (reads, reads_tree), (guess, guess_tree) = jax.tree.flatten(places[2]), jax.tree.flatten(places[1])

        def residuals(unknowns: list[Any], operands: list[Any]) -> list[Any]:
            return jax.tree.leaves(
                root.f(jax.tree.unflatten(reads_tree, operands), jax.tree.unflatten(guess_tree, unknowns))
            )

        return len(guess), reads, residuals
    if equation.primitive.name != "custom_jvp_call" or equation.params["num_consts"]:
        return None
    is_root = function_name(called_jaxpr(equation)) == "_custom_root"
    found = _closed_over(equation.params["jvp_jaxpr_fun"], "_RootTuple") if is_root else []
    f = next((parts.f for parts in found if is_jaxpr(parts.f)), None)
    count = next((parts.f for parts in found if isinstance(parts.f, int)), None)
    if f is None or count is None:
        return None
    # Under `vmap` the rule still holds the function of one element.
    variables = (*equation.invars[:count], *equation.outvars[: len(f.out_avals)])
    if [abstract(variable).shape for variable in variables] != [aval.shape for aval in f.in_avals]:
        return None
    return len(f.out_avals), list(range(count)), lambda unknowns, operands: as_function(f)(*operands, *unknowns)


def _closed_over(function: Any, type_name: str) -> list[Any]:
    """Return the nearest objects of a type in a closure, where JAX 0.10 keeps a rule's fixed arguments."""
    level, seen = [function], set[int]()
    while level and len(seen) < _MAX_SEARCHED:
        if found := [item for item in level if type(item).__name__ == type_name]:
            return found
        seen.update(map(id, level))
        held = map(_referents, level)
        level = [i for i in itertools.chain(*held) if id(i) not in seen and not isinstance(i, type | ModuleType)]
    return []


def _referents(item: Any) -> Sequence[Any]:
    """Return the objects that `_closed_over` searches next, after `item`."""
    if isinstance(item, FunctionType):
        return item.__closure__ or ()
    # The traces in a captured rule may hold other roots.
    if type(item).__name__ == "_Jvp":
        return [item.__wrapped__]
    return gc.get_referents(item) if type(item).__name__ in _WRAPPERS else ()


def function_name(jaxpr: Jaxpr) -> str:
    return (split_constants(jaxpr)[0].debug_info.func_src_info or "").partition(" at ")[0]


def source_file(jaxpr: Jaxpr) -> str:
    """Return the source location of the function that was traced."""
    return (split_constants(jaxpr)[0].debug_info.func_src_info or "").partition(" at ")[2]


def is_jax_file(path: str) -> bool:
    return path.startswith(_JAX_DIRECTORY)


def call_stack(equation: Equation) -> list[Any]:
    """Return the frames that made an equation, innermost first, with `file_name`, `function_name` and `line_num`."""
    traceback = equation.source_info.traceback
    return list(traceback.frames) if traceback is not None else []


def trace_lightly(function: Callable[..., list[Any]], types: Sequence[jax.ShapeDtypeStruct]) -> tuple[Jaxpr, list[Any]]:
    """Return the open jaxpr of a function of arrays, and its constants, without the millisecond of `make_jaxpr`."""
    wrapped = linear_util.wrap_init(function, debug_info=_unnamed())
    jaxpr, _, constants = trace_to_jaxpr_dynamic(wrapped, [jax.core.ShapedArray(t.shape, t.dtype) for t in types])
    return jaxpr, constants


@functools.cache
def _unnamed() -> Any:
    return debug_info("newtonx", trace_lightly, (None, None), {}).with_unknown_names()


def is_made_by(equation: Equation, function: Callable[..., Any]) -> bool:
    """Return whether the trace of `function` made an equation itself. A copy from another jaxpr may be out of date."""
    traceback = equation.source_info.traceback
    codes: Sequence[Any] = () if traceback is None else traceback.raw_frames()[0]
    for code in codes:
        if code is function.__code__ or code.co_name.startswith(("eval_jaxpr", "trace_to_jaxpr")):
            return code is function.__code__
    return False


def ignores_operands(function: Callable[[Any, Any], Any], fixed: Any, operands: Any) -> bool:
    """Return whether `function(fixed, operands)` is the same for all operands of these shapes."""
    jaxpr = jax.make_jaxpr(function)(fixed, operands).jaxpr
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return not any(used[len(used) - len(jax.tree.leaves(operands)) :])


def operation_name(equation: Equation) -> str:
    """Return the name of an equation's primitive. Newer JAX wraps some operations, which go by their class's name."""
    return type(equation.params["_prim"]).__name__ if "_prim" in equation.params else equation.primitive.name
