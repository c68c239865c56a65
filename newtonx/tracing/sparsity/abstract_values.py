"""The abstract domain: what is known about one variable of a jaxpr, whatever the function's arguments are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from newtonx.tracing import jaxprs
from newtonx.tracing.sparsity.index_sets import EMPTY_SETS, IndexSets, concatenate, union


@dataclass(frozen=True, eq=False)
class Interval:
    """The least and the greatest value of each element. They are one array for a constant.

    They hold however compiled code rounds. `may_be_nan` says that an element may be NaN instead, as is a known zero
    times an infinite factor.
    """

    low: np.ndarray
    high: np.ndarray
    may_be_nan: bool = False

    @staticmethod
    def exactly(value: Any, may_be_nan: bool = False) -> "Interval":
        array = np.asarray(value)
        return Interval(array, array, may_be_nan and array.dtype.kind in "fc")

    @staticmethod
    def between(low: Any, high: Any, may_be_nan: bool = False) -> "Interval":
        """Return the interval from `low` to `high`, which is a constant if they are equal."""
        low, high = np.asarray(low), np.asarray(high)
        if low is high or np.array_equal(low, high):
            return Interval.exactly(low, may_be_nan)
        return Interval(low, high, may_be_nan and low.dtype.kind in "fc")

    @staticmethod
    def anything(shape: Sequence[int], dtype: np.dtype) -> "Interval":
        low, high = extremes(dtype)
        return Interval(np.broadcast_to(low, shape), np.broadcast_to(high, shape))

    def only(self, valid: np.ndarray) -> "Interval":
        """Return these bounds where `valid`, and the whole range of the type elsewhere."""
        if np.all(valid):
            return self
        low, high = extremes(self.low.dtype)
        return Interval(np.where(valid, self.low, low), np.where(valid, self.high, high), self.may_be_nan)

    @property
    def magnitude(self) -> np.ndarray:
        return np.abs(self.low) if self.low is self.high else np.maximum(np.abs(self.low), np.abs(self.high))

    def is_bounded(self) -> np.ndarray:
        """Return where an element is known or has a finite range. Any other float may be NaN."""
        return (self.low == self.high) | (np.isfinite(self.low) & np.isfinite(self.high))


@dataclass(frozen=True, eq=False)
class AbstractValue:
    """Bounds on a variable's values, if any are known, and the seeds that each element depends on."""

    shape: tuple[int, ...]
    dtype: np.dtype | None  # None if the values are not numbers
    bounds: Interval | None = None
    index_sets: IndexSets = EMPTY_SETS

    @staticmethod
    def like(variable: Any, bounds: Interval | None = None, sets: IndexSets = EMPTY_SETS) -> "AbstractValue":
        return AbstractValue(getattr(variable.aval, "shape", ()), jaxprs.numeric_dtype(variable), bounds, sets)

    @staticmethod
    def of_constant(variable: Any, value: Any) -> "AbstractValue":
        """Return the abstract value of a known array. Its subnormal elements count as unknown."""
        dtype = jaxprs.numeric_dtype(variable)
        if dtype is None:
            return AbstractValue.like(variable)
        array = np.asarray(value, dtype)
        return AbstractValue.like(variable, Interval.exactly(array).only(~is_subnormal(array)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_constant(self) -> bool:
        return self.bounds is not None and self.bounds.low is self.bounds.high

    @property
    def is_discrete(self) -> bool:
        return self.dtype is not None and self.dtype.kind in "biu"

    @property
    def may_be_nan(self) -> bool:
        return self.bounds is not None and self.bounds.may_be_nan

    @property
    def range(self) -> Interval:
        """The bounds, or those of the type if there are none."""
        return self.bounds or Interval.anything(self.shape, self.dtype or np.dtype(float))

    def support(self) -> np.ndarray | None:
        """Return which elements may be nonzero, or None if all may."""
        if self.bounds is None:
            return None
        mask = self.bounds.low != 0 if self.is_constant else (self.bounds.low != 0) | (self.bounds.high != 0)
        return None if np.all(mask) else np.asarray(mask)

    def with_sets(self, sets: IndexSets) -> "AbstractValue":
        return replace(self, index_sets=sets)


def extremes(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of a type."""
    if dtype.kind == "b":
        return np.asarray(False), np.asarray(True)
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    return np.asarray(low, dtype), np.asarray(high, dtype)


def is_subnormal(array: np.ndarray) -> np.ndarray:
    """Return where compiled code reads a nonzero number as zero, although NumPy and constant folding do not."""
    if array.dtype.kind not in "fc":
        return np.asarray(False)
    return np.asarray((np.abs(array) < np.finfo(array.dtype).tiny) & (array != 0))


def zero_outside(support: np.ndarray, dtype: np.dtype) -> Interval:
    """Return bounds that are zero outside `support`. Those zeros may be NaN, since 0 times infinity is not 0."""
    return Interval.exactly(np.zeros(support.shape, dtype), may_be_nan=True).only(~support)


def flat_sets(values: Sequence[AbstractValue]) -> IndexSets:
    """Return the index sets of several values, one after another."""
    return concatenate([value.index_sets for value in values], [value.size for value in values])


def join(alternatives: Sequence[AbstractValue]) -> AbstractValue:
    """Return an abstract value that covers all of the alternatives."""
    if len(alternatives) == 1:
        return alternatives[0]
    known = [value.bounds for value in alternatives if value.bounds is not None]
    bounds = None
    if len(known) == len(alternatives):
        bounds = Interval.between(
            reduce(np.minimum, (each.low for each in known)),
            reduce(np.maximum, (each.high for each in known)),
            any(each.may_be_nan for each in known),
        )
    return replace(alternatives[0], bounds=bounds, index_sets=union(value.index_sets for value in alternatives))
