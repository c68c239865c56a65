"""Stages that are defined by equations in their own variable."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.naming import Segment, capitalized, counted
from newtonx.derivatives.differences import Jacobian, jacobian_of
from newtonx.errors import InputError
from newtonx.linear.solvers.base import LinearSolver
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.program.stages.base import Stage
from newtonx.program.stages.root_finder import RootFinder
from newtonx.program.variables import Values, Variable
from newtonx.tracing import TracedFunction, cached_property


def residual_names(traced: TracedFunction, variable: Variable) -> Segment:
    """Check that an implicit stage is square, and name its equations."""
    names = Segment("residual", traced.shape, owner=variable.name)
    if names.size != variable.size:
        raise InputError(
            f"{capitalized(traced.label)} has {counted(names.size, 'equation')} of shape {traced.shape} for "
            f"{counted(variable.size, 'unknown')} of shape {variable.shape}. It needs one equation for each unknown."
        )
    return names


class ImplicitStage(Stage):
    """A stage y that is defined by f(y, arguments) = 0."""

    kind = "implicit"
    is_explicit = False

    def __init__(
        self, name: str, traced: TracedFunction, arguments: Sequence[Variable], guess: Variable, solver: LinearSolver
    ) -> None:
        own = guess._structure
        structure = None if own is None or own.is_array else own.renamed(name, integers={})
        self.variable = Variable(name, guess.shape, varies=True, structure=structure)
        super().__init__(traced, [self.variable, *arguments], residual_names(traced, self.variable))
        self._guess = guess
        self._solver = solver

    @cached_property
    def root_finder(self) -> RootFinder:
        return RootFinder(self, self._solver)

    @cached_property
    def jacobians(self) -> Sequence[Jacobian]:
        return self.root_finder.jacobian, jacobian_of(self.traced, self.result, self.derivative_blocks[1:])

    def evaluate(self, values: Values, near: Values | None) -> None:
        """Solve for y from its value in `near` or, failing that, from the declared guess."""
        others = [values[argument] for argument in self.arguments[1:]]
        if near is not None:
            try:
                values[self.variable] = self.root_finder.solve(near[self.variable], others, self.traced.label)
                return
            except OUTSIDE_DOMAIN:
                pass  # the declared guess may still work
        values[self.variable] = self.root_finder.solve(values[self._guess], others, self.traced.label)

    def guess(self, values: Values) -> np.ndarray:
        return values[self._guess]

    def defect(self, constants: Any, operands: Sequence[Any], unknowns: Any) -> jax.Array:
        return self.traced(constants, *operands)

    def traced_value(self, values: Values, near: Values | None = None) -> jax.Array:
        """Solve for y in compiled code, from `near` where that is not NaN. A failure gives NaN."""
        solver, others = self.root_finder.traced_solver, [values[argument] for argument in self.arguments[1:]]
        guess = jnp.asarray(values[self._guess])
        if near is not None:
            guess = jnp.where(jnp.isnan(near[self.variable]), guess, near[self.variable])
        root, converged = solver.root(solver.fixed, guess, others, True)
        return jnp.where(converged, root, jnp.nan)

    def differentiable_values(self, values: Values) -> dict[Variable, Any]:
        root, *others = self.operands(values)
        return {self.variable: self.root_finder.differentiable(root, others)}

    @property
    def stays_in_xla(self) -> bool:
        return self.root_finder.native_kernel is not None
