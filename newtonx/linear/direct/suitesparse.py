"""CHOLMOD, KLU and UMFPACK, through scikit-sparse 0.4 or 0.5.

Each factorisation starts from a copy of the symbolic analysis, so earlier factors stay valid and KLU pivots afresh.
"""

import contextlib
import ctypes
import importlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from newtonx import cost
from newtonx._support.memory import require_memory
from newtonx._support.thread_warnings import ignored_warnings
from newtonx.errors import MissingExtraError, NotDefiniteError, TooLargeError
from newtonx.linear.direct.kernel import DeferredZeroPivotError, Kernel, SolveReport, ZeroPivotError
from newtonx.linear.matrices.layout import Pattern
from newtonx.linear.orderings.analysis import FillAnalysis, require_room_for_factors

LU_BACKENDS = ("klu", "umfpack")
# Of OpenBLAS, MKL, BLIS, FlexiBLAS and Apple's Accelerate.
_TUNED_BLAS_SYMBOLS = (
    "openblas_get_config",
    "MKL_Get_Version",
    "bli_init",
    "flexiblas_get_version",
    "appleblas_dgeadd",
)
_lock = threading.RLock()


def load(library: str) -> ModuleType:
    """Import a module of scikit-sparse, or raise `MissingExtraError` with the command that installs it."""
    try:
        return importlib.import_module(f"sksparse.{library}")
    except ImportError as error:
        versions = (
            'With SuiteSparse older than 7.4, as on Debian 12, first run: pip install "scikit-sparse<0.5".'
            if library == "cholmod"
            else "It must be scikit-sparse 0.5 or later, which needs SuiteSparse 7.4 or later, as on Debian 13."
        )
        raise MissingExtraError(
            f"{library.upper()} needs scikit-sparse, the `suitesparse` extra. Install it with: apt-get install "
            f'libsuitesparse-dev && pip install "newtonx[suitesparse]". {versions}'
        ) from error


def is_available(library: str) -> bool:
    """Return whether this module of scikit-sparse can be imported."""
    try:
        load(library)
    except MissingExtraError:
        return False
    return True


@cache
def has_fast_cholmod() -> bool:
    """Return whether CHOLMOD is installed and is linked to a tuned BLAS, which is known by a symbol of its own."""
    try:
        library = ctypes.CDLL(load("cholmod").__file__)
    except (MissingExtraError, OSError):
        return False
    return any(hasattr(library, symbol) for symbol in _TUNED_BLAS_SYMBOLS)


@contextlib.contextmanager
def _exclusive_call() -> Iterator[None]:
    """Let one thread in at a time, since the factors hold the work arrays of their solves.

    Warnings are ignored, because the caller's check of the residual is the better judge.
    """
    with _lock, ignored_warnings():
        yield


@dataclass(frozen=True)
class _SuiteSparseFactors:
    """Factors that SuiteSparse holds, behind a function that solves for one vector."""

    substitute: Callable[[np.ndarray, bool], np.ndarray]
    nonzeros: int
    library_error: type[Exception]
    determinant_sign: int = 0

    def solve(self, rhs: np.ndarray, x: np.ndarray, transpose: bool, report: SolveReport | None = None) -> None:
        """Solve for each row of `rhs` in turn."""
        with _exclusive_call():
            try:
                for place, vector in enumerate(rhs):
                    x[place] = self.substitute(np.array(vector), transpose)
            except self.library_error:  # scikit-sparse refuses to solve with factors that it finds singular
                raise DeferredZeroPivotError from None


def _transposed(pattern: Pattern, data: np.ndarray) -> sp.csc_matrix:
    """Return the transpose in CSC, which has the same arrays as the matrix has in CSR."""
    return sp.csc_matrix((data, pattern.columns, pattern.starts), shape=pattern.shape, copy=True)


