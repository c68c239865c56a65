"""The default's Krylov iteration on products alone, and the work that it is allowed."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from newtonx import cost
from newtonx._support.naming import counted
from newtonx._support.vectors import UNDERFLOW, dot, norm
from newtonx.errors import IterationError
from newtonx.linear.jacobians.form import Accuracy, WayFailedError
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Cycle, Operator
from newtonx.linear.krylov.subspace import Subspace
from newtonx.linear.solvers.base import LinearSolution

# The thresholds of this module are heuristics.
_BASIS_ELEMENTS = 10_000_000  # in each half of a subspace, or 80 MB
_FEWEST_VECTORS, _MOST_VECTORS = 30, 600  # before a restart
_REVIEW = 24  # products in one solve, after which scaling and CG are considered
_DIAGONAL_PROBES = 16
_USUAL_RTOL = 1e-8  # as for the named Krylov solvers
_SPREAD = 30.0  # between the small and the large entries of a diagonal that is worth dividing by
_SYMMETRIC = 1e-8  # the asymmetry that two probes may show
_STAGNANT = 0.9  # a restart that leaves this share of the residual ends the iteration


class Allowance:
    """The work that the iterations at one point may do, which grows with the digits that are asked of them.

    `affords(work, share)` tells whether that work is less than this share of the cheapest other way's.

    Attributes:
        products: The number counted so far.
        work: Their work, with that of the iteration around them.
    """

    MOST_PRODUCTS = 3000  # in one solve; the limit of the named Krylov solvers

    def __init__(self, product_work: float, size: int, affords: Callable[[float, float], bool]) -> None:
        self.product_work, self._size, self._affords = product_work, size, affords
        self.products, self.work, self._digits = 0, 0.0, 0.0

    def grant(self, rtol: float) -> None:
        """Allow for another solve. However loose, it counts as two digits, since the first are the dearest."""
        self._digits += max(-math.log10(rtol), 2.0)

    def affords(self, products: int) -> bool:
        """Tell whether so many more products are within the allowance."""
        share = min(self._digits / cost.DIGITS_PER_JACOBIAN, 2.0)
        return self._affords(self.work + products * self.product_work, share)

    def charge(self, products: int = 1, vectors: int = 0) -> None:
        """Count an iteration that reads so many stored vectors, or raise `WayFailedError` if it is one too many."""
        if not self.affords(products):
            raise self.failure(f"{counted(self.products, 'product')} were not enough", np.zeros(self._size), 1.0)
        self.products += products
        self.work += products * self.product_work + cost.krylov_step(self._size, vectors)

    def failure(self, reason: str, best: np.ndarray, relative_residual: float) -> WayFailedError:
        """Return the error for an iteration that has given up."""
        message = (
            f"An iteration on products with the Jacobian stopped at a relative residual of {relative_residual:.1e}: "
            f"{reason}. Use a direct solver, or declare stages whose Jacobians are sparse. Or give Auto a "
            "`preconditioner`. A singular Jacobian has the same effect."
        )
        solution = LinearSolution(best[None], self.products, relative_residual)
        return WayFailedError(reason, IterationError(message, solution))


class Recycled(NamedTuple):
    """An approximate inverse from earlier solves, the number of vectors that it reads, and what lies beneath it."""

    inverse: Operator | None
    vectors: int
    base: Operator | None  # the user's preconditioner, or a diagonal one


class MatrixFreeSolver:
    """Solves with one matrix by GMRES, or by CG once that is cheaper and the matrix proves symmetric.

    If progress is slow and the diagonal spans orders of magnitude, as it does in mixed units, it is divided out.
    """

    def __init__(
        self,
        multiply: Operator,
        precondition: Operator | None,
        x: np.ndarray,
        allowance: Allowance,
        recycled: Recycled | None,
    ) -> None:
        self.multiply, self._x, self._allowance, self._is_given = multiply, x, allowance, precondition is not None
        self._recycled = recycled or Recycled(precondition, 0, precondition)
        self._capacity = min(max(_BASIS_ELEMENTS // len(x), _FEWEST_VECTORS), _MOST_VECTORS)
        self._subspace: Subspace | None = None
        self._is_reviewed, self._uses_cg = False, False

    @np.errstate(all="ignore")
    def solve(self, rhs: np.ndarray, accuracy: Accuracy, *, anew: bool = False) -> tuple[np.ndarray, float]:
        """Return x and its relative residual. Raises `WayFailedError` if that cannot be brought to `rtol`.

        The weights of the first solve hold for all, unless one starts `anew`.
        """
        if not rhs.any():
            return np.zeros(len(rhs)), 0.0
        self._allowance.grant(rtol := accuracy.rtol or _USUAL_RTOL)
        if anew or self._subspace is None:
            self._recycled = self.recycled()
            self._subspace = Subspace(len(rhs), _usable(accuracy.weights), self._recycled.inverse)
        x, residual, last = np.zeros(len(rhs)), rhs, self._allowance.products + Allowance.MOST_PRODUCTS
        left = first = norm(self._subspace.weighted(rhs))
        while True:
            was_reviewed, before = self._is_reviewed, left
            step, left = (self._cg if self._uses_cg else self._gmres)(residual, rtol * first, last)
            x += step
            if left <= rtol * first:
                return x, left / first
            residual = rhs - self.multiply(x)
            if not was_reviewed:
                self._review()
            elif self._allowance.products >= last or not left < _STAGNANT * before:
                raise self._allowance.failure("the iteration stalled", x, left / first)
            elif not self._uses_cg:
                self._restart(self._recycled.base)

    def recycled(self) -> Recycled:
        """Return the preconditioner for the next matrix. Subspaces are kept while they cost less than a product."""
        subspace, earlier = self._subspace, self._recycled
        if subspace is None or not subspace.count:
            return earlier
        vectors = earlier.vectors + subspace.count
        if cost.krylov_step(len(self._x), 2 * vectors) < self._allowance.product_work and vectors <= self._capacity:
            return Recycled(subspace.inverse, vectors, earlier.base)
        return earlier

    def _gmres(self, rhs: np.ndarray, target: float, last: int) -> tuple[np.ndarray, float]:
        """Run GMRES until it meets `target`, is due for review, or fills its subspace. Return x and the residual."""
        subspace, allowance = self._subspace, self._allowance
        assert subspace is not None
        residual = subspace.weighted(rhs)
        parts, reduction = [subspace.project(residual)], 0.0
        size, stop = norm(residual), last if self._is_reviewed else allowance.products + _REVIEW
        while size > target and subspace.count < self._capacity and allowance.products < stop:
            allowance.charge(1, 2 * (subspace.count + self._recycled.vectors))
            if not subspace.expand(self.multiply, residual, reduction):
                if reduction >= 1:
                    break
                reduction = 1.0  # the other kind of direction may still add something
                continue
            parts.append(subspace.project(residual, subspace.count - 1))
            size, reduction = (left := norm(residual)), min(left / size, 0.999)
        return subspace.combination(np.concatenate(parts)), size

    def _cg(self, rhs: np.ndarray, target: float, last: int) -> tuple[np.ndarray, float]:
        """Run CG until it meets `target` or the matrix proves indefinite. Return x and the weighted residual."""
        assert self._subspace is not None
        weights, base = self._subspace.weights, self._recycled.base
        size = norm(rhs if weights is None else weights * rhs)

        def multiply(vector: np.ndarray) -> np.ndarray:
            self._allowance.charge()
            return self.multiply(vector)

        cycle = _WeightedCycle(rhs / size, target / size, last - self._allowance.products, weights)
        x, curvature = conjugate_gradients(cycle, multiply, base or np.asarray)
        if curvature < np.inf:
            self._uses_cg = False
            return self._gmres(rhs, target, last)
        return size * x, size * cycle.size

    def _review(self) -> None:
        """Choose how a slow solve goes on: with or without a diagonal preconditioner, and by GMRES or by CG."""
        self._is_reviewed, allowance = True, self._allowance
        if self._recycled.base is None and allowance.affords(3 * _DIAGONAL_PROBES):
            allowance.charge(_DIAGONAL_PROBES)
            if (diagonal := _estimated_diagonal(self.multiply, self._x)) is not None:
                self._restart(lambda vector: vector / diagonal)
        if cost.krylov_step(len(self._x), 2 * self._capacity) > allowance.product_work and not self._is_given:
            allowance.charge(2)
            one, other = probe_signs(len(self._x), 0), probe_signs(len(self._x), 1)
            image = self.multiply(one)
            self._uses_cg = abs(dot(other, image) - dot(one, self.multiply(other))) <= _SYMMETRIC * norm(image)

    def _restart(self, base: Operator | None) -> None:
        assert self._subspace is not None
        self._recycled, self._subspace = Recycled(base, 0, base), Subspace(len(self._x), self._subspace.weights, base)


class _WeightedCycle(Cycle):
    """A Krylov cycle that measures its residual with weights."""

    def __init__(self, residual: np.ndarray, target: float, budget: int, weights: np.ndarray | None) -> None:
        super().__init__(residual, target, 0, budget, np.random.default_rng(0))
        self._weights = weights

    def is_over(self, x: np.ndarray, residual: np.ndarray) -> bool:
        return super().is_over(x, residual if self._weights is None else self._weights * residual)


def probe_signs(size: int, seed: int) -> np.ndarray:
    """Return random signs, a little uneven so that equal terms cannot cancel."""
    start = 997 * seed % _SPARE_SIGNS
    return _signs(size)[start : start + size]


_SPARE_SIGNS = 8191  # a prime; windows into one longer vector serve as different probes


@functools.lru_cache(maxsize=4)
def _signs(size: int) -> np.ndarray:
    draws = np.random.default_rng(0).uniform(-0.4, 0.4, size + _SPARE_SIGNS)
    signs = draws + np.copysign(0.6, draws)
    signs.flags.writeable = False
    return signs


def _usable(weights: np.ndarray | None) -> np.ndarray | None:
    """Return weights that are all positive. An equation that has no size yet gets the least weight of the others."""
    if weights is None or not weights.any():
        return None
    return weights if weights.all() else np.where(weights, weights, weights[weights > 0].min())


def _estimated_diagonal(multiply: Operator, x: np.ndarray) -> np.ndarray | None:
    """Estimate the diagonal from random products, or return None if dividing by it would change little.

    Where the other entries hide it, the size of the row stands in for it.

    Reference: Bekas, Kokiopoulou and Saad, An estimator for the diagonal of a matrix, 2007.
    """
    sizes = np.abs(x) if x.all() else np.ones(len(x))
    aligned, squares, lengths = np.zeros((3, len(x)))
    for seed in range(_DIAGONAL_PROBES):
        signs = probe_signs(len(x), seed)
        image = multiply(sizes * signs) / sizes
        aligned, squares, lengths = aligned + image * signs, np.hypot(squares, image), lengths + signs**2
    diagonal, rows = aligned / lengths, squares / np.sqrt(lengths)
    is_clear = np.abs(diagonal) > 0.7 * rows
    if np.mean(is_clear) < 0.5 or not rows.min() > UNDERFLOW:
        return None
    diagonal = np.where(is_clear, diagonal, np.copysign(rows, np.mean(np.sign(diagonal[is_clear]))))
    low, high = np.quantile(np.abs(diagonal), [0.02, 0.98])
    return diagonal if high > _SPREAD * low or 0.02 < np.mean(diagonal > 0) < 0.98 else None
