"""The work budget of a search, counted in elementary steps, and random numbers that are the same in every run."""

import numpy as np

from newtonx._support.numba_kernels import compiled

_MAX_STEPS = 2.5e8  # the budget at an effort of 1: about half a second
_STEPS_PER_ENTRY = 50_000  # a heuristic, so that a small pattern does not use the whole budget


def work_budget(entries: int, effort: float) -> int:
    """Return the steps that a search may take on a pattern of `entries` entries, capped to fit in an int64."""
    return int(min(effort * min(_MAX_STEPS, _STEPS_PER_ENTRY * entries), 1e18))


@compiled
def next_random(state: int) -> int:
    """Return the next state of a 48-bit linear congruential generator, with the constants of drand48.

    The caller holds the state, so Numba's own generator stays untouched.
    """
    return (state * 0x5DEECE66D + 11) & 0xFFFFFFFFFFFF


@compiled
def random_below(state: int, limit: int | np.int64) -> int:
    """Map a state of the generator to an integer in `range(limit)`."""
    return int(((state >> 17) * limit) >> 31)
