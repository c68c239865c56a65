"""What the Krylov solvers share: their options, and the systems that they can iterate on."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from newtonx._support.validation import non_negative_number, one_of, whole_number
from newtonx.errors import InputError, PreconditionerError
from newtonx.linear.direct.kernel import ZeroPivotError
from newtonx.linear.direct.singularity import singular_as_a_whole
from newtonx.linear.krylov.driver import KrylovMethod, krylov_solve
from newtonx.linear.krylov.restarts import Cycle, Operator
from newtonx.linear.krylov.systems import KrylovSystem
from newtonx.linear.matrices.csr import csr_product
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix, cached_analysis, whole_assembly
from newtonx.linear.orderings.maximum_matching import perfect_matching
from newtonx.linear.preconditioners.base import Inverse, Preconditioner
from newtonx.linear.preconditioners.custom import FixedOperator, UsersInverse, is_operator
from newtonx.linear.preconditioners.ilu import ILU
from newtonx.linear.solvers.base import LinearSolution, LinearSolver, analyze
from newtonx.linear.solvers.block_substitution import BlockSubstitution
from newtonx.linear.solvers.diagnosis import raise_if_singular, require_symmetry


@dataclass(frozen=True, repr=False)
class KrylovSolver(LinearSolver):
    """The base of the Krylov solvers. It holds and checks their common options, which each subclass documents."""

    preconditioner: Any = "auto"
    rtol: float = 1e-8
    max_iterations: int = field(default=3000, kw_only=True)
    system: str = field(default="extended", kw_only=True)

    _default_preconditioner: ClassVar[Preconditioner] = ILU()

    def __post_init__(self) -> None:
        if not 0 < non_negative_number(self.rtol, "rtol") < 1:
            raise InputError(f"rtol must lie between 0 and 1, not {self.rtol!r}.")
        whole_number(self.max_iterations, "max_iterations", 1)
        one_of(self.system, "system", ("extended", "reduced"))
        object.__setattr__(self, "preconditioner", self._checked_preconditioner())

    def __repr__(self) -> str:
        options = [f"preconditioner={self.preconditioner!r}", f"rtol={self.rtol:g}"]
        for name, option in list(self.__dataclass_fields__.items())[2:]:
            if not name.startswith("_") and getattr(self, name) != option.default:
                options.append(f"{name}={getattr(self, name)!r}")
        return f"{type(self).__name__}({', '.join(options)})"

    @abstractmethod
    def _run(self, cycle: Cycle, multiply: Operator, precondition: Operator) -> None:
        """Run the recurrence once, showing its iterates to `cycle`."""

    def _checked_preconditioner(self) -> Preconditioner | None:
        """Return the option as a `Preconditioner` or None, or raise `InputError`."""
        given = self.preconditioner
        if isinstance(given, str) and given == "auto":
            return self._default_preconditioner if self.system == "extended" else None
        if given is None or isinstance(given, Preconditioner):
            return given
        if isinstance(given, type):
            raise InputError(f"preconditioner must be an object, not a class: write {given.__name__}().")
        if isinstance(given, LinearSolver) or not is_operator(given):
            raise InputError(
                "preconditioner must be ILU(), ILUT(), AMG(), Jacobi(), None, or an operator that approximates the "
                f"inverse, not {given!r:.60}."
            )
        return FixedOperator(given)

    def _analyze(self, layout: BlockLayout) -> "KrylovAnalysis":
        return KrylovAnalysis(self, layout)

    def _analyze_block(self, layout: BlockLayout) -> "KrylovAnalysis":
        return KrylovAnalysis(self, layout, is_block=True)


class KrylovAnalysis:
    """The symbolic work of a Krylov solver: a test of structural rank, and its preconditioner's analysis."""

    def __init__(self, solver: KrylovSolver, layout: BlockLayout, is_block: bool = False) -> None:
        self.solver = solver
        self.is_reduced = solver.system == "reduced" and bool(layout.stages)
        self.is_block = is_block
        if self.is_reduced:
            analyze(BlockSubstitution(), layout)  # finds structural singularity without assembling anything
        else:
            perfect_matching(whole_assembly(layout).pattern)
        self._build = None
        if solver.preconditioner is not None and not isinstance(solver.preconditioner, FixedOperator):
            self._build = cached_analysis(
                layout, solver.preconditioner, lambda _: solver.preconditioner._analyze(whole_assembly(layout).pattern)
            )

    def describe(self) -> list[str]:
        return [repr(self.solver)]

    def factor(self, matrix: BlockMatrix) -> "KrylovFactorization":
        return KrylovFactorization(self, matrix, self._inverse(matrix))

    @np.errstate(all="ignore")
    def _inverse(self, matrix: BlockMatrix) -> Inverse | None:
        """Build the preconditioner. A failure is diagnosed here unless the matrix is only a block."""
        layout, preconditioner = matrix.layout, self.solver.preconditioner
        if isinstance(preconditioner, FixedOperator):
            return UsersInverse(preconditioner.operator, len(layout.inputs) if self.is_reduced else layout.shape[0])
        try:
            return self._build(whole_assembly(layout).data(matrix.values)) if self._build else None
        except ZeroPivotError:
            if self.is_block:
                raise
            raise singular_as_a_whole(matrix) from None
        except PreconditionerError:
            if not self.is_block:
                raise_if_singular(matrix)
            raise


