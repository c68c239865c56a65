"""A cache of bounded size."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from newtonx._support.validation import is_hashable

Value = TypeVar("Value")


class BoundedCache(Generic[Value]):
    """A cache that drops its least recently used entries while their sizes add up to more than `capacity`.

    The newest entry stays, whatever its size. A key that cannot be hashed matches nothing. Threads may share it.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: OrderedDict[Any, tuple[Value, int]] = OrderedDict()
        self._total_size = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Any) -> Value | None:
        """Return the value for a key, or None."""
        with self._lock:
            if not is_hashable(key) or (entry := self._entries.get(key)) is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def add(self, key: Any, value: Value, size: int = 1) -> Value:
        """Store a value in place of any other for its key, and return it."""
        if not is_hashable(key):
            return value
        with self._lock:
            _, replaced_size = self._entries.pop(key, (None, 0))
            self._entries[key] = value, size
            self._total_size += size - replaced_size
            while self._total_size > self.capacity and len(self._entries) > 1:
                _, (_, dropped_size) = self._entries.popitem(last=False)
                self._total_size -= dropped_size
        return value

    def get_or_make(self, key: Any, make: Callable[[], Value]) -> Value:
        """Return the value for a key, or make and store it. `make` runs outside the lock, so it may use the cache."""
        value = self.get(key)
        return self.add(key, make()) if value is None else value

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._total_size = 0
