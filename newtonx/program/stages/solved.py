"""Implicit stages that come with their own solver, because they were found in a user's function.

That code gives the values, which are therefore the function's own. The equations give only the derivatives.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from newtonx.cost import KernelWork
from newtonx.linear import Auto
from newtonx.program.stages.base import Stage, has_iterative_solver
from newtonx.program.stages.implicit import ImplicitStage
from newtonx.program.stages.repeated import ImplicitRepeat, scan_of
from newtonx.program.variables import Values, Variable, segment_of
from newtonx.tracing import TracedFunction, cached_property


class _SolvedByUser(Stage):
    """What the stages share whose values come from the user's own code, through which AD can pass."""

    has_given_root = False
    stays_in_xla = True
    _solution: TracedFunction  # of the stage, or of one of its steps

    @property
    def pass_work(self) -> KernelWork:
        return self._solution.work * self.steps

    @cached_property
    def iterates(self) -> bool:
        return has_iterative_solver(self._solution.jaxpr)


class SolvedStage(_SolvedByUser, ImplicitStage):
    """An implicit stage whose value is computed by the user's own `solution` code."""

    def __init__(self, name: str, traced: TracedFunction, arguments: Sequence[Variable], solution: TracedFunction):
        super().__init__(name, traced, arguments, Variable(name, solution.shape, varies=False), Auto())
        self._solution = solution

    def evaluate(self, values: Values, near: Values | None) -> None:
        values[self.variable] = self.guess(values)

    def guess(self, values: Values) -> np.ndarray:
        solution = self._solution.compiled(*(values[argument] for argument in self.arguments[1:]))
        return self.require_finite(np.asarray(solution), segment_of(self.variable))

    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        return self._solution(self._solution.constants, *(values[argument] for argument in self.arguments[1:]))

    def differentiable_values(self, values: Values) -> dict[Variable, Any]:
        return {self.variable: self.traced_value(values)}


class SolvedRepeat(_SolvedByUser, ImplicitRepeat):
    """An implicit repeated stage whose steps are taken by the user's own `advance` code."""

    def __init__(self, *declaration: Any, advance: TracedFunction) -> None:
        super().__init__(*declaration, solver=Auto())
        self._solution = advance

    def _run(self, initial: np.ndarray, per_step: list[np.ndarray], shared: list[np.ndarray]) -> np.ndarray:
        return self.require_finite(
            np.asarray(scan_of(self._solution, self.steps, is_outermost=True)(initial, per_step, shared)),
            self.equations,
        )

    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        return scan_of(self._solution, self.steps)(*self._inputs(values))

    def _differentiable_step(self, old: jax.Array, new: Any, others: Sequence[Any]) -> jax.Array:
        return self._solution(self._solution.constants, old, *others)