class KrylovFactorization:
    """A matrix with its preconditioner, ready for Krylov solves."""

    def __init__(self, analysis: KrylovAnalysis, matrix: BlockMatrix, inverse: Inverse | None) -> None:
        self._analysis, self._matrix, self._inverse = analysis, matrix, inverse
        self.nonzeros = inverse.nonzeros if inverse is not None else 0
        if analysis.solver._needs_symmetry and not analysis.is_reduced:
            require_symmetry(matrix, type(analysis.solver).__name__)

    def for_matrix(self, matrix: BlockMatrix) -> "KrylovFactorization":
        """Return a factorisation of another point's matrix that reuses this preconditioner."""
        return KrylovFactorization(self._analysis, matrix, self._inverse)

    def solve(
        self, rhs: np.ndarray, transpose: bool = False, *, rtol: float | None = None, budget: int | None = None
    ) -> LinearSolution:
        """Solve for each row of `rhs`, to `rtol` if it is given and otherwise to the solver's own.

        A solve with a `budget` of iterations is only a try, so its failure is not diagnosed.
        """
        solver = self._analysis.solver
        advice = (
            "Give it a preconditioner such as ILU(), raise `max_iterations`, or use a direct solver."
            if solver.preconditioner is None
            else "The preconditioner is too weak or unstable here: keep more fill, as ILUT(drop_tolerance=1e-5) does, "
            "or use a direct solver."
        )
        diagnoses = not self._analysis.is_block and budget is None
        method = KrylovMethod(
            repr(solver),
            solver._run,
            rtol or solver.rtol,
            min(budget or solver.max_iterations, solver.max_iterations),
            advice,
            diagnoses,
        )
        inverse = self._inverse

        def multiply(vector: np.ndarray) -> np.ndarray:
            return self._products[transpose](vector)

        def precondition(vector: np.ndarray) -> np.ndarray:
            return vector if inverse is None else inverse.apply(vector, transpose)

        system = KrylovSystem(multiply, precondition, self._matrix, transpose)
        if self._analysis.is_reduced:
            system = system.reduced(precondition if inverse is None or inverse.shape[0] < rhs.shape[1] else None)
        return krylov_solve(method, system, rhs)

    @cached_property
    def _products(self) -> list[Operator]:
        """The products with the assembled matrix and with its transpose."""
        assembly = whole_assembly(self._matrix.layout)
        data = assembly.data(self._matrix.values)
        return [csr_product(assembly.pattern, data, transpose) for transpose in (False, True)]
