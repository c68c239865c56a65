"""The rule for each primitive, one file for each family. Importing a file registers its rules."""

from newtonx.tracing.sparsity.rules import (
    arithmetic,
    calls,
    elementwise,
    indexing,
    layout,
    loops,
    products,
    reductions,
    solves,
)

__all__ = ["arithmetic", "calls", "elementwise", "indexing", "layout", "loops", "products", "reductions", "solves"]
