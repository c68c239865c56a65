"""The default solver."""

from dataclasses import dataclass

from newtonx.linear.kernels.banded import BandedKernel
from newtonx.linear.kernels.base import Kernel
from newtonx.linear.kernels.choice import choose_kernel
from newtonx.linear.kernels.iterative import IterativeKernel
from newtonx.linear.kernels.superlu import AdaptiveSuperLUKernel, SuperLUKernel
from newtonx.linear.plans.base import Plan
from newtonx.linear.plans.leaf import Leaf, whole_leaf
from newtonx.linear.plans.planner import Planner
from newtonx.linear.preconditioners.amg import AMG
from newtonx.linear.preconditioners.ilu import ILU
from newtonx.linear.solvers.base import LinearSolver, checked_solver
from newtonx.linear.solvers.block_substitution import BlockSubstitution
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.linear.solvers.sparse_lu import SparseLU
from newtonx.linear.storage.blocks import BlockLayout, Pattern
from newtonx.linear.storage.matrix import whole_assembly

_ALWAYS_WHOLE_SIZE = 80  # a heuristic: up to this many unknowns, any LU of the whole matrix beats the calls of a plan
_MAX_WHOLE_ENTRIES = 30_000  # a heuristic: with more entries, the calls of a plan cost little beside its arithmetic
_CALL_OVERHEAD = 60_000  # a heuristic: the updates of a banded LU that take as long as calling one step of a plan
_MIN_ITERATIVE_SIZE = 1500  # a heuristic: a smaller block fills too little to repay a preconditioner


@dataclass(frozen=True)
class Auto(LinearSolver):
    """The default solver, which chooses a method from the structure and the numbers.

    It follows the plan of `BlockSubstitution`, or factors a small system whole. A large block that fits no narrow
    band is solved by iteration, to the accuracy of a factorisation, and is factored if that turns out to be slow.
    `Program.summary()` shows the choice and its reason.

    >>> from newtonx.linear import Auto
    >>> Auto().solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x
    array([1., 1.])
    """

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        """Plan a block substitution, or one LU of the whole matrix if that is faster."""
        iterated: list[Kernel] = []

        def choose(pattern: Pattern, repeated: bool) -> Kernel:
            """Return the usual kernel, behind an iterative one if the block is large and would fill."""
            kernel = choose_kernel(pattern, repeated)
            fills = isinstance(kernel, SuperLUKernel | AdaptiveSuperLUKernel)
            if repeated or not fills or pattern.shape[0] < _MIN_ITERATIVE_SIZE:
                return kernel
            iterated.append(IterativeKernel(pattern, kernel, ILU(0)._analyze, AMG()._analyze))
            return iterated[-1]

        plan: Plan = Planner(layout, choose).plan()
        if isinstance(plan, Leaf):
            title = "Auto() solves the system whole, by the kernel that suits its pattern"
        elif not iterated and _is_faster_whole(layout, plan):
            title = "Auto() factors the system whole, because it is small"
            return DirectAnalysis(title, whole_leaf(layout, choose_kernel), BlockSubstitution(), is_shortcut=True)
        else:
            title = "Auto() chose BlockSubstitution(), because the blocks can be solved in smaller parts"
        return DirectAnalysis(title, plan, fallback=SparseLU(), iterates=bool(iterated))


def _is_faster_whole(layout: BlockLayout, plan: Plan) -> bool:
    """Estimate whether one LU of the whole matrix takes less time than the calls of `plan`."""
    size = layout.shape[0]
    if size <= _ALWAYS_WHOLE_SIZE or sum(block.nnz for block in layout.blocks) > _MAX_WHOLE_ENTRIES:
        return size <= _ALWAYS_WHOLE_SIZE
    kernel = choose_kernel(whole_assembly(layout).pattern)
    return isinstance(kernel, BandedKernel) and size * kernel.work_per_row <= _CALL_OVERHEAD * len(plan.describe())


def solver_or_default(solver: object, name: str) -> LinearSolver:
    """Return the user's solver, checked, or `Auto()` for None."""
    return Auto() if solver is None else checked_solver(solver, name)
