"""Sparse LU with partial pivoting on the whole extended Jacobian."""

from dataclasses import dataclass, field
from functools import partial

from newtonx._support.validation import one_of
from newtonx.errors import InputError
from newtonx.linear.blocks.leaf import whole_leaf
from newtonx.linear.direct.sparse import SparseKernel
from newtonx.linear.direct.suitesparse import LU_BACKENDS, SuiteSparseLUKernel
from newtonx.linear.direct.superlu import ORDERINGS, SuperLUKernel
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.solvers.direct import DirectAnalysis


@dataclass(frozen=True)
class SparseLU(LinearSolver):
    """Assemble the matrix and factor it. It ignores the blocks, and so is the most robust solver.

    Args:
        ordering: The order of the columns. "colamd" is column approximate minimum degree, "minimum-degree" is minimum
            degree on A^T A, "column-count" sorts by the number of entries, and "natural" keeps the given order.
            "metis" is nested dissection of A + A^T, after large entries are matched to the diagonal. It fills least
            on meshes, and prefers diagonal pivots for as long as the solution passes its check.
        backend: "superlu", or with the `suitesparse` extra "klu" or "umfpack", which choose their own orderings.

    Raises:
        InputError: If an option is unknown, or `ordering` is given to a backend that chooses its own.
        MissingExtraError: On first use, if the backend is not installed.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, section 4.2.

    >>> from newtonx.linear import SparseLU
    >>> SparseLU().solve([[2.0, 1.0], [0.0, 4.0]], [3.0, 4.0]).x
    array([1., 1.])
    """

    ordering: str = "colamd"
    backend: str = field(default="superlu", kw_only=True)

    def __post_init__(self) -> None:
        one_of(self.ordering, "ordering", ORDERINGS)
        one_of(self.backend, "backend", ("superlu", *LU_BACKENDS))
        if self.backend != "superlu" and self.ordering != "colamd":
            raise InputError(f"The backend {self.backend!r} chooses its own ordering, so leave `ordering` out.")

    def __repr__(self) -> str:
        option = f"ordering={self.ordering!r}" if self.backend == "superlu" else f"backend={self.backend!r}"
        return f"SparseLU({option})"

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        """Plan one factorisation of the whole matrix by the backend."""
        if self.ordering == "metis":
            return DirectAnalysis(repr(self), whole_leaf(layout, partial(SparseKernel, always_dissects=True)))
        if self.backend == "superlu":
            return DirectAnalysis(repr(self), whole_leaf(layout, lambda pattern: SuperLUKernel(pattern, self.ordering)))
        return DirectAnalysis(
            repr(self), whole_leaf(layout, lambda pattern: SuiteSparseLUKernel(pattern, self.backend))
        )
