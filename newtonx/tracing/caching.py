"""A cached attribute that threads can share."""

import functools
from typing import Any, TypeVar

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    """A `functools.cached_property` that gives racing threads the same result.

    Blocks, layouts and kernels refer to one another by identity, so each must exist only once. From Python 3.12 the
    standard one lets the later result replace the earlier.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))
