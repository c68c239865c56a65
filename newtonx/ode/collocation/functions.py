"""Evaluate and differentiate a function at many points. A point is a row that holds all the function's arguments."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from newtonx.errors import InputError
from newtonx.ode.problem import PointLayout
from newtonx.program.stage_errors import naming_errors

_CENTRAL_STEP = np.finfo(float).eps ** (1 / 3)
# Heuristics. Newton's method still converges with a Jacobian this far off, and at a kink differences are wrong.
_GROSS_MISMATCH, _MOST_KINKS = 0.1, 0.1


class JacobianPattern:
    """The rows and the columns of the entries of a Jacobian, in the order of the rows. By default it is dense."""

    def __init__(self, shape: tuple[int, int], pattern: sp.csr_array | None = None) -> None:
        self.shape, self.is_dense = shape, pattern is None
        places = np.indices(shape).reshape(2, -1) if pattern is None else np.array(pattern.tocoo().coords)
        self.rows, self.columns = places[0], places[1]

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """Return the matrices whose entries lie along the last axis."""
        if self.is_dense:
            return entries.reshape(*entries.shape[:-1], *self.shape)
        matrices = np.zeros((*entries.shape[:-1], *self.shape))
        matrices[..., self.rows, self.columns] = entries
        return matrices

    def multiply(self, entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Multiply the matrix in each row of `entries` by one vector, or by its own row of `vectors`."""
        terms = entries * vectors[..., self.columns]
        return terms @ self._row_sums

    @cached_property
    def _row_sums(self) -> np.ndarray | sp.csr_array:
        count = len(self.rows)
        sums = sp.csr_array((np.ones(count), self.rows, np.arange(count + 1)), shape=(count, self.shape[0]))
        return sums.toarray() if self.shape[0] <= 8 else sums  # a heuristic: a sparse product has a high fixed cost


class PointFunction(ABC):
    """A function of each row of an array."""

    layout: PointLayout
    size: int  # of the result

    @cached_property
    def pattern(self) -> JacobianPattern:
        return JacobianPattern((self.size, self.layout.width))

    @abstractmethod
    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the results, as (points, size)."""

    def linearized(self, points: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the results and the entries of their Jacobians. `sizes` are those of the unknowns."""
        columns = [self.difference(points, step) / size for step, size in zip(np.diag(sizes), sizes, strict=True)]
        return self.values(points), np.stack(columns, axis=2).reshape(len(points), -1)

    def without_users_jacobian(self) -> "PointFunction":
        return self

    def check_jacobian(self, points: np.ndarray, sizes: np.ndarray) -> None:  # noqa: B027
        """Raise `InputError` if the user has given a Jacobian that is wrong."""

    def difference(self, points: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the central difference in a direction of the unknowns."""
        step = _CENTRAL_STEP * np.append([0.0] * self.layout.has_time, direction)
        return (self.values(points + step) - self.values(points - step)) / (2 * _CENTRAL_STEP)


class UntracedFunction(PointFunction):
    """A NumPy function. It is called as in SciPy: once for all the points if it has a time, or else once for each."""

    def __init__(self, function: Callable[..., np.ndarray], layout: PointLayout, point: np.ndarray) -> None:
        self._function, self.layout = function, layout
        self.size = self.values(np.stack([point, point])).shape[1]

    def values(self, points: np.ndarray) -> np.ndarray:
        with naming_errors(f"the function {self.layout.name}"):
            if not self.layout.has_time:
                return np.array([self._function(*self.layout.split(point.copy())).ravel() for point in points], float)
            columns = points.T.copy()
            y, *p = self.layout.split(columns[1:])
            return self._function(columns[0], y, *(own[:, 0] for own in p)).reshape(-1, len(points)).T


class WithUsersJacobian(PointFunction):
    """A function whose Jacobian is the result of another."""

    def __init__(self, function: PointFunction, jacobian: PointFunction) -> None:
        self._function, self._jacobian, self.layout, self.size = function, jacobian, function.layout, function.size

    def without_users_jacobian(self) -> PointFunction:
        return self._function

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._function.values(points)

    def linearized(self, points: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(points), self._jacobian.values(points)

    def check_jacobian(self, points: np.ndarray, sizes: np.ndarray) -> None:
        """Compare with a difference, up to its own error. The estimate of the solution's error needs the Jacobian."""
        direction = sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        values, entries = self.linearized(points, sizes)
        expected, found = self.difference(points, direction), self.pattern.multiply(entries, direction)
        terms = self.pattern.multiply(np.abs(entries), direction) + np.abs(expected) + _CENTRAL_STEP * np.abs(values)
        allowed = _GROSS_MISMATCH * terms + _CENTRAL_STEP * terms.max(axis=0)
        is_off = np.abs(found - expected) > allowed
        if is_off.mean(axis=0).max() > _MOST_KINKS:
            # Where the derivative vanishes, a difference is all truncation error, which other steps show.
            step = np.append([0.0] * self.layout.has_time, direction)
            sided = [(self.values(points + h * step) - values) / h for h in _CENTRAL_STEP * np.array([-4, -1, 1, 4])]
            is_off &= np.abs(found - expected) > allowed + np.ptp(sided, axis=0)
            # Where a state vanishes, a step in proportion to it is lost in rounding, as in exp(y) - 1.
            longer = PointFunction.linearized(self, points, np.maximum(sizes, 1.0))[1]
            is_off &= ~(np.abs(found - self.pattern.multiply(longer, direction)) <= allowed)
        for row in np.flatnonzero(is_off.mean(axis=0) > _MOST_KINKS)[:1]:
            name = self._jacobian.layout.name
            raise InputError(
                f"{name} disagrees with differences of {self.layout.name} in row {row} of their real form. Correct it, "
                f"or leave {name} out."
            )
