"""Declarations, evaluation, and the entry points that join the layers."""

from newtonx.linear.trial import Trial
from newtonx.program.comparison import Comparison, compare
from newtonx.program.embedding import implicit_function
from newtonx.program.functions import sparse_jacobian, sparsity
from newtonx.program.linearization import Linearization, NewtonStep
from newtonx.program.program import Program
from newtonx.program.roots import least_squares, solve
from newtonx.program.solution import Solution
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
    "implicit_function",
    "least_squares",
    "solve",
    "sparse_jacobian",
    "sparsity",
]
