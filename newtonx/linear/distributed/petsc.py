"""The solver `PETSc`: give each rank's rows to a Krylov solver of PETSc's, and check the true residual."""

import contextlib
import itertools
import shlex
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from newtonx._support import ranks
from newtonx._support.naming import counted, listed
from newtonx._support.validation import positive_number
from newtonx._support.vectors import norm
from newtonx.errors import (
    InputError,
    IterationError,
    MissingExtraError,
    NewtonxWarning,
    PreconditionerError,
    TooLargeError,
)
from newtonx.linear.distributed.partition import Partition, max_product_diagonal, structural_diagonal
from newtonx.linear.krylov.systems import stage_weights
from newtonx.linear.matrices.layout import BlockLayout
from newtonx.linear.matrices.matrix import BlockMatrix
from newtonx.linear.solvers.base import LinearSolution, LinearSolver

_MAX_REFINEMENTS = 6  # calls of PETSc's solver for one right-hand side; a heuristic cap on slow progress
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_prefix_counter = itertools.count()
_lock = threading.RLock()  # PETSc is not thread-safe


@dataclass(frozen=True)
class PETSc(LinearSolver):
    """Solve the extended system with PETSc, in one process or shared among all those of `mpiexec`.

    It needs the `petsc` extra. Every rank must make the same calls, and gets the whole solution.

    Args:
        options: As on PETSc's command line. They amend "-ksp_type bcgs -pc_type asm".
        rtol: The bound on |b - A x| / |b|, which is recomputed from A. The option -ksp_rtol replaces it.

    Raises:
        InputError: `options` cannot be parsed, or `rtol` is not between 0 and 1.
        MissingExtraError: petsc4py or mpi4py is missing, or PETSc is not built for real double precision.

    Example, which needs the extra:

        solver = nx.linear.PETSc("-ksp_type gmres -sub_pc_type lu")
        solution = nx.solve(program, x0, linear_solver=solver)
    """

    options: str = ""
    rtol: float = field(default=1e-10, kw_only=True)

    def __post_init__(self) -> None:
        _parsed(self.options)
        if positive_number(self.rtol, "rtol") >= 1:
            raise InputError(f"rtol must lie between 0 and 1, not {self.rtol!r}.")
        _require_real_doubles(ranks.petsc())

    def _analyze(self, layout: BlockLayout) -> "_PETScAnalysis":
        return _PETScAnalysis(self, layout)


def _require_real_doubles(api: Any) -> None:
    """Raise `MissingExtraError` unless PETSc's scalar type is float64."""
    if (scalar := np.dtype(api.ScalarType)) != np.float64:
        raise MissingExtraError(
            f"PETSc() needs a PETSc that computes in real double precision, but this one was built for {scalar}. Set "
            "PETSC_DIR and PETSC_ARCH to one configured with --with-scalar-type=real --with-precision=double, which is "
            "what `pip install petsc petsc4py` builds."
        )


class _PETScAnalysis:
    """The partition of one layout among the ranks, and a prefix for its PETSc options."""

    def __init__(self, solver: PETSc, layout: BlockLayout) -> None:
        ranks.petsc()
        self.solver, self.prefix = solver, f"newtonx{next(_prefix_counter)}_"
        with ranks.local_work(layout.shape[0]):
            diagonal = structural_diagonal(layout)
            self.partition = None if diagonal is None else Partition(layout, diagonal, *ranks.rank_and_size())

    def describe(self) -> list[str]:
        return [f"{self.solver!r} on {counted(ranks.rank_and_size()[1], 'rank')}"]

    def factor(self, matrix: BlockMatrix) -> "_PETScFactorization":
        """Set up PETSc for these values. If there is no diagonal yet or its preconditioner fails, match by value."""
        if self.partition is not None and not (first := _PETScFactorization(self, self.partition, matrix)).has_failed:
            return first
        with ranks.local_work():
            self.partition = Partition(matrix.layout, max_product_diagonal(matrix), *ranks.rank_and_size())
        return _PETScFactorization(self, self.partition, matrix)


