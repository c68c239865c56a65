"""The way of products only: J is never formed, and a Krylov method solves with it for as long as that is cheapest."""

import math
import threading
from dataclasses import dataclass
from functools import partial

import numpy as np

from newtonx._support.naming import counted
from newtonx._support.vectors import EPSILON, UNDERFLOW, max_norm, norm
from newtonx.errors import IterationError
from newtonx.linear.jacobians.form import Accuracy, Damping, Form, Product, Way, WayFailedError
from newtonx.linear.jacobians.matrix_free_solver import Allowance, MatrixFreeSolver, Recycled, probe_signs
from newtonx.linear.krylov.base import KrylovSolver
from newtonx.linear.krylov.cg import conjugate_gradients
from newtonx.linear.krylov.restarts import Cycle, Ending, Operator, run_restarted
from newtonx.linear.preconditioners.custom import FixedOperator, UsersInverse
from newtonx.linear.solvers.base import LinearSolution, LinearSolver

# The thresholds of this module are heuristics.
_EXACT_RTOL = 1e-13  # the residual that an exact solve aims at, as for a factorisation
_BACKWARD_ERROR = 1e-11  # that it must reach in every row
_NOISE_MARGIN = 1e3  # on the rounding errors of a product, which only two samples estimate
_NOISY_NORM = 1e-11  # products with more noise than this, in norm, hold an inexact solve and excuse no residual
_REFINEMENTS = 3
_LARGEST_RESPONSE = 1e10  # beside the solution, to a random change as large as the terms; beyond it J may be singular
_NORMAL_RTOL = 1e-10  # of the normal equations, where a fit is tested for a minimum


@dataclass
class Carried:
    """What the products at one point pass on to the next: a preconditioner, and the sizes of the terms."""

    recycled: Recycled | None = None
    terms: np.ndarray | None = None
    probes: int = 0  # made so far, so that each has new signs


