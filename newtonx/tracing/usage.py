"""Find out whether a result is a constant, by removing the code that it does not need."""

from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters.partial_eval import dce_jaxpr


def ignores_operands(function: Callable[[Any, Any], Any], fixed: Any, operands: Any) -> bool:
    """Whether `function(fixed, operands)` is the same for all operands of these shapes."""
    jaxpr = jax.make_jaxpr(function)(fixed, operands).jaxpr
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return not any(used[len(used) - len(jax.tree.leaves(operands)) :])
