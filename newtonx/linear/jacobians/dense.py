"""The dense way: J is held as an array. A square one is factored by LU, and a fit by QR or Cholesky."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dgeqrf, dormqr, dpotrf, dtrcon, dtrtrs

from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.errors import AccuracyError, SingularError
from newtonx.linear.blocks.leaf import DenseLeaf
from newtonx.linear.jacobians.form import Accuracy, DampedFactors, Damping, Form, Way, WayFailedError
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.matrices.layout import Block, BlockLayout, Pattern, Selection
from newtonx.linear.matrices.matrix import BlockMatrix, DenseMatrix, cached_analysis
from newtonx.linear.solvers.base import Factorization, LinearSolution, LinearSolver, factorize
from newtonx.linear.solvers.direct import DirectAnalysis

# Heuristic limits.
_MOST_AMPLIFIED = 1e-11  # a step that rounding errors in J change by more is left to the extended system
_LEAST_RCOND = 1e-11  # of R with unit columns; below it, the rank is judged entry by entry on the augmented system
_BACKWARD_ERROR = 1e-12  # of each normal equation, beside its own terms
_NORMAL_RCOND = 1e-5  # of R, down to which the normal equations keep six digits, and refinement gains as many again
_LEAST_NORMAL = 1e6  # m n^2, below which QR takes no longer than the calls around it


@dataclass(frozen=True)
class _PivotedLU(LinearSolver):
    """LAPACK's LU of a `DenseMatrix`, with the checks of every direct solver."""

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        return DirectAnalysis("Dense LU", DenseLeaf(Selection([range(layout.shape[0])])))


_PIVOTED_LU = _PivotedLU()


def _with_full_block(layout: BlockLayout) -> BlockLayout:
    return replace(layout, blocks=(Block(Pattern.full(layout.shape), 0),), analyses={})


class DenseForm(Form):
    """J as an array.

    `layout` names its rows and columns. `solver` takes the damped systems that QR cannot. Forming J through stages may
    have lost what the extended system keeps. So if `can_extend` is given, and says that this system can be had, a solve
    that looks doubtful raises `WayFailedError`.
    """

    way, may_iterate = Way.DENSE, False

    def __init__(
        self,
        array: np.ndarray,
        layout: BlockLayout,
        solver: LinearSolver,
        can_extend: Callable[[], bool] | None = None,
    ):
        self._array, self._layout, self._solver, self._can_extend = array, layout, solver, can_extend
        self.shape, self._matrix = array.shape, DenseMatrix(layout, {0: array})

    @cached_property
    def factorization(self) -> Factorization:
        """The LU factors, found on first use."""
        return factorize(_PIVOTED_LU, self._matrix)

    @np.errstate(all="ignore")
    def multiply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        return np.einsum("ij,ki->kj" if transpose else "ij,kj->ki", self._array, vectors)  # wakes no BLAS threads

    def dense(self) -> np.ndarray:
        return self._array

    @np.errstate(all="ignore")
    def term_sizes(self, sizes: np.ndarray, *, is_rough: bool = False) -> np.ndarray:
        return np.minimum(np.einsum("ij,j->i", self._matrix.product.magnitudes, sizes[: self.shape[1]]), 1 / UNDERFLOW)

    def solve(
        self, vectors: np.ndarray, transpose: bool, accuracy: Accuracy | None, negate: bool = False
    ) -> LinearSolution:
        try:
            solution = self.factorization.solve(np.multiply(vectors, -1.0 if negate else 1.0, order="C"), transpose)
        except (SingularError, AccuracyError) as error:
            if self._can_extend and self._can_extend():
                raise WayFailedError("it was singular to working precision", error) from None
            raise
        if self._can_extend and accuracy is None and self._amplifies(solution.x, transpose) and self._can_extend():
            reason = "the stages amplify its rounding errors"
            raise WayFailedError(reason, AccuracyError(f"The dense Jacobian is not exact enough, since {reason}."))
        return solution

    def shifted(self, shift: float | np.ndarray) -> "DenseForm":
        return DenseForm(self._array + shift * np.eye(self.shape[0]), self._layout, self._solver)

    def least_squares(self, weights: np.ndarray | None) -> Damping:
        is_large = self.shape[0] >= self.shape[1] and self.shape[0] * self.shape[1] ** 2 >= _LEAST_NORMAL
        return partial(_DampedCholesky if is_large else _DampedQR, _WeightedMatrix(self, weights))

    def column_norms(self, weights: np.ndarray | float) -> np.ndarray:
        return super().column_norms(weights) if np.ndim(weights) else abs(weights) * self._column_norms

    def augmented(self, weights: np.ndarray | None) -> Damping:
        """Prepare the damped systems in augmented form, whose solver judges each entry by itself."""
        layout = cached_analysis(self._layout, "full block", _with_full_block)
        return SparseForm(BlockMatrix(layout, {0: self._array.reshape(1, -1)}), self._solver).least_squares(weights)

    @cached_property
    def _column_norms(self) -> np.ndarray:
        return super().column_norms(1.0)

    def _amplifies(self, x: np.ndarray, transpose: bool) -> bool:
        """Tell whether errors in the last digits of J would change the solution by more than `_MOST_AMPLIFIED`."""
        magnitudes = self._matrix.product.magnitudes
        magnitudes = magnitudes.T if transpose else magnitudes
        terms = magnitudes @ np.abs(x).max(axis=0)
        errors = EPSILON * terms * np.random.default_rng(0).standard_normal(len(terms))
        changes = self.factorization.solve(errors[None], transpose).x[0]
        return not np.all(magnitudes @ np.abs(changes) <= _MOST_AMPLIFIED * terms)


