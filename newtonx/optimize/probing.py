"""Tell a minimum from a saddle or a plateau, by the objective's values along lines through a stationary point.

Derivatives cannot do so where the curvature vanishes. No length is assumed: each line is searched over every scale on
which the objective changes measurably.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from newtonx._support.vectors import max_norm
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.termination import relative_change, relative_error

TrialT = TypeVar("TrialT")

# The thresholds of this module are heuristics, which trade evaluations against the chance of missing a narrow dip.
_FIRST_LENGTH = 2.0**-7  # of the unknowns' typical sizes; only the cost of the search depends on it
_RATIO = 16.0  # between successive lengths
_SHORTEST, _LONGEST = 1e-30, 1e8  # the range of lengths searched, relative to the typical sizes
_BISECTIONS = 12  # they narrow a ratio of 16 to 16^(1/4096), which is under 1.001
_MIN_TAIL_LENGTH = 1e-4  # an exponential that is lost to rounding here would be measurable no nearer than this
_STEEP = 1e3  # doubling the length raises a power of up to 9 by less than this
_MOST_AXES = 8  # coordinate axes searched
_JOINT_LINES = 3  # random lines searched in several unknowns at once


class ProbeSample(NamedTuple, Generic[TrialT]):
    """A trial point, and the rise of the objective there as a multiple of its rounding errors."""

    trial: TrialT
    rise: float


@dataclass
class LineProbe(Generic[TrialT]):
    """A search along lines through x for a lower value of the objective. Its attributes hold what it has found.

    Attributes:
        lower: A point where the objective is lower.
        plateau: An unknown along which the objective has decayed to a constant.
        error: How far x can move, relatively, before the objective rises.
        has_risen: Whether the objective has risen along any line.
    """

    change: Callable[[np.ndarray], ProbeSample[TrialT] | None]  # after a step; None outside the domain
    x: np.ndarray
    typical_x: np.ndarray
    accuracy: float  # shorter steps than this, relative to x, would only refine it
    lower: TrialT | None = None
    plateau: int | None = None
    error: float = 0.0
    has_risen: bool = False

    def search(self, direction: np.ndarray, least_sizes: np.ndarray | float = 0.0) -> np.ndarray | None:
        """Search both ways along a direction. Return the shortest step along it that raises the objective.

        `least_sizes` stand in for the typical sizes of unknowns that have never moved, as in a symmetric start.
        """
        known = np.maximum(self.typical_x, least_sizes)
        has_size = bool((direction * known).any())
        sizes = np.where(known, known, np.inf if has_size else 1.0)
        if self.lower is not None or not 0 < (scale := max_norm(direction / sizes)) < math.inf:
            return None
        unit = direction / scale
        longest = _LONGEST if has_size else 1 / _SHORTEST
        lengths = [math.inf if self.lower is not None else self._rising_length(s * unit, longest) for s in (1, -1)]
        if self.lower is not None or min(lengths) == math.inf:
            self.error = math.inf
            return None
        self.has_risen, is_one_sided = True, max(lengths) == math.inf
        self.error = math.inf if is_one_sided else max(self.error, relative_error(max(lengths) * unit, self.x))
        shortest = math.copysign(min(lengths), lengths[1] - lengths[0])
        if self._is_asymptote(np.sign(shortest) * unit, abs(shortest), is_one_sided):
            self.plateau = int(np.argmax(np.abs(unit / sizes)))
        return shortest * unit

    def lines_in(self, unknowns: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the axes of some unknowns, and a few random lines in all of them, along which products can grow."""
        sizes = np.where(self.typical_x, self.typical_x, 1.0)
        for unknown in np.flatnonzero(unknowns)[:_MOST_AXES]:
            yield sizes * (np.arange(len(sizes)) == unknown)
        rng = np.random.default_rng(0)
        for count in range(_JOINT_LINES if np.count_nonzero(unknowns) > 1 else 0):
            signs = (-1.0) ** np.cumsum(unknowns) if count == 1 else rng.choice([-1, 1], len(sizes)) if count else 1
            yield sizes * unknowns * signs * rng.uniform(0.5, 1, len(sizes))

    def _rising_length(self, unit: np.ndarray, longest: float) -> float:
        """Return about the shortest length at which the objective rises, or infinity if it falls or stays level."""
        length = _FIRST_LENGTH
        if self._is_level(rise := self._rise(length * unit)):
            for shorter in self._shorter_lengths(unit, length):  # the allowance for rounding grows with the step
                if (self._rise(shorter * unit) or 0.0) < -1:
                    return math.inf
            while self._is_level(rise) and length < longest:
                length *= 2.0 if 0.1 < length < 2 else _RATIO  # much happens where an unknown passes through zero
                rise = self._rise(length * unit)
            if rise is None or rise > 1:  # a dip may lie before it
                length, rise = self._edge(unit, length, rise)
            return length if rise is not None and rise > 1 else math.inf
        for shorter in self._shorter_lengths(unit, length):
            if self.lower is not None or self._is_level(self._rise(shorter * unit)):
                break
            length = shorter
        return length if self.lower is None else math.inf

    def _shorter_lengths(self, unit: np.ndarray, length: float) -> Iterator[float]:
        """Yield ever shorter lengths, until the step would only refine x."""
        while length > _SHORTEST and max_norm(relative_change(length * unit, self.x)) > _RATIO**2 * self.accuracy:
            yield (length := length / _RATIO)

    def _edge(self, unit: np.ndarray, length: float, rise: float | None) -> tuple[float, float | None]:
        """Narrow down where the objective stops being level. Return that length, and the rise there."""
        level = length / _RATIO
        for _ in range(_BISECTIONS):
            middle = math.sqrt(level * length)
            if self._is_level(found := self._rise(middle * unit)):
                level = middle
            else:
                length, rise = middle, rise if found is None else found
            if self.lower is not None:
                break
        return length, rise

    def _is_asymptote(self, unit: np.ndarray, length: float, is_one_sided: bool) -> bool:
        """Tell whether a level stretch is the tail of a decaying function, by the way in which it ends.

        Around a degenerate minimum the objective rises as a low power, both ways. Where it is truly constant, as a
        penalty is inside its limits, it rises at once from a kink.
        """
        relative = max_norm(length * unit * reciprocal(self.typical_x)) or length
        if relative < (_MIN_TAIL_LENGTH if is_one_sided else 0.5):
            return False
        edge = self._edge(unit, length, None)[0]
        just_beyond, twice_as_far = (self._rise(factor * edge * unit) or math.inf for factor in (1.002, 2.0))
        return just_beyond < _STEEP and (is_one_sided or twice_as_far > _STEEP)

    def _rise(self, step: np.ndarray) -> float | None:
        """Return the objective's rise in units of its rounding error, or None outside the domain.

        Keep a lower point in `lower`.
        """
        change = self.change(step)
        if change is not None and change.rise < -1:
            self.lower = change.trial
        return None if change is None else change.rise

    @staticmethod
    def _is_level(rise: float | None) -> bool:
        return rise is not None and abs(rise) <= 1
