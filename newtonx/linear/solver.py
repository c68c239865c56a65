"""What every linear solver is: options, then an analysis per structure, then a factorisation per point."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from newtonx.arrays import vector_block
from newtonx.errors import InputError
from newtonx.linear.blocks import BlockLayout
from newtonx.linear.matching import DeficientPatternError
from newtonx.linear.matrix import BlockMatrix, once
from newtonx.linear.singular import structurally_singular


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The solution of a linear system.

    Attributes:
        x: The solution, shaped like the right-hand side.
        iterations: Iterations of an iterative solver. A direct solver takes 0.
        relative_residual: |b - A x| / |b| in the 2-norm, recomputed from A. The largest, for several right-hand sides.
        notes: What was needed beyond a plain solve, such as iterative refinement or a fall-back.
    """

    x: np.ndarray
    iterations: int
    relative_residual: float
    notes: tuple[str, ...] = ()


class Factorization(Protocol):
    @property
    def nonzeros(self) -> int: ...

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> LinearSolution:
        """Solve the whole block system for each row of `rhs`, which is left unchanged."""


class Analysis(Protocol):
    def describe(self) -> list[str]: ...

    def factor(self, matrix: BlockMatrix) -> Factorization: ...


class LinearSolver(ABC):
    """The base of the solvers in `newtonx.linear`. They are immutable, and equal when their options are."""

    def solve(self, A: Any, b: Any, *, transpose: bool = False) -> LinearSolution:
        """Solve A x = b, or A^T x = b, for a SciPy sparse or dense matrix. `b` is a vector or a block of columns."""
        matrix = BlockMatrix.from_user(A)
        rhs, is_block = vector_block(b, "b", matrix.layout.shape[0])
        solution = factorize(self, matrix).solve(rhs, bool(transpose))
        return replace(solution, x=solution.x.T if is_block else solution.x[0])

    @abstractmethod
    def _analyze(self, layout: BlockLayout) -> Analysis:
        """Do all the work that depends on the structure alone."""


def analyze(solver: LinearSolver, layout: BlockLayout) -> Analysis:
    try:
        return once(layout, solver, solver._analyze)
    except DeficientPatternError:
        raise structurally_singular(layout) from None


def factorize(solver: LinearSolver, matrix: BlockMatrix) -> Factorization:
    return analyze(solver, matrix.layout).factor(matrix)


def checked_solver(solver: Any, name: str) -> LinearSolver:
    if isinstance(solver, type) and issubclass(solver, LinearSolver):
        raise InputError(f"{name} must be a solver, not a class: write {solver.__name__}().")
    if not isinstance(solver, LinearSolver):
        raise InputError(f"{name} must be a solver from newtonx.linear, such as SparseLU(), not {solver!r}.")
    return solver
