"""Sparse LU with partial pivoting on the whole extended Jacobian."""

from dataclasses import dataclass

from newtonx.arrays import one_of
from newtonx.linear.blocks import BlockLayout, Selection
from newtonx.linear.direct import DirectAnalysis
from newtonx.linear.kernels.superlu import ORDERINGS, SuperLUKernel
from newtonx.linear.matching import perfect_matching
from newtonx.linear.matrix import whole_assembly
from newtonx.linear.plans.leaf import Leaf
from newtonx.linear.solver import LinearSolver


@dataclass(frozen=True)
class SparseLU(LinearSolver):
    """Assemble the matrix and factor it with SuperLU. It ignores the blocks, and so is the most robust solver.

    Args:
        ordering: The order of the columns. "colamd" is column approximate minimum degree, "minimum-degree" is minimum
            degree on A^T A, "column-count" sorts by the number of entries, and "natural" keeps the given order.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, section 4.2.

    >>> from newtonx.linear import SparseLU
    >>> SparseLU().solve([[2.0, 1.0], [0.0, 4.0]], [3.0, 4.0]).x
    array([1., 1.])
    """

    ordering: str = "colamd"

    def __post_init__(self) -> None:
        one_of(self.ordering, "ordering", ORDERINGS)

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        assembly = whole_assembly(layout)
        perfect_matching(assembly.pattern)  # SuperLU can crash on a structurally singular matrix
        everything = Selection([range(layout.shape[0])])
        kernel = SuperLUKernel(assembly.pattern, self.ordering)
        return DirectAnalysis(self, Leaf("everything", everything, everything, assembly, kernel))
