"""Make a program of a plain function: with the stages that are found in it, or with none."""

import contextlib
import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import jax

from newtonx._support.validation import real_array
from newtonx.api.trace_check import checked_stages
from newtonx.errors import InputError
from newtonx.nonlinear.trials import OUTSIDE_DOMAIN
from newtonx.program.differentiation import Differentiation
from newtonx.program.program import Program
from newtonx.program.stages.solved import SolvedRepeat, SolvedStage
from newtonx.program.variables import Values, Variable, signature_of
from newtonx.tracing.splitting import FoundStage, Split, split_function

_FEWEST_UNKNOWNS = 64  # a heuristic: for fewer, a dense Jacobian costs less than compiling stages


def trace(f: Callable[[Any], Any], x0: Any) -> Program:
    """Find the stages in a plain JAX function, so that its Newton step is sparse although its Jacobian is dense.

    Loops of fixed length become repeated stages. Linear solves, `custom_root` and running sums become implicit stages.
    Reductions that are broadcast back, and the steps of unrolled loops, become explicit stages. The rest stays whole.

    Reference: Embaye, The Determination of Structured Hessian Matrices via Automatic Differentiation, 2014, chapter 6.

    Args:
        f: A JAX function of one array, or of a dict of arrays.
        x0: A value of its argument. The stages follow from its shapes; those of solves are also checked there.

    Returns:
        A `Program` that computes `f`. Its `summary()` lists what was found, with source lines.

    Raises:
        InputError: If `f` is not a function, or `x0` is not made of finite real numbers.
        TracingError: If JAX cannot trace `f`.

    Example:
        >>> import numpy as np, newtonx as nx
        >>> p = nx.trace(lambda x: x**3 + x.mean() - 2, np.zeros(1000))
        >>> p.linearize(np.ones(1000)).extended_jacobian.nnz
        3001
    """
    if not callable(f):
        raise InputError(f"trace needs a JAX function, not {type(f).__name__}.")
    whole = as_program(f, x0)
    return checked_stages(_staged(whole, split_function(whole._outputs[0].traced)), whole, x0)


def as_program(program: Any, x0: Any) -> Program:
    """Return a `Program` as it is, or wrap a plain function as a program with no stages."""
    if isinstance(program, Program):
        return program
    if not callable(program):
        raise InputError(f"Give a Program or a function to solve, not {type(program).__name__}.")
    wrapper = Program()
    if isinstance(x0, Mapping):
        inputs = [wrapper.input(name, real_array(value, str(name), copy=False).shape) for name, value in x0.items()]
        wrapper.output(_of_values(program, list(x0)), *inputs)
    else:
        wrapper.output(program, wrapper.input("x", real_array(x0, "x0", copy=False).shape))
    return wrapper


def _of_values(f: Callable[[Any], Any], names: list[str]) -> Callable[..., Any]:
    """Turn a function of a dict into a function of its values. A dict that it returns becomes a list."""
    try:
        with contextlib.suppress(ValueError):  # it has no signature to read
            inspect.signature(f).bind(names)
    except TypeError:
        raise InputError("x0 is a dict, so the function must take one argument, a dict with the same names.") from None

    def of_values(*values: Any) -> Any:
        result = f(dict(zip(names, values, strict=True)))
        return list(result.values()) if isinstance(result, Mapping) else result

    return of_values


def with_worthwhile_stages(program: Any, x0: Any) -> Program:
    """Return a `Program` as it is, or a function with only those stages that make its Newton step cheaper."""
    whole = as_program(program, x0)
    if whole is program or whole._system.unknowns.size < _FEWEST_UNKNOWNS:
        return whole
    staged = _staged(whole, split_function(whole._outputs[0].traced, only_what_pays=True))
    if staged is not whole:
        try:  # a function may mask an infinity, which a stage cannot hold
            staged.evaluate(x0)
        except OUTSIDE_DOMAIN:
            return whole
    return checked_stages(staged, whole, x0)


def _staged(whole: Program, split: Split) -> Program:
    """Declare the stages that were found as a new program, or return `whole` if there are none."""
    if not split.stages:
        return whole
    p, counts = Program(), Counter[str]()
    variables: dict[Any, Variable] = {
        value: p.input(variable.name, variable.shape)
        for value, variable in zip(split.inputs, whole._inputs, strict=True)
    }
    p._warns = False
    for found in split.stages:
        stem = found.what.replace(" ", "_")
        while not counts[stem] or f"{stem}{counts[stem]}" in p._variables:
            counts[stem] += 1
        arguments = [variables[item] if isinstance(item, type(found.holder)) else item for item in found.arguments]
        variables[found.holder] = _declare(p, f"{stem}{counts[stem]}", found, arguments)
        if found.trajectory is not None:
            variables[found.trajectory] = variables[found.holder].trajectory
        p._stages[-1].found_as(found.what, found.line)
    p.output(split.output, *(variables[value] for value in split.output_arguments))
    p._warns = True
    return p


def _declare(p: Program, name: str, found: FoundStage, arguments: list[Any]) -> Variable:
    """Declare one found stage in `p`, and return its variable."""
    rows, shared = arguments[1 : 1 + found.per_step], arguments[1 + found.per_step :]
    steps = None if found.trajectory is None else found.trajectory.aval.shape[0]
    if found.residual is None:
        if steps is None:
            return p.explicit(name, found.function, *arguments)
        return p.repeat(name, found.function, arguments[0], *shared, steps=steps, per_step=tuple(rows))
    how = Differentiation(f"stage {name!r}")
    state = jax.ShapeDtypeStruct(found.holder.aval.shape, found.holder.aval.dtype)
    if steps is None:
        solution = p._trace(how, found.function, [], arguments)[0]
        return p._add(SolvedStage(name, *p._trace(how, found.residual, [state], arguments), solution), how)
    constants: Values = {}
    start, *rows = (p._operand(item, how.label, constants, keep_integers=True) for item in (arguments[0], *rows))
    leading = [state, *(signature_of(row, one_row=True) for row in rows)]
    advance, residual = (
        p._trace(how, *pair, shared)[0] for pair in ((found.function, leading), (found.residual, [state, *leading]))
    )
    return p._add(SolvedRepeat(name, residual, start, rows, shared, steps, advance=advance), how, constants)
