"""The default solver."""

from dataclasses import dataclass, field
from typing import Any

from newtonx._support.validation import one_of
from newtonx.errors import InputError
from newtonx.linear.blocks.leaf import Leaf
from newtonx.linear.blocks.planner import Planner
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.preconditioners.base import Preconditioner
from newtonx.linear.preconditioners.custom import FixedOperator, is_operator
from newtonx.linear.solvers.base import LinearSolver, checked_solver
from newtonx.linear.solvers.block_substitution import BlockSubstitution
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.linear.solvers.sparse_lu import SparseLU


@dataclass(frozen=True)
class Auto(LinearSolver):
    """The default solver, which chooses a method from the structure and the numbers.

    It follows the plan of `BlockSubstitution`, or factors a small system whole. A block whose factors would cost
    more is solved by iteration, to the accuracy of a factorisation, and is factored if that turns out to be slow.
    `Program.summary()` shows the choice and its reason.

    For a program it first chooses the way to the step, by cost: products only, a dense Jacobian, or the sparse
    extended system, which is solved as above. A plain matrix is always solved as above.

    Args:
        way: "products", "dense" or "sparse", to take that way and no other.
        preconditioner: An approximate inverse of J: a `LinearOperator`, a matrix or a function. With one, products are
            tried first.

    Raises:
        InputError: If an option is not valid.

    >>> from newtonx.linear import Auto
    >>> Auto().solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x
    array([1., 1.])
    """

    way: str | None = None
    preconditioner: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.way is not None:
            one_of(self.way, "way", ("products", "dense", "sparse"))
        given = self.preconditioner
        if given is None or isinstance(given, FixedOperator):
            return
        if isinstance(given, LinearSolver | Preconditioner | type) or not is_operator(given):
            raise InputError(
                f"preconditioner must be an operator that approximates the inverse of J, not {given!r:.60}. One that "
                "is built from the matrix, such as ILU(), goes to a Krylov solver."
            )
        if self.way not in (None, "products"):
            raise InputError(f"A preconditioner serves only products, but the way is {self.way!r}.")
        object.__setattr__(self, "preconditioner", FixedOperator(given))

    def __repr__(self) -> str:
        options = {"way": self.way, "preconditioner": self.preconditioner}
        return f"Auto({', '.join(f'{name}={value!r}' for name, value in options.items() if value is not None)})"

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        """Plan a block substitution, or one LU of the whole matrix if that costs less."""
        from newtonx.linear.krylov.large_blocks import choose_kernel_or_iteration  # its policy imports this class

        planner = Planner(layout, choose_kernel_or_iteration)
        plan = planner.plan()
        if isinstance(plan, Leaf):
            title = "Auto() solves the system whole, by the kernel that suits its pattern"
        elif whole := planner.cheaper_whole(plan):
            title = "Auto() factors the system whole, because it is small"
            return DirectAnalysis(title, whole, BlockSubstitution(), is_shortcut=True)
        else:
            title = "Auto() chose BlockSubstitution(), because the blocks can be solved in smaller parts"
        return DirectAnalysis(title, plan, fallback=SparseLU(), iterates=plan.may_iterate)


def solver_or_default(solver: object, name: str) -> LinearSolver:
    """Return the user's solver, checked, or `Auto()` for None."""
    return Auto() if solver is None else checked_solver(solver, name)
