"""From a function to its jaxpr, and from the jaxpr to the sparsity pattern of its Jacobian."""

from newtonx.tracing.dependence import Dependence, Modes, find_dependence, find_modes
from newtonx.tracing.function import TracedFunction, trace_function
from newtonx.tracing.precision import double_precision
from newtonx.tracing.usage import ignores_operands

__all__ = [
    "Dependence",
    "Modes",
    "TracedFunction",
    "double_precision",
    "find_dependence",
    "find_modes",
    "ignores_operands",
    "trace_function",
]
