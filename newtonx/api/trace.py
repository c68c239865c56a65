"""Make a program of a plain function: with the stages that are found in it, or with none."""

import enum
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from newtonx.api.functions.plain import PlainFunction, checked_args, trace_plain
from newtonx.api.functions.trace_check import StageCheck, with_values
from newtonx.errors import InputError
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.program.differentiation import Differentiation
from newtonx.program.pickling import Declaration
from newtonx.program.program import Program
from newtonx.program.stages.solved import SolvedRepeat, SolvedStage
from newtonx.program.variables import Values, Variable, signature_of
from newtonx.tracing.splitting import FoundStage, Split, split_function

_FEWEST_UNKNOWNS = 64  # a heuristic: for fewer, a dense Jacobian costs less than compiling stages


class Stages(enum.Enum):
    """Which stages are sought in a plain function: none, those that make its Newton step cheaper, or all."""

    NONE = enum.auto()
    WORTHWHILE = enum.auto()
    ALL = enum.auto()


def trace(f: Callable[..., Any], x0: Any, args: Any = ()) -> Program:
    """Find the stages in a plain JAX function, so that its Newton step is sparse although its Jacobian is dense.

    Loops of fixed length become repeated stages. Linear solves, `custom_root` and running sums become implicit stages.
    Reductions that are broadcast back, and the steps of unrolled loops, become explicit stages. The rest stays whole.

    Reference: Embaye, The Determination of Structured Hessian Matrices via Automatic Differentiation, 2014, chapter 6.

    Args:
        f: A JAX function of an array, or of any pytree of arrays.
        x0: A value of its argument. The stages follow from its shapes; those of solves are also checked there.
        args: Further arguments of `f`, which become constants of the program.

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
    program = as_program(f, x0, args, Stages.ALL)
    program._declarations = [Declaration(trace, (f, x0, args), {})]
    return program


def as_program(program: Any, x0: Any, args: Any = (), stages: Stages = Stages.NONE) -> Program:
    """Return a `Program` as it is, or that of a plain function, whose numbers are constants."""
    if isinstance(program, Program):
        if checked_args(args):
            raise InputError("`args` is for a plain function. Declare a Program's data by `parameter`.")
        return program
    plain = trace_plain(program, x0, args)
    whole = plain.program()
    check = StageCheck(whole, with_stages(plain, whole, stages) or whole)
    return chosen_program(check, stages, whole._system.unknowns.flatten(x0), [])


def with_stages(plain: PlainFunction, whole: Program, stages: Stages, most: int | None = None) -> Program | None:
    """Return a function's program with its stages, or None if there are more than `most`."""
    if stages is Stages.NONE or (stages is Stages.WORTHWHILE and whole._system.unknowns.size < _FEWEST_UNKNOWNS):
        return whole
    pays, count = stages is Stages.WORTHWHILE, len(whole._parameters)
    split = split_function(whole._outputs[0].traced, only_what_pays=pays, parameters=count)
    if most is not None and count and len(split.stages) > most:
        return None
    return plain.named(_staged(whole, split)) if split.stages else whole


def chosen_program(check: StageCheck, stages: Stages, x: np.ndarray, values: list[np.ndarray]) -> Program:
    """Return the program to use from x, for these values of the parameters: the staged one unless it is wrong there.

    Stages that nobody asked for must also be defined at x. A function may mask an infinity, which a stage cannot hold.
    """
    if check.staged is not check.whole and stages is Stages.WORTHWHILE:
        try:
            check.staged._system.evaluate(x, with_values(check.staged, values))
        except OUTSIDE_DOMAIN:
            return check.whole
    return check.agreeing_program(x, values)


def _staged(whole: Program, split: Split) -> Program:
    """Declare the stages that were found as a new program."""
    p, counts = Program(), Counter[str]()
    declared = [p.input(variable.name, variable.shape) for variable in whole._inputs]
    declared += map(p._hidden_parameter, whole._parameters.values())
    variables: dict[Any, Variable] = dict(zip(split.inputs, declared, strict=True))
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