class ProductForm(Form):
    """J as an operator. An iteration that outlasts its `allowance` raises `WayFailedError`.

    `solver` is `Auto`, with or without a preconditioner, or a Krylov solver that the user named.
    """

    way, may_iterate = Way.PRODUCTS, True

    def __init__(
        self, product: Product, x: np.ndarray, height: int, solver: LinearSolver, allowance: Allowance, carried: Carried
    ) -> None:
        self._product, self._x, self._solver, self._allowance = product, x, solver, allowance
        self.shape, self.carried = (height, len(x)), carried
        self._solvers: dict[bool, MatrixFreeSolver] = {}
        self._lock = threading.Lock()  # the solvers keep their subspaces
        self._known_terms: tuple[np.ndarray, np.ndarray] | None = None
        self._may_pass_on, self._is_regular = carried.terms is not None, False

    def multiply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        return self._product(vectors, transpose)

    def dense(self) -> np.ndarray:
        by_rows = self.shape[0] < self.shape[1]
        products = self.multiply(np.eye(min(self.shape)), by_rows)
        return products if by_rows else products.T

    def term_sizes(self, sizes: np.ndarray, *, is_rough: bool = False) -> np.ndarray:
        """Estimate |J| sizes from below, by products with random signs.

        A rough estimate takes at most one product, and otherwise relies on those of the points before.
        """
        sizes, carried = sizes[: self.shape[1]], self.carried
        if not sizes.any():
            return np.zeros(self.shape[0])
        if is_rough and carried.terms is not None:
            if not self._may_pass_on:
                carried.terms = np.maximum(carried.terms / 2, self._probed(sizes, 1))
            self._may_pass_on = False
            return carried.terms
        known = self._known_terms
        if known is None or (np.abs(known[0] - sizes) > sizes / 2).any():
            known = self._known_terms = sizes.copy(), self._probed(sizes, 2 if is_rough else 3)
        if is_rough:
            carried.terms = known[1]
        return known[1]

    def solve(
        self, vectors: np.ndarray, transpose: bool, accuracy: Accuracy | None, negate: bool = False
    ) -> LinearSolution:
        vectors = -vectors if negate else vectors
        if isinstance(self._solver, KrylovSolver):
            return self._solve_as_named(self._solver, vectors, transpose, accuracy)
        with self._lock:
            solver, before = self._matrix_free(transpose), self._allowance.products
            results = [solver.solve(b, accuracy) if accuracy else self._solve_exactly(solver, b) for b in vectors]
            if not transpose:
                self.carried.recycled = solver.recycled()
        x, worst = np.array([x for x, _ in results]), max((residual for _, residual in results), default=0.0)
        return LinearSolution(x.reshape(vectors.shape), self._allowance.products - before, worst)

    def shifted(self, shift: float | np.ndarray) -> "ProductForm":
        def product(vectors: np.ndarray, transpose: bool) -> np.ndarray:
            return self._product(vectors, transpose) + shift * vectors

        return ProductForm(product, self._x, self.shape[0], self._solver, self._allowance, Carried())

    def least_squares(self, weights: np.ndarray | None) -> Damping:
        rows = 1.0 if weights is None else weights
        return partial(_NormalEquations, self, self._allowance, rows, self.column_norms(rows))

    def _probed(self, sizes: np.ndarray, count: int) -> np.ndarray:
        """Return the largest magnitude of each row in `count` products with new random signs."""
        probes = [sizes * probe_signs(len(sizes), self.carried.probes + k) for k in range(count)]
        self.carried.probes += count
        return np.minimum(np.abs(self.multiply(np.array(probes), False)).max(axis=0), 1 / UNDERFLOW)

    def _operators(self, transpose: bool) -> tuple[Operator, Operator | None]:
        """Return the product with one vector, and the user's preconditioner if there is one."""
        given, precondition = getattr(self._solver, "preconditioner", None), None
        if isinstance(given, FixedOperator):
            precondition = partial(UsersInverse(given.operator, self.shape[0]).apply, transpose=transpose)
        product = self._product  # a reference to `self` would keep the tape until a garbage collection
        return lambda vector: product(vector[None], transpose)[0], precondition

    def _matrix_free(self, transpose: bool) -> MatrixFreeSolver:
        if transpose not in self._solvers:
            recycled = None if transpose else self.carried.recycled
            self._solvers[transpose] = MatrixFreeSolver(*self._operators(transpose), self._x, self._allowance, recycled)
        return self._solvers[transpose]

    def _solve_exactly(self, solver: MatrixFreeSolver, rhs: np.ndarray) -> tuple[np.ndarray, float]:
        """Solve until each row's residual is within `_BACKWARD_ERROR` of its terms, or is the product's own noise."""
        if not rhs.any():
            return np.zeros(len(rhs)), 0.0
        x = solver.solve(rhs, Accuracy(_EXACT_RTOL))[0]
        for _ in range(_REFINEMENTS + 1):
            residual, terms = rhs - solver.multiply(x), np.abs(rhs) + _terms_with_noise(solver.multiply, np.abs(x))
            terms = np.where(terms > UNDERFLOW, terms, terms.max())
            if (error := max_norm(residual / terms)) <= _BACKWARD_ERROR:
                self._require_regular(solver, x, terms)
                return x, norm(residual) / norm(rhs)
            x = x + _refinement(solver, residual, Accuracy(max(_EXACT_RTOL / error, _EXACT_RTOL), 1 / terms))
        message = f"The iteration left a backward error of {error:.1e}. Try another way, or a direct solver."
        best = LinearSolution(x[None], self._allowance.products, norm(residual) / norm(rhs))
        raise WayFailedError("they could not reach the accuracy of a factorisation", IterationError(message, best))

    def _require_regular(self, solver: MatrixFreeSolver, x: np.ndarray, terms: np.ndarray) -> None:
        """Solve once for a random vector, since an iteration also converges on a singular but consistent system."""
        if not self._is_regular:
            # A random vector has about 1 / sqrt(n) of its length outside the range of a singular matrix.
            target = terms * np.random.default_rng(0).standard_normal(len(terms))
            response = solver.solve(target, Accuracy(1e-3 / math.sqrt(len(x)), 1 / terms), anew=True)[0]
            if not norm(response) < _LARGEST_RESPONSE * norm(x):
                error = IterationError("The Jacobian seems to be singular.", LinearSolution(x[None], 0, math.inf))
                raise WayFailedError("the Jacobian may be singular", error)
            self._is_regular = True

    def _solve_as_named(
        self, solver: KrylovSolver, vectors: np.ndarray, transpose: bool, accuracy: Accuracy | None
    ) -> LinearSolution:
        """Run the user's Krylov solver on J, with its own limits."""
        multiply, precondition = self._operators(transpose)
        # SciPy's GMRES writes into the product, and JAX's is read-only.
        run = partial(
            solver._run, multiply=lambda vector: multiply(vector).copy(), precondition=precondition or np.asarray
        )
        rtol = (accuracy.rtol if accuracy else None) or solver.rtol
        with np.errstate(all="ignore"):
            results = [run_restarted(run, multiply, b, None, rtol, solver.max_iterations) for b in vectors]
        worst = max((result.size / (norm(b) or 1.0) for result, b in zip(results, vectors, strict=True)), default=0.0)
        x = np.array([result.x for result in results]).reshape(vectors.shape)
        solution = LinearSolution(x, sum(result.iterations for result in results), worst)
        for failed in (result for result in results if result.ending is not Ending.CONVERGED):
            raise IterationError(
                f"{solver!r} {failed.ending.value} after {counted(failed.iterations, 'iteration')}, with a relative "
                f"residual of {worst:.1e}. Give it a preconditioner, raise `max_iterations`, or use the default.",
                solution,
            )
        return solution


