"""Form the dense Jacobian and factor it."""

from dataclasses import dataclass

from newtonx._support.naming import Axis
from newtonx.linear.blocks.planner import Planner
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import whole_assembly
from newtonx.linear.matrices.reduced import require_room_for_jacobian
from newtonx.linear.orderings.maximum_matching import perfect_matching
from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.solvers.direct import DirectAnalysis


@dataclass(frozen=True)
class DenseLU(LinearSolver):
    """Form J = C - E L^-1 B and factor it with LAPACK. It is the baseline that the extended system improves on.

    Raises:
        TooLargeError: On first use, if the dense Jacobian does not fit in memory.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, equation 4.6.

    >>> from newtonx.linear import DenseLU
    >>> DenseLU().solve([[0.0, 2.0], [4.0, 0.0]], [2.0, 2.0]).x
    array([0.5, 1. ])
    """

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        inputs = Axis(layout.columns.segments[: len(layout.columns.segments) - len(layout.stages)])
        require_room_for_jacobian(len(layout.outputs), inputs, copies=3)
        perfect_matching(whole_assembly(layout).pattern)
        return DirectAnalysis(repr(self), Planner(layout).plan_through_dense_jacobian())
