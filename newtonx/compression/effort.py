"""What bounds a search: a count of elementary steps, and random numbers that are the same in every run."""

import numpy as np

from newtonx._support.compiled import compiled

_MAX_STEPS = 2.5e8  # about half a second
_STEPS_PER_ENTRY = 50_000  # a small pattern is settled long before that


def work_budget(entries: int, effort: float) -> int:
    return int(min(effort * min(_MAX_STEPS, _STEPS_PER_ENTRY * entries), 1e18))


@compiled
def next_random(state: int) -> int:
    """A linear congruential generator of 48 bits. The state is the caller's, so Numba's own stays untouched."""
    return (state * 0x5DEECE66D + 11) & 0xFFFFFFFFFFFF


@compiled
def random_below(state: int, limit: int | np.int64) -> int:
    return int(((state >> 17) * limit) >> 31)
