"""Turn the numbers that a function captured into parameters, so that its compiled code serves for other numbers too.

Whatever decides a sparsity pattern stays in the function: integers, booleans, the places of zeros in a factor, and the
numbers that go into an index. Arithmetic on constants alone is done at once, so that those can be seen.
"""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from newtonx._support.validation import real_array
from newtonx.errors import TracingError
from newtonx.tracing import jaxprs
from newtonx.tracing.failures import is_users_file
from newtonx.tracing.jaxprs import Equation, Jaxpr
from newtonx.tracing.precision import double_precision
from newtonx.tracing.sparsity.numpy_primitives import NUMPY_PRIMITIVES

# These only move or relabel elements, so they stay in the function, and their small operands become the parameters.
_LAYOUT = {"broadcast_in_dim", "copy", "device_put", "reshape", "squeeze", "stage", "transpose"}
_ADDITIVE = {"add", "add_any", "sub"}
_LARGE_POWER = 1000  # elements from which XLA's square or square root, in place of `pow`, matters; a heuristic


class _Kept(enum.Enum):
    """How much of a constant must stay in the function."""

    NOTHING = enum.auto()
    ZEROS = enum.auto()
    ALL = enum.auto()


@dataclass(eq=False)
class _Constant:
    """A value that depends on no argument: a captured `array`, or an output of the equation of `source`."""

    aval: Any
    is_data: bool  # whether it depends on a number that may become a parameter
    array: Any = None
    source: "_ConstantEquation | None" = None


@dataclass(eq=False)
class _ConstantEquation:
    """An equation on constants. If it `has_loop`, or reads a loop's result, running it here would compile the loop."""

    equation: Equation
    inputs: list[_Constant]
    has_loop: bool
    outputs: list[_Constant] = field(default_factory=list)


@dataclass
class _Scope:
    """The parameters, with the constants that one function or loop body has made from them so far."""

    parameters: Sequence[Any]
    made: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self.made:
            self.made[key] = make()
        return self.made[key]


_Reader = Callable[[_Scope], Any]
_Body = Callable[[_Scope, Sequence[Any]], list[Any]]  # its operands are None where they are constants


