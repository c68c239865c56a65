"""Run a plan whose blocks are solved by iteration: repeat it on the true residual until that meets the tolerance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from newtonx.errors import AccuracyError, IterationError, NewtonxError
from newtonx.linear.blocks.plan import Plan, indented
from newtonx.linear.direct.kernel import DeferredZeroPivotError, SolveReport
from newtonx.linear.direct.singularity import SingularBlockError
from newtonx.linear.krylov.driver import KrylovMethod, krylov_solve
from newtonx.linear.krylov.restarts import Cycle, Operator
from newtonx.linear.krylov.systems import KrylovSystem
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import LinearSolution, LinearSolver
from newtonx.linear.solvers.diagnosis import raise_if_singular

_MAX_PASSES = 20  # a heuristic: one or two passes should do, since each solves the blocks to `rtol`


@dataclass(frozen=True)
class InexactAnalysis:
    """A plan whose blocks are solved by iteration, and the tolerance for the whole system."""

    solver: LinearSolver
    plan: Plan
    rtol: float

    def describe(self) -> list[str]:
        return [repr(self.solver), *indented(self.plan.describe())]

    def factor(self, matrix: BlockMatrix) -> "InexactFactorization":
        return InexactFactorization(self, matrix)


class InexactFactorization:
    """The inexact factors of a plan, used as the preconditioner of a Richardson iteration."""

    @np.errstate(all="ignore")
    def __init__(self, analysis: InexactAnalysis, matrix: BlockMatrix) -> None:
        self._analysis, self._matrix = analysis, matrix
        try:
            self._factors = analysis.plan.factor(matrix.values)
        except SingularBlockError as error:
            raise self._zero_pivot(error) from None
        except DeferredZeroPivotError:
            raise self._block_failure("it is singular.") from None
        except AccuracyError as error:
            raise self._block_failure(error) from error
        self.nonzeros = self._factors.nonzeros

    def solve(self, rhs: np.ndarray, transpose: bool = False, *, rtol: float | None = None) -> LinearSolution:
        """Solve for each row of `rhs`. The iterations reported are those of the blocks."""
        report, multiply = SolveReport(), partial(self._matrix.multiply, transpose=transpose)

        def substitute(vector: np.ndarray) -> np.ndarray:
            """Apply the plan once to a vector."""
            x = np.empty((1, len(vector)))
            try:
                self._factors.solve(vector[None].copy(), x, transpose, report)
            except SingularBlockError as error:  # from a plan that put off its factorisation
                raise self._zero_pivot(error) from None
            except AccuracyError as error:
                raise self._block_failure(error) from error
            return x[0]

        advice = "Lower the block solver's `rtol`, strengthen its preconditioner, or use a direct solver."
        method = KrylovMethod(repr(self._analysis.solver), _richardson_step, self._analysis.rtol, _MAX_PASSES, advice)
        solution = krylov_solve(method, KrylovSystem(multiply, substitute, self._matrix, transpose), rhs)
        return replace(solution, iterations=report.iterations)

    def _zero_pivot(self, error: SingularBlockError) -> NewtonxError:
        """Return the error for a singular block, which blames the matrix only if the plan cannot be at fault."""
        if self._analysis.plan.uses_static_pivots:
            return self._block_failure("it is singular.")
        return error.named(self._matrix.layout)

    def _block_failure(self, cause: object) -> AccuracyError:
        """Return the error for a block that was not solved. Raises `SingularError` if the matrix is to blame."""
        raise_if_singular(self._matrix)
        message = f"BlockSubstitution could not solve a block: {cause}"
        if not isinstance(cause, IterationError):
            return (type(cause) if isinstance(cause, AccuracyError) else AccuracyError)(message)
        start = LinearSolution(np.zeros((1, self._matrix.layout.shape[1])), cause.solution.iterations, 1.0)
        return type(cause)(message, start)


def _richardson_step(cycle: Cycle, multiply: Operator, substitute: Operator) -> None:
    """Run a cycle of one iteration, which applies the plan to the residual."""
    cycle.has_room()
    cycle.best = cycle.latest = substitute(cycle.residual)
