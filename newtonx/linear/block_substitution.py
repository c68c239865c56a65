"""Block elimination that follows the structure of the program."""

from dataclasses import dataclass

from newtonx.linear.blocks import BlockLayout
from newtonx.linear.direct import DirectAnalysis
from newtonx.linear.plans.planner import Planner
from newtonx.linear.solver import LinearSolver
from newtonx.linear.sparse_lu import SparseLU


@dataclass(frozen=True)
class BlockSubstitution(LinearSolver):
    """Permute the blocks to triangular form, eliminate explicit stages, and give each block the kernel that suits it.

    It pivots inside blocks but not across them. If the step's residual shows that this lost accuracy, it refines the
    step, then falls back to `SparseLU()`, and says so in the result's `notes`.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, figure 4.8.

    >>> from newtonx.linear import BlockSubstitution
    >>> BlockSubstitution().solve([[2.0, 0.0], [0.0, 4.0]], [2.0, 2.0]).x
    array([1. , 0.5])
    """

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        return DirectAnalysis(self, Planner(layout).plan(), fallback=SparseLU())