class ParametrizedFunction:
    """A jaxpr as a function of its arguments and then of parameters, which have the given `values`.

    Whatever an enclosing `jit`, `vmap` or `grad` is tracing becomes a parameter. Unless the function `keeps_numbers`,
    so do its captured floats: the scalars together as the first parameter, and each array as one of its own.
    """

    def __init__(self, jaxpr: Jaxpr, *, keeps_numbers: bool = False) -> None:
        self._keeps_numbers, self._count = keeps_numbers, len(jaxprs.input_types(jaxpr))
        self._scalars: list[float] = []
        self._arrays: list[Any] = []
        self._readers: dict[tuple[_Constant, _Kept], _Reader] = {}
        with jaxprs.outside_any_trace(), jaxprs.lasting_caches(), double_precision(), np.errstate(all="ignore"):
            steps, outputs = self._steps(jaxpr, [None] * self._count, is_library=False)
            self._body = self._as_body(steps, outputs)
        self.values = [np.array(self._scalars)] * bool(self._scalars) + self._arrays

    def __call__(self, *arguments: Any) -> Any:
        parameters = [None] * (not self._scalars) + list(arguments[self._count :])
        return self._body(_Scope(parameters), arguments[: self._count])[0]

    def _plan(self, jaxpr: Jaxpr, inputs: Sequence[_Constant | None], is_library: bool) -> _Body:
        """Return the function of a loop's body or a branch, which makes its own constants from the parameters."""
        body = self._as_body(*self._steps(jaxpr, inputs, is_library))
        return lambda scope, operands: body(_Scope(scope.parameters), operands)

    def _steps(self, jaxpr: Jaxpr, inputs: Sequence[Any], is_library: bool) -> tuple[list[Any], list[Any]]:
        """Return the steps of a jaxpr whose inputs are constants or None, and its outputs.

        A step is a `_Body`, its operands and its results. An operand is a constant, a reader, or the key of a result or
        an input. The keys of inputs are their places.
        """
        steps: list[Any] = []
        given = [place if constant is None else constant for place, constant in enumerate(inputs)]
        return steps, self._inline(jaxpr, given, is_library, steps)

    def _inline(self, jaxpr: Jaxpr, inputs: Sequence[Any], is_library: bool, steps: list[Any]) -> list[Any]:
        """Append the steps of a jaxpr, and return its outputs. The literals of a library's code are not parameters."""
        body, arrays = jaxprs.split_constants(jaxpr)
        captured = [self._captured(v.aval, array, True) for v, array in zip(body.constvars, arrays, strict=True)]
        indexing = _go_into_indices(body)

        def of_literal(literal: Literal) -> Any:
            return self._captured(literal.aval, literal.val, not is_library)

        def apply(equation: Equation, operands: list[Any]) -> list[Any]:
            """Inline a call, defer an equation on constants, or append a step. Return the results."""
            name, constants = equation.primitive.name, [a if isinstance(a, _Constant) else None for a in operands]
            is_constant = all(constants) and not equation.effects
            has_arrays = any(c and c.is_data and math.prod(c.aval.shape) > 1 for c in constants)
            is_index = not is_constant and not indexing.isdisjoint(equation.outvars)
            if not is_index and (name == "jit" or (name == "custom_jvp_call" and is_constant)):
                called = jaxprs.called_jaxpr(equation)
                is_users = is_users_file(jaxprs.source_file(called))
                if is_users or is_constant or has_arrays:
                    return self._inline(called, operands, not is_users, steps)
            if is_constant:
                return _constant_outputs(equation, operands)
            is_plain = is_index or self._keeps_numbers or (is_library and not has_arrays)
            loop = None if is_plain else self._loop(equation, constants, is_library)
            run, passed = loop or (partial(_bind, equation), ())
            for place, constant in enumerate(constants):
                if constant and place not in passed:
                    kept = _Kept.ALL if is_index else _kept(equation, place, constant)
                    operands[place] = self._reader(constant, kept)
            results = [object() for _ in equation.outvars]
            steps.append((run, operands, results))
            return results

        return jaxprs.interpret(body, captured, inputs, of_literal, apply)

    def _as_body(self, steps: list[Any], outputs: list[Any]) -> _Body:
        outputs = [self._reader(item, _Kept.ZEROS) if isinstance(item, _Constant) else item for item in outputs]

        def run(scope: _Scope, arguments: Sequence[Any]) -> list[Any]:
            """Run the steps in order, and return the outputs."""
            known = dict(enumerate(arguments))

            def read(item: Any) -> Any:
                return None if isinstance(item, _Constant) else item(scope) if callable(item) else known[item]

            for step, operands, results in steps:
                known.update(zip(results, step(scope, list(map(read, operands))), strict=True))
            return list(map(read, outputs))

        return run

    def _loop(
        self, equation: Equation, constants: list[_Constant | None], is_library: bool
    ) -> tuple[_Body, range] | None:
        """Rebuild a `scan`, `while` or `cond` so that its body reads the parameters, or return None for anything else.

        The range holds the places of the operands that the body makes for itself, if they are constants.
        """
        name, params = equation.primitive.name, equation.params

        def plan(jaxpr: Jaxpr, shared: Sequence[_Constant | None]) -> _Body:
            return self._plan(jaxpr, [*shared, *[None] * (len(jaxprs.input_types(jaxpr)) - len(shared))], is_library)

        if name == "scan":
            count, carried = jaxprs.scan_counts(equation)
            body = plan(params["jaxpr"], constants[:count])

            def scan(scope: _Scope, operands: Sequence[Any]) -> list[Any]:
                def step(carry: Any, rows: Any) -> Any:
                    results = body(scope, [*operands[:count], *carry, *rows])
                    return results[:carried], results[carried:]

                options = {key: params[key] for key in ("length", "reverse", "unroll")}
                last, rows = jax.lax.scan(
                    step, operands[count : count + carried], operands[count + carried :], **options
                )
                return [*last, *rows]

            return scan, range(count)
        if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:  # under `vmap` the test has an axis
            first, count = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test, body = (
                plan(params["cond_jaxpr"], constants[:first]),
                plan(params["body_jaxpr"], constants[first:count]),
            )
            return lambda scope, operands: jax.lax.while_loop(
                lambda carry: test(scope, [*operands[:first], *carry])[0],
                lambda carry: body(scope, [*operands[first:count], *carry]),
                operands[count:],
            ), range(count)
        if name == "cond" and not params.get("branches_platforms"):
            branches = [plan(branch, constants[1:]) for branch in params["branches"]]
            return lambda scope, operands: jax.lax.switch(
                operands[0], [lambda own=branch: own(scope, operands[1:]) for branch in branches]
            ), range(1, len(constants))
        return None

    def _captured(self, aval: Any, array: Any, may_vary: bool) -> Any:
        """Return a captured array as a constant, or if it is traced, as the reader of a new parameter."""
        if not isinstance(array, jax.core.Tracer):
            return _Constant(aval, may_vary and not self._keeps_numbers and _is_inexact(aval), array)
        if not isinstance(aval.dtype, np.dtype):
            raise TracingError(
                "The function reads a random key that an enclosing jit, grad or vmap is tracing. Draw the numbers "
                "outside the function, and pass them in `args`."
            )
        return self._parameter(array, aval)

    def _reader(self, constant: _Constant, kept: _Kept) -> _Reader:
        """Return the function that makes a constant from the parameters."""
        if (constant, kept) not in self._readers:
            self._readers[constant, kept] = self._new_reader(constant, kept)
        return self._readers[constant, kept]

    def _new_reader(self, constant: _Constant, kept: _Kept) -> _Reader:
        source = constant.source
        if source and (source.has_loop or not constant.is_data or _is_layout(source.equation)):
            if not _is_layout(source.equation) and kept is not _Kept.ALL:
                kept = _Kept.ZEROS if all(_is_inexact(output.aval) for output in source.outputs) else _Kept.ALL
            inputs, place = [self._reader(own, kept) for own in source.inputs], source.outputs.index(constant)
            return lambda scope: scope.once(
                (source, kept), lambda: jaxprs.bind(source.equation, [read(scope) for read in inputs])
            )[place]
        given = _value(constant)
        if not (constant.is_data and _is_inexact(constant.aval)) or kept is _Kept.ALL:
            return lambda _: given
        array = np.asarray(given)
        is_zero = (array == 0) & ~np.signbit(array.real) & (kept is _Kept.ZEROS)
        if is_zero.all() or not np.isfinite(array).all():
            return lambda _: given
        read = self._parameter(array, constant.aval)
        if not is_zero.any():
            return read
        return lambda scope: scope.once((constant, kept), lambda: jnp.where(is_zero, 0, read(scope)))

    def _parameter(self, array: Any, aval: Any) -> _Reader:
        """Add a parameter, or two for a complex array, and return its reader."""
        if aval.dtype.kind == "c":
            like = jax.ShapeDtypeStruct(aval.shape, np.finfo(aval.dtype).dtype)
            if isinstance(array, np.ndarray):
                real, imaginary = self._parameter(array.real, like), self._parameter(array.imag, like)
                return lambda scope: jax.lax.complex(real(scope), imaginary(scope))
        if isinstance(array, np.ndarray) and not array.ndim:
            self._scalars.append(float(array))
            index = len(self._scalars) - 1
            return lambda scope: scope.once(
                index, lambda: jax.lax.index_in_dim(scope.parameters[0], index, keepdims=False).astype(aval.dtype)
            )
        self._arrays.append(array)
        place = len(self._arrays)
        if aval.dtype.kind == "c":
            return lambda scope: jax.lax.complex(*jnp.moveaxis(scope.parameters[place], -1, 0)).astype(aval.dtype)
        return lambda scope: scope.parameters[place].astype(aval.dtype)


