"""Newton steps for structured nonlinear systems, from a staged JAX program."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from newtonx._support import pickles as _pickles
from newtonx.errors import (
    AccuracyError,
    BreakdownError,
    ConvergenceError,
    EvaluationError,
    InputError,
    IterationError,
    MissingExtraError,
    NewtonxError,
    NewtonxWarning,
    NonFiniteError,
    NotDefiniteError,
    PatternError,
    PreconditionerError,
    RankError,
    SingularError,
    StageError,
    TooLargeError,
    TracingError,
)

if TYPE_CHECKING:
    from newtonx import linear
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
    from newtonx.compression import Compression, compress
    from newtonx.linear.timing import Trial
    from newtonx.matrix_files import read_matrix
    from newtonx.nonlinear import (
        Continuation,
        Dogleg,
        Fallback,
        Iteration,
        LevenbergMarquardt,
        LineSearch,
        Newton,
        PseudoTransient,
        Status,
        Watchdog,
    )
    from newtonx.ode import RK4, DormandPrince, Euler, Radau, ShootingSolution, shoot
    from newtonx.program import Linearization, NewtonStep, Program, Variable

__version__ = "0.2.0"

__all__ = [
    "RK4",
    "AccuracyError",
    "Branch",
    "BreakdownError",
    "Comparison",
    "Compression",
    "Continuation",
    "ConvergenceError",
    "Dogleg",
    "DormandPrince",
    "Euler",
    "EvaluationError",
    "Fallback",
    "InputError",
    "Iteration",
    "IterationError",
    "LevenbergMarquardt",
    "LineSearch",
    "Linearization",
    "Minimum",
    "MissingExtraError",
    "Newton",
    "NewtonStep",
    "NewtonxError",
    "NewtonxWarning",
    "NonFiniteError",
    "NotDefiniteError",
    "PatternError",
    "PreconditionerError",
    "Program",
    "PseudoTransient",
    "Radau",
    "RankError",
    "ShootingSolution",
    "SingularError",
    "Solution",
    "SpecialPoint",
    "StageError",
    "Status",
    "TooLargeError",
    "TracingError",
    "Trial",
    "Variable",
    "Watchdog",
    "compare",
    "compress",
    "follow_branch",
    "gradient",
    "hessian",
    "hessian_operator",
    "implicit_function",
    "least_squares",
    "linear",
    "minimize",
    "read_matrix",
    "shoot",
    "solve",
    "sparse_jacobian",
    "sparsity",
    "trace",
]

_pickles.publish_classes(globals(), __all__, __name__)
_pickles.register_former_modules()
if "jax" in sys.modules:
    importlib.import_module("newtonx._trace_context")

# Searched in order and on first use, so that `newtonx --help` and `newtonx.linear` never wait for JAX.
_PACKAGES = ("compression", "matrix_files", "nonlinear", "program", "api", "ode")


def __getattr__(name: str) -> Any:
    if name == "linear":
        return importlib.import_module("newtonx.linear")
    if name in __all__:
        for package in _PACKAGES:
            module = importlib.import_module(f"newtonx.{package}")
            if name in module.__all__:
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module 'newtonx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
