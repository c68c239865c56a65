"""The Hessian at one point, in whichever way is cheapest: its products, CG on them, and solves with its shifts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from newtonx._support.vectors import norm
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Cycle, Operator
from newtonx.linear.solvers.base import LinearSolution
from newtonx.linear.ways.base import Accuracy
from newtonx.linear.ways.iteration import Allowance
from newtonx.linear.ways.jacobian import Jacobian


class Descent(NamedTuple):
    """What conjugate gradients have found."""

    solution: LinearSolution  # every iterate is a direction of descent, even if it is not `is_solved`
    is_solved: bool
    curvature: float  # infinity, unless CG met one that is not positive
    direction: np.ndarray  # of that curvature


class Hessian:
    """The Hessian H, as the `jacobian` of the gradient."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.size = jacobian, jacobian.input_count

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

    def iterate(self, multiply: Operator, rhs: np.ndarray, rtol: float, least: int = 0) -> Descent:
        """Run CG on an operator made of H, for `least` steps or for as long as a factorisation would take."""
        size = norm(rhs)
        cycle = _CostedCycle(rhs / size, rtol, lambda steps: steps <= least or self.jacobian.affords(steps))
        x, curvature = conjugate_gradients(cycle, multiply, np.asarray, (1, 1))
        solution = self.jacobian.noted(LinearSolution(size * x, cycle.iterations, cycle.size))
        return Descent(solution, cycle.size <= rtol, curvature, cycle.latest)


class _CostedCycle(Cycle):
    """A Krylov cycle that goes on while it `affords` so many steps."""

    def __init__(self, residual: np.ndarray, target: float, affords: Callable[[int], bool]) -> None:
        super().__init__(residual, target, 0, Allowance.MOST_PRODUCTS, np.random.default_rng(0))
        self._affords = affords

    def has_room(self) -> bool:
        return self._affords(self.iterations + 1) and super().has_room()
