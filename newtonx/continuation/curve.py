"""The curve F(x, parameter) = 0 in the variables u = (x, parameter), and its linear model at a point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from newtonx._support.vectors import first_non_finite
from newtonx.continuation.metric import Metric
from newtonx.errors import NewtonxError
from newtonx.linear.jacobians.form import Use
from newtonx.linear.jacobians.jacobian import Jacobian, Run
from newtonx.linear.solvers.base import LinearSolver
from newtonx.linear.solvers.direct import DeterminantSign
from newtonx.nonlinear.arclength import Arc, inner, split_step
from newtonx.nonlinear.context import reciprocal
from newtonx.nonlinear.core import OUTSIDE_DOMAIN
from newtonx.nonlinear.linear_model import LinearModel
from newtonx.nonlinear.problem import Point, Problem

# Heuristics.
_RTOL = 1e-4  # of an iterative solve, whose error the next correction, or the refinement of the tangent, removes
_INFLUENCE = 0.3  # an unknown's size is at least this share of that at which it would dominate an equation


class Family(Protocol):
    """Systems of equations that differ in one scalar parameter."""

    def at(self, value: float) -> Problem:
        """Return the system for a value of the parameter."""

    def derivative(self, point: Point, value: float) -> np.ndarray:
        """Return the derivative of F by the parameter. Raises one of `OUTSIDE_DOMAIN` if there is none."""


@dataclass(frozen=True, eq=False)
class BranchNode:
    """A root with its tangent, which points the way that the branch is followed and has any length.

    Attributes:
        orientation: The sign of the determinant of the Jacobian bordered by the tangent, if the solver shows it. It
            changes at a branch point, and not at a fold.
        response: If so, the solution of that bordered system for a fixed vector, which has a pole at a branch point.
    """

    point: Point
    tangent: np.ndarray
    orientation: DeterminantSign | None = None
    response: np.ndarray | None = None

    @property
    def u(self) -> np.ndarray:
        return self.point.x

    def arc_to(self, other: "BranchNode", normal: np.ndarray) -> Arc:
        return Arc(normal, (self.u, self.tangent), (other.u, other.tangent))


class Curve:
    """The equations of a branch with their linear solver and metric.

    The `x` of its points is u, and their `state` is the point of the family's system.

    Attributes:
        cause: The latest error that made a trial point fail.
        probe: The fixed vector to which each node holds the response.
    """

    def __init__(self, family: Family, solver: LinearSolver, start: np.ndarray, width: float) -> None:
        self.family, self.start, self.metric = family, start, Metric(start, width)
        self.run = Run(family.at(start[-1]).selector, solver, Use.ROOT, wants_sign=True)
        self.cause: NewtonxError | None = None
        self.probe = np.ones(len(start) - 1)

    def evaluate(self, u: np.ndarray, near: Point | None) -> Point | None:
        """Return the point at u, or None if it is outside the domain."""
        if first_non_finite(u) is not None:
            return None
        try:
            point = self.family.at(u[-1]).evaluate(u[:-1], near and near.state)
        except OUTSIDE_DOMAIN as error:
            self.cause = error
            return None
        return Point(u, point.residual, point)


class BorderedModel:
    """The linear model of F in u at one point. It solves only with J, so every linear solver serves.

    Its methods raise one of `OUTSIDE_DOMAIN` if J is singular or not finite, or the solver fails.
    """

    def __init__(self, curve: Curve, point: Point) -> None:
        self.point, self._curve, value = point, curve, point.x[-1]
        self._model = LinearModel(point.state, Jacobian(curve.family.at(value).derivatives(point.state), curve.run))
        self.by_parameter = curve.family.derivative(point.state, value)

    @cached_property
    def direction(self) -> np.ndarray:
        """The tangent (dx / dparameter, 1)."""
        return np.append(self.solve(-self.by_parameter), 1.0)

    @cached_property
    def typical_u(self) -> np.ndarray:
        metric = self._curve.metric
        return np.maximum(np.append(metric.sizes, metric.width), np.abs(self.point.x))

    @cached_property
    def weights(self) -> np.ndarray:
        """The reciprocal of the size of each equation's terms."""
        return reciprocal(self.term_sizes(self.typical_u, is_rough=True) + np.abs(self.point.residual))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return J^-1 rhs."""
        if not rhs.any():
            return np.zeros(len(rhs))
        self._model.weights = self.weights if self.weights.all() else None
        return self._model.solve(rhs, _RTOL).x

    def correction(self, residual: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return the step in u that removes a residual and is orthogonal to `normal`."""
        newton = np.append(self.solve(-residual), 0.0)
        if not inner(newton, normal):
            return newton
        return split_step(newton, self.direction, normal / inner(normal, self.direction))[0]

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        return self._model.multiply(vector[:-1]) + vector[-1] * self.by_parameter

    def term_sizes(self, sizes: np.ndarray, *, is_rough: bool = False) -> np.ndarray:
        """Return the size of each equation's terms, for these sizes of u."""
        return self._model.term_sizes(sizes[:-1], is_rough=is_rough) + sizes[-1] * np.abs(self.by_parameter)

    def influential_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """Return the size at which each unknown would matter in its equations, beside unknowns of these sizes."""
        return _INFLUENCE * reciprocal(self._model.column_norms(reciprocal(self._model.term_sizes(sizes))))

    def node(self, point: Point, tangent: np.ndarray, normal: np.ndarray) -> BranchNode:
        """Return the node of a root at or near this model's point. `normal` points the way of the tangent."""
        curve, jacobian = self._curve, self._model.jacobian
        # Where the branch is flat nothing has been solved yet, and some factors are made only by a solve.
        response = None if self.by_parameter.any() else self.correction(curve.probe, normal)
        if (found := jacobian.determinant_sign()) is None:
            return BranchNode(point, tangent)
        orientation = found._replace(sign=found.sign if inner(normal, self.direction) > 0 else -found.sign)
        response = self.correction(curve.probe, normal) if response is None else response
        return BranchNode(point, tangent, orientation, response)
