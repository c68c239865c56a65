"""Call a user's function in a trace, so that the data which it is given or has captured keep their meaning."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from newtonx._support.labels import Labels, require_same_order
from newtonx._support.validation import masked_result
from newtonx.errors import InputError
from newtonx.tracing.failures import is_users_file
from newtonx.tracing.stand_ins import ChangedMeaningError, MaskedData, StandIn, needs_stand_in, stand_in
from newtonx.tracing.trees import as_jax_data

# Heuristics, which bound the time that each trace spends on a search of what the function has captured.
_DEEPEST, _LONGEST = 8, 100


def call_with_data(
    f: Callable[..., Any],
    variables: Sequence[Any],
    args: Sequence[Any] = (),
    *,
    drops_masked: bool = False,
    labels: Mapping[str, Labels] | None = None,
) -> Any:
    """Return `f(*variables, *args)`, for traced `variables`. The `args` are converted by `as_jax_data`.

    If `f` fails on the masked arrays, or the arrays of other libraries, that it is given or has captured, it gets
    stand-ins for them. `labels` are those that the variables were declared with. The masked elements of the result are
    left out if it `drops_masked`, and are otherwise refused.
    """
    require_same_order(labels := labels or {})
    args = as_jax_data(tuple(args))

    def replaced(search: _Search) -> Callable[[], Any]:
        own = [search.replaced(item, f"argument {place}") for place, item in enumerate(variables, 1)]
        return partial(search.replaced(f, "f"), *own, *search.replaced(args, "args"))

    def call(is_wanted: Callable[[Any], bool] | None) -> Any:
        """Call the function with a stand-in for each wanted object, and convert its result."""
        new = partial(stand_in, converted={own: name for name, own in labels.items()})
        result = f(*variables, *args) if is_wanted is None else replaced(_Search(is_wanted, new))()
        return _Search(needs_stand_in, partial(_result_array, new, drops_masked)).replaced(result, "F")

    replaced(search := _Search(needs_stand_in, lambda value, _: value))
    error = _failure(call, _may_be_misread) if any(map(_may_be_misread, search.found)) else None
    if isinstance(error, ChangedMeaningError):
        raise InputError(*error.args) from error
    return call(needs_stand_in if search.found and _failure(call, None) else None)


def _may_be_misread(value: Any) -> bool:
    """Tell whether JAX may take a value for a plain array with no error, as in `M * x` or `jnp.array([masked])`."""
    return isinstance(value, np.matrix) or (isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value))


def _failure(function: Callable[[Any], Any], argument: Any) -> Exception | None:
    """Return what a call raises, if anything. It has a trace of its own, so it adds nothing to the current one."""
    try:
        jax.make_jaxpr(lambda: (function(argument), None)[1])()
    except Exception as error:
        return error
    return None


def _result_array(new_stand_in: Callable[[Any, str], StandIn], drops_masked: bool, value: Any, name: str) -> Any:
    """Convert a leaf of a result that is no plain array."""
    if isinstance(inner := getattr(value, "data", None), jax.Array):  # xarray can hold a traced array
        return inner
    data = value if isinstance(value, StandIn) else new_stand_in(value, name)
    if not isinstance(data, MaskedData):
        return data.for_jax()
    if not drops_masked:
        raise masked_result("The function")
    return data.compressed()


class _Search:
    """Replaces the wanted objects within containers, functions and the user's instances, by copying what holds them."""

    def __init__(self, is_wanted: Callable[[Any], bool], replacement: Callable[[Any, str], Any]) -> None:
        self._is_wanted, self._replacement = is_wanted, replacement
        self._seen: dict[int, tuple[Any, Any]] = {}  # each value, which keeps its id taken, and what it became
        self.found: list[Any] = []

    def replaced(self, value: Any, name: str, depth: int = 0) -> Any:
        """Return the value, or a copy with replacements. Its `depth` counts from the first function or instance."""
        if type(value) in (float, int, str, np.ndarray, ModuleType) or depth > _DEEPEST:
            return value
        if self._is_wanted(value):
            self.found.append(value)
            return self._replacement(value, name)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, value  # which ends a cycle
            self._seen[id(value)] = value, self._copied(value, name, depth)
        return self._seen[id(value)][1]

    def _changes(self, items: Mapping[Any, Any], name_of: Callable[[Any], str], depth: int) -> dict[Any, Any]:
        new = {key: self.replaced(item, name_of(key), depth) for key, item in items.items()}
        return {key: item for key, item in new.items() if item is not items[key]}

    def _copied(self, value: Any, name: str, depth: int) -> Any:
        """Return a value whose parts have been searched."""
        kind = type(value)
        if kind in (dict, list, tuple) or (isinstance(value, tuple) and hasattr(kind, "_make")):
            if depth and len(value) > _LONGEST:
                return value
            items = value if kind is dict else dict(enumerate(value))
            if not (new := self._changes(items, lambda key: f"{name}[{key!r}]", depth and depth + 1)):
                return value
            return items | new if kind is dict else getattr(kind, "_make", kind)((items | new).values())
        if kind is FunctionType:
            return self._function(value, depth + 1)
        if kind is MethodType:
            parts: Any = value.__func__, value.__self__
            return value if (own := self.replaced(parts, name, depth)) is parts else MethodType(*own)
        if kind is partial:
            parts = value.func, value.args, value.keywords
            return value if (own := self.replaced(parts, name, depth)) is parts else partial(own[0], *own[1], **own[2])
        is_users = kind is SimpleNamespace or (_is_users_module(kind.__module__) and not isinstance(value, type))
        attributes = dict(getattr(value, "__dict__", {})) if is_users else {}
        if new := self._changes(attributes, lambda key: f"{name}.{key}", depth + 1):
            with contextlib.suppress(TypeError):  # its class cannot be copied this way
                value = kind() if kind is SimpleNamespace else object.__new__(kind)
                vars(value).update(attributes | new)
        return value

    def _function(self, f: FunctionType, depth: int) -> FunctionType:
        """Search the closure and the defaults of a function and, in the user's own code, the globals that it names."""
        code, cells = f.__code__, dict(zip(f.__code__.co_freevars, f.__closure__ or (), strict=True))
        names = _global_names(code) if is_users_file(code.co_filename) else ()
        new_globals = self._changes({key: f.__globals__[key] for key in names if key in f.__globals__}, str, depth)
        new_cells = self._changes(
            {key: cell.cell_contents for key, cell in cells.items() if cell != _EMPTY}, str, depth
        )
        defaults = f.__defaults__, f.__kwdefaults__
        new_defaults = self.replaced(defaults, f"the defaults of {f.__name__}", depth)
        if not new_globals and not new_cells and new_defaults is defaults:
            return f
        closure = tuple(CellType(new_cells[key]) if key in new_cells else cell for key, cell in cells.items())
        own = FunctionType(code, f.__globals__ | new_globals, f.__name__, new_defaults[0], closure)
        own.__kwdefaults__ = new_defaults[1]
        return own


_EMPTY = CellType()  # of a variable that is not yet assigned


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


@cache
def _is_users_module(name: str) -> bool:
    return is_users_file(getattr(sys.modules.get(name), "__file__", None) or "") and name != "builtins"
