"""What an entry point works on: a system, its data and a start. Plain functions share their compiled code."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.cache import BoundedCache
from newtonx._support.memory import memory_limit
from newtonx.api.functions.plain import PlainFunction, checked_args, trace_plain
from newtonx.api.functions.trace_check import StageCheck, with_values
from newtonx.api.trace import Stages, chosen_program, with_stages
from newtonx.errors import InputError
from newtonx.program.program import Program
from newtonx.program.system import System
from newtonx.program.variables import Values, Variable
from newtonx.tracing import fingerprint, outside_any_trace
from newtonx.tracing.parameters import ParametrizedFunction, real_parameter
from newtonx.tracing.trees import is_traced

# Heuristics.
_MOST_PROGRAMS = 32
_MEMORY_SHARE = 0.125  # of the memory limit, for all the programs but the latest
_BYTES_PER_ELEMENT = 200  # of a function's largest array: about what its patterns and index maps take
_MOST_STAGES = 8  # more come from an unrolled loop, which can be rolled up only if its numbers are constants


@dataclass(frozen=True)
class Model:
    """A system with the values of its parameters and a flat start. An enclosing transformation may be tracing both."""

    system: System
    data: Values
    start: Any

    @property
    def is_traced(self) -> bool:
        return any(isinstance(value, jax.core.Tracer) for value in (self.start, *self.data.values()))

    def require_numbers(self, caller: str) -> None:
        """Raise `InputError` if anything is traced, which `caller` does not allow."""
        if self.is_traced:
            raise InputError(
                f"{caller} does not work under jit, vmap or grad. Call it outside them, or use `jax.grad` and "
                "`jax.hessian` there."
            )


def model_of(program: Any, x0: Any, args: Any, parameters: Mapping[str, Any] | None, stages: Stages) -> Model:
    """Return the model of a `Program`, or of a plain function, which is traced and split as `stages` says."""
    if not isinstance(program, Program):
        model = plain_model(trace_plain(program, x0, args), x0, stages)
        model.system.named_parameters(parameters)
        return model
    if checked_args(args):
        raise InputError(
            "`args` is for a plain function. Declare a Program's data by `parameter`, and give `parameters`."
        )
    system = program._system
    return Model(system, system.data(parameters, _traced_or_real), flat_start(system, x0))


def plain_model(plain: PlainFunction, x0: Any, stages: Stages, keeps_numbers: bool = False) -> Model:
    """Return the model of a fresh trace. Traces that differ only in their numbers share cached programs."""
    function = ParametrizedFunction(plain.jaxpr, keeps_numbers=keeps_numbers)
    given = [*plain.free, *function.values]
    values = list(map(real_parameter, given))
    with outside_any_trace():
        whole = plain.program(function, [v if is_traced(v) else own for v, own in zip(given, values, strict=True)])
    start = flat_start(whole._system, x0)
    key = fingerprint(whole._outputs[0].traced), plain.name, plain.tree, plain.results, stages
    with outside_any_trace():
        if (programs := CACHE.get(key)) is None or programs.have_warned:
            staged = with_stages(plain, whole, stages, None if keeps_numbers else _MOST_STAGES)
            programs = _KeptPrograms(whole, None if staged is None else StageCheck(whole, staged))
            CACHE.add(key, programs, programs.cache_size)
        if (check := programs.check) is not None:
            chosen = check.staged if is_traced([start, *values]) else chosen_program(check, stages, start, values)
            return Model(chosen._system, with_values(chosen, values), start)
    return plain_model(plain, x0, stages, keeps_numbers=True)


class _KeptPrograms(NamedTuple):
    """The programs of a plain function, whole and with stages. There is no `check` if it has too many stages."""

    whole: Program
    check: StageCheck | None

    @property
    def have_warned(self) -> bool:
        """Whether a program has given a warning, which it would not repeat for the next function."""
        programs = (self.whole, self.check.staged) if self.check else (self.whole,)
        return any(stage.traced.has_warned for p in programs for stage in (*p._stages, *p._outputs))

    @property
    def cache_size(self) -> int:
        """The number of entries that these count as, so that a full cache stays within its share of the memory."""
        share = _BYTES_PER_ELEMENT * self.whole._outputs[0].traced.widest / (_MEMORY_SHARE * memory_limit())
        return max(1, math.ceil(share * _MOST_PROGRAMS))


CACHE: BoundedCache[_KeptPrograms] = BoundedCache(_MOST_PROGRAMS)  # by the fingerprint of a fresh trace


def flat_start(system: System, x0: Any, *, always_traced: bool = False) -> Any:
    """Return the start as a checked flat vector: a JAX array if it is traced or counts as such, which may hold NaN."""
    given = system.unknowns.by_variable(x0)
    if not (always_traced or is_traced(list(given.values()))):
        return system.unknowns.flatten(x0)
    return jnp.concatenate([traced_array(value, variable).reshape(-1) for variable, value in given.items()])


def _traced_or_real(value: Any, variable: Variable) -> Any:
    return traced_array(value, variable) if is_traced(value) else None


def traced_array(value: Any, variable: Variable) -> jax.Array:
    """Check and broadcast a value for `variable`, as `real_array` does, but let it be traced or NaN."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{variable.name!r} must be an array of real numbers, not {value!r:.60}.") from error
    if np.issubdtype(array.dtype, np.complexfloating):
        raise InputError(f"{variable.name!r} was declared real, but its value is complex.")
    if array.size == 1 == variable.size:
        array = array.reshape(variable.shape)
    if array.ndim and array.shape != variable.shape:
        raise InputError(f"{variable.name!r} must have shape {variable.shape}, but it has shape {array.shape}.")
    return jnp.broadcast_to(array.astype(float) if np.dtype(variable._dtype).kind == "f" else array, variable.shape)
