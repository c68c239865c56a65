"""Refuse work that cannot fit, before any of it is allocated."""

import contextlib
import ctypes
import functools
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import ParamSpec, TypeVar

from newtonx.errors import InputError, TooLargeError

_LIMIT_VARIABLE = "NEWTONX_MEMORY_GB"
_ASSUMED_MEMORY = 16e9  # bytes, where the platform does not say; a guess at a typical workstation

# An estimate for one Jacobian entry from detection to factorisation: its value, its index maps and their temporaries.
BYTES_PER_ENTRY = 48

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` if `what`, which needs `size` bytes, is over the limit."""
    limit = memory_limit()
    if size > limit:
        raise TooLargeError(
            f"{what} would need {_gigabytes(size)}, and the limit is {_gigabytes(limit)} "
            f"(set {_LIMIT_VARIABLE} to change it). {remedy}"
        )


def translates_memory_errors(what: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Return a decorator that turns a `MemoryError` of NumPy, SciPy or Numba into a `TooLargeError` about `what`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            try:
                return function(*args, **kwargs)
            except TooLargeError:
                raise
            except MemoryError as error:
                detail = f" ({error})" if str(error) else ""
                raise TooLargeError(f"{what} ran out of memory{detail}. Try another solver.") from error

        return guarded

    return decorate


def memory_limit() -> float:
    """Return the most bytes that one object may take: `NEWTONX_MEMORY_GB`, or half of what the process may use."""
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
    return min([_physical_memory(), *_cgroup_limits(Path("/"))])


def _physical_memory() -> float:
    """Return the machine's memory in bytes, or `_ASSUMED_MEMORY` if the platform does not say."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:  # it is -1 where it is unknown
            return float(pages * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(AttributeError, OSError):
        # Windows fills in a MEMORYSTATUSEX: its own size in the low half of the first word, then the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):  # type: ignore[attr-defined]
            return float(status[1])
    return _ASSUMED_MEMORY


def _cgroup_limits(root: Path) -> Iterator[float]:
    """Yield the memory limits that containers and SLURM set on this process's cgroups and their ancestors."""
    groups = {}  # by controller, which is "" in version 2
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        groups.update(dict.fromkeys(controllers.split(","), PurePosixPath(path)))
    for controller, top, mount in _cgroup_mounts(root):
        group = groups.get(controller, top)
        # A container mounts only its own part of the tree, from `top` down.
        below = group.relative_to(top) if group.is_relative_to(top) and ".." not in group.parts else PurePosixPath()
        for folder in (below, *below.parents):
            lines = _lines(mount / folder / ("memory.limit_in_bytes" if controller else "memory.max"))
            yield from (float(line) for line in lines if line.isdigit())  # "max" stands for no limit


def _cgroup_mounts(root: Path) -> list[tuple[str, PurePosixPath, Path]]:
    """Return each cgroup mount's controller, top group and folder. If none is listed, return the usual places."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        if found := re.fullmatch(r"(?:\S+ ){3}(\S+) /(\S*) .* - (?:cgroup2 .*|cgroup .*[ ,](memory)(?:,.*)?)", line):
            top, folder = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), found[i]) for i in (1, 2))
            mounts.append((found[3] or "", PurePosixPath(top), root / folder))
    return mounts or [(name, PurePosixPath("/"), root / "sys/fs/cgroup" / name) for name in ("", "memory")]


def _lines(path: Path) -> list[str]:
    """Return the lines of a file, or none if it cannot be read."""
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e9:.2g} GB"
