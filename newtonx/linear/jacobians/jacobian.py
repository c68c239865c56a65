"""The Jacobian at one point, in the cheapest way, which changes to another if that one fails."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from newtonx import cost
from newtonx._support.naming import counted
from newtonx.errors import AccuracyError, NonFiniteError, SingularError
from newtonx.linear.jacobians.dense import DenseForm
from newtonx.linear.jacobians.form import (
    Accuracy,
    DampedFactors,
    Damping,
    Derivatives,
    Form,
    Product,
    Use,
    Way,
    WayFailedError,
)
from newtonx.linear.jacobians.matrix_free import Carried, ProductForm
from newtonx.linear.jacobians.matrix_free_solver import Allowance, probe_signs
from newtonx.linear.jacobians.sparse import SparseForm
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.matrices.reduced import reduced_jacobian, require_room_for_jacobian
from newtonx.linear.policy import WaySelector, is_free_to_choose
from newtonx.linear.solvers.auto import Auto
from newtonx.linear.solvers.base import Factorization, LinearSolution, LinearSolver, analyze
from newtonx.linear.solvers.direct import DeterminantSign, DirectFactorization

Result = TypeVar("Result")

_DEFAULT = Auto()


class Run:
    """What the Jacobians of one solve share: its solver, its latest way, and what products pass on.

    `work_limit` bounds the products at each point. If it `wants_sign`, that of det J, the default leans to factors.
    """

    def __init__(
        self,
        selector: WaySelector,
        solver: LinearSolver,
        use: Use,
        *,
        is_lifted: bool = False,
        work_limit: float = math.inf,
        wants_sign: bool = False,
    ) -> None:
        self.selector, self.solver, self.use, self.is_lifted = selector, solver, use, is_lifted
        self.work_limit, self.wants_sign = work_limit, wants_sign
        self.way: Way | None = None
        self.carried = Carried()
        self.matrix_solver = _DEFAULT if isinstance(solver, Auto) else solver  # for a J that is stored

    def first_way(self) -> Way:
        way = Way.SPARSE if self.is_lifted else self.selector.first_way(self.solver, self.use)
        return self._cheap_exact_way or way if way is Way.PRODUCTS and self.wants_sign else way

    @cached_property
    def _cheap_exact_way(self) -> Way | None:
        """The dense or the sparse way, if the solver is the default and the sign of det J repays its work."""
        way = self.selector.exact_way(self.use) if self.solver == _DEFAULT else None
        return way if way and self.selector.estimates(self.use)[way] <= cost.work_worth_sign(0.0) else None


class Jacobian:
    """J at one point. It has the operations of a `Form`, and repeats one in another way if its own fails.

    The next solve after such a change carries a note of it.
    """

    def __init__(self, derivatives: Derivatives, run: Run) -> None:
        self._derivatives, self._run, self._selector = derivatives, run, run.selector
        self._notes: tuple[str, ...] = ()
        self._allowance: Allowance | None = None
        self._unweighted: dict[Form, Damping] = {}  # so that a fit and its test share one QR
        way = run.first_way()
        if run.way not in (None, way):
            self._notes = (f"changed to {way.title}, as the cheaper way",)
        try:
            self.form = self._form_of(way)
        except WayFailedError as failure:
            self.form = self._form_after(way, failure)

    def apply(self, operation: Callable[[Form], Result]) -> Result:
        """Run an operation on the form, and on those that take over from it."""
        while True:
            form = self.form
            try:
                return operation(form)
            except WayFailedError as failure:
                self._replace(form, failure)

    def multiply(self, vectors: np.ndarray, transpose: bool) -> np.ndarray:
        return self.apply(lambda form: form.multiply(vectors, transpose))

    def solve(
        self, vectors: np.ndarray, transpose: bool = False, accuracy: Accuracy | None = None, *, negate: bool = False
    ) -> LinearSolution:
        """Solve with J or its transpose for each row of `vectors` or its negative: exactly, or to an `accuracy`."""
        spent = self._allowance.work if self._allowance else 0.0
        solution = None
        while solution is None:
            form = self.form
            try:
                solution = form.solve(vectors, transpose, accuracy, negate)
            except WayFailedError as failure:
                self._replace(form, failure)
            except SingularError:
                self.require_structural_rank()
                raise
        if self._allowance and self.form.way is Way.PRODUCTS:
            self._selector.record(Way.PRODUCTS, self._run.use, self._allowance.work - spent)
        return self.noted(solution)

    @property
    def input_count(self) -> int:
        return self._selector.shape[1]

    @property
    def nonzeros(self) -> int:
        """The numbers in the factors."""
        return 0 if self._factors is None else self._factors.nonzeros

    @property
    def may_iterate(self) -> bool:
        """Whether a solve may be an iteration, which gains from a loose tolerance."""
        return self.form.may_iterate

    def determinant_sign(self) -> DeterminantSign | None:
        """Return the sign of the determinant of what the last solve factored, J or J_E, or None if it only iterated."""
        factors = self._factors
        return factors.determinant_sign() if isinstance(factors, DirectFactorization) else None

    def affords(self, iterations: int) -> bool:
        """Tell whether the default should take so many Krylov steps on this form before it factors anything."""
        run = self._run
        if self.form.way is Way.PRODUCTS and isinstance(run.solver, Auto) and not is_free_to_choose(run.solver):
            return True
        return isinstance(run.solver, Auto) and self._selector.affords_iterations(self.form.way, run.use, iterations)

    def leave_products(self, iterations: int) -> bool:
        """Change to a way that can be factored, after so many iterations in vain. Return False if there is none."""
        if self.form.way is not Way.PRODUCTS or not isinstance(self._run.solver, Auto):
            return True
        assert self._allowance is not None
        self._allowance.work += iterations * self._allowance.product_work
        failure = self._allowance.failure(f"{counted(iterations, 'product')} were not enough", self._derivatives.x, 1.0)
        if self._selector.next_way(self._run.solver, self._run.use, Way.PRODUCTS) is None:
            return False
        self.form = self._form_after(Way.PRODUCTS, failure)
        return True

    def chord_and_newton_work(self) -> tuple[float, float] | None:
        """Return the work of a chord step with the default's factors and that of new ones, or None without them."""
        if not isinstance(self._run.solver, Auto) or not isinstance(factors := self._factors, DirectFactorization):
            return None
        done, evaluation = factors.cost, cost.product(self._selector.function.work)
        chord = cost.chord_step(evaluation, done.solve, max(self.form.shape))
        return chord, self._selector.jacobian_work(self.form.way) + done.factor + cost.PYTHON_STEP

    def substitute(self, rhs: np.ndarray) -> np.ndarray:
        """Apply the default's factors to a vector, with no check of the result."""
        form, factors = self.form, self._factors
        assert isinstance(factors, DirectFactorization)
        rows = form.extended_rhs(rhs[None]) if isinstance(form, SparseForm) else rhs[None]
        return factors.substitute(rows)[0, : len(rhs)]

    def least_squares(self, weights: np.ndarray | None) -> Damping:
        """Prepare the damped Gauss-Newton systems of J, with its rows weighted."""
        prepared = self._unweighted if weights is None else {}

        def of_form(form: Form) -> Damping:
            if form not in prepared:
                prepared[form] = form.least_squares(weights)
            return prepared[form]

        return lambda damping: _ChangingFactors(self, lambda form: of_form(form)(damping))

    def require_structural_rank(self) -> None:
        """Raise `SingularError` if the patterns can be detected, and show J to be singular at every point."""
        if isinstance(self.form, SparseForm):
            analyze(self._run.matrix_solver, self.form.matrix.layout)
        elif self._may_be_deficient() and self._selector.layout is not None:
            analyze(_DEFAULT, self._selector.layout)

    def require_finite(self) -> None:
        """Raise `NonFiniteError` if a derivative is not finite, which products would show only later."""
        if self.form.way is Way.PRODUCTS:
            self.multiply(probe_signs(self.form.shape[1], 0)[None], False)

    def noted(self, solution: LinearSolution) -> LinearSolution:
        """Add to a solution the changes of way that have not been reported yet."""
        notes, self._notes = self._notes, ()
        return replace(solution, notes=(*notes, *solution.notes)) if notes else solution

    @property
    def _factors(self) -> Factorization | None:
        """The factors or the preconditioner, unless J is held as products."""
        return self.form.factorization if isinstance(self.form, DenseForm | SparseForm) else None

    def _may_be_deficient(self) -> bool:
        """Tell whether J may be structurally singular: by its zeros, or for products if the patterns are known."""
        if self.form.way is Way.PRODUCTS:
            return self._selector.has_patterns and not self._selector.function.stage_size
        array = self.form.dense()
        return not np.diagonal(array).all() and structural_rank(sp.csr_array(array != 0)) < len(array)

    def _replace(self, failed: Form, failure: WayFailedError) -> None:
        """Change from a form that has failed to the next way."""
        if failed is self.form:  # or else another thread has changed it
            self.form = self._form_after(failed.way, failure)

    def _form_after(self, failed: Way, failure: WayFailedError) -> Form:
        """Return J in the first way after `failed` that does not fail too."""
        way = self._after(failed, failure)
        try:
            return self._form_of(way)
        except WayFailedError as again:
            return self._form_after(way, again)

    def _form_of(self, way: Way) -> Form:
        run, selector, derivatives, solver = self._run, self._selector, self._derivatives, self._run.matrix_solver
        source = _ThroughBlocks(derivatives.sparse()) if way is not Way.SPARSE and selector.uses_blocks else derivatives
        form: Form
        if way is Way.SPARSE:
            matrix = derivatives.sparse()
            form = SparseForm(matrix, solver, derivatives.columns, is_lifted=run.is_lifted, wants_sign=run.wants_sign)
        elif way is Way.DENSE:
            require_room_for_jacobian(selector.shape[0], selector.function.columns, cost.DENSE_BYTES // 8)
            may_change = selector.function.stage_size and is_free_to_choose(run.solver)
            can_extend = (lambda: selector.layout is not None) if may_change else None
            form = DenseForm(np.ascontiguousarray(source.dense()), selector.dense_layout, solver, can_extend)
        else:
            self._allowance = allowance = selector.allowance(run.solver, run.use, run.work_limit)
            form = ProductForm(source.products(), derivatives.x, selector.shape[0], run.solver, allowance, run.carried)
        run.way = way
        selector.record(way, run.use)
        return form

    def _after(self, failed: Way, failure: WayFailedError) -> Way:
        """Return the way that takes over, and note the change. Raise the failure's own error if there is none."""
        run = self._run
        if (way := self._selector.next_way(run.solver, run.use, failed)) is None:
            raise failure.error from None
        if failed is Way.PRODUCTS and self._allowance:
            self._selector.record_failure(run.use, self._allowance.work + self._allowance.product_work)
            run.carried = Carried()
        self._notes += (f"changed from {failed.title} to {way.title}, because {failure}",)
        return way


class _ThroughBlocks:
    """Products and the dense Jacobian from the sparse blocks, which fail where the extended system may not."""

    def __init__(self, matrix: BlockMatrix) -> None:
        self._matrix = matrix

    def products(self) -> Product:
        return lambda vectors, transpose: self._guarded(
            lambda: reduced_jacobian(self._matrix).apply(vectors, transpose)
        )

    def dense(self) -> np.ndarray:
        return self._guarded(lambda: reduced_jacobian(self._matrix).dense())

    @staticmethod
    def _guarded(compute: Callable[[], np.ndarray]) -> np.ndarray:
        try:
            return compute()
        except (AccuracyError, NonFiniteError, SingularError) as error:
            raise WayFailedError("the stages could not be eliminated", error) from None


class _ChangingFactors:
    """`DampedFactors` that are made anew when the Jacobian changes its way."""

    def __init__(self, jacobian: Jacobian, factor: Callable[[Form], DampedFactors]) -> None:
        self._jacobian, self._factor = jacobian, factor
        self._latest = jacobian.apply(lambda form: (form, factor(form)))

    def step(self, residual: np.ndarray, rtol: float | None = None) -> LinearSolution:
        return self._jacobian.noted(self._jacobian.apply(lambda form: self._of(form).step(residual, rtol)))

    def solve_normal(self, vector: np.ndarray) -> np.ndarray:
        return self._jacobian.apply(lambda form: self._of(form).solve_normal(vector))

    def _of(self, form: Form) -> DampedFactors:
        if self._latest[0] is not form:
            self._latest = form, self._factor(form)
        return self._latest[1]