def _refinement(solver: MatrixFreeSolver, residual: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    """Solve for a step of iterative refinement. One that stalls on rounding errors, with half the digits, will do."""
    try:
        return solver.solve(residual, accuracy, anew=True)[0]
    except WayFailedError as failure:
        if isinstance(error := failure.error, IterationError) and error.solution.relative_residual**2 <= _EXACT_RTOL:
            return error.solution.x[0]
        raise


def _terms_with_noise(multiply: Operator, sizes: np.ndarray) -> np.ndarray:
    """Estimate |J| sizes, raised in the rows where terms that cancel inside a product leave larger rounding errors.

    A product is linear, so its defect on the sum and the difference of two probes is rounding error alone.
    """
    one, other = (sizes * probe_signs(len(sizes), seed) for seed in (0, 1))
    first, second, total, difference = map(multiply, (one, other, one + other, one - other))
    terms = np.abs([first, second, total / 2, difference / 2]).max(axis=0)
    noise = np.maximum(np.abs(total - first - second), np.abs(difference - first + second))
    if norm(noise) > _NOISY_NORM * norm(terms):
        return terms
    return np.maximum(terms, np.minimum(_NOISE_MARGIN * noise / _BACKWARD_ERROR, noise / EPSILON))


class _NormalEquations:
    """`DampedFactors` that run conjugate gradients on the normal equations, scaled to a unit diagonal."""

    def __init__(
        self, form: Form, allowance: Allowance, weights: np.ndarray | float, norms: np.ndarray, damping: np.ndarray
    ) -> None:
        self._form, self._allowance, self._weights = form, allowance, weights
        self._scales = 1 / np.hypot(norms, damping)
        self._damping = (damping * self._scales) ** 2

    def step(self, residual: np.ndarray, rtol: float | None = None) -> LinearSolution:
        gradient = self._form.multiply((self._weights * (self._weights * residual))[None], True)[0]
        return self._solve(-gradient, rtol or _NORMAL_RTOL)

    def solve_normal(self, vector: np.ndarray) -> np.ndarray:
        return self._solve(vector, math.sqrt(_NORMAL_RTOL)).x

    def _multiply(self, vector: np.ndarray) -> np.ndarray:
        self._allowance.charge(products=2)
        image = self._weights * self._form.multiply((self._scales * vector)[None], False)
        return self._scales * self._form.multiply(self._weights * image, True)[0] + self._damping * vector

    def _solve(self, rhs: np.ndarray, rtol: float) -> LinearSolution:
        """Solve with J^T W^2 J + damping^2, or raise `WayFailedError`."""
        scaled = self._scales * rhs
        if not (size := norm(scaled)):
            return LinearSolution(scaled, 0, 0.0)
        self._allowance.grant(rtol)
        cycle = Cycle(scaled / size, rtol, 0, self._allowance.MOST_PRODUCTS, np.random.default_rng(0))
        x = size * self._scales * conjugate_gradients(cycle, self._multiply, np.asarray, (1, 1))[0]
        if not cycle.size <= rtol:
            raise self._allowance.failure("the normal equations were too ill-conditioned", x, cycle.size)
        return LinearSolution(x, cycle.iterations, cycle.size)
