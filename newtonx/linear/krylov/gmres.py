"""Restarted GMRES, on SciPy's iteration."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from newtonx._support.memory import require_memory
from newtonx._support.validation import whole_number
from newtonx.linear.krylov.base import KrylovSolver
from newtonx.linear.krylov.restarts import Cycle, Operator

# heuristics: a longer cycle converges better, but orthogonalises against more vectors
_MIN_RESTART, _MAX_RESTART = 30, 1000
_MAX_BASIS_ELEMENTS = 20_000_000  # 160 MB, a heuristic bound on the growth of the basis


@dataclass(frozen=True, repr=False)
class GMRES(KrylovSolver):
    """The generalised minimal residual method, with restarts.

    An iteration takes one product. The residual never rises, but each iteration up to a restart stores a vector.

    Args:
        preconditioner: `ILU`, `ILUT`, `AMG`, `Jacobi`, `CustomPreconditioner`, None, or your own approximate inverse: a
            `LinearOperator`, a matrix or a function. "auto" is `ILU()` on the extended system, and otherwise None.
        rtol: The bound on |b - A x| / |b|, which is recomputed from A.
        max_iterations: The limit for each right-hand side.
        system: "extended" iterates on the extended Jacobian. "reduced" iterates on J, through its products.
        restart: The iterations between restarts. By default they grow from 30, up to 1,000 on a small system.

    Raises:
        InputError: If an option is not valid.

    Reference: Saad and Schultz, GMRES: a generalized minimal residual algorithm, 1986.

    >>> from newtonx.linear import GMRES
    >>> GMRES(rtol=1e-12).solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x.round(10)
    array([1., 1.])
    """

    restart: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.restart is not None:
            whole_number(self.restart, "restart", 1)

    def _run(self, cycle: Cycle, multiply: Operator, precondition: Operator) -> None:
        """Run GMRES, preconditioned from the right, up to its next restart."""
        size = len(cycle.residual)
        growing = max(_MIN_RESTART, min(2 * cycle.spent, _MAX_RESTART, _MAX_BASIS_ELEMENTS // size))
        length = min(self.restart or growing, cycle.budget, size)
        require_memory(8.0 * (length + 1) * size, f"{length:,} vectors of {size:,} for GMRES", "Lower `restart`.")
        # SciPy preconditions from the left, which minimises another residual than the true one.
        operator = LinearOperator((size, size), lambda v: multiply(precondition(v)), dtype=np.float64)
        solution, _ = gmres(
            operator,
            cycle.residual,
            rtol=cycle.target,
            restart=length,
            maxiter=1,
            callback=lambda _: cycle.has_room(),
            callback_type="pr_norm",
        )
        cycle.best = cycle.latest = precondition(solution)
