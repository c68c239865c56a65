"""Declarations, evaluation, and the entry points that join the layers."""

from newtonx.linear.trial import Trial
from newtonx.program.comparison import Comparison, compare
from newtonx.program.functions import sparse_jacobian, sparsity
from newtonx.program.linearization import Linearization, NewtonStep
from newtonx.program.program import Program
from newtonx.program.roots import Solution, solve
from newtonx.program.variables import Variable

__all__ = [
    "Comparison",
    "Linearization",
    "NewtonStep",
    "Program",
    "Solution",
    "Trial",
    "Variable",
    "compare",
    "solve",
    "sparse_jacobian",
    "sparsity",
]
