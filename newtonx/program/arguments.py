"""Sort the arguments of a declaration into variables and fixed values."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from newtonx._support.naming import capitalized
from newtonx._support.validation import real_array
from newtonx.errors import InputError
from newtonx.program.variables import Variable

Function = Callable[..., Any]


def of_variables(function: Function, leading: int, arguments: Sequence[Any], label: str) -> Function:
    """Bind the fixed arguments, leaving a function of `leading` values and then the variables.

    The fixed arrays are captured as constants, so their zeros prune the sparsity pattern.
    """
    if not callable(function):
        raise InputError(f"{capitalized(label)} needs a function before its arguments, but got {function!r}.")
    if all(isinstance(argument, Variable) for argument in arguments):
        return function
    for index, argument in enumerate(arguments, 1):
        if not isinstance(argument, Variable):
            real_array(argument, f"Argument {index} of {label}, which is not a variable,", copy=False)
    fixed = [None if isinstance(a, Variable) else np.asarray(a) if isinstance(a, list) else a for a in arguments]
    return functools.partial(_with_fixed, function, leading, fixed)


def per_step_items(per_step: Any) -> Sequence[Any]:
    """List the operands in `per_step`. A tuple or list holds several, unless it is plainly one array."""
    if per_step is None:
        return ()
    if not isinstance(per_step, tuple | list):
        return (per_step,)
    is_numbers = all(isinstance(item, numbers.Number | np.bool_) for item in per_step)
    is_nested_list = isinstance(per_step, list) and all(isinstance(item, list) for item in per_step)
    return (per_step,) if per_step and (is_numbers or is_nested_list) else per_step


def _with_fixed(function: Function, count: int, fixed: list[Any], *values: Any) -> Any:
    """Call the function with the first `count` values, then `fixed` with the other values in place of each None."""
    rest = iter(values[count:])
    return function(*values[:count], *(next(rest) if item is None else item for item in fixed))
