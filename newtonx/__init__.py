"""Newton steps for structured nonlinear systems, from a staged JAX program."""

import importlib
from typing import TYPE_CHECKING, Any

from newtonx.errors import (
    AccuracyError,
    BreakdownError,
    ConvergenceError,
    InputError,
    IterationError,
    MissingExtraError,
    NewtonxError,
    NewtonxWarning,
    NonFiniteError,
    NotDefiniteError,
    PatternError,
    PreconditionerError,
    SingularError,
    StageError,
    TooLargeError,
    TracingError,
)

if TYPE_CHECKING:
    from newtonx import linear
    from newtonx.compression import Compression, compress
    from newtonx.nonlinear import Iteration, Status
    from newtonx.program import (
        Comparison,
        Linearization,
        NewtonStep,
        Program,
        Solution,
        Trial,
        Variable,
        compare,
        solve,
        sparse_jacobian,
        sparsity,
    )

__version__ = "0.1.0"

__all__ = [
    "AccuracyError",
    "BreakdownError",
    "Comparison",
    "Compression",
    "ConvergenceError",
    "InputError",
    "Iteration",
    "IterationError",
    "Linearization",
    "MissingExtraError",
    "NewtonStep",
    "NewtonxError",
    "NewtonxWarning",
    "NonFiniteError",
    "NotDefiniteError",
    "PatternError",
    "PreconditionerError",
    "Program",
    "SingularError",
    "Solution",
    "StageError",
    "Status",
    "TooLargeError",
    "TracingError",
    "Trial",
    "Variable",
    "compare",
    "compress",
    "linear",
    "solve",
    "sparse_jacobian",
    "sparsity",
]

# Searched in order and on first use, so that `newtonx --help` and `newtonx.linear` never wait for JAX.
_PACKAGES = ("compression", "nonlinear", "program")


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
