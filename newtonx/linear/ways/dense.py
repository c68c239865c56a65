"""The dense way: J is held as an array. A square one is factored by LU, and a fit by QR."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqrf, dormqr, dtrcon, dtrtrs

from newtonx._support.naming import Axis
from newtonx._support.vectors import EPSILON, UNDERFLOW
from newtonx.errors import AccuracyError, SingularError
from newtonx.linear.kernels.dense import DenseKernel
from newtonx.linear.plans.leaf import whole_leaf
from newtonx.linear.solvers.base import LinearSolution, LinearSolver
from newtonx.linear.solvers.direct import DirectAnalysis
from newtonx.linear.storage.blocks import Block, BlockLayout, Pattern
from newtonx.linear.storage.matrix import BlockMatrix
from newtonx.linear.ways.base import Accuracy, DampedFactors, Damping, Form, Way, WayFailedError
from newtonx.linear.ways.sparse import SparseForm

# Heuristic limits.
_MOST_AMPLIFIED = 1e-11  # a step that rounding errors in J change by more is left to the extended system
_LEAST_RCOND = 1e-11  # of R with unit columns; below it, the rank is judged entry by entry on the augmented system
_BACKWARD_ERROR = 1e-12  # of each normal equation, beside its own terms


@dataclass(frozen=True)
class _PivotedLU(LinearSolver):
    """LAPACK's LU of a full matrix, with the checks of every direct solver."""

    def _analyze(self, layout: BlockLayout) -> DirectAnalysis:
        return DirectAnalysis("Dense LU", whole_leaf(layout, DenseKernel))


def full_layout(title: str, rows: Axis, columns: Axis) -> BlockLayout:
    """Return the layout of a matrix that stores all its entries, row by row."""
    height, width = rows.size, columns.size
    indices, starts = np.tile(np.arange(width, dtype=np.int32), height), width * np.arange(height + 1)
    pattern = Pattern(sp.csr_array((np.ones(len(indices), bool), indices, starts), shape=(height, width)))
    return BlockLayout(title, rows, columns, (Block(pattern, 0),))


class DenseForm(Form):
    """J as an array.

    `layout` returns its `full_layout`. `solver` takes the damped systems that QR cannot. Forming J through stages may
    have lost what the extended system keeps. So if `can_extend` is given, and says that this system can be had, a solve
    that looks doubtful raises `WayFailedError`.
    """

    way = Way.DENSE

    def __init__(
        self,
        array: np.ndarray,
        layout: Callable[[], BlockLayout],
        solver: LinearSolver,
        can_extend: Callable[[], bool] | None = None,
    ):
        self._array, self._layout, self._solver, self._can_extend = array, layout, solver, can_extend
        self.shape = array.shape

    @cached_property
    def stored(self) -> SparseForm:
        """J as a block matrix, which the checks of direct solves work on."""
        return SparseForm(BlockMatrix(self._layout(), {0: self._array.reshape(1, -1)}), _PivotedLU())

    @np.errstate(all="ignore")
    def multiply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        return np.einsum("ij,ki->kj" if transpose else "ij,kj->ki", self._array, vectors)  # wakes no BLAS threads

    def dense(self) -> np.ndarray:
        return self._array

    @np.errstate(all="ignore")
    def term_sizes(self, sizes: np.ndarray, *, is_rough: bool = False) -> np.ndarray:
        return np.minimum(np.einsum("ij,j->i", self._magnitudes, sizes[: self.shape[1]]), 1 / UNDERFLOW)

    def solve(
        self, vectors: np.ndarray, transpose: bool, accuracy: Accuracy | None, negate: bool = False
    ) -> LinearSolution:
        try:
            solution = self.stored.solve(vectors, transpose, None, negate)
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
        return partial(_DampedQR, _WeightedQR(self, weights))

    def augmented(self, weights: np.ndarray | None) -> Damping:
        """Prepare the damped systems in augmented form, whose solver judges each entry by itself."""
        return SparseForm(self.stored.matrix, self._solver).least_squares(weights)

    @cached_property
    def _magnitudes(self) -> np.ndarray:
        return np.abs(self._array)

    def _amplifies(self, x: np.ndarray, transpose: bool) -> bool:
        """Tell whether errors in the last digits of J would change the solution by more than `_MOST_AMPLIFIED`."""
        magnitudes = self._magnitudes.T if transpose else self._magnitudes
        terms = magnitudes @ np.abs(x).max(axis=0)
        errors = EPSILON * terms * np.random.default_rng(0).standard_normal(len(terms))
        changes = self.stored.solve(errors[None], transpose, None).x[0]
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


