"""Declarations, evaluation, and the entry points that join the layers."""

from newtonx.linear.trial import Trial
from newtonx.program.comparison import Comparison, compare
from newtonx.program.discovery import trace
from newtonx.program.embedding import implicit_function
from newtonx.program.functions import sparse_jacobian, sparsity
from newtonx.program.linearization import Linearization, NewtonStep
from newtonx.program.objectives.derivatives import gradient, hessian, hessian_operator
from newtonx.program.objectives.minimum import Minimum, minimize
from newtonx.program.program import Program
from newtonx.program.roots import least_squares, solve
from newtonx.program.solution import Solution
from newtonx.program.variables import Variable

__all__ = [
    "Comparison",
    "Linearization",
    "Minimum",
    "NewtonStep",
    "Program",
    "Solution",
    "Trial",
    "Variable",
    "compare",
    "gradient",
    "hessian",
    "hessian_operator",
    "implicit_function",
    "least_squares",
    "minimize",
    "solve",
    "sparse_jacobian",
    "sparsity",
    "trace",
]
