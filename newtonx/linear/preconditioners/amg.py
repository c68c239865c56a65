"""Algebraic multigrid, on PyAMG."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx._support.thread_warnings import ignored_warnings
from newtonx._support.validation import one_of
from newtonx.errors import PreconditionerError
from newtonx.linear.preconditioners.arrangement import Arrangement, Arranger
from newtonx.linear.preconditioners.base import Builder, Inverse, Preconditioner
from newtonx.linear.storage.blocks import Pattern

_MAX_COARSE_SIZE = 100  # unknowns that are factored directly; a heuristic that trades levels for a larger LU


@dataclass(frozen=True)
class AMG(Preconditioner):
    """One V-cycle of algebraic multigrid, after rows are matched to columns. It suits diffusion and its like.

    Args:
        coarsening: "ruge-stuben", or "aggregation" for smoothed aggregation.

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
        self._options, self._orders = options, (arrangement.rows, arrangement.columns)
        pattern, arranged = arrangement.pattern, data[arrangement.sources]
        self._matrix = pattern.matrix(arranged)
        # PyAMG has absolute thresholds, so the matrix as a whole is brought near 1.
        self._signs = np.sign(arranged[arrangement.diagonal]) / np.abs(arranged[arrangement.diagonal]).max()
        self._hierarchies = {False: self._set_up(self._matrix)}
        super().__init__(pattern.shape[0], sum(level.A.nnz for level in self._hierarchies[False].levels))

    def apply(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        """Apply one V-cycle, of the matrix or of its transpose."""
        if transpose not in self._hierarchies:
            self._hierarchies[transpose] = self._set_up(self._matrix.T)
        read, written = self._orders[::-1] if transpose else self._orders
        result = np.empty(len(vector))
        result[written] = _v_cycle(self._hierarchies[transpose], 0, self._signs * vector[read])
        return result

    def _set_up(self, matrix: sp.sparray) -> Any:
        """Build PyAMG's hierarchy and factor its coarsest level, or raise `PreconditionerError`."""
        import pyamg  # it takes a while, and most programs never need it

        matrix = sp.csr_array(sp.diags_array(self._signs) @ matrix)
        shared = {"max_coarse": _MAX_COARSE_SIZE, "coarse_solver": "splu"}
        try:
            with ignored_warnings():
                if self._options.coarsening == "ruge-stuben":
                    hierarchy = pyamg.ruge_stuben_solver(matrix, **shared)
                else:  # the default weighting draws on NumPy's global random numbers
                    smooth = ("jacobi", {"weighting": "local"})
                    hierarchy = pyamg.smoothed_aggregation_solver(matrix, smooth=smooth, **shared)
                coarsest = hierarchy.levels[-1].A
                hierarchy.coarse_solver(coarsest, np.ones(coarsest.shape[0]))  # it factors on first use
        except (RuntimeError, ValueError) as error:
            raise PreconditionerError(
                f"The preconditioner {self._options!r} could not be built ({error}). It suits matrices like a "
                "Laplacian; try ILUT() or a direct solver."
            ) from error
        return hierarchy


def _v_cycle(hierarchy: Any, depth: int, rhs: np.ndarray) -> np.ndarray:
    """Return the result of one V-cycle from a zero guess, starting at level `depth`.

    PyAMG's own `solve` also computes two residuals on the finest level, which a preconditioner never reads.
    """
    level = hierarchy.levels[depth]
    if depth == len(hierarchy.levels) - 1:
        return hierarchy.coarse_solver(level.A, rhs)
    x = np.zeros(len(rhs))
    level.presmoother(level.A, x, rhs)
    x += level.P @ _v_cycle(hierarchy, depth + 1, level.R @ (rhs - level.A @ x))
    level.postsmoother(level.A, x, rhs)
    return x
