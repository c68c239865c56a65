"""Shorten a step until it does some good."""

from collections.abc import Callable
from typing import TypeVar

from newtonx.errors import AccuracyError, NonFiniteError, SingularError, StageError

# What evaluating a trial point raises when the point lies outside the function's domain.
OUTSIDE_DOMAIN = (NonFiniteError, StageError, SingularError, AccuracyError)

SUFFICIENT_DECREASE = 1e-4
MOST_HALVINGS = 40

Trial = TypeVar("Trial")


def backtrack(
    attempt: Callable[[float], tuple[Trial, float]], merit: float, most_halvings: int = MOST_HALVINGS
) -> tuple[Trial, float] | None:
    """Halve the step until the merit falls enough (Armijo's rule). Return that trial and its length, or None.

    `attempt` takes a length, and returns the trial and its merit.
    """
    for halvings in range(most_halvings + 1):
        length = 0.5**halvings
        try:
            trial, trial_merit = attempt(length)
        except OUTSIDE_DOMAIN:
            continue
        if trial_merit <= (1 - SUFFICIENT_DECREASE * length) * merit and (trial_merit < merit or merit == 0):
            return trial, length
    return None