class _PETScFactorization:
    """A distributed PETSc matrix with weighted rows, and a Krylov solver with its preconditioner set up."""

    def __init__(self, analysis: _PETScAnalysis, partition: Partition, matrix: BlockMatrix) -> None:
        api, self._solver, self._partition = ranks.petsc(), analysis.solver, partition
        with ranks.local_work():
            starts, columns, data = partition.own_rows(matrix.values)
        self.nonzeros, size = len(data), matrix.layout.shape[0]
        with self._petsc_call(), _options(analysis.prefix, self._solver.options):
            api.garbage_cleanup()  # frees the objects of earlier points, which takes all ranks
            sizes = np.add.reduceat(np.abs(np.append(data, 0.0)), starts[:-1])
            weights = stage_weights(self._allgather(sizes, self._partition.rows), matrix.layout)
            self._weights = 1.0 if weights is None else weights
            if weights is not None:
                data *= np.repeat(weights[self._partition.rows[self._partition.own]], np.diff(starts))
            csr = starts.astype(api.IntType, copy=False), columns.astype(api.IntType, copy=False), data
            self._matrix = api.Mat().createAIJ([(len(starts) - 1, size)] * 2, csr=csr, comm=api.COMM_WORLD)
            self._ksp = ksp = api.KSP().create(comm=api.COMM_WORLD)
            ksp.setOptionsPrefix(analysis.prefix)
            ksp.setOperators(self._matrix)
            ksp.setType("bcgs")
            ksp.getPC().setType("asm")
            ksp.setTolerances(rtol=self._solver.rtol, atol=0.0, divtol=1e30)
            ksp.setFromOptions()
            self._rtol = ksp.getTolerances()[0]
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            self.has_failed = any(api.COMM_WORLD.tompi4py().allgather(ksp.getPC().getFailedReason() != 0))

    def solve(self, rhs: np.ndarray, transpose: bool = False, *, rtol: float | None = None) -> LinearSolution:
        """Solve for each row of `rhs`, and raise if a true relative residual stays above the tolerance."""
        with ranks.local_work(norm(rhs)):
            x, iterations, worst = np.empty(rhs.shape), 0, 0.0
        for b, solution in zip(rhs, x, strict=True):
            with self._petsc_call():
                solution[:], count, relative = self._solve(b, transpose)
                reason = self._ksp.getConvergedReason()
            iterations, worst = iterations + count, max(worst, relative)
            if not relative <= self._rtol:
                raise self._failure(reason, LinearSolution(x, iterations, relative))
        return LinearSolution(x, iterations, worst)

    def _solve(self, rhs: np.ndarray, transpose: bool) -> tuple[np.ndarray, int, float]:
        """Solve for one right-hand side. Return x, the number of iterations and the true relative residual.

        PETSc may stop on a preconditioned or a recurred residual, so it is called again while the true one falls.
        """
        matrix, ksp, partition = self._matrix, self._ksp, self._partition
        read, written = (partition.columns, partition.rows) if transpose else (partition.rows, partition.columns)
        weighted, size = rhs if transpose else self._weights * rhs, norm(rhs) or 1.0
        b, x, residual, change = (matrix.createVecLeft() for _ in range(4))
        b.array[:] = weighted[read[partition.own]] / size
        b.copy(residual)
        left, relative, iterations = b.norm(), float(rhs.any()), 0
        for _ in range(_MAX_REFINEMENTS):
            if left <= self._rtol:
                break
            # Ask for ten times the reduction needed, a heuristic margin, but not for less than rounding allows.
            ksp.setTolerances(rtol=max(self._rtol / left / 10, 1e-15))
            (ksp.solveTranspose if transpose else ksp.solve)(residual, change)
            iterations += ksp.getIterationNumber()
            change.axpy(1.0, x)
            (matrix.multTranspose if transpose else matrix.mult)(change, residual)
            residual.aypx(-1.0, b)
            before, left = left, residual.norm()
            if not left < before:
                break
            x, change, relative = change, x, left
            if ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_MAX_IT:
                break
        whole = self._allgather(x.array_r, written) * size
        return (whole * self._weights if transpose else whole), iterations, relative

    def _allgather(self, part: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Gather every rank's part of a vector, and put element i of the result at position `order[i]`."""
        gathered, whole = np.empty(len(order)), np.empty(len(order))
        ranks.petsc().COMM_WORLD.tompi4py().Allgatherv(np.ascontiguousarray(part), [gathered, self._partition.counts])
        whole[order] = gathered
        return whole

    def _failure(self, code: int, best: LinearSolution) -> Exception:
        """Return the error, with advice, for a solve that ended with PETSc's convergence reason `code`."""
        reasons = self._ksp.ConvergedReason
        if code == reasons.DIVERGED_PCSETUP_FAILED:
            return PreconditionerError(
                f"The preconditioner of {self._solver!r} met a zero pivot. Try -sub_pc_factor_shift_type nonzero, or "
                "more fill with -sub_pc_factor_levels 2. A singular matrix has the same effect."
            )
        name = next((name for name, value in vars(reasons).items() if value == code and code < 0), None)
        advice = (
            f"PETSc says {name}. Try -ksp_type gmres, or a stronger preconditioner such as -sub_pc_type lu."
            if name
            else "That may be the level of rounding errors in this system; if so, raise `rtol`."
        )
        return IterationError(
            f"{self._solver!r} stopped after {counted(best.iterations, 'iteration')}, with a relative residual of "
            f"{best.relative_residual:.1e}. {advice} A singular matrix has the same effect.",
            best,
        )

    @contextlib.contextmanager
    def _petsc_call(self) -> Iterator[None]:
        """Hold the lock around collective PETSc calls, and turn PETSc's errors into ours."""
        with _lock, ranks.collective_work():
            try:
                yield
            except ranks.petsc().Error as error:
                reason = str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)
                kind = TooLargeError if error.ierr == _OUT_OF_MEMORY else InputError
                raise kind(f"{self._solver!r} cannot be used: {reason}") from error


