"""Algebraic multigrid, on PyAMG."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.thread_warnings import ignored_warnings
from newtonx._support.validation import one_of
from newtonx.errors import PreconditionerError
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.matrices.nodes import find_nodes
from newtonx.linear.preconditioners.arrangement import Arrangement, Arranger
from newtonx.linear.preconditioners.base import Builder, Inverse, Preconditioner


@dataclass(frozen=True)
class AMG(Preconditioner):
    """One V-cycle of algebraic multigrid, after rows are matched to columns. It suits diffusion and its like.

    Args:
        coarsening: "ruge-stuben", or "aggregation" for smoothed aggregation, which keeps the unknowns of a node
            together if every node has equally many.

    Raises:
        InputError: `coarsening` is neither of these.

    Reference: Bell, Olson and Schroder, PyAMG: Algebraic Multigrid Solvers in Python, 2022.

    >>> import numpy as np, scipy.sparse as sp
    >>> from newtonx.linear import AMG, CG
    >>> A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1000, 1000))
    >>> CG(preconditioner=AMG()).solve(A, np.ones(1000)).iterations < 10
    True
    """

    coarsening: str = "ruge-stuben"

    def __post_init__(self) -> None:
        one_of(self.coarsening, "coarsening", ("ruge-stuben", "aggregation"))

    def _analyze(self, pattern: Pattern) -> Builder:
        arranger = Arranger(pattern)
        return lambda data: _VCycle(self, arranger.arrange(data)[0], data)


class _VCycle(Inverse):
    """One V-cycle as an approximate inverse. The hierarchy of the transpose is built on first use.

    Rows are only given a positive diagonal. Any other scaling would hide the smooth vectors that AMG relies on.
    """

    def __init__(self, options: AMG, arrangement: Arrangement, data: np.ndarray) -> None:
        self._options, self._orders, self._node_size = options, (arrangement.rows, arrangement.columns), 1
        pattern, arranged = arrangement.pattern, data[arrangement.sources]
        self._matrix = pattern.matrix(arranged)
        # PyAMG has absolute thresholds, so the matrix as a whole is brought near 1.
        self._signs = np.sign(arranged[arrangement.diagonal]) / np.abs(arranged[arrangement.diagonal]).max()
        if options.coarsening == "aggregation" and len(nodes := find_nodes(pattern)) == 1 and nodes[0].shape[1] > 1:
            order, self._node_size = nodes[0].ravel(), nodes[0].shape[1]
            self._matrix, self._signs = self._matrix[order][:, order], self._signs[order]
            self._orders = arrangement.rows[order], arrangement.columns[order]
        self._hierarchies = {False: self._set_up(self._matrix)}
        super().__init__(pattern.shape[0], sum(level.A.nnz for level in self._hierarchies[False].levels))

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """Apply one V-cycle from a zero guess, of the matrix or of its transpose.

        PyAMG's own `solve` also computes two residuals on the finest level, which a preconditioner never reads.
        """
        if transpose not in self._hierarchies:
            self._hierarchies[transpose] = self._set_up(self._matrix.T)
        hierarchy = self._hierarchies[transpose]
        read, written = self._orders[::-1] if transpose else self._orders
        rhs, finer = self._signs * vector[read], []
        for level in hierarchy.levels[:-1]:
            x = np.zeros(len(rhs))
            level.presmoother(level.A, x, rhs)
            finer.append((level, x, rhs))
            rhs = level.R @ (rhs - level.A @ x)
        correction = hierarchy.coarse_solver(hierarchy.levels[-1].A, rhs)
        for level, x, rhs in reversed(finer):
            x += level.P @ correction
            level.postsmoother(level.A, x, rhs)
            correction = x
        result = np.empty(len(vector))
        result[written] = correction
        return result

    def _set_up(self, matrix: sp.sparray) -> Any:
        """Build PyAMG's hierarchy and factor its coarsest level, or raise `PreconditionerError`."""
        matrix = sp.csr_array(sp.diags_array(self._signs) @ matrix)
        try:
            with ignored_warnings():
                is_classical = self._options.coarsening == "ruge-stuben"
                hierarchy = ruge_stuben(matrix) if is_classical else smoothed_aggregation(matrix, self._node_size)
                coarsest = hierarchy.levels[-1].A
                hierarchy.coarse_solver(coarsest, np.ones(coarsest.shape[0]))  # it factors on first use
        except (RuntimeError, ValueError) as error:
            raise PreconditionerError(
                f"The preconditioner {self._options!r} could not be built ({error}). It suits matrices like a "
                "Laplacian; try ILUT() or a direct solver."
            ) from error
        return hierarchy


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
