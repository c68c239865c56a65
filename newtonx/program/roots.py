"""Find a root of a program or a plain function."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from newtonx.arrays import first_non_finite, non_negative_number, real_array, whole_number
from newtonx.errors import ConvergenceError, InputError, NonFiniteError, SingularError
from newtonx.linear import Auto, LinearSolution, LinearSolver
from newtonx.linear.solver import checked_solver
from newtonx.naming import counted
from newtonx.nonlinear import Iteration, Status
from newtonx.nonlinear.line_search import OUTSIDE_DOMAIN
from newtonx.nonlinear.newton import Outcome, newton
from newtonx.program.linearization import Linearization
from newtonx.program.program import Program
from newtonx.program.stages.implicit import ImplicitStage
from newtonx.program.system import Evaluation, System
from newtonx.program.variables import Values


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of a solve.

    Attributes:
        x: The root, or the last accepted iterate, shaped like the inputs.
        success: Whether the largest absolute residual at `x` is within the tolerance.
        status: Why the solve ended.
        message: The same in words, with a remedy after a failure.
        residual: F(x). It is NaN if the start could not be evaluated.
        values: Every input, parameter and stage at `x`, by name.
        history: The start, then one row for each step.
    """

    x: Any
    success: bool
    status: Status
    message: str
    residual: np.ndarray = field(repr=False)
    values: dict[str, np.ndarray] = field(repr=False)
    history: list[Iteration] = field(repr=False)


def solve(
    program: Program | Callable[[Any], Any],
    x0: Any,
    *,
    tol: float = 1e-10,
    parameters: Mapping[str, Any] | None = None,
    linear_solver: LinearSolver | None = None,
    max_steps: int = 200,
    callback: Callable[[Iteration], object] | None = None,
    throw: bool = True,
) -> Solution:
    """Solve F(x) = 0 by Newton's method with backtracking.

    Args:
        program: A `Program`, or a JAX function of one array.
        x0: The start.
        tol: The bound on the largest absolute residual.
        parameters: Replacements for the declared values of parameters.
        linear_solver: One of `newtonx.linear`. The default is `Auto()`.
        max_steps: The most Newton steps to take.
        callback: Called with each row of the history as it is made.
        throw: Whether a failure raises `ConvergenceError`, which carries the solution, or returns the solution.

    Reference: Dennis and Schnabel, Numerical Methods for Unconstrained Optimization and Nonlinear Equations, 1983.

    >>> import newtonx as nx
    >>> print(nx.solve(lambda x: x**3 - 8, 1).x.round(12))
    2.0
    """
    tol, max_steps = non_negative_number(tol, "tol"), whole_number(max_steps, "max_steps", 0)
    solver = Auto() if linear_solver is None else checked_solver(linear_solver, "linear_solver")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one Iteration, not {callback!r}.")
    system = as_program(program, x0)._system
    system.require_square()
    start = system.unknowns.flatten(x0)
    outcome = newton(_Problem(system, system.data(parameters), solver), start, tol, max_steps, callback or id)
    point = outcome.point
    solution = Solution(
        x=system.unknowns.shaped((point.x if point else start).copy()),
        success=outcome.status is Status.CONVERGED,
        status=outcome.status,
        message=_message(outcome, system, tol),
        residual=point.residual.copy() if point else np.full(system.equation_count, np.nan),
        values=system.named_values(point) if point else {},
        history=outcome.history,
    )
    if throw and not solution.success:
        raise _ERRORS.get(type(outcome.cause), ConvergenceError)(solution.message, solution) from outcome.cause
    return solution


class _SingularConvergenceError(ConvergenceError, SingularError):
    """A failed solve can be caught by its cause too."""


class _NonFiniteConvergenceError(ConvergenceError, NonFiniteError):
    pass


_ERRORS: dict[type, type[ConvergenceError]] = {
    SingularError: _SingularConvergenceError,
    NonFiniteError: _NonFiniteConvergenceError,
}


class _Problem:
    """A system as the Newton loops see it."""

    def __init__(self, system: System, data: Values, solver: LinearSolver) -> None:
        self._system, self._data, self._solver = system, data, solver
        self._starts_warm = any(isinstance(stage, ImplicitStage) for stage in system.stages)

    def evaluate(self, x: np.ndarray, near: Evaluation | None) -> Evaluation:
        if first_non_finite(x) is not None:
            raise NonFiniteError("The step overflowed.")
        return self._system.evaluate(x, self._data, near if self._starts_warm else None)

    def confirm(self, point: Evaluation) -> Evaluation:
        """Warm starts may have followed another root of an implicit stage than the one that its guess leads to."""
        if not self._starts_warm:
            return point
        try:
            cold = self._system.evaluate(point.x, self._data)
        except OUTSIDE_DOMAIN:
            return point  # the guess leads nowhere from here, so the root that was followed is the only candidate
        self._starts_warm = False
        return cold

    def newton_step(self, point: Evaluation) -> LinearSolution:
        solution = Linearization(self._system, point)._solve(self._solver, -point.residual[None], False)
        return dataclasses.replace(solution, x=solution.x[0])


def as_program(program: Any, x0: Any) -> Program:
    if isinstance(program, Program):
        return program
    if not callable(program):
        raise InputError(f"Give a Program or a function to solve, not {type(program).__name__}.")
    wrapper = Program()
    if isinstance(x0, Mapping):
        inputs = [wrapper.input(name, real_array(value, str(name), copy=False).shape) for name, value in x0.items()]
        wrapper.output(lambda *values: program(dict(zip(x0, values, strict=True))), *inputs)
    else:
        wrapper.output(program, wrapper.input("x", real_array(x0, "x0", copy=False).shape))
    return wrapper


def _message(outcome: Outcome[Evaluation], system: System, tol: float) -> str:
    if outcome.point is None:
        return f"The solve could not start ({outcome.status}). {outcome.cause}"
    last = outcome.history[-1]
    steps = counted(last.step, "step")
    if outcome.status is Status.CONVERGED:
        return f"Converged in {steps}; the largest residual is {last.max_residual:.3g}."
    worst = system.equation_names.element(int(np.argmax(np.abs(outcome.point.residual))))
    remedies = {
        Status.STEP_LIMIT: "Raise `max_steps`, or start closer to a root.",
        Status.STALLED: "No step along Newton's direction reduces it. If it is at the level of rounding errors, raise "
        "`tol` or rescale the equations; otherwise there may be no root near here, so try another start.",
    }
    return (
        f"The solve failed after {steps} ({outcome.status}): the largest residual is {last.max_residual:.3g}, in "
        f"{worst}, and tol is {tol:.3g}. {outcome.cause or remedies[outcome.status]}"
    )
