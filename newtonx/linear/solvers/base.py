"""The interface of a linear solver: options, then an analysis for each structure, then factors for each point."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from newtonx._support.memory import translates_memory_errors
from newtonx._support.reprs import brief, described, linear_solve_parts
from newtonx._support.validation import vector_block
from newtonx._support.workspace import copied
from newtonx.errors import InputError, IterationError
from newtonx.linear.direct.singularity import structurally_singular
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis
from newtonx.linear.orderings.maximum_matching import DeficientPatternError


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The solution of a linear system.

    Attributes:
        x: The solution, shaped like the right-hand side.
        iterations: Iterations of an iterative solver. A direct solver takes 0.
        relative_residual: |b - A x| / |b| in the 2-norm, recomputed from A. The largest, for several right-hand sides.
        notes: What was needed beyond a plain solve, such as iterative refinement or a fall-back.

    >>> from newtonx.linear import SparseLU
    >>> solution = SparseLU().solve([[2.0, 0.0], [0.0, 4.0]], [2.0, 2.0])
    >>> solution.x, solution.iterations, solution.relative_residual
    (array([1. , 0.5]), 0, 0.0)
    """

    x: np.ndarray
    iterations: int
    relative_residual: float
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        how = linear_solve_parts(self.iterations, self.relative_residual, self.notes)
        return described("LinearSolution", *how, f"x={brief(self.x)}")


class Factorization(Protocol):
    """A matrix that is ready for solves: its factors, or its preconditioner."""

    @property
    def nonzeros(self) -> int: ...

    def solve(self, rhs: np.ndarray, transpose: bool = False, *, rtol: float | None = None) -> LinearSolution:
        """Solve the whole block system for each row of `rhs`, which is left unchanged.

        An iteration may stop at the relative residual `rtol`, or may keep to its solver's own.
        """


class SymbolicAnalysis(Protocol):
    """The work of a solver that depends on the layout alone, and serves every matrix with that layout."""

    def describe(self) -> list[str]:
        """Return the lines that `Program.summary()` shows for the solver."""

    def factor(self, matrix: BlockMatrix) -> Factorization:
        """Factor a matrix with the analysed layout."""


class LinearSolver(ABC):
    """The base of the solvers in `newtonx.linear`. They are immutable, and equal when their options are.

    >>> from newtonx.linear import LinearSolver, SparseLU
    >>> isinstance(SparseLU(), LinearSolver), SparseLU() == SparseLU("colamd")
    (True, True)
    """

    _needs_symmetry: ClassVar[bool] = False

    def solve(self, A: Any, b: Any, *, transpose: bool = False) -> LinearSolution:
        """Solve A x = b, or A^T x = b, for a plain matrix.

        Args:
            A: A square SciPy sparse or dense matrix.
            b: A vector, or a matrix with one right-hand side in each column.
            transpose: Whether to solve with A^T.

        Returns:
            A `LinearSolution`, whose `x` is shaped like `b`.

        Raises:
            InputError: If `A` is not square, or `b` does not match it.
            NonFiniteError: If `A` or `b` holds NaN or infinity.
            SingularError: If `A` is singular, by its pattern or to working precision.
            AccuracyError: If the residual stays too large, or the solver does not suit `A`. Its subclass
                `IterationError` holds the best iterate.
            TooLargeError: If the factors do not fit in memory.

        >>> from newtonx.linear import SparseLU
        >>> SparseLU().solve([[2.0, 1.0], [0.0, 4.0]], [2.0, 5.0], transpose=True).x
        array([1., 1.])
        """
        matrix = BlockMatrix.from_user(A)
        rhs, is_block = vector_block(b, "b", matrix.layout.shape[0])

        def shaped(solution: LinearSolution) -> LinearSolution:
            return replace(solution, x=solution.x.T if is_block else solution.x[0])

        factors = factorize(self, matrix)
        try:
            return shaped(factors.solve(copied(rhs), bool(transpose)))
        except IterationError as error:
            error.solution = shaped(error.solution)
            raise

    @abstractmethod
    def _analyze(self, layout: BlockLayout) -> SymbolicAnalysis:
        """Do all the work that depends on the structure alone."""

    def _analyze_block(self, layout: BlockLayout) -> SymbolicAnalysis:
        """Analyse one block of a larger system, whose solver checks the result and explains failures."""
        return self._analyze(layout)


@translates_memory_errors("The analysis of a linear system")
def analyze(solver: LinearSolver, layout: BlockLayout) -> SymbolicAnalysis:
    """Return the solver's cached analysis of a layout. Raises `SingularError` if it is structurally singular."""
    try:
        return cached_analysis(layout, solver, solver._analyze)
    except DeficientPatternError:
        raise structurally_singular(layout) from None


@translates_memory_errors("The factorisation of a linear system")
def factorize(solver: LinearSolver, matrix: BlockMatrix) -> Factorization:
    """Factor a matrix, with the cached analysis of its layout."""
    return analyze(solver, matrix.layout).factor(matrix)


def checked_solver(solver: object, name: str) -> LinearSolver:
    """Return `solver`, or raise `InputError` about the argument `name` if it is not a linear solver."""
    if isinstance(solver, type) and issubclass(solver, LinearSolver):
        raise InputError(f"{name} must be a solver, not a class: write {solver.__name__}().")
    if not isinstance(solver, LinearSolver):
        raise InputError(f"{name} must be a solver from newtonx.linear, such as SparseLU(), not {solver!r}.")
    return solver