class _WeightedQR:
    """The one QR of W J at a point, with unit columns, which serves every damping."""

    @np.errstate(all="ignore")
    def __init__(self, form: DenseForm, weights: np.ndarray | None) -> None:
        self._form, self._given = form, weights
        self.weights = 1.0 if weights is None else weights
        norms = form.column_norms(self.weights)
        self.scales = np.where(norms > UNDERFLOW, norms, 1.0)
        self.matrix = np.asfortranarray(form.dense() * np.reshape(self.weights, (-1, 1)) / self.scales)
        self.magnitudes, self.qr = np.abs(self.matrix), _Householder(self.matrix)

    @cached_property
    def augmented(self) -> Damping:
        return self._form.augmented(self._given)


class _DampedQR:
    """`DampedFactors` from the small QR of R above the damping (Moré, 1978).

    QR is stable only in norm. So each step is checked against its normal equations, one by one. Where that fails, or
    the rank is in doubt, the augmented system takes over.
    """

    @np.errstate(all="ignore")
    def __init__(self, whole: _WeightedQR, damping: np.ndarray) -> None:
        self._whole, self._given = whole, damping
        relative = np.minimum(damping / whole.scales, 1e150)
        self._shrink = 1 / np.hypot(1.0, relative)  # keeps the columns of unit length, however heavily damped
        self._damping = relative * self._shrink
        self._qr = _Householder(np.vstack([np.diag(self._damping), whole.qr.triangle * self._shrink]))
        self._has_full_rank = dtrcon(self._qr.triangle)[0] > _LEAST_RCOND

    @np.errstate(all="ignore")
    def step(self, residual: np.ndarray, rtol: float | None = None) -> LinearSolution:
        whole, target = self._whole, -self._whole.weights * residual
        if self._has_full_rank:
            projected = self._qr.project(np.concatenate([np.zeros(len(self._damping)), whole.qr.project(target)]))
            y = dtrtrs(self._qr.triangle, projected)[0]
            for _ in range(3):
                gradient, terms = self._normal_equations(y, target)
                if np.all(np.abs(gradient) <= _BACKWARD_ERROR * terms):
                    return LinearSolution(y * self._shrink / whole.scales, 0, 0.0)
                y = y + self._solve_normal(gradient)
        return self._augmented.step(residual)

    @np.errstate(all="ignore")
    def solve_normal(self, vector: np.ndarray) -> np.ndarray:
        if not self._has_full_rank:
            return self._augmented.solve_normal(vector)
        scales = self._shrink / self._whole.scales
        return scales * self._solve_normal(scales * vector)

    def _solve_normal(self, vector: np.ndarray) -> np.ndarray:
        return dtrtrs(self._qr.triangle, dtrtrs(self._qr.triangle, vector, trans=1)[0])[0]

    def _normal_equations(self, y: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual of each normal equation, and the size of its terms."""
        whole, step, damped = self._whole, self._shrink * y, self._damping**2 * y
        left = target - np.einsum("ij,j->i", whole.matrix, step)
        sizes = np.abs(target) + np.einsum("ij,j->i", whole.magnitudes, np.abs(step))
        gradient = self._shrink * np.einsum("ij,i->j", whole.matrix, left) - damped
        return gradient, self._shrink * np.einsum("ij,i->j", whole.magnitudes, sizes) + np.abs(damped)

    @cached_property
    def _augmented(self) -> DampedFactors:
        return self._whole.augmented(self._given)
