"""Sparse Cholesky, on CHOLMOD."""

from dataclasses import dataclass

from newtonx.errors import NotDefiniteError
from newtonx.linear.blocks.leaf import whole_leaf
from newtonx.linear.direct.suitesparse import CholmodKernel
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.solvers.diagnosis import raise_if_singular, require_symmetry
from newtonx.linear.solvers.direct import DirectAnalysis, DirectFactorization


@dataclass(frozen=True)
class Cholesky(LinearSolver):
    """Sparse Cholesky, for a symmetric matrix that is positive or negative definite. It needs the `suitesparse` extra.

    The symbolic analysis is done once for each pattern. An extended Jacobian is seldom symmetric, so for a staged
    program use it as the `block_solver` of `BlockSubstitution`, or as the `solver` of an implicit stage.

    Raises:
        MissingExtraError: On first use, if scikit-sparse is not installed.
        NotDefiniteError: In a solve, if the matrix is not symmetric and definite.

    Reference: Chen, Davis, Hager and Rajamanickam, Algorithm 887: CHOLMOD, 2008.

    With the extra, `Cholesky().solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x` solves a plain matrix. For a program:

    >>> from newtonx.linear import BlockSubstitution, Cholesky
    >>> BlockSubstitution(block_solver=Cholesky())
    BlockSubstitution(block_solver=Cholesky())
    """

    _needs_symmetry = True

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        return _SymmetricAnalysis(repr(self), whole_leaf(layout, CholmodKernel), equilibrates=False)


class _SymmetricAnalysis(DirectAnalysis):
    """A direct analysis that accepts only symmetric matrices."""

    def factor(self, matrix: BlockMatrix) -> DirectFactorization:
        """Check symmetry and factor. A matrix that fails because it is singular is reported as singular."""
        require_symmetry(matrix, "Cholesky")
        try:
            return super().factor(matrix)
        except NotDefiniteError:
            raise_if_singular(matrix)
            raise
