"""A program's Jacobian at one point."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from newtonx._support.pickles import ProcessLocal
from newtonx._support.remedies import instead_of_solver_advice
from newtonx._support.reprs import brief, described, linear_solve_parts
from newtonx._support.validation import vector_block
from newtonx.errors import IterationError
from newtonx.linear import Auto, LinearSolver
from newtonx.linear.jacobians.form import Use, Way, WayFailedError
from newtonx.linear.jacobians.jacobian import Jacobian, Run
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.matrices.reduced import reduced_jacobian, require_room_for_jacobian
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.program.system import Evaluation, System
from newtonx.program.unknowns import shaped_vectors
from newtonx.program.variables import Values

_DEFAULT = Auto()
_PRODUCTS_REMEDY = "`jvp`, `vjp`, `operator` and `newton_step` do without it."


@dataclass(frozen=True, eq=False)
class NewtonStep:
    """The solution of J dx = -F, or of J dx = rhs.

    Attributes:
        dx: Shaped like the inputs. It is flat for a transposed system, and has a column for each column of `rhs`.
        iterations: Iterations of an iterative solver. A direct solver takes 0.
        relative_residual: |b - A z| / |b| in the 2-norm, recomputed from the system that was solved.
        notes: What was needed beyond a plain solve, such as iterative refinement or a fall-back.

    Example:
        >>> import newtonx as nx
        >>> step = nx.trace(lambda x: 2 * x - 4, [0, 0]).linearize([0, 1]).newton_step()
        >>> step.dx, step.iterations
        (array([2., 1.]), 0)
    """

    dx: Any
    iterations: int
    relative_residual: float
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        how = linear_solve_parts(self.iterations, self.relative_residual, self.notes)
        return described("NewtonStep", *how, f"dx={brief(self.dx)}")


class Linearization(ProcessLocal):
    """A program's values and Jacobian at one point, made by `Program.linearize`.

    It holds its own numbers, so it stays valid whatever is computed later.

    Attributes:
        residual: F(x), as a flat vector.
        values: Every input, parameter and stage by name.
        extended_jacobian: The sparse Jacobian of the stages and outputs, with respect to the inputs and stages.
        operator: J as a SciPy operator.

    Example:
        >>> import newtonx as nx
        >>> nx.trace(lambda x: x**2, [0, 0]).linearize([1, 3]).residual
        array([1., 9.])
    """

    _instead = "Pass the program and the point, or `residual` and `extended_jacobian`."

    def __init__(self, system: System, x: np.ndarray, data: Values, near: Evaluation | None) -> None:
        self._system, self._jacobians, matrix = system, dict[LinearSolver, Jacobian](), None
        self._is_sparse = system.function.selector.first_way(_DEFAULT, Use.STEP) is Way.SPARSE
        if self._is_sparse:
            self._evaluation, matrix = system.linearize(x, data, near)
        else:
            self._evaluation = system.evaluate(x, data, near)
        self._derivatives = system.derivatives(self._evaluation)
        self._derivatives.matrix = matrix
        if not self._is_sparse:
            self._jacobian(_DEFAULT).require_finite()

    def __repr__(self) -> str:
        shape = f"{self._system.equation_count:,} x {self._system.unknowns.size:,}"
        return described("Linearization", shape, f"max residual {np.abs(self._evaluation.residual).max():.1e}")

    @cached_property
    def residual(self) -> np.ndarray:
        """F(x): the outputs, flattened and concatenated."""
        return self._evaluation.residual.copy()

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """Every input, parameter and stage by name. A repeated stage `z` also has `"z.trajectory"`."""
        return self._system.named_values(self._evaluation)

    @cached_property
    def extended_jacobian(self) -> sp.csr_array:
        """The sparse J_E. Its columns are the inputs, then the stages; its rows are the stages, then the outputs.

        The rows of an explicit stage are those of y - f. Entries that are zero only at this point are stored.
        """
        with instead_of_solver_advice(_PRODUCTS_REMEDY):
            return self._matrix.assembled()

    @property
    def operator(self) -> LinearOperator:
        """J as a SciPy operator on flat vectors, with its transpose."""
        shape = (self._system.equation_count, self._system.unknowns.size)

        def apply(vectors: np.ndarray, transpose: bool = False) -> np.ndarray:
            if np.iscomplexobj(vectors):  # eigenvalue solvers pass these
                return apply(vectors.real, transpose) + 1j * apply(vectors.imag, transpose)
            return self._multiply(vector_block(vectors, "v", shape[not transpose])[0], transpose).T

        def apply_transposed(vectors: np.ndarray) -> np.ndarray:
            return apply(vectors, True)

        return LinearOperator(shape, apply, apply_transposed, apply, np.float64, apply_transposed)

    def jvp(self, v: Any) -> np.ndarray:
        """Compute the product J v.

        Args:
            v: A vector, flat or shaped like the inputs, or an n x k block of them.

        Returns:
            A flat vector, or an m x k block.

        Raises:
            InputError: If `v` has another size, or is not finite.
            SingularError: If an implicit stage is singular at this point.

        Example:
            >>> import newtonx as nx
            >>> nx.trace(lambda x: x[0] * x[1], [0, 0]).linearize([2, 3]).jvp([1, 1])
            array([5.])
        """
        vectors, is_block = self._system.unknowns.vectors(v, "v")
        products = self._multiply(vectors, False)
        return products.T if is_block else products[0]

    def vjp(self, w: Any) -> np.ndarray:
        """Compute the product w^T J.

        Args:
            w: A vector with an element for each equation, or an m x k block of them.

        Returns:
            A flat vector, or a k x n block.

        Raises:
            InputError: If `w` has another size, or is not finite.
            SingularError: If an implicit stage is singular at this point.

        Example:
            >>> import newtonx as nx
            >>> nx.trace(lambda x: x[0] * x[1], [0, 0]).linearize([2, 3]).vjp([1])
            array([3., 2.])
        """
        vectors, is_block = self._equation_vectors(w, "w")
        products = self._multiply(vectors, True)
        return products if is_block else products[0]

    def jacobian(self) -> np.ndarray:
        """Form the dense Jacobian J = C - E L^-1 B, which eliminates the stages from the extended Jacobian.

        Returns:
            An m x n array.

        Raises:
            TooLargeError: If it would not fit in memory.
            SingularError: If an implicit stage is singular at this point.

        Example:
            >>> import newtonx as nx
            >>> nx.trace(lambda x: x[0] * x[1], [0, 0]).linearize([2, 3]).jacobian()
            array([[3., 2.]])
        """
        function = self._system.function
        require_room_for_jacobian(function.rows.size, function.columns, copies=1, remedy=_PRODUCTS_REMEDY)
        if not (self._is_sparse or function.selector.uses_blocks):
            if (form := self._jacobian(_DEFAULT).form).way is Way.DENSE:
                return form.dense().copy()
            with contextlib.suppress(WayFailedError):
                return np.array(self._derivatives.dense())
        return reduced_jacobian(self._matrix).dense()

    def newton_step(
        self, solver: LinearSolver | None = None, *, rhs: Any = None, transpose: bool = False
    ) -> NewtonStep:
        """Solve J dx = rhs, or J^T dx = rhs. Each solver's factors are kept for later calls.

        Args:
            solver: One of `newtonx.linear`. The default is `Auto()`.
            rhs: A vector, or a block with a vector in each column. The default is -F.
            transpose: Whether to solve with J^T.

        Returns:
            The `NewtonStep`.

        Raises:
            InputError: If the system is not square, or an argument is invalid.
            SingularError: If J is singular, by its pattern or to working precision.
            AccuracyError: If the solver cannot bring the residual down far enough.

        Example:
            >>> import newtonx as nx
            >>> nx.trace(lambda x: 2 * x - 4, [0, 0]).linearize([0, 0]).newton_step(rhs=[2, 6]).dx
            array([1., 3.])
        """
        solver = solver_or_default(solver, "solver")
        self._system.require_square()
        transpose = bool(transpose)
        if rhs is None:
            vectors, is_block = self._evaluation.residual[None], False
        elif transpose:
            vectors, is_block = self._system.unknowns.vectors(rhs, "rhs")
        else:
            vectors, is_block = self._equation_vectors(rhs, "rhs")

        def shape(x: np.ndarray) -> Any:
            return x.T if is_block else x[0] if transpose else self._system.unknowns.shaped(x[0])

        try:
            solution = self._jacobian(solver).solve(vectors, transpose, negate=rhs is None)
        except IterationError as error:
            error.solution = replace(error.solution, x=shape(error.solution.x))
            raise
        return NewtonStep(shape(solution.x), solution.iterations, solution.relative_residual, solution.notes)

    @property
    def _matrix(self) -> BlockMatrix:
        return self._derivatives.sparse()

    def _jacobian(self, solver: LinearSolver) -> Jacobian:
        """Return J in the way that this solver takes, with any factors from earlier calls."""
        if solver not in self._jacobians:
            run = Run(self._system.function.selector, solver, Use.STEP)
            self._jacobians[solver] = Jacobian(self._derivatives, run)
        return self._jacobians[solver]

    def _multiply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        if self._is_sparse:
            return reduced_jacobian(self._matrix).apply(vectors, transpose)
        return self._jacobian(_DEFAULT).multiply(vectors, transpose)

    def _equation_vectors(self, value: Any, name: str) -> tuple[np.ndarray, bool]:
        outputs = self._system.outputs
        shape = outputs[0].variable.shape if len(outputs) == 1 else None
        return shaped_vectors(value, name, self._system.equation_count, shape)
