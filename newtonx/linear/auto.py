"""The default solver."""

from dataclasses import dataclass

from newtonx.linear.block_substitution import BlockSubstitution
from newtonx.linear.blocks import BlockLayout
from newtonx.linear.direct import DirectAnalysis
from newtonx.linear.matrix import BlockMatrix
from newtonx.linear.plans.leaf import Leaf
from newtonx.linear.solver import Analysis, Factorization, LinearSolver, analyze


@dataclass(frozen=True)
class _Choice:
    chosen: Analysis
    reason: str

    def describe(self) -> list[str]:
        solver, *steps = self.chosen.describe()
        return [f"Auto() chose {solver}, because {self.reason}", *steps]

    def factor(self, matrix: BlockMatrix) -> Factorization:
        return self.chosen.factor(matrix)


@dataclass(frozen=True)
class Auto(LinearSolver):
    """Choose from the structure. `Program.summary()` shows the choice and its reason.

    Every choice is a plan of `BlockSubstitution`, since those range from one sparse LU of the whole matrix to a
    dense LU of J.

    >>> from newtonx.linear import Auto
    >>> Auto().solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x
    array([1., 1.])
    """

    def _analyze(self, layout: BlockLayout) -> _Choice:
        blocks = analyze(BlockSubstitution(), layout)
        assert isinstance(blocks, DirectAnalysis)
        if isinstance(blocks.plan, Leaf):
            return _Choice(blocks, "the system is best factored whole, by the kernel that suits its pattern")
        return _Choice(blocks, "the blocks can be solved in smaller parts")
