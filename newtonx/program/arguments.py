"""Sort the arguments of a declaration into variables and fixed values."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from newtonx._support.validation import as_array, real_array
from newtonx.program.pytrees.tuples import is_joinable, is_one_array
from newtonx.program.variables import Variable
from newtonx.tracing.sparse_entries import is_sparse
from newtonx.tracing.stand_ins import needs_stand_in
from newtonx.tracing.trees import as_jax_data, map_leaves

Function = Callable[..., Any]


class Argument:
    """One argument of a function: a variable, fixed data, or a pytree that holds both.

    The fixed arrays are captured as constants, so their zeros prune the sparsity pattern.
    """

    def __init__(self, value: Any, role: str = "") -> None:
        self.variables: list[Variable] = []
        self._is_array = isinstance(value, Variable) or (is_joinable(value) and is_one_array(value))
        if isinstance(value, Variable):
            self.variables.append(value)
        elif needs_stand_in(value):  # the function gets it as it is, with its mask or its other columns
            self._is_array = True
            self._checked(value, f"{role}, which is not a variable,")
        elif self._is_array or value is None or not _is_structured(value):
            real_array(value, f"{role}, which is not a variable,", copy=False)
            self._is_array, value = True, np.asarray(value) if isinstance(value, list) else value
        else:
            value = map_leaves(lambda leaf, path: self._checked(leaf, f"{role}{path and f', at {path},'}"), value)
        self._value = value

    def _checked(self, leaf: Any, name: str) -> Any:
        """Collect a variable, or check that fixed numbers are finite. Anything else is the function's own affair."""
        if isinstance(leaf, Variable):
            self.variables.append(leaf)
        elif is_sparse(leaf):
            real_array(abs(sp.coo_array(leaf).data if sp.issparse(leaf) else leaf.data), f"{name} data", copy=False)
        elif isinstance(leaf, float | complex) or getattr(getattr(leaf, "dtype", None), "kind", "") in ("f", "c"):
            real_array(np.abs(np.ma.filled(as_array(leaf), 0) if needs_stand_in(leaf) else leaf), name, copy=False)
        return leaf

    def filled(self, values: Iterator[Any], is_traced: bool) -> Any:
        """Return the argument with the next `values` in place of its variables."""
        if self._is_array:
            return next(values) if self.variables else self._value

        def fill(leaf: Any, _: str) -> Any:
            return next(values) if isinstance(leaf, Variable) else as_jax_data(leaf) if is_traced else leaf

        return map_leaves(fill, self._value)


def holds_variables(value: Any) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=is_joinable)
    return any(isinstance(leaf, Variable) for leaf in leaves)


def _is_structured(value: Any) -> bool:
    return is_sparse(value) or not jax.tree_util.all_leaves([value]) or np.iscomplexobj(value)
