"""Keep pickles loadable when modules move. New ones name public paths, and the private paths of old ones still work."""

import importlib
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any

# The modules in which version 0.1.0 defined classes that it pickled, and where those classes are found now.
_FORMER_MODULES = {
    "newtonx.linear.auto": "newtonx.linear",
    "newtonx.linear.block_substitution": "newtonx.linear",
    "newtonx.linear.cholesky": "newtonx.linear",
    "newtonx.linear.dense_lu": "newtonx.linear",
    "newtonx.linear.solver": "newtonx.linear",
    "newtonx.linear.sparse_lu": "newtonx.linear",
    "newtonx.nonlinear.direction": "newtonx",
    "newtonx.program.comparison": "newtonx",
    "newtonx.program.objectives.minimum": "newtonx",
    "newtonx.program.solution": "newtonx.api.solution",
}


def publish_classes(namespace: Mapping[str, Any], names: Iterable[str], public_module: str) -> None:
    """Make the classes among these names report a public module as their own, since that is what a pickle records."""
    for name in names:
        if isinstance(value := namespace.get(name), type):
            value.__module__ = public_module


def register_former_modules() -> None:
    """Let `pickle` import the modules that have gone. Each imports its successor only when a class is asked of it."""
    for name, successor in _FORMER_MODULES.items():
        sys.modules.setdefault(name, _FormerModule(name, successor))


class _FormerModule(types.ModuleType):
    """Stands in for a module that has gone, and looks its classes up in another."""

    def __init__(self, name: str, successor: str) -> None:
        super().__init__(name)
        self._successor = successor

    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():  # tools that scan `sys.modules` must not set off an import
            raise AttributeError(name)
        return getattr(importlib.import_module(self._successor), name)
