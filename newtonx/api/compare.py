"""Try every applicable solver on one Newton step."""

import dataclasses
import functools
import html
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from newtonx._support.naming import aligned
from newtonx._support.validation import positive_number
from newtonx._support.vectors import norm
from newtonx.api.step_timing import measure_way, sparse_derivative_seconds
from newtonx.api.trace import as_program
from newtonx.errors import InputError
from newtonx.linear import (
    AMG,
    CG,
    CGS,
    GMRES,
    ILU,
    ILUT,
    Auto,
    BiCGSTAB,
    BlockSubstitution,
    Cholesky,
    DenseLU,
    SparseLU,
)
from newtonx.linear.direct.suitesparse import LU_BACKENDS, is_available
from newtonx.linear.direct.superlu import ORDERINGS
from newtonx.linear.jacobians.form import Use, Way
from newtonx.linear.solvers.base import LinearSolver, checked_solver
from newtonx.linear.solvers.diagnosis import is_symmetric
from newtonx.linear.timing import Trial, TrialRunner
from newtonx.program.linearization import Linearization
from newtonx.program.program import Program

_HEADER = ("solver", "set-up ms", "derivatives ms", "solve ms", "nonzeros", "iterations", "residual", "distance")


class Comparison(tuple[Trial, ...]):
    """The result of `compare`: a tuple with a `Trial` for each solver. It prints as a table.

    Attributes:
        fastest: The successful trial with the least time at each new point, or None if all failed.

    Example:
        >>> import newtonx as nx
        >>> nx.compare(lambda x: x - 1, [0, 0], [nx.linear.DenseLU()]).fastest.solver
        DenseLU()
    """

    @property
    def fastest(self) -> Trial | None:
        """The successful trial with the least time at each new point."""
        succeeded = (trial for trial in self if not trial.failure)
        return min(succeeded, key=lambda t: (t.derivative_seconds or 0.0) + (t.solve_seconds or 0.0), default=None)

    def __repr__(self) -> str:
        rows, remarks = self._table()
        return "\n".join([*aligned([_HEADER, *rows], right=range(1, len(_HEADER))), "", *remarks])

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        rows, remarks = self._table()
        lines = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in [("th", _HEADER), *(("td", row) for row in rows)]
        )
        table = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<table>{table}</table>" + "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)

    def _table(self) -> tuple[list[tuple[str, ...]], list[str]]:
        """Return the rows of the table, and the lines below it."""
        rows: list[tuple[str, ...]] = []
        remarks: list[str] = []
        for trial in self:
            name = repr(trial.solver)
            if remark := trial.failure or "; ".join(trial.notes):
                remarks.append(f"[{len(remarks) + 1}] {remark}")
                name += f" [{len(remarks)}]"
            rows.append((name, *_cells(trial)))
        fastest = [f"Fastest at each new point: {self.fastest.solver!r}"] if self.fastest else []
        return rows, remarks + fastest


