"""A program or a plain function as a family of systems in one of its parameters."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from newtonx._support.naming import listed
from newtonx._support.vectors import EPSILON
from newtonx.api.functions.plain import checked_args, trace_plain
from newtonx.api.model import Model, model_of, plain_model
from newtonx.api.problems import ReducedProblem
from newtonx.api.trace import Stages
from newtonx.derivatives.products import CompiledDerivatives
from newtonx.errors import InputError
from newtonx.linear.jacobians.form import WayFailedError
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.nonlinear.problem import Point
from newtonx.program.program import Program
from newtonx.program.system import System
from newtonx.program.variables import Values, Variable


class ProgramFamily:
    """The `Family` of a model in one scalar parameter, whose span has the given `width`."""

    def __init__(self, model: Model, variable: Variable, width: float) -> None:
        self._system, self._data, self._variable, self._width = model.system, model.data, variable, width
        self._kernels = _derivative_kernels(model.system, variable)

    def data(self, value: float) -> Values:
        return self._data | {self._variable: np.full(self._variable.shape, value)}

    def at(self, value: float) -> ReducedProblem:
        return ReducedProblem(self._system, self.data(value), None)

    def derivative(self, point: Point, value: float) -> np.ndarray:
        """Return the derivative of F by the parameter: by AD, or where that fails, by differences."""
        if self._kernels is not None:
            with contextlib.suppress(WayFailedError):
                operands = [point.x, *self._system.function.operands(point.state.values)]
                return self._kernels.products(np.array([value]), operands)(np.ones((1, 1)), False)[0]
        step, sides = max(EPSILON ** (1 / 3) * self._width, EPSILON**0.5 * abs(value)), []
        for other in (value - step, value + step):
            try:
                sides.append((other, self.at(other).evaluate(point.x, point).residual))
            except OUTSIDE_DOMAIN:
                if sides and sides[0][0] == value:
                    raise
                sides.append((value, point.residual))
        return (sides[1][1] - sides[0][1]) / (sides[1][0] - sides[0][0])


def model_with_parameter(
    program: Any, x0: Any, name: Any, value: float, args: Any, parameters: Mapping[str, Any] | None, stages: Stages
) -> tuple[Model, Variable]:
    """Return the model of a program or a function, and the variable of its scalar parameter `name`."""
    if not isinstance(name, str):
        raise InputError(f"parameter must be the name of the parameter to vary, not {name!r:.60}.")
    if not isinstance(program, Program):
        function = _with_second_argument(program, name, len(checked_args(args)))
        model = plain_model(trace_plain(function, x0, args, free=(np.array(value),)), x0, stages)
        model.system.named_parameters(parameters)
        return model, model.system.all_parameters[0]
    model = model_of(program, x0, args, parameters, stages)
    variable = scalar_parameter(model.system, name)
    if parameters and name in parameters:
        raise InputError(f"The span gives the values of {name!r}, so leave it out of `parameters`.")
    return model, variable


def scalar_parameter(system: System, name: str) -> Variable:
    """Return the parameter of this name, or raise `InputError` unless it is one real number."""
    (variable,) = system.named_parameters({name: None})
    structure = variable._structure
    if variable.size != 1 or (structure is not None and (structure.indices or not structure.is_array)):
        raise InputError(
            f"The parameter {name!r} must be one real number that is not used as an index. To move along a line in "
            "other data, declare a scalar parameter that multiplies it."
        )
    return variable


def named_argument(f: Any, name: str) -> tuple[int, inspect.Parameter]:
    """Return the argument of a function that has this name, and its place among those after x."""
    if not callable(f):
        raise InputError(f"Give a Program or a function to follow, not {type(f).__name__}.")
    declared: list[inspect.Parameter] = []
    with contextlib.suppress(ValueError):  # it has no signature to read
        declared = list(inspect.signature(f).parameters.values())[1:]
    named = {p.name: (i, p) for i, p in enumerate(declared) if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    if name not in named:
        others = f"After x it has {listed([repr(key) for key in named])}." if named else f"Write f(x, {name})."
        raise InputError(f"The function has no argument {name!r} to vary. {others}")
    return named[name]


def _with_second_argument(f: Callable[..., Any], name: str, count: int) -> Callable[..., Any]:
    """Return `f` as a function of x, its argument `name`, and `count` others."""
    place, argument = named_argument(f, name)
    is_keyword = argument.kind is argument.KEYWORD_ONLY or place > count

    def call(function: Callable[..., Any], x: Any, value: Any, *args: Any) -> Any:
        return function(x, *args, **{name: value}) if is_keyword else function(x, *args[:place], value, *args[place:])

    try:
        call(inspect.signature(f).bind, *range(count + 2))
    except TypeError as error:
        raise InputError(f"`args` must hold the function's arguments other than x and {name!r}: {error}.") from None

    def reordered(x: Any, value: Any, *args: Any) -> Any:
        return call(f, x, value, *args)

    reordered.__name__ = getattr(f, "__name__", "")
    return reordered


def _derivative_kernels(system: System, variable: Variable) -> CompiledDerivatives | None:
    """Return the derivatives of F as a function of one parameter, or None if AD cannot pass through some stage."""
    if any(stage.is_black_box for stage in (*system.stages, *system.outputs)):
        return None
    key = f"derivative by parameter {system.all_parameters.index(variable)}"
    if key not in system.prepared:
        system.prepared[key] = system.function.compiled_in(variable)
    return system.prepared[key]
