"""The default solver."""

from dataclasses import dataclass

from newtonx import cost
from newtonx.linear.kernels.choice import choose_kernel
from newtonx.linear.kernels.iterative import choose_kernel_or_iteration
from newtonx.linear.plans.base import Plan
from newtonx.linear.plans.leaf import Leaf, whole_leaf
from newtonx.linear.plans.planner import Planner
from newtonx.linear.solvers.base import LinearSolver, checked_solver
from newtonx.linear.solvers.block_substitution import BlockSubstitution
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.linear.solvers.sparse_lu import SparseLU
from newtonx.linear.storage.blocks import BlockLayout


@dataclass(frozen=True)
class Auto(LinearSolver):
    """The default solver, which chooses a method from the structure and the numbers.

    It follows the plan of `BlockSubstitution`, or factors a small system whole. A block whose factors would cost
    more is solved by iteration, to the accuracy of a factorisation, and is factored if that turns out to be slow.
    `Program.summary()` shows the choice and its reason.

    >>> from newtonx.linear import Auto
    >>> Auto().solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x
    array([1., 1.])
    """

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        """Plan a block substitution, or one LU of the whole matrix if that costs less."""
        plan = Planner(layout, choose_kernel_or_iteration).plan()
        if isinstance(plan, Leaf):
            title = "Auto() solves the system whole, by the kernel that suits its pattern"
        elif whole := _cheaper_whole(layout, plan):
            title = "Auto() factors the system whole, because it is small"
            return DirectAnalysis(title, whole, BlockSubstitution(), is_shortcut=True)
        else:
            title = "Auto() chose BlockSubstitution(), because the blocks can be solved in smaller parts"
        return DirectAnalysis(title, plan, fallback=SparseLU(), iterates=plan.may_iterate)


def _cheaper_whole(layout: BlockLayout, plan: Plan) -> Leaf | None:
    """Return one LU of the whole matrix if it costs less than `plan`. All that it can save is the plan's calls."""
    least = cost.sparse_lu(cost.Fill.at_least(layout.shape[0], sum(block.nnz for block in layout.blocks)))
    least = min(least, cost.dense_lu(layout.shape[0]), key=lambda each: each.total)
    if least.total > cost.plan_calls(len(layout.blocks)):
        return None
    whole = whole_leaf(layout, choose_kernel)
    return whole if whole.cost().total <= plan.cost().total else None


def solver_or_default(solver: object, name: str) -> LinearSolver:
    """Return the user's solver, checked, or `Auto()` for None."""
    return Auto() if solver is None else checked_solver(solver, name)
