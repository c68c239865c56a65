"""The entry points, a file for each kind. They join programs to the nonlinear and linear solvers."""

from newtonx._support.pickles import publish_classes
from newtonx.api.branches.follow import follow_branch
from newtonx.api.branches.result import Branch, SpecialPoint
from newtonx.api.compare import Comparison, compare
from newtonx.api.hessian import gradient, hessian, hessian_operator
from newtonx.api.implicit_function import implicit_function
from newtonx.api.least_squares import least_squares
from newtonx.api.minimize import Minimum, minimize
from newtonx.api.solution import Solution
from newtonx.api.solve import solve
from newtonx.api.sparse_jacobian import sparse_jacobian, sparsity
from newtonx.api.trace import trace
from newtonx.linear.timing import Trial

__all__ = [
    "Branch",
    "Comparison",
    "Minimum",
    "Solution",
    "SpecialPoint",
    "Trial",
    "compare",
    "follow_branch",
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

publish_classes(globals(), __all__, "newtonx")
