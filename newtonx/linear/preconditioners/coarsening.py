"""Build a multigrid hierarchy from PyAMG's parts."""

from typing import Any

import numpy as np
import scipy.sparse as sp

_MAX_COARSE_SIZE = 100  # unknowns that are factored directly; a heuristic that trades levels for a larger LU
_MAX_LEVELS, _STRENGTH = 30, 0.25  # PyAMG's defaults
_SMOOTHER = "gauss_seidel", {"sweep": "symmetric"}
_NEGLIGIBLE = 1e-7  # beside the diagonal; PyAMG takes sums and products below 1e-15 for zero
_MIN_DIAGONAL = 0.9  # of the sum of the connections; a heuristic that leaves the rows of a Laplacian as they are


def smoothed_aggregation(matrix: sp.csr_array, node_size: int) -> Any:
    """Return the hierarchy that aggregates whole nodes, each of `node_size` consecutive unknowns."""
    import pyamg  # it takes a while, and most programs never need it

    return pyamg.smoothed_aggregation_solver(
        matrix.tobsr((node_size, node_size)) if node_size > 1 else matrix,
        smooth=("jacobi", {"weighting": "local"}),  # the default weighting draws on NumPy's global random numbers
        max_coarse=_MAX_COARSE_SIZE,
        coarse_solver="splu",
    )


def ruge_stuben(matrix: sp.csr_array) -> Any:
    """Return the classical hierarchy of a matrix with a positive diagonal.

    PyAMG's own loop interpolates from all the entries. Where their signs are mixed it divides by zero, and its
    compiled code then prints to stdout.
    """
    from pyamg.classical.interpolate import classical_interpolation
    from pyamg.classical.split import RS
    from pyamg.multilevel import MultilevelSolver
    from pyamg.relaxation.smoothing import change_smoothers
    from pyamg.strength import classical_strength_of_connection

    levels = [level := MultilevelSolver.Level()]
    level.A = matrix
    while len(levels) < _MAX_LEVELS and matrix.shape[0] > _MAX_COARSE_SIZE:
        connections = _negative_connections(matrix)
        strong = classical_strength_of_connection(connections, theta=_STRENGTH)
        is_coarse = RS(strong)
        if is_coarse.all() or not is_coarse.any():
            break
        level.P = classical_interpolation(connections, strong, is_coarse)
        level.R = level.P.T.tocsr()
        matrix = level.R @ matrix @ level.P
        levels.append(level := MultilevelSolver.Level())
        level.A = matrix
    hierarchy = MultilevelSolver(levels, coarse_solver="splu")
    change_smoothers(hierarchy, _SMOOTHER, _SMOOTHER)
    return hierarchy


def _negative_connections(matrix: sp.csr_array) -> sp.csr_array:
    """Return the rows divided by their diagonal entries, with all entries but the negative ones added to those.

    That is Ruge and Stüben's treatment of positive connections. No scaling of the rows changes the interpolation.
    """
    size = matrix.shape[0]
    scaled = matrix.data / np.repeat(matrix.diagonal(), np.diff(matrix.indptr))
    if not np.isfinite(scaled).all():
        raise ValueError("a level has a zero on its diagonal")
    negative = sp.csr_array((scaled * (scaled < -_NEGLIGIBLE), matrix.indices, matrix.indptr), shape=matrix.shape)
    total = sp.csr_array((scaled, matrix.indices, matrix.indptr), shape=matrix.shape) @ np.ones(size)
    pull = negative @ np.ones(size)
    return sp.csr_array(negative + sp.diags_array(np.maximum(total - pull, -_MIN_DIAGONAL * pull)))