class CholmodKernel(Kernel):
    """Sparse Cholesky by CHOLMOD. It reads one triangle, so the caller checks symmetry."""

    description = "sparse Cholesky (CHOLMOD)"

    def __init__(self, pattern: Pattern) -> None:
        self._cholmod, self._pattern = load("cholmod"), pattern
        require_room_for_factors(pattern, triangles=1)
        self._is_old = not hasattr(self._cholmod, "CholeskyFactor")
        ones = _transposed(pattern, np.ones(pattern.nnz))
        self._symbolic = self._cholmod.analyze(ones) if self._is_old else self._cholmod.CholeskyFactor(ones)
        self._nonzeros = None if self._is_old else int(self._symbolic.nnz)
        require_memory(12.0 * (self._nonzeros or 0), f"The Cholesky factor of {ones.shape[0]:,} unknowns", "Try CG().")

    @cached_property
    def cost(self) -> cost.FactorCost:
        return cost.supernodal_cholesky(FillAnalysis(self._pattern).estimate)

    def factor(self, data: np.ndarray) -> _SuiteSparseFactors:
        """Factor the matrix, or its negative if it is negative definite. Raises `NotDefiniteError` otherwise."""
        sign = -1.0 if self._pattern.matrix(data)[0, 0] < 0 else 1.0
        matrix = _transposed(self._pattern, sign * data)
        try:
            with _exclusive_call():
                factors = self._symbolic.cholesky(matrix) if self._is_old else self._symbolic.copy().factorize(matrix)
                if self._is_old and not (factors.D() > 0).all():  # its small factorisations are L D L^T, of any sign
                    raise self._cholmod.CholmodNotPositiveDefiniteError("")
        except self._cholmod.CholmodNotPositiveDefiniteError:
            raise NotDefiniteError(
                "The matrix is symmetric but not definite, as Cholesky needs. Use SparseLU() or GMRES()."
            ) from None
        except self._cholmod.CholmodError as error:
            raise _too_large(self.description, self._pattern, error) from error
        if self._nonzeros is None:
            with _exclusive_call():
                self._nonzeros = int(factors.copy().L().nnz)
        solve = factors.solve_A if self._is_old else factors.solve
        kind, determinant_sign = self._cholmod.CholmodError, int(sign) ** matrix.shape[0]
        return _SuiteSparseFactors(lambda rhs, _: sign * solve(rhs), self._nonzeros, kind, determinant_sign)


class SuiteSparseLUKernel(Kernel):
    """Sparse LU by KLU or UMFPACK."""

    def __init__(self, pattern: Pattern, backend: str) -> None:
        self._pattern, self._is_klu = pattern, backend == "klu"
        library = load(backend)
        require_room_for_factors(pattern)
        self._error = library.KLUError if self._is_klu else library.UMFPACKError
        # scikit-sparse cannot copy UMFPACK's analysis before it is factored, so that one is made afresh.
        self._umfpack: Any = None if self._is_klu else library.UMFFactor
        self._klu: Any = library.KLUFactor(_transposed(pattern, np.ones(pattern.nnz))) if self._is_klu else None

    @property
    def description(self) -> str:
        return f"sparse LU ({'KLU' if self._is_klu else 'UMFPACK'})"

    @cached_property
    def cost(self) -> cost.FactorCost:
        return cost.supernodal_lu(FillAnalysis(self._pattern).estimate)

    def factor(self, data: np.ndarray) -> _SuiteSparseFactors:
        """Factor the transpose, which needs no conversion. The solves swap their direction to match."""
        with _exclusive_call():
            try:
                matrix = _transposed(self._pattern, data)
                factors = (self._klu.copy() if self._is_klu else self._umfpack(matrix)).factorize(matrix)
            except self._error as error:
                if "singular" not in str(error).lower():
                    raise _too_large(self.description, self._pattern, error) from error
                raise ZeroPivotError from error
        if not factors.is_numeric or not factors.info.rcond > 0:
            raise ZeroPivotError

        def substitute(rhs: np.ndarray, transpose: bool) -> np.ndarray:
            if self._is_klu:
                return factors.solve(rhs, transpose=not transpose)
            return factors.solve(rhs, trans="N" if transpose else "T")

        return _SuiteSparseFactors(substitute, int(factors.nnz), self._error)


def _too_large(description: str, pattern: Pattern, error: Exception) -> TooLargeError:
    """Return the error for a failure on a valid matrix, where SuiteSparse can only lack memory or indices."""
    return TooLargeError(
        f"The {description} of {pattern.shape[0]:,} unknowns and {pattern.nnz:,} entries could not be stored "
        f"({type(error).__name__}: {error}). Try Auto() or an iterative solver."
    )
