"""Linear solvers, for a `Linearization` or for a plain SciPy matrix."""

from newtonx.linear.auto import Auto
from newtonx.linear.block_substitution import BlockSubstitution
from newtonx.linear.dense_lu import DenseLU
from newtonx.linear.solver import LinearSolution, LinearSolver
from newtonx.linear.sparse_lu import SparseLU

__all__ = ["Auto", "BlockSubstitution", "DenseLU", "LinearSolution", "LinearSolver", "SparseLU"]
