"""The one way that loops are compiled with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first use, cached on disk. Division follows IEEE rules, so callers check for NaN themselves."""
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Numba found no writable cache directory
        return cast(Function, numba.njit(**options)(function))


def compiled_in_any_order(function: Function) -> Function:
    """Let sums be reordered, and so vectorised. NaN and infinity keep their meaning."""
    return compiled(function, fastmath={"reassoc"})


def compiled_with_fusion(function: Function) -> Function:
    """Let a product and a sum be one instruction, which shortens a recurrence."""
    return compiled(function, fastmath={"contract"})
