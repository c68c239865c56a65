"""Block elimination that follows the structure of the program."""

from dataclasses import dataclass

from newtonx.linear.blocks.delegated import DelegatedKernel
from newtonx.linear.blocks.planner import Planner
from newtonx.linear.direct.kernel import Kernel
from newtonx.linear.direct.kernel_choice import choose_kernel
from newtonx.linear.matrices.layout import BlockLayout, Pattern
from newtonx.linear.solvers.base import LinearSolver, checked_solver
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.linear.solvers.inexact import InexactAnalysis
from newtonx.linear.solvers.sparse_lu import SparseLU


@dataclass(frozen=True)
class BlockSubstitution(LinearSolver):
    """Permute the blocks to triangular form, eliminate explicit stages, and give each block the kernel that suits it.

    It pivots inside blocks but not across them. If the step's residual shows that this lost accuracy, it refines the
    step, then falls back to `SparseLU()`, and says so in the result's `notes`.

    Args:
        block_solver: A solver for every block that is not diagonal, with no fall-back. `CG` and `Cholesky` get only
            the symmetric blocks. An iterative solver's `rtol` then bounds the residual of the whole system.

    Raises:
        InputError: If `block_solver` is neither a linear solver nor None.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, figure 4.8.

    >>> from newtonx.linear import BlockSubstitution
    >>> BlockSubstitution().solve([[2.0, 0.0], [0.0, 4.0]], [2.0, 2.0]).x
    array([1. , 0.5])
    """

    block_solver: LinearSolver | None = None

    def __post_init__(self) -> None:
        if self.block_solver is not None:
            checked_solver(self.block_solver, "block_solver")

    def __repr__(self) -> str:
        return f"BlockSubstitution({'' if self.block_solver is None else f'block_solver={self.block_solver!r}'})"

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis | InexactAnalysis:
        """Plan the substitution. With an iterative block solver, the plan is repeated until `rtol` is met."""
        solver = self.block_solver
        if solver is None:
            return DirectAnalysis(repr(self), Planner(layout).plan(), fallback=SparseLU())

        def choose(pattern: Pattern, repeated: bool) -> Kernel:
            if pattern.is_diagonal:
                return choose_kernel(pattern, repeated)
            return DelegatedKernel(pattern, repeated, repr(solver), solver._analyze_block, solver._needs_symmetry)

        # The iterative solvers, which share no base class with `PETSc`, are those with a tolerance.
        plan, rtol = Planner(layout, choose).plan(), getattr(solver, "rtol", None)
        if rtol is not None:
            return InexactAnalysis(self, plan, rtol)
        return DirectAnalysis(repr(self), plan, equilibrates=not solver._needs_symmetry)
