"""Keep pickles loadable when modules move. New ones name public paths, and the private paths of old ones still work."""

import functools
import importlib
import pickle
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NoReturn, Self

from newtonx.errors import InputError

# Where pickled classes are found now, and the modules in which earlier releases defined them.
_FORMER_MODULES = {
    "newtonx": ["linear.trial", "nonlinear.direction", "program.comparison", "program.objectives.minimum"],
    "newtonx.api.solution": ["program.solution"],
    "newtonx.api.transformations.traced_solution": ["api.runs", "api.runs.traced_solution"],
    "newtonx.linear": [
        f"linear.{name}" for name in ("auto", "block_substitution", "cholesky", "dense_lu", "solver", "sparse_lu")
    ],
}


class NotPicklableError(InputError, pickle.PicklingError):
    """An object cannot be passed to another process. It can be caught as either of its bases."""


class ProcessLocal:
    """A base for objects that hold compiled code. They never change, so each is its own copy, but do not pickle."""

    _instead: ClassVar[str]  # what to pickle instead

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise NotPicklableError(
            f"A {type(self).__name__} holds compiled code, so it cannot be pickled. {self._instead}"
        )


def publish_classes(namespace: Mapping[str, Any], names: Iterable[str], public_module: str) -> None:
    """Make the classes among these names report a public module as their own, since that is what a pickle records."""
    for name in names:
        if isinstance(value := namespace.get(name), type):
            value.__module__ = public_module


def register_former_modules() -> None:
    """Let `pickle` import the modules that have gone. Each imports its successor only when a class is asked of it."""
    for successor, names in _FORMER_MODULES.items():
        for name in names:
            module = sys.modules[f"newtonx.{name}"] = types.ModuleType(f"newtonx.{name}")
            vars(module)["__getattr__"] = functools.partial(_look_up_class, successor)


def _look_up_class(module: str, name: str) -> Any:
    if not name[0].isupper():  # tools that scan `sys.modules` must not set off an import
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)
