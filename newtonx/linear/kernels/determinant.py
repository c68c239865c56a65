"""The sign of a determinant, from the pivots and permutations of a factorisation."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def sign_of(factors: object) -> int:
    """Return the `determinant_sign` of some factors, or 0 if they cannot tell.

    That of a kernel's factors is the true sign. That of a plan's leaves out a permutation which the plan fixes.
    """
    return getattr(factors, "determinant_sign", 0)


def product_sign(pivots: np.ndarray, swaps: int | np.integer = 0) -> int:
    """Return the sign of the product of the pivots, after so many exchanges of two rows."""
    return -1 if (np.count_nonzero(pivots < 0) + swaps) % 2 else 1


def permutation_sign(*permutations: np.ndarray) -> int:
    """Return the product of the signs of permutations. A cycle of length k is k - 1 exchanges."""
    swaps = 0
    for order in filter(len, permutations):
        size = len(order)
        graph = sp.csr_array((np.ones(size), order.astype(np.int32), np.arange(size + 1, dtype=np.int32)), (size, size))
        swaps += size - connected_components(graph, connection="strong")[0]
    return -1 if swaps % 2 else 1