class _Householder:
    """The QR factorisation of a matrix, with Q kept as reflections."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._count = min(matrix.shape)
        self._factors, self._scalars = dgeqrf(matrix, lwork=64 * matrix.shape[1])[:2]
        self.triangle = np.triu(self._factors[: self._count])

    def project(self, vector: np.ndarray) -> np.ndarray:
        """Return the leading elements of Q^T vector, one for each row of R."""
        return dormqr("L", "T", self._factors[:, : self._count], self._scalars, vector[:, None], 1)[0][: self._count, 0]


class _WeightedMatrix:
    """W J at a point, with unit columns. Its one QR, or its one Gram matrix, serves every damping."""

    @np.errstate(all="ignore")
    def __init__(self, form: DenseForm, weights: np.ndarray | None) -> None:
        self._form, self._given = form, weights
        self.weights = 1.0 if weights is None else weights
        norms = form.column_norms(self.weights)
        self.scales = np.where(norms > UNDERFLOW, norms, 1.0)
        self.matrix = (form.dense() if weights is None else form.dense() * weights[:, None]) / self.scales
        self.magnitudes = np.abs(self.matrix)

    @cached_property
    def qr(self) -> _Householder:
        return _Householder(self.matrix)

    @cached_property
    def gram(self) -> np.ndarray:
        """The upper triangle of the transpose times the matrix."""
        return dsyrk(1.0, self.matrix.T)

    @cached_property
    def augmented(self) -> Damping:
        return self._form.augmented(self._given)


class _DampedTriangle(ABC):
    """`DampedFactors` from a triangle R, for which R^T R is the damped normal matrix with unit diagonal.

    Such factors are stable only in norm. So each step is checked against its normal equations, one by one. Where that
    fails, or R is too ill-conditioned, more careful factors take over.
    """

    @np.errstate(all="ignore")
    def __init__(self, whole: _WeightedMatrix, damping: np.ndarray) -> None:
        self._whole, self._given = whole, damping
        relative = np.minimum(damping / whole.scales, 1e150)
        self._shrink = 1 / np.hypot(1.0, relative)  # keeps the columns of unit length, however heavily damped
        self._damping = relative * self._shrink
        self._triangle, self._is_usable = self._factor()

    @np.errstate(all="ignore")
    def step(self, residual: np.ndarray, rtol: float | None = None) -> LinearSolution:
        whole, target = self._whole, -self._whole.weights * residual
        if self._is_usable:
            y = self._solve(target)
            for _ in range(3):
                gradient, terms = self._normal_equations(y, target)
                if np.all(np.abs(gradient) <= _BACKWARD_ERROR * terms):
                    return LinearSolution(y * self._shrink / whole.scales, 0, 0.0)
                y = y + self._solve_normal(gradient)
        return self._fallback.step(residual)

    @np.errstate(all="ignore")
    def solve_normal(self, vector: np.ndarray) -> np.ndarray:
        if not self._is_usable:
            return self._fallback.solve_normal(vector)
        scales = self._shrink / self._whole.scales
        return scales * self._solve_normal(scales * vector)

    def _solve_normal(self, vector: np.ndarray) -> np.ndarray:
        return dtrtrs(self._triangle, dtrtrs(self._triangle, vector, trans=1)[0])[0]

    def _normal_equations(self, y: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual of each normal equation, and the size of its terms."""
        whole, step, damped = self._whole, self._shrink * y, self._damping**2 * y
        left = target - np.einsum("ij,j->i", whole.matrix, step)
        sizes = np.abs(target) + np.einsum("ij,j->i", whole.magnitudes, np.abs(step))
        gradient = self._shrink * np.einsum("ij,i->j", whole.matrix, left) - damped
        return gradient, self._shrink * np.einsum("ij,i->j", whole.magnitudes, sizes) + np.abs(damped)

    @cached_property
    def _fallback(self) -> DampedFactors:
        return self._more_careful()

    @abstractmethod
    def _factor(self) -> tuple[np.ndarray, bool]:
        """Return R, and whether its condition allows its use."""

    @abstractmethod
    def _solve(self, target: np.ndarray) -> np.ndarray:
        """Return the scaled step, before any refinement."""

    @abstractmethod
    def _more_careful(self) -> DampedFactors:
        """Return the factors that take over."""


class _DampedQR(_DampedTriangle):
    """The small QR of the Jacobian's R above the damping (Moré, 1978). The augmented system takes over from it."""

    def _factor(self) -> tuple[np.ndarray, bool]:
        self._qr = _Householder(np.vstack([np.diag(self._damping), self._whole.qr.triangle * self._shrink]))
        return self._qr.triangle, dtrcon(self._qr.triangle)[0] > _LEAST_RCOND

    def _solve(self, target: np.ndarray) -> np.ndarray:
        projected = self._qr.project(np.concatenate([np.zeros(len(self._damping)), self._whole.qr.project(target)]))
        return dtrtrs(self._triangle, projected)[0]

    def _more_careful(self) -> DampedFactors:
        return self._whole.augmented(self._given)


class _DampedCholesky(_DampedTriangle):
    """Cholesky on the normal equations, which is several times quicker but squares the condition. QR takes over."""

    def _factor(self) -> tuple[np.ndarray, bool]:
        triangle, failure = dpotrf(self._shrink[:, None] * self._whole.gram * self._shrink + np.diag(self._damping**2))
        return triangle, not failure and dtrcon(triangle)[0] > _NORMAL_RCOND

    def _solve(self, target: np.ndarray) -> np.ndarray:
        return self._solve_normal(self._shrink * np.einsum("ij,i->j", self._whole.matrix, target))

    def _more_careful(self) -> DampedFactors:
        return _DampedQR(self._whole, self._given)
