"""The compiled code of the latest boundary-value problems."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Made = TypeVar("Made")

_MOST_ENTRIES = 128  # a heuristic; a problem has about eight

_entries: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


def cached(key: Any, make: Callable[[], Made]) -> Made:
    """Return what is kept under `key`, or make and keep it. The entry that was used longest ago gives way."""
    with _lock:
        _entries[key] = made = _entries.pop(key) if key in _entries else make()
        while len(_entries) > _MOST_ENTRIES:
            _entries.popitem(last=False)
    return made


def known(key: Hashable) -> Any:
    """Return what is kept under `key`, or None."""
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
        return _entries.get(key)