@contextlib.contextmanager
def _options(prefix: str, text: str) -> Iterator[None]:
    """Set PETSc options under a prefix for the length of the block, and warn of those that were not used.

    PETSc has one table of options for the whole process, so they are removed again afterwards.
    """
    table, given = ranks.petsc().Options(prefix), _parsed(text)
    for name, value in given.items():
        table.setValue(name, value)
    try:
        yield
        unused = [f"-{name}" for name in given if not _was_used(prefix, name)]
    finally:
        for name in given:
            table.delValue(name)
    if unused and ranks.is_reporting_rank():
        warnings.warn(f"PETSc made no use of {listed(unused)}. Check the spelling.", NewtonxWarning, stacklevel=2)


def _was_used(prefix: str, name: str) -> bool:
    """Return whether PETSc read an option.

    Before 3.23 petsc4py cannot tell, and before 3.26 it ignores a table's prefix.
    """
    table = ranks.petsc().Options
    return not hasattr(table, "used") or table().used(prefix + name) or table(prefix).used(name)


def _parsed(text: Any) -> dict[str, str | None]:
    """Parse PETSc's command-line options into names and values, with None for a bare flag."""
    options: dict[str, str | None] = {}
    try:
        if not isinstance(text, str):
            raise ValueError
        name = None
        for word in shlex.split(text):
            if word.startswith("-") and word[1:2].isalpha():
                options[name := word[1:]] = None
            elif name is None:
                raise ValueError
            else:
                options[name], name = word, None
    except ValueError:
        raise InputError(f'options must be text such as "-ksp_type bcgs -pc_type asm", not {text!r}.') from None
    return options
