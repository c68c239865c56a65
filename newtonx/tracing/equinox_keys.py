"""Compare the objects that Equinox makes anew in every trace, which would make each cache key unique.

An object that is not recognised here is compared by identity, which can only cost a compilation.
"""

import inspect
from collections.abc import Hashable
from types import FunctionType
from typing import Any

import jax

from newtonx.tracing import jaxprs

_LIBRARIES = {"builtins", "equinox", "jax", "lineax", "numpy"}


def comparable_params(params: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters of an equation, with what determines each of Equinox's objects in place of the object."""
    function = getattr(params.get("callback"), "callback_func", None)
    if isinstance(function, FunctionType) and function.__module__ == "equinox._errors":
        return params | {"callback": _error_key(function)}
    if "prim" in params and isinstance(params.get("params"), tuple):  # another primitive, under `vmap`
        return params | {"params": tuple(comparable_params(dict(params["params"])).items())}
    # A `Flatten` only records the structure of the results, which follows from the other parameters.
    if type(params.get("flatten")).__module__ == "equinox.internal._primitive":
        others = {name: value for name, value in params.items() if name != "flatten"}
        return others if _runs_no_user_code(list(others.values())) else params
    return params


def _error_key(function: FunctionType) -> Hashable:
    """Return a key for a callback of `error_if`, which only reports one of its messages."""
    return function.__qualname__, tuple(inspect.getclosurevars(function).nonlocals.get("msgs", ()))


def _runs_no_user_code(value: Any) -> bool:
    """Return whether a parameter is free of a user's functions and classes, whose data may change between traces."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _runs_no_user_code([value.node_data(), *value.children()])
    if isinstance(value, tuple | list | frozenset | set | dict):
        return all(map(_runs_no_user_code, value.items() if isinstance(value, dict) else value))
    if isinstance(value, FunctionType):  # such as the norm of an iterative solver
        return value.__module__.startswith("lineax.") and not value.__closure__
    if isinstance(value, type):
        return value.__module__.partition(".")[0] in _LIBRARIES
    return jaxprs.is_jaxpr(value) or (not callable(value) and _runs_no_user_code(type(value)))
