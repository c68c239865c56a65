"""Stabilised biconjugate gradients. SciPy's version cannot be given a new shadow vector after a breakdown."""

from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import dot, norm
from newtonx.linear.krylov.base import KrylovSolver
from newtonx.linear.krylov.restarts import Cycle, Operator

_MIN_COSINE = 0.1  # a heuristic: it keeps omega away from zero, at the cost of a step that is not quite minimal


def bicgstab(cycle: Cycle, multiply: Operator, precondition: Operator) -> None:
    """Run BiCGSTAB, preconditioned from the right, for one cycle."""
    shadow, residual = cycle.shadow(), cycle.residual
    x = direction = image = np.zeros(len(residual))
    previous_rho = alpha = omega = 1.0
    while cycle.has_room():
        rho = dot(shadow, residual)
        if cycle.breaks_down(rho, cycle.size):
            return
        direction = residual + (rho / previous_rho) * (alpha / omega) * (direction - omega * image)
        update = precondition(direction)
        image = multiply(update)
        divisor = dot(shadow, image)
        if cycle.breaks_down(divisor, norm(image)):
            return
        alpha, previous_rho = rho / divisor, rho
        x, residual = x + alpha * update, residual - alpha * image
        if cycle.is_over(x, residual):
            return

        update = precondition(residual)
        response = multiply(update)
        length = norm(response)
        if cycle.breaks_down(length, 0.0):
            return
        cosine = dot(response / length, residual) / cycle.size
        # The step that minimises the residual is zero for a skew matrix, and the next iteration divides by it.
        omega = np.copysign(max(abs(cosine), _MIN_COSINE), cosine) * cycle.size / length
        x, residual = x + omega * update, residual - omega * response
        if cycle.is_over(x, residual):
            return


@dataclass(frozen=True, repr=False)
class BiCGSTAB(KrylovSolver):
    """Stabilised biconjugate gradients, with a random shadow vector.

    An iteration takes two products, and the memory does not grow with the iterations.

    Args:
        preconditioner: `ILU`, `ILUT`, `AMG`, `Jacobi`, `CustomPreconditioner`, None, or your own approximate inverse: a
            `LinearOperator`, a matrix or a function. "auto" is `ILU()` on the extended system, and otherwise None.
        rtol: The bound on |b - A x| / |b|, which is recomputed from A.
        max_iterations: The limit for each right-hand side.
        system: "extended" iterates on the extended Jacobian. "reduced" iterates on J, through its products.

    Raises:
        InputError: If an option is not valid.

    Reference: van der Vorst, Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG, 1992.

    >>> from newtonx.linear import BiCGSTAB
    >>> BiCGSTAB(rtol=1e-12).solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x.round(10)
    array([1., 1.])
    """

    _run = staticmethod(bicgstab)
