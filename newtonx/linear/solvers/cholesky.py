"""Sparse Cholesky, on CHOLMOD."""

from dataclasses import dataclass

from newtonx.errors import NotDefiniteError
from newtonx.linear.checks.diagnosis import raise_if_singular, require_symmetry
from newtonx.linear.kernels.suitesparse import CholmodKernel
from newtonx.linear.plans.leaf import whole_leaf
from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.solvers.direct import DirectAnalysis, DirectFactorization
from newtonx.linear.storage.blocks import BlockLayout
from newtonx.linear.storage.matrix import BlockMatrix


@dataclass(frozen=True)
class Cholesky(LinearSolver):
    """Sparse Cholesky, for a symmetric matrix that is positive or negative definite. It needs the `suitesparse` extra.

    The symbolic analysis is done once for each pattern. An extended Jacobian is seldom symmetric, so for a staged
    program use it as the `block_solver` of `BlockSubstitution`, or as the `solver` of an implicit stage.

    Reference: Chen, Davis, Hager and Rajamanickam, Algorithm 887: CHOLMOD, 2008.

    Example: `Cholesky().solve([[2.0, 1.0], [1.0, 3.0]], [3.0, 4.0]).x`
    """

    _needs_symmetry = True

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        return _SymmetricAnalysis(repr(self), whole_leaf(layout, CholmodKernel), equilibrates=False)


class _SymmetricAnalysis(DirectAnalysis):
    def factor(self, matrix: BlockMatrix) -> DirectFactorization:
        require_symmetry(matrix, "Cholesky")
        try:
            return super().factor(matrix)
        except NotDefiniteError:
            raise_if_singular(matrix)
            raise
