"""JAX's form of SciPy's `*_matrix` classes. This module is slow to import."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCOO

from newtonx.errors import InputError

_RETURN_MATRICES = (
    *("astype", "reshape", "transpose", "__getitem__", "__neg__", "__pos__", "__truediv__", "__pow__"),
    *("__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__rmul__", "__matmul__", "__rmatmul__"),
)


@jax.tree_util.register_pytree_node_class
class SparseMatrix(BCOO):
    """A BCOO that refuses `*` with an array, and `**`, which are element-wise in JAX but matrix products in SciPy."""


def _checked(name: str) -> Callable[..., Any]:
    """Return a method of BCOO that refuses those products, and whose sparse results refuse them too."""

    def method(self: SparseMatrix, *operands: Any, **options: Any) -> Any:
        if name == "__pow__" or (name in ("__mul__", "__rmul__") and np.ndim(operands[0])):
            raise InputError(
                f"`{'**' if name == '__pow__' else '*'}` is a matrix product for a SciPy sparse matrix such as "
                "csr_matrix, but would be element-wise in JAX. Write `@` for the matrix product. For the element-wise "
                "one, give the matrix as scipy.sparse.csr_array(A)."
            )
        result = getattr(BCOO, name)(self, *operands, **options)
        if type(result) is BCOO and result.ndim == 2:
            return SparseMatrix.tree_unflatten(*reversed(result.tree_flatten()))
        return result

    return method


for _name in _RETURN_MATRICES:
    setattr(SparseMatrix, _name, _checked(_name))
