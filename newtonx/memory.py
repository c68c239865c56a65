"""Refuse work that cannot fit, before any of it is allocated."""

import functools
import math
import os
from pathlib import Path

from newtonx.errors import InputError, TooLargeError

_LIMIT_VARIABLE = "NEWTONX_MEMORY_GB"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16e9  # where the platform does not say

# What one Jacobian entry costs from detection to factorisation: its value, its index maps and their temporaries.
BYTES_PER_ENTRY = 48


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` if `what`, which needs `size` bytes, is over the limit."""
    limit = memory_limit()
    if size > limit:
        raise TooLargeError(
            f"{what} would need {_gigabytes(size)}, and the limit is {_gigabytes(limit)} "
            f"(set {_LIMIT_VARIABLE} to change it). {remedy}"
        )


def memory_limit() -> float:
    """The most bytes that one object may take: half of the machine, unless the environment says otherwise."""
    setting = os.environ.get(_LIMIT_VARIABLE)
    if not setting:
        return _machine_memory() / 2
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(f"{_LIMIT_VARIABLE} must be a positive number of gigabytes, not {setting!r}.")
    return gigabytes * 1e9


@functools.cache
def _machine_memory() -> float:
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_MEMORY
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, float(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e9:.2g} GB"
