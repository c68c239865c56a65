"""Conjugate gradient squared."""

from dataclasses import dataclass

import numpy as np

from newtonx._support.vectors import dot, norm
from newtonx.linear.krylov.base import KrylovSolver
from newtonx.linear.krylov.restarts import Cycle, Operator


@dataclass(frozen=True, repr=False)
class CGS(KrylovSolver):
    """Conjugate gradient squared, with a random shadow vector.

    An iteration takes two products. The residual can rise far before it falls, so `BiCGSTAB` is usually safer.

    Args:
        preconditioner: `ILU`, `ILUT`, `AMG`, `Jacobi`, `CustomPreconditioner`, None, or your own approximate inverse: a
            `LinearOperator`, a matrix or a function. "auto" is `ILU()` on the extended system, and otherwise None.
        rtol: The bound on |b - A x| / |b|, which is recomputed from A.
        max_iterations: The limit for each right-hand side.
        system: "extended" iterates on the extended Jacobian. "reduced" iterates on J, through its products.

    Raises:
        InputError: If an option is not valid.

    Reference: Sonneveld, CGS, a fast Lanczos-type solver for nonsymmetric linear systems, 1989.

    >>> from newtonx.linear import CGS
    >>> CGS(rtol=1e-12).solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x.round(10)
    array([1., 1.])
    """

    def _run(self, cycle: Cycle, multiply: Operator, precondition: Operator) -> None:
        """Run CGS, preconditioned from the right, for one cycle."""
        shadow, residual = cycle.shadow(), cycle.residual
        x = direction = half = np.zeros(len(residual))
        previous_rho = 1.0
        while cycle.has_room():
            rho = dot(shadow, residual)
            if cycle.breaks_down(rho, cycle.size):
                return
            beta, previous_rho = rho / previous_rho, rho
            start = residual + beta * half
            direction = start + beta * (half + beta * direction)
            image = multiply(precondition(direction))
            divisor = dot(shadow, image)
            if cycle.breaks_down(divisor, norm(image)):
                return
            alpha = rho / divisor
            half = start - alpha * image
            update = precondition(alpha * (start + half))
            x, residual = x + update, residual - multiply(update)
            if cycle.is_over(x, residual):
                return
