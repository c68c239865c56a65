"""Repeat a method from the true residual until that passes. A recurrence's own residual is never trusted."""

import enum
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import norm

Operator = Callable[[np.ndarray], np.ndarray]

_STAGNATION = 0.99  # a heuristic: a cycle that leaves more of the residual than this has stagnated
_MAX_STAGNANT_CYCLES = 4  # in a row, each with a new shadow vector; a heuristic
_MARGIN = 0.9  # a heuristic: a cycle aims this far below the tolerance, since its own residual drifts from the true one
_DIVERGED = 1e13  # near 1 / eps: after this much growth, rounding errors hide the residual that it started from
_BREAKDOWN_COSINE = 1e-20  # a heuristic, far below eps, so that only a divisor that is all but zero ends a cycle


class Ending(enum.Enum):
    """Why an iteration stopped, in the words of its message."""

    CONVERGED = "converged"
    LIMIT = "reached its iteration limit"
    STALLED = "stalled"
    BREAKDOWN = "broke down"
    INDEFINITE = "met a direction of the wrong curvature"


class Cycle:
    """One run of a recurrence from zero, on a right-hand side of norm 1. It keeps the best iterate that it is shown."""

    def __init__(
        self, residual: np.ndarray, target: float, spent: int, budget: int, random: np.random.Generator
    ) -> None:
        self.residual, self.target = residual, target
        self.spent, self.budget = spent, budget - spent  # iterations before this cycle, and left for it
        self.iterations = 0
        self.best = self.latest = np.zeros(len(residual))
        self.size = 1.0  # of the latest residual
        self.ending = Ending.STALLED
        self._best_size = 1.0
        self._random = random

    def shadow(self) -> np.ndarray:
        """Return a random unit vector, as the shadow residual.

        The usual choice, the residual, fails on extended systems: it lies in the last block, which a preconditioner
        solves exactly, so that it is orthogonal to every later residual.
        """
        vector = self._random.standard_normal(len(self.residual))
        return vector / norm(vector)

    def is_over(self, x: np.ndarray, residual: np.ndarray) -> bool:
        """Record an iterate, which must not be changed afterwards. Return whether it has converged or diverged."""
        self.latest, self.size = x, norm(residual)
        if self.size < self._best_size:
            self.best, self._best_size = x, self.size
        return not self.target < self.size < _DIVERGED

    def has_room(self) -> bool:
        """Count one more iteration and return True, or return False if the budget is spent."""
        if self.iterations == self.budget:
            return False
        self.iterations += 1
        return True

    def breaks_down(self, divisor: float, size: float) -> bool:
        """Return whether the product of a unit vector with one of norm `size` is too small to divide by."""
        if not abs(divisor) > _BREAKDOWN_COSINE * size:
            self.ending = Ending.BREAKDOWN
        return self.ending is Ending.BREAKDOWN


@dataclass(frozen=True)
class KrylovResult:
    """The best iterate of a restarted iteration, and how the iteration ended."""

    x: np.ndarray  # the best
    size: float  # of its true residual
    iterations: int
    ending: Ending
    breakdowns: int = 0
    latest: np.ndarray | None = None  # the last correction tried, which on a singular system is near a null vector


def run_restarted(
    run: Callable[[Cycle], None],
    multiply: Operator,
    rhs: np.ndarray,
    start: np.ndarray | None,
    rtol: float,
    budget: int,
) -> KrylovResult:
    """Repeat `run` on the true residual until that meets `rtol`, stagnates, or `budget` iterations are spent."""
    x, residual = (np.zeros(len(rhs)), rhs) if start is None else (start, rhs - multiply(start))
    size, target, random = norm(residual), rtol * norm(rhs), np.random.default_rng(0)
    iterations = stagnant = breakdowns = 0
    while size > target:
        cycle = Cycle(residual / size, _MARGIN * target / size, iterations, budget, random)
        run(cycle)
        iterations += cycle.iterations
        breakdowns += cycle.ending is Ending.BREAKDOWN
        trial = x + size * cycle.best
        trial_residual = rhs - multiply(trial)
        trial_size = norm(trial_residual)
        stagnant = 0 if trial_size < _STAGNATION * size else stagnant + 1
        if trial_size < size:
            x, residual, size = trial, trial_residual, trial_size
        has_failed = stagnant == _MAX_STAGNANT_CYCLES or cycle.ending is Ending.INDEFINITE
        if size > target and (has_failed or iterations >= budget):
            return KrylovResult(
                x, size, iterations, cycle.ending if has_failed else Ending.LIMIT, breakdowns, cycle.latest
            )
    return KrylovResult(x, size, iterations, Ending.CONVERGED, breakdowns)
