"""What the ways share: where their numbers come from, and what a Jacobian in any form can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar, Protocol

import numpy as np

from newtonx.errors import NewtonxError
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import LinearSolution

# (vectors in rows, transpose) -> J v or J^T v for each
Product = Callable[[np.ndarray, bool], np.ndarray]

_PROBES = 8  # random vectors in an estimate of norms; a heuristic that trades products for variance


class Way(StrEnum):
    """A way to a step."""

    PRODUCTS = "products"
    DENSE = "dense"
    SPARSE = "sparse"

    @property
    def title(self) -> str:  # type: ignore[override]
        return {"products": "products only", "dense": "a dense Jacobian", "sparse": "the sparse extended system"}[self]


class Use(StrEnum):
    """What a Jacobian is for, which decides how much is asked of it."""

    STEP = "step"  # one exact Newton step
    ROOT = "root"
    FIT = "fit"
    MINIMUM = "minimum"


class WayFailedError(Exception):
    """A way cannot go on at this point. `error` is what to raise if there is no other."""

    def __init__(self, reason: str, error: NewtonxError) -> None:
        super().__init__(reason)
        self.error = error


class Derivatives(Protocol):
    """The derivatives of a function at one point. Each is computed when it is asked for."""

    x: np.ndarray

    def products(self) -> Product:
        """Linearise the function. Like its products, this raises `WayFailedError` if AD cannot do so."""

    def dense(self) -> np.ndarray:
        """Return J, or raise `WayFailedError` if AD cannot give a finite one."""

    def sparse(self) -> BlockMatrix:
        """Return the extended Jacobian."""

    @property
    def columns(self) -> Callable[[], np.ndarray]:
        """A function that returns the values of the inputs and then of the stages."""


@dataclass(frozen=True)
class Accuracy:
    """How far an iterative solve must go. A direct one ignores it.

    Attributes:
        rtol: The relative residual that will do. None leaves it to the solver.
        weights: The reciprocal size of each equation, which makes that residual independent of units.
    """

    rtol: float | None = None
    weights: np.ndarray | None = None


class DampedFactors(Protocol):
    """The factors of the system that minimises |W (J dx + F)|^2 + sum(damping^2 dx^2)."""

    def step(self, residual: np.ndarray, rtol: float | None = None) -> LinearSolution:
        """Return the damped Gauss-Newton step for this residual. An iteration may stop at `rtol`."""

    def solve_normal(self, vector: np.ndarray) -> np.ndarray:
        """Solve (J^T W^2 J + damping^2) x = vector."""


Damping = Callable[[np.ndarray], DampedFactors]  # from the damping of each unknown


class Form(ABC):
    """The Jacobian J at one point, as one of the ways holds it."""

    way: ClassVar[Way]
    shape: tuple[int, int]
    may_iterate: bool  # whether a solve may be an iteration, which gains from a loose tolerance

    @abstractmethod
    def multiply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        """Return J v, or J^T v, for each row v."""

    @abstractmethod
    def dense(self) -> np.ndarray:
        """Return J as an array, which must not be changed."""

    @abstractmethod
    def term_sizes(self, sizes: np.ndarray, *, is_rough: bool = False) -> np.ndarray:
        """Return |J| sizes, which measures each equation's terms. Weights need only a rough estimate."""

    @abstractmethod
    def solve(
        self, vectors: np.ndarray, transpose: bool, accuracy: Accuracy | None, negate: bool = False
    ) -> LinearSolution:
        """Solve with J or its transpose for each row of `vectors` or its negative: exactly, or to an `accuracy`."""

    @abstractmethod
    def shifted(self, shift: float | np.ndarray) -> "Form":
        """Return J + diag(shift)."""

    @abstractmethod
    def least_squares(self, weights: np.ndarray | None) -> Damping:
        """Prepare the damped Gauss-Newton systems of J, with its rows weighted."""

    def column_norms(self, weights: np.ndarray | float) -> np.ndarray:
        """Return the column norms of J with weighted rows: exact for a thin J, and else within a factor of about 2."""
        if self.way is Way.DENSE or min(self.shape) <= 4 * _PROBES:
            return _column_norms(self.dense() * np.reshape(weights, (-1, 1)))
        probes = weights * np.random.default_rng(0).standard_normal((_PROBES, self.shape[0]))
        return _column_norms(self.multiply(probes, True)) / np.sqrt(_PROBES)


def _column_norms(matrix: np.ndarray) -> np.ndarray:
    """Return the 2-norm of each column, safe from overflow and underflow."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    unsafe = ~((norms > 1e-140) & (norms < 1e140))
    norms[unsafe] = np.hypot.reduce(np.abs(matrix[:, unsafe]), axis=0)
    return norms
