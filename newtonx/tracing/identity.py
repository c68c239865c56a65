"""Tell without tracing that a Python function is the same as before, in its code and in all that it can reach."""

import dataclasses
import dis
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

# Their attributes are taken never to change.
_LIBRARIES = ("builtins", "functools", "itertools", "jax", "jaxlib", "math", "newtonx", "numpy", "operator", "scipy")
_DYNAMIC = {"eval", "exec", "globals", "locals", "vars", "open", "input", "next", "random", "__import__", "getattr"}
_DEEPEST = 12
_LARGEST_ARRAY = 100_000
_LONGEST_SEQUENCE = 200


class _UnknownError(Exception):
    pass


def identity(function: Any) -> Hashable | None:
    """Equal only for functions that compute the same. None if it reaches anything whose state cannot be read."""
    try:
        return _of(function, 0)
    except (_UnknownError, ValueError):  # the second is from a closure that is not filled yet
        return None


def of_array(value: Any) -> Hashable:
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.blake2b(data).digest()


def _of(value: Any, depth: int) -> Hashable:
    kind: Any = type(value)
    depth += 1
    if depth > _DEEPEST or isinstance(value, jax.core.Tracer):
        raise _UnknownError
    if value is None or kind in (bool, int, float, complex, str, range, slice):
        return kind, repr(value)
    if kind in (tuple, list, dict) and len(value) <= _LONGEST_SEQUENCE:
        return kind, *(_of(item, depth) for item in (value.items() if kind is dict else value))
    is_array = kind is np.ndarray or isinstance(value, np.generic | jax.Array)
    if is_array and value.size <= _LARGEST_ARRAY and isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufc":
        return kind, getattr(value, "weak_type", False), of_array(value)
    if kind is functools.partial:
        return kind, _of((value.func, value.args, value.keywords), depth)
    if kind is types.ModuleType and _is_library(value.__name__):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type) and _is_library(kind.__module__):
        return kind, _of(vars(value), depth)
    # A library's own function is found under its name there. A wrapper that it made for a user's function is not.
    if callable(value) and _is_library(module := getattr(value, "__module__", None) or ""):
        if getattr(__import__(module, fromlist=["_"]), getattr(value, "__name__", ""), None) is value:
            return value
    elif kind is types.FunctionType:
        names = _global_names(value.__code__)
        used = {name: value.__globals__[name] for name in names if name in value.__globals__}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return (
            value.__code__,
            value.__code__.co_filename,
            _of((used, cells, value.__defaults__, value.__kwdefaults__, vars(value)), depth - 1),
        )
    raise _UnknownError


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES and "random" not in module


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    instructions = list(dis.get_instructions(code))
    changes_state = any(i.opname in ("STORE_GLOBAL", "IMPORT_NAME", "STORE_ATTR") for i in instructions)
    if changes_state or _DYNAMIC & set(code.co_names):
        raise _UnknownError
    names = [i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    inner = [name for item in code.co_consts if isinstance(item, types.CodeType) for name in _global_names(item)]
    return tuple(dict.fromkeys(names + inner))
