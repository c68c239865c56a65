"""The Hessian at one point, in whichever way is cheapest: its products, CG on them, and solves with its shifts."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf

from newtonx import cost
from newtonx._support.vectors import norm
from newtonx.linear.jacobians.form import Accuracy, Way
from newtonx.linear.jacobians.jacobian import Jacobian
from newtonx.linear.jacobians.matrix_free_solver import Allowance
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Cycle, Operator
from newtonx.linear.solvers.base import LinearSolution

_BAND_ITERATIONS = 30  # of CG, that a proof by Cholesky may cost; a heuristic


class Descent(NamedTuple):
    """What conjugate gradients have found."""

    solution: LinearSolution  # every iterate is a direction of descent, even if it is not `is_solved`
    is_solved: bool  # to the tolerance, or as far as the radius
    curvature: float  # infinity, unless CG met one that is not positive
    direction: np.ndarray  # of that curvature


class Hessian:
    """The Hessian H, as the `jacobian` of the gradient."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.size = jacobian, jacobian.input_count

    @property
    def is_matrix_free(self) -> bool:
        """Whether each product is a pass through the objective."""
        return self.jacobian.form.way is Way.PRODUCTS

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """Return H v for each row v."""
        return self.jacobian.multiply(vectors, False)

    def factor(self, shifts: np.ndarray) -> Callable[[np.ndarray, float | None], LinearSolution]:
        """Factor H + diag(shifts), and return a function that solves with it. An iteration stops at its `rtol`."""
        shifted = self.jacobian.form.shifted(shifts)

        def solve(rhs: np.ndarray, rtol: float | None) -> LinearSolution:
            solution = self.jacobian.noted(shifted.solve(rhs[None], False, Accuracy(rtol)))
            return LinearSolution(solution.x[0], solution.iterations, solution.relative_residual, solution.notes)

        return solve

    def is_proved_above(self, diagonal: np.ndarray) -> bool:
        """Tell whether H - diag(diagonal) is positive definite by Cholesky. False if H is not a narrow band."""
        if self._band is None:
            return False
        band = self._band.copy(order="F")
        band[0] -= diagonal
        factor, failure = dpbtrf(band, lower=1, overwrite_ab=1)
        return not failure and bool(np.isfinite(factor[0]).all())

    @cached_property
    def _band(self) -> np.ndarray | None:
        """The lower diagonals, if H is stored as such and a factorisation of them is cheaper than a run of CG."""
        form = self.jacobian.form
        if not isinstance(form, SparseForm) or form.matrix.layout.stage_size:
            return None
        matrix = form.matrix.assembled().tocoo()
        depth = matrix.row - matrix.col
        width, is_lower = int(depth.max(initial=0)), depth >= 0
        iteration = cost.block_product(matrix.nnz, 0) + cost.krylov_step(self.size, 0)
        if cost.banded_lu(self.size, width, 0).factor > _BAND_ITERATIONS * iteration:
            return None
        band = np.zeros((width + 1, self.size), order="F")
        band[depth[is_lower], matrix.col[is_lower]] = matrix.data[is_lower]
        return band

    def iterate(
        self,
        multiply: Operator,
        rhs: np.ndarray,
        rtol: float,
        least: int = 0,
        radius: float = math.inf,
        solves: int = 1,
    ) -> Descent:
        """Run CG on an operator made of H, for `least` steps or for as long as a factorisation would take.

        The iterates grow in length, and the first that is longer than `radius` is the last (Steihaug, 1983).
        `solves` is the number that would follow a failure. If they would iterate, each costs as much as the first.
        """
        size = norm(rhs)
        share = solves if solves > 1 and not self.is_matrix_free and self.jacobian.may_iterate else 1

        def affords(steps: int) -> bool:
            return steps <= least or self.jacobian.affords(steps // share)

        cycle = _CostedCycle(rhs / size, rtol, radius / size, affords)
        x, curvature = conjugate_gradients(cycle, multiply, np.asarray, (1, 1))
        solution = self.jacobian.noted(LinearSolution(size * x, cycle.iterations, cycle.size))
        return Descent(solution, cycle.size <= rtol or cycle.is_outside, curvature, cycle.latest)


class _CostedCycle(Cycle):
    """A Krylov cycle that goes on while it `affords` so many steps, and its iterate is within a radius."""

    def __init__(self, residual: np.ndarray, target: float, radius: float, affords: Callable[[int], bool]) -> None:
        super().__init__(residual, target, 0, Allowance.MOST_PRODUCTS, np.random.default_rng(0))
        self._radius, self._affords, self.is_outside = radius, affords, False

    def is_over(self, x: np.ndarray, residual: np.ndarray) -> bool:
        self.is_outside = self._radius < math.inf and norm(x) > self._radius
        return super().is_over(x, residual) or self.is_outside

    def has_room(self) -> bool:
        return self._affords(self.iterations + 1) and super().has_room()