def compare(
    program: Program | Callable[..., Any],
    x0: Any,
    solvers: Sequence[LinearSolver] | None = None,
    *,
    args: Any = (),
    parameters: Mapping[str, Any] | None = None,
    rtol: float = 1e-8,
    time_limit: float = 10.0,
    callback: Callable[[Trial], object] | None = None,
) -> Comparison:
    """Time linear solvers on the Newton step at `x0`.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, section 4.2.

    Args:
        program: A `Program`, or a JAX function.
        x0: The point.
        solvers: A list of solvers from `newtonx.linear`. The default is each of the three ways to a step and,
            if the patterns can be detected at a fair cost, every solver that applies.
        args: Further arguments of a plain function, which is called as `f(x, *args)`.
        parameters: Replacements for the declared values of parameters.
        rtol: The tolerance of the default iterative solvers.
        time_limit: About how many seconds each solver gets. It does not bind one that holds a function of yours.
        callback: Called with each trial as it ends, before its distance is known.

    Returns:
        A `Comparison`. A solver that fails, or would not fit in memory, has a trial that gives the reason.

    Raises:
        InputError: If the system is not square, or an argument is invalid.
        NonFiniteError: If F or its Jacobian is not finite at `x0`.

    Example:
        >>> import newtonx as nx
        >>> from newtonx.linear import CGS, SparseLU
        >>> [trial.iterations for trial in nx.compare(lambda x: x**3 - 8, [1, 3], [SparseLU(), CGS()])]
        [0, 1]
    """
    time_limit = positive_number(time_limit, "time_limit")
    if solvers is not None and not isinstance(solvers, list | tuple):
        raise InputError(f"solvers must be a list of solvers from newtonx.linear, not {solvers!r}.")
    lin = as_program(program, x0, args).linearize(x0, parameters)
    lin._system.require_square()
    selector = lin._system.function.selector
    chosen = _applicable(lin, rtol) if solvers is None else solvers
    trials, derivative_seconds = [], functools.cache(lambda: sparse_derivative_seconds(lin))
    with TrialRunner(time_limit) as runner:

        def run(solver: LinearSolver) -> Trial:
            """Time one solver: on the sparse matrix in a process of its own if it needs no more, or else here."""
            if selector.first_way(solver, Use.STEP) is not Way.SPARSE:
                return measure_way(lin, solver, time_limit)
            if solvers is None and selector.layout is None:
                return Trial(solver=solver, failure="The patterns are too dense or too costly to detect unasked.")
            trial = runner.run(Auto() if isinstance(solver, Auto) else solver, lin._matrix, -lin.residual)
            seconds = None if trial.failure else derivative_seconds()
            return dataclasses.replace(trial, solver=solver, derivative_seconds=seconds)

        for solver in [checked_solver(solver, "Each of solvers") for solver in chosen]:
            trials.append(run(solver))
            if callback:
                callback(trials[-1])
        direct = next((trial.dx for trial in trials if not trial.failure and trial.iterations == 0), None)
        if direct is None and solvers is not None and selector.layout is not None:
            direct = runner.run(BlockSubstitution(), lin._matrix, -lin.residual).dx
    return Comparison(
        trial
        if direct is None or trial.dx is None
        else dataclasses.replace(trial, distance=norm(trial.dx - direct) / (norm(direct) or 1.0))
        for trial in trials
    )


def _applicable(lin: Linearization, rtol: float) -> Iterator[LinearSolver]:
    """Yield the default and its three ways, and then the solvers that suit the matrix and are installed."""
    yield from (Auto(), *(Auto(way.value) for way in (Way.SPARSE, Way.DENSE, Way.PRODUCTS)))
    if lin._system.function.selector.layout is None:
        return
    is_staged = bool(lin._matrix.layout.stages)
    suits_cg = not is_staged and is_symmetric(lin._matrix)
    yield from (BlockSubstitution(), *map(SparseLU, ORDERINGS))
    yield from (SparseLU(backend=backend) for backend in LU_BACKENDS if is_available(backend))
    yield DenseLU()
    if suits_cg and is_available("cholmod"):
        yield Cholesky()
    for preconditioner in (ILU(0), ILU(1), ILUT(1e-3)):
        yield from (method(preconditioner, rtol) for method in (BiCGSTAB, CGS, GMRES))
    if suits_cg:
        yield from (CG("auto", rtol), CG(ILU(0), rtol), CG(AMG(), rtol))
    if is_staged:
        yield from (method(None, rtol, system="reduced") for method in (BiCGSTAB, GMRES))
        yield BlockSubstitution(BiCGSTAB(ILU(0), rtol))
    else:
        yield from (GMRES(AMG(), rtol), GMRES(None, rtol))


def _cells(trial: Trial) -> tuple[str, ...]:
    """Format the numbers of one row of the table."""
    if trial.setup_seconds is None or trial.solve_seconds is None:
        return ("failed", "", "", "", "", "", "")
    return (
        f"{1e3 * trial.setup_seconds:,.1f}",
        "" if trial.derivative_seconds is None else f"{1e3 * trial.derivative_seconds:,.1f}",
        f"{1e3 * trial.solve_seconds:,.1f}",
        f"{trial.nonzeros:,}",
        f"{trial.iterations:,}",
        f"{trial.relative_residual:.1e}",
        "" if trial.distance is None else f"{trial.distance:.1e}",
    )
