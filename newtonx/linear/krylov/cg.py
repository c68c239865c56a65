"""Conjugate gradients. SciPy's version does not notice a matrix that is not definite."""

from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import dot
from newtonx.linear.krylov.base import KrylovSolver
from newtonx.linear.krylov.restarts import Cycle, Ending, Operator
from newtonx.linear.preconditioners.jacobi import Jacobi


def conjugate_gradients(
    cycle: Cycle, multiply: Operator, precondition: Operator, signs: tuple[float, float] | None = None
) -> tuple[np.ndarray, float]:
    """Run preconditioned CG for one cycle. Return the last iterate, and the curvature that stopped it or else infinity.

    The cycle ends as `INDEFINITE` if r^T M r or p^T A p is zero or lacks its sign in `signs`, which by default are the
    first ones met. The curvature is then p^T A p / p^T p.
    """
    residual = cycle.residual
    x = direction = np.zeros(len(residual))
    previous_rho = 1.0
    while cycle.has_room():
        preconditioned = precondition(residual)
        rho = dot(residual, preconditioned)
        direction = preconditioned + (rho / previous_rho) * direction
        image = multiply(direction)
        curvature = dot(direction, image)
        signs = signs or (np.sign(rho), np.sign(curvature))
        if not (signs[0] * rho > 0 and signs[1] * curvature > 0):
            cycle.ending, cycle.latest = Ending.INDEFINITE, direction
            return x, curvature / (dot(direction, direction) or 1.0)
        alpha, previous_rho = rho / curvature, rho
        x, residual = x + alpha * direction, residual - alpha * image
        if cycle.is_over(x, residual):
            break
    return x, np.inf


@dataclass(frozen=True, repr=False)
class CG(KrylovSolver):
    """Conjugate gradients, for a symmetric matrix that is positive or negative definite.

    The preconditioner must be symmetric and definite too, as `Jacobi` and `AMG` are, and `ILU` usually is.

    Args:
        preconditioner: `ILU`, `ILUT`, `AMG`, `Jacobi`, `CustomPreconditioner`, None, or your own approximate inverse: a
            `LinearOperator`, a matrix or a function. "auto" is `Jacobi()` on the extended system, and otherwise None.
        rtol: The bound on |b - A x| / |b|, which is recomputed from A.
        max_iterations: The limit for each right-hand side.
        system: "extended" iterates on the extended Jacobian. "reduced" iterates on J, through its products.

    Raises:
        InputError: If an option is not valid.
        NotDefiniteError: In a solve, if the matrix or the preconditioner proves not to be symmetric and definite.

    Reference: Hestenes and Stiefel, Methods of conjugate gradients for solving linear systems, 1952.

    >>> from newtonx.linear import CG
    >>> CG(rtol=1e-12).solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x.round(10)
    array([1., 1.])
    """

    _default_preconditioner = Jacobi()
    _needs_symmetry = True

    def _run(self, cycle: Cycle, multiply: Operator, precondition: Operator) -> None:
        conjugate_gradients(cycle, multiply, precondition)