def real_parameter(value: Any) -> Any:
    """Return a parameter's value as a real array. Numbers are copied, and traced complex elements become pairs."""
    if not isinstance(value, jax.core.Tracer):
        return real_array(value, "A constant", finite=False)
    return jnp.stack([value.real, value.imag], axis=-1) if value.dtype.kind == "c" else value


def _bind(equation: Equation, _: _Scope, operands: Sequence[Any]) -> list[Any]:
    return jaxprs.bind(equation, operands)


def _kept(equation: Equation, place: int, constant: _Constant) -> _Kept:
    """Return how much of a constant operand the pattern or the speed of an equation depends on."""
    name = equation.primitive.name
    if name == "pow" and place == 1 and not constant.aval.shape and not (constant.source and constant.source.has_loop):
        is_large = math.prod(jaxprs.abstract(equation.outvars[0]).shape) >= _LARGE_POWER
        return _Kept.ALL if is_large and _value(constant) in (0.5, 2) else _Kept.NOTHING
    return _Kept.NOTHING if name in _ADDITIVE else _Kept.ZEROS


def _constant_outputs(equation: Equation, inputs: list[_Constant]) -> list[_Constant]:
    """Return the outputs of an equation on constants, which is run only if their values are needed."""
    has_loop = any(jaxprs.inner_jaxprs(equation)) and not equation.primitive.name.startswith("scatter")
    has_loop |= "_prim" in equation.params or "callback" in equation.params
    source = _ConstantEquation(equation, inputs, has_loop or any(c.source and c.source.has_loop for c in inputs))
    source.outputs = [_Constant(v.aval, any(c.is_data for c in inputs), source=source) for v in equation.outvars]
    return source.outputs


def _value(constant: _Constant) -> Any:
    """Return the array of a constant, and compute it on first use: by NumPy where that spares a compilation."""
    pending = [constant]
    while pending:
        if pending[-1].array is not None or (source := pending[-1].source) is None:
            pending.pop()
        elif missing := [own for own in source.inputs if own.array is None]:
            pending += missing
        else:
            equation, arrays = source.equation, [own.array for own in source.inputs]
            function = NUMPY_PRIMITIVES.get(equation.primitive.name)
            result = function(equation, *map(np.asarray, arrays)) if function else None
            results = jaxprs.bind(equation, arrays) if result is None else [result]
            for output, array in zip(source.outputs, results, strict=True):
                output.array = array if jaxprs.numeric_dtype(output) is None else np.asarray(array, output.aval.dtype)
    return constant.array


def _go_into_indices(body: Jaxpr) -> set[Any]:
    """Return the variables that are converted from floats to integers, and all those that they are computed from."""
    found: set[Any] = set()
    for equation in reversed(body.eqns):
        is_conversion = (
            equation.primitive.name == "convert_element_type"
            and _is_inexact(equation.invars[0].aval)
            and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
        )
        if is_conversion or not found.isdisjoint(equation.outvars):
            found.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return found


def _is_layout(equation: Equation) -> bool:
    if equation.primitive.name == "convert_element_type":
        return _is_inexact(equation.invars[0].aval) and _is_inexact(equation.outvars[0].aval)
    return equation.primitive.name in _LAYOUT


def _is_inexact(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "fc"
