"""Arrays that grow with the fill of a factorisation, up to the memory limit."""

import numpy as np

from newtonx._support.compiled import compiled
from newtonx._support.memory import memory_limit
from newtonx.errors import TooLargeError

_BYTES_PER_ENTRY = 36  # an index and a value, held three times over while the arrays are doubled


def max_factor_entries() -> int:
    """Return the most entries that incomplete factors may have, by the memory limit and by 32-bit indices."""
    return int(min(memory_limit() / _BYTES_PER_ENTRY, np.iinfo(np.int32).max))


def require_all_rows(preconditioner: object, done: int, size: int, remedy: str) -> None:
    """Raise `TooLargeError` if a factorisation reached the limit after only `done` of its `size` rows."""
    if done < size:
        raise TooLargeError(
            f"The factors of {preconditioner!r} reached {max_factor_entries():,} entries after {done:,} of "
            f"{size:,} rows, and the limit is {memory_limit() / 1e9:.3g} GB. {remedy}"
        )


@compiled
def doubled(array: np.ndarray) -> np.ndarray:
    """Return an array of twice the length that starts with a copy of this one."""
    longer = np.empty(2 * len(array), array.dtype)
    for i in range(len(array)):
        longer[i] = array[i]
    return longer
