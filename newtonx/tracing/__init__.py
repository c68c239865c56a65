"""From a function to its jaxpr, and from the jaxpr to the sparsity pattern of its Jacobian."""

from newtonx.tracing.dependence import Dependence, find_dependence
from newtonx.tracing.function import TracedFunction, trace_function
from newtonx.tracing.precision import double_precision

__all__ = ["Dependence", "TracedFunction", "double_precision", "find_dependence", "trace_function"]
