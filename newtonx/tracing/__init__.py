"""Trace a function to a jaxpr, find the sparsity pattern of its Jacobian, and split it into stages."""

from newtonx.tracing.caching import cached_property
from newtonx.tracing.fingerprint import Tracer, fingerprint
from newtonx.tracing.function import TracedFunction, trace_function
from newtonx.tracing.jaxprs import ignores_operands, outside_any_trace
from newtonx.tracing.precision import double_precision
from newtonx.tracing.progress import watch_compilations
from newtonx.tracing.sparsity.budget import DetectionAbandonedError, DetectionBudget
from newtonx.tracing.sparsity.dependence import Dependence, Modes, find_dependence, find_modes
from newtonx.tracing.sparsity.index_check import check_indices
from newtonx.tracing.x64_primitive import InDoublePrecision

__all__ = [
    "Dependence",
    "DetectionAbandonedError",
    "DetectionBudget",
    "InDoublePrecision",
    "Modes",
    "TracedFunction",
    "Tracer",
    "cached_property",
    "check_indices",
    "double_precision",
    "find_dependence",
    "find_modes",
    "fingerprint",
    "ignores_operands",
    "outside_any_trace",
    "trace_function",
]

watch_compilations()
